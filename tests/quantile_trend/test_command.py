"""`tvopt quantile-trend` and `tvopt demo`."""

import json

import numpy as np
import pandas as pd
import pytest

from tvopt.problems import quantile_trend


@pytest.fixture
def y(tmp_path):
    clock = pd.date_range("2024-05-01", periods=500, freq="s", name="time")
    series = pd.Series(quantile_trend.simulate(500, seed=1).y, clock, name="ppb")
    series.iloc[100:110] = np.nan
    series.to_csv(tmp_path / "in.csv.gz")
    return series


def test_lam_is_chosen_and_everything_is_written(cli, y, tmp_path):
    options = "--quantiles", "0.1,0.05", "--threshold", 1, "--verify", "--json"
    result = cli("quantile-trend", "in.csv.gz", *options, "-o", "out.csv", "--plot", "out.png")
    assert result.exit_code == 0
    fit, summary = quantile_trend.fit(y, [0.1, 0.05]), json.loads(result.stdout)
    written = pd.read_csv("out.csv")
    assert list(written) == ["time", "ppb", "trend_0.1", "trend_0.05", "detrended", "peak"]
    np.testing.assert_allclose(written.filter(like="trend_"), fit.trend, atol=1e-6)
    np.testing.assert_array_equal(written["peak"], y - fit.trend[0.05] > 1)
    assert summary["lam"] == pytest.approx(fit.lam) and summary["df"] == fit.df.tolist()
    assert summary["verify"]["agrees"] and (tmp_path / "out.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("options", "text"),
    [(("-q", "5,10"), "quantiles"), (("--lam", "1,2"), "lam"), (("--percentile", 200), "percent")],
)
def test_bad_options_are_one_line(cli, y, options, text):
    result = cli("quantile-trend", "in.csv.gz", *options)
    assert result.exit_code == 2 and text in result.stderr and result.stderr.count("\n") == 1


def test_the_sensor_day_with_no_lam_gives_a_baseline_under_the_peaks(cli, data_file):
    file = data_file("spod_2017-04-13_1hz.csv.gz")
    result = cli("quantile-trend", file, "--column", "b", "--json", "--output", "out.csv")
    assert result.exit_code == 0 and json.loads(result.stdout)["gap"] <= 1e-7
    written = pd.read_csv("out.csv").dropna()
    assert (written["detrended"] < 0).mean() == pytest.approx(0.05, abs=0.005)
    assert written["detrended"].max() > 0.3 and max(json.loads(result.stdout)["df"]) < 300


def test_the_demo_writes_a_table_and_a_picture(cli, tmp_path):
    result = cli("demo", "--samples", 6000)
    assert result.exit_code == 0 and "The paths agree" in result.stdout
    written = pd.read_csv("tvopt-demo/sensor_day.csv")
    assert len(written) == 6000
    assert (written["reading"] < written["trend_0.1"]).mean() == pytest.approx(0.1, abs=0.01)
    assert (tmp_path / "tvopt-demo/sensor_day.png").stat().st_size > 10_000
