"""`tvopt trend`."""

import json

import numpy as np
import pandas as pd
import pytest

from tvopt.problems import trend

T = np.arange(200)
V = np.abs(T - 80) / 40 + 0.1 * np.random.default_rng(0).standard_normal(200)


@pytest.fixture
def table(tmp_path):
    days = np.cumsum(np.random.default_rng(1).integers(1, 4, 200))
    frame = pd.DataFrame({"date": np.datetime64("2020-01-01") + days, "a": V, "b": V**2})
    frame["w"] = 1.0 + T % 3
    frame.loc[7, "a"] = np.nan
    frame = frame[::-1].reset_index(drop=True)
    frame.to_csv(tmp_path / "in.csv.gz", index=False)
    return frame


def test_the_output_has_the_rows_in_order_and_the_trend(cli, table, tmp_path):
    files = "--output", "out.csv", "--plot", "out.png"
    options = "--column", "a", "--lam", 5, "--weights", "w", "--verify", "--json"
    result = cli("trend", "in.csv.gz", *options, *files)
    assert result.exit_code == 0
    expected = trend.fit(table["a"], 5, times=table["date"], weights=table["w"])
    written, summary = pd.read_csv("out.csv"), json.loads(result.stdout)
    assert list(written) == ["date", "a", "b", "w", "trend"]
    np.testing.assert_allclose(written["trend"], expected.trend, atol=1e-9)
    assert summary["objective"] == pytest.approx(expected.solution.objective)
    assert summary["verify"]["agrees"] and (tmp_path / "out.png").stat().st_size > 10_000


def test_several_columns_each_get_their_own_lam(cli, table):
    result = cli("trend", "in.csv.gz", "--column", "a,b", "--output", "out.csv", "--verify")
    assert result.exit_code == 0 and "steadiness" in result.stdout
    expected = trend.fit(table["b"], times=table["date"]).trend
    np.testing.assert_allclose(pd.read_csv("out.csv")["trend_b"], expected, atol=1e-6)


def test_a_column_of_numbers_can_be_the_times(cli):
    depth = np.cumsum(np.random.default_rng(2).uniform(0.1, 2, 200))
    pd.DataFrame({"depth": depth, "v": V}).to_csv("in.csv", index=False)
    assert cli("trend", "in.csv", "--time", "depth", "--lam", 5, "-o", "out.csv").exit_code == 0
    expected = trend.fit(V, 5, times=depth).trend
    np.testing.assert_allclose(pd.read_csv("out.csv")["trend"], expected, atol=1e-6)


def test_every_cell_of_a_cube_gets_a_trend(cli):
    xr = pytest.importorskip("xarray")
    coords = {"lat": [1, 2], "time": pd.date_range("2020", periods=200), "lon": [5, 6]}
    values = np.array([[V, -V], [2 * V, V**2]]).transpose(0, 2, 1)
    xr.DataArray(values, coords, name="t").to_netcdf("in.nc")
    assert cli("trend", "in.nc", "--lam", 5, "--output", "out.nc").exit_code == 0
    written = xr.load_dataset("out.nc")["trend"].sel(lat=2, lon=5)
    np.testing.assert_allclose(written, trend.fit(2 * V, 5).trend, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "code", "text"),
    [
        (("--lam", "1,2"), 2, "one number"),
        (("--degree", 7), 2, "degree"),
        (("--lam", 5, "--max-iter", 1), 3, "iteration_limit"),
    ],
)
def test_exit_codes(cli, table, options, code, text):
    result = cli("trend", "in.csv.gz", "--column", "a", *options)
    assert result.exit_code == code and text in result.stderr
