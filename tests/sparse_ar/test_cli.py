"""`tvopt sparse-ar` on tables and gridded files."""

import json

import numpy as np
import pandas as pd
import pytest

from tvopt.problems import sparse_ar

TIMES = pd.date_range("2023-01-01", periods=240, freq="D", name="time")
PANEL = sparse_ar.simulate(240, {1: np.linspace(0.2, 0.4, 6), 7: 0.5}, seed=0)
COMMAND = ("sparse-ar", "--order", 9)


def test_a_series_newest_first_with_an_absent_day(cli, tmp_path):
    series = pd.Series(PANEL[:, 0], TIMES, name="trips")
    series.drop(TIMES[100])[::-1].to_csv("in.csv")
    files = ("--output", "out.csv", "--coef", "coef.csv", "--plot", "lags.png")
    result = cli(*COMMAND, "in.csv", *files, "--forecast", 2, "--json", "--verify")
    record, fit = (
        json.loads(result.stdout),
        sparse_ar.fit(series.mask(TIMES.isin([TIMES[100]])), 9, 2),
    )
    assert (result.exit_code, record["status"], record["lags"]) == (0, "optimal", [1, 7])
    assert record["durations"] == ["1 = 1 day", "7 = 7 days"] and record["verify"]["agrees"]
    np.testing.assert_allclose(record["forecast"], fit.forecast(2))
    np.testing.assert_allclose(pd.read_csv("out.csv").fitted, fit.fitted.drop(TIMES[100])[::-1])
    np.testing.assert_allclose(pd.read_csv("coef.csv").set_index("lag").coef, fit.coef)
    assert (tmp_path / "lags.png").stat().st_size > 5000


def test_columns_as_a_panel_by_quarter(cli):
    frame = pd.DataFrame(PANEL, TIMES, list("abcdef"))
    frame.to_csv("in.csv")
    options = ("--panel", "--sparsity", 2, "--segments", "quarter", "--verify")
    assert cli(*COMMAND, "in.csv", *options, "-o", "out.csv", "--plot", "a.png").exit_code == 0
    table = pd.read_csv("out.csv")
    assert table.columns.tolist() == ["segment", "series", "lag", "coef"]
    expected = sparse_ar.fit_panel(frame, 9, 2, segments="quarter").coef
    np.testing.assert_allclose(table.coef, expected.to_numpy().ravel())


def test_netcdf(cli):
    xr = pytest.importorskip("xarray")
    cube = xr.DataArray(PANEL.reshape(-1, 2, 3), {"time": TIMES}, ("time", "y", "x"), "sst")
    cube.to_netcdf("cube.nc")
    options = ("--sparsity", 2, "-o", "out.nc", "--verify")
    result = cli(*COMMAND, "cube.nc", *options, "--plot", "map.png", "--lag", 1, "--coef", "w.csv")
    assert result.exit_code == 0 and "heuristic" in result.stdout
    np.testing.assert_allclose(xr.load_dataset("out.nc").coef, sparse_ar.fit_panel(cube, 9, 2).coef)
    assert pd.read_csv("w.csv").columns.tolist() == ["y", "x", "lag", "coef"]
    cube[:, 0, 0].to_netcdf("one.nc")
    assert cli(*COMMAND, "one.nc", *options).exit_code == 0
    np.testing.assert_allclose(
        xr.load_dataset("out.nc").fitted, sparse_ar.fit(PANEL[:, 0], 9, 2).fitted
    )


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (("--order", 500), 2, "at least 501"),
        (("--sparsity", "few"), 2, "--sparsity"),
        (("--segments", "moth"), 2, "Did you mean 'month'"),
        (("--panel",), 2, "needs a number"),
        (("--coef", "in.csv"), 2, "in.csv"),
        (("--sparsity", 4, "--signed", "--time-limit", 0), 3, "time_limit"),
    ],
)
def test_errors_and_exit_codes(cli, options, code, message):
    pd.Series(PANEL[:, 0], TIMES, name="trips").to_csv("in.csv")
    result = cli(*COMMAND, "in.csv", *options)
    assert result.exit_code == code and message in result.stderr
