"""Times, labels, storage and bad input."""

import datetime as dt

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tvopt.problems import load, trend

T = np.arange(200)
V = np.abs(T - 80) / 40 + 0.1 * np.random.default_rng(0).standard_normal(200)
EVEN = {
    "tenths": 1.7e9 + 0.1 * T,
    "tiny": 1e-12 * T,
    "unsigned": T.astype(np.uint8),
    "nanoseconds": np.datetime64("2024-01-01", "ns") + T,
    "summer time": pd.date_range("2024-03-30", periods=200, freq="h", tz="Europe/Paris"),
    "months": pd.period_range("2000-01", periods=200, freq="M"),
    "durations": pd.to_timedelta(T, "min"),
    "dates": [dt.date(2024, 1, 1) + dt.timedelta(int(k)) for k in T],
    "text": [str(day) for day in np.datetime64("2024-01-01") + T],
    "nullable": pd.Series(T, dtype="Int64"),
}


@pytest.mark.parametrize("name", EVEN)
def test_even_times_in_any_unit_give_the_plain_differences(name):
    np.testing.assert_array_equal(trend.fit(V, 5, times=EVEN[name]).trend, trend.fit(V, 5).trend)


def test_unsorted_times_keep_the_order_of_the_input():
    order = np.random.default_rng(1).permutation(200)
    fit = trend.fit(V[order], 5, times=T[order])
    np.testing.assert_allclose(fit.trend, trend.fit(V, 5).trend[order], atol=1e-7)


@pytest.mark.parametrize("apart", [0, 1e-12])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_ties_share_a_value_and_count_as_their_mean(apart, degree):
    fit = trend.fit(V, 5, degree=degree, times=T // 2 + apart * (T % 2))
    means = trend.fit(V.reshape(-1, 2).mean(axis=1), 5, degree=degree, weights=2)
    np.testing.assert_array_equal(fit.trend[::2], fit.trend[1::2])
    np.testing.assert_allclose(fit.trend[::2], means.trend, atol=1e-4)


def test_one_time_for_every_row_gives_the_mean():
    np.testing.assert_allclose(trend.fit(V, times=np.zeros(200)).trend, V.mean())


def test_dated_values_with_gaps_come_back_on_their_index():
    index = pd.bdate_range("2020-01-01", periods=300, name="day")
    days = (index - index[0]).days.to_numpy()
    y = pd.Series(np.sin(days / 40), index, name="level")
    y.iloc[[*range(5), *range(140, 160), *range(295, 300)]] = np.nan
    fit = trend.fit(y, 0.1)
    assert fit.trend.index.equals(index) and fit.trend.name == "level" and fit.trend.notna().all()
    np.testing.assert_array_equal(fit.trend, trend.fit(y.to_numpy(), 0.1, times=days).trend)
    pd.testing.assert_series_equal(fit.residual, y - fit.trend)
    ax = fit.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "level")


def test_a_frame_gets_a_lam_for_each_column():
    fit = trend.fit(pd.DataFrame({"a": V, "b": 1000 * V}))
    assert list(fit.trend) == list(fit.lam.index) == ["a", "b"]
    assert fit.lam["b"] == pytest.approx(1000 * fit.lam["a"])
    assert [line.get_label() for line in fit.plot().lines][1::2] == ["a", "b"]


def test_xarray_keeps_its_time_dimension_where_it_stands():
    xr = pytest.importorskip("xarray")
    coords = {"site": ["a", "b"], "time": pd.date_range("2020", periods=200)}
    fit = trend.fit(xr.DataArray([V, -V], coords), 5)
    assert fit.trend.dims == ("site", "time") and fit.lam.dims == ("site",)
    np.testing.assert_allclose(fit.trend.sel(site="b"), -trend.fit(V, 5).trend, atol=1e-6)
    assert len(fit.plot().lines) == 4


def test_a_saved_fit_comes_back_whole(tmp_path):
    fit = trend.fit(pd.Series(V, EVEN["summer time"], name="v"))
    fit.save(tmp_path / "fit.npz")
    again = load(tmp_path / "fit.npz")
    pd.testing.assert_series_equal(again.trend, fit.trend)
    np.testing.assert_array_equal(again.selection.score, fit.selection.score)
    assert again.knots.tolist() == fit.knots.tolist() and again.summary() == fit.summary()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "`y`.*at least 1"),
        ({"y": np.full(9, np.nan)}, "`y` has no values"),
        ({"y": [1, np.inf, 2]}, "`y` is infinite at position 1"),
        ({"y": V[None, :]}, "transpose"),
        ({"y": cp.Parameter(5)}, "`y`.*`build`"),
        ({"lam": -1}, "`lam`"),
        ({"lam": np.nan}, "`lam`"),
        ({"lam": "best"}, "`lam`"),
        ({"lam": [1, 2]}, r"`lam`.*\(198,\)"),
        ({"degree": 4}, "`degree`.*0 to 3"),
        ({"degree": 1.5}, "`degree`"),
        ({"weights": np.where(T == 3, -1, 1)}, "`weights` must not be negative"),
        ({"weights": np.where(T == 3, np.nan, 1)}, "`weights` is NaN"),
        ({"weights": np.zeros(200)}, "`weights` is zero"),
        ({"weights": np.ones(3)}, "`weights`.*shape"),
        ({"times": T[1:]}, "`times`.*200 rows"),
        ({"times": np.where(T == 3, np.nan, T)}, "`times`.*row 3"),
        ({"times": pd.to_datetime([None] + ["2020"] * 199, utc=True)}, "`times`.*row 0"),
        ({"times": ["noon"] * 200}, "`times`.*to_datetime"),
        ({"folds": 1}, "`folds`"),
        ({"fold_length": 41}, "`fold_length` can be at most 40"),
        ({"rule": "1sd"}, "Did you mean '1se'"),
        ({"grid": [0, 1]}, "`grid`"),
        ({"tol": 2}, "`tol`"),
        ({"method": "interior"}, "Did you mean 'interior_point'"),
        ({"time_limt": 2}, "Did you mean 'time_limit'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(tvopt.InputError, match=message):
        trend.fit(**{"y": V, **arguments})


@pytest.mark.parametrize(("lam", "message"), [("auto", "`fit`"), (cp.Parameter(), "nonneg=True")])
def test_the_builder_names_a_bad_lam(lam, message):
    with pytest.raises(tvopt.InputError, match=message):
        trend.build(V, lam)
