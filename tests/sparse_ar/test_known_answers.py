"""Published and independently computed optima, at order 168, on the Chicago ridesharing data."""

import numpy as np
import pandas as pd
import pytest

from tvopt.problems import sparse_ar


@pytest.fixture(scope="module")
def two_weeks(data_file):
    return pd.read_csv(data_file("chicago_rideshare_336h.csv")).trips


@pytest.fixture(scope="module")
def ohare(data_file):
    path = data_file("chicago_rideshare_hourly_2018-2024.csv.gz")
    return pd.read_csv(path, index_col="time", parse_dates=True).ohare_pickups


def check(fit, lags, objective):
    assert fit.solution.status == "optimal"
    assert fit.lags.tolist() == lags
    assert fit.solution.objective == pytest.approx(objective, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "reference"])
def test_two_weeks_with_two_lags(two_weeks, method):
    fit = sparse_ar.fit(two_weeks, 168, 2, method=method)
    check(fit, [1, 168], 62_512_983.71)
    np.testing.assert_allclose(fit.coef, [0.2159, 0.7661], atol=5e-5)


def test_two_weeks_with_three_lags(two_weeks):
    check(sparse_ar.fit(two_weeks, 168, 3), [1, 167, 168], 53_555_853.77)


def test_pursuit_misses_two_lags_and_finds_three_as_in_the_paper(two_weeks):
    two, three = (sparse_ar.fit(two_weeks, 168, k, method="subspace_pursuit") for k in (2, 3))
    papers = sparse_ar.fit(two_weeks, 168, 2, include=[53, 168]).solution.objective
    assert papers == pytest.approx(8.32e7, rel=1e-3)
    assert 7e7 < two.solution.objective <= papers
    assert three.lags.tolist() == [1, 167, 168]


def test_a_year_at_ohare(ohare):
    check(sparse_ar.fit(ohare["2023"], 168, 4), [1, 24, 72, 168], 29_745_098.79)
    check(sparse_ar.fit(ohare["2023"], 168, 6), [1, 19, 24, 72, 96, 168], 29_383_994.97)


def test_59_months_at_ohare(ohare):
    fit = sparse_ar.fit(ohare["2019-02":"2023-12"], 168, 4, segments="month")
    check(fit, [1, 24, 72, 168], 78_613_766.15)
    assert fit.coef.shape == (59, 4)


def test_the_equatorial_pacific_is_the_least_seasonal_ocean(data_file):
    xr = pytest.importorskip("xarray")
    with xr.open_dataset(data_file("ostia_sst_monthly.nc")) as file:
        sea = file.surface_temperature.load()
    yearly = sparse_ar.fit_panel(sea, 12, 3).coef.sel(lag=[11])
    assert yearly.isnull().squeeze().values.tolist() == sea.isnull().all("time").values.tolist()
    pacific, atlantic = (yearly.sel(longitude=slice(*ends)) for ends in ((170, 210), (340, 360)))
    assert pacific.mean() < 0.1 < 0.3 < atlantic.mean()
