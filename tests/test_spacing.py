"""Models in which a row is a step say so when dated rows are not evenly spaced."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvopt import InputError, TvoptWarning
from tvopt.problems import graph_regression, sparse_ar, varying_regression, volatility
from tvopt.times import Timeline, steps_per_year
from tvopt.times.grid import Strides
from tvopt.times.spacing import on_grid

DAYS = pd.Series(np.random.default_rng(0).normal(size=60), pd.date_range("2024-01-01", periods=60))


@pytest.mark.parametrize(
    ("y", "way_out"), [(DAYS.drop(DAYS.index[9]), "resample"), (DAYS[::-1], "sort_index")]
)
def test_uneven_dates_are_never_silent(y, way_out):
    for refusing in (
        lambda: sparse_ar.fit(y, 3, 1),
        lambda: varying_regression.autoregressive_features(y),
    ):
        with pytest.raises(InputError, match=way_out):
            refusing()
    for warning in (
        lambda: volatility.fit(y, 5, 0),
        lambda: graph_regression.lagged(y.to_frame(), 1),
    ):
        with pytest.warns(TvoptWarning, match=way_out):
            warning()


def test_business_days_count_as_even():
    y = DAYS.set_axis(pd.bdate_range("2024-01-01", periods=60))
    assert volatility.fit(y, 5, 0).sd.index.equals(y.index)


def exchange_days(count):
    days = pd.bdate_range("2023-01-02", periods=count)
    return days[np.arange(count) % 29 != 11]


def test_holidays_are_no_gaps_but_a_long_closure_is():
    days = exchange_days(200)
    assert Strides.of(days).even
    grid, places = on_grid(days.delete(slice(50, 65)), "a file", lambda note: None)
    assert grid.equals(days) and places[50] == 65


@pytest.mark.parametrize(
    ("index", "steps"),
    [
        (pd.date_range("2020-01-01", periods=30, freq="W"), 52),
        (pd.date_range("2021-02-01", periods=2, freq="MS"), 12),
        (pd.period_range("2020Q1", periods=9, freq="Q"), 4),
        (pd.Index(DAYS.index.date).delete(slice(5, 20)), 365),
        (xr.date_range("2000-01-01", periods=70, calendar="360_day", use_cftime=True), 360),
        (exchange_days(1305), 252),
        (pd.RangeIndex(9), None),
        (None, None),
    ],
)
def test_steps_per_year(index, steps):
    assert steps_per_year(index) == steps


@pytest.mark.parametrize(
    "times",
    [
        DAYS.index.date,
        DAYS.index.astype("timestamp[us][pyarrow]"),
        pd.Index(DAYS.index.date, "date32[pyarrow]"),
        DAYS.index.strftime("%Y%m%d").astype(int),
        DAYS.index.strftime("%Y-%m-%d"),
        DAYS.index.to_period(),
        xr.date_range("2001-02-01", periods=60, calendar="360_day", use_cftime=True),
    ],
    ids=range(7),
)
def test_every_type_of_time_has_the_same_gap(times):
    kept = np.r_[:20, 40:60]
    assert Timeline.of(times[kept], 40).positions.tolist() == kept.tolist()


def test_an_uneven_index_of_numbers_is_ignored_with_a_warning():
    y = DAYS.set_axis(np.r_[:30, 50:80])
    with pytest.warns(TvoptWarning, match="29 is followed by 50"):
        fit = volatility.fit(y, 5, 0)
    assert fit.solution.objective == volatility.fit(y.to_numpy(), 5, 0).solution.objective
