"""Seasons, losses, slopes, predictions and bands."""

import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

from tvopt.errors import InputError
from tvopt.problems import load, quantile_trend, trend, volatility

T = np.arange(280)
BENT = np.abs(T - 100) / 30
WEEK = np.array([1.0, 2, 0, -1, 1, -4, 1])
NOISE = np.random.default_rng(0).normal(size=len(T))
DAYS = pd.date_range("2024-01-01", periods=len(T), tz="Europe/Paris")


def test_a_stiff_seasonal_fit_is_the_regression_on_a_line_and_the_weekdays():
    y = T / 50 + WEEK[T % 7] + NOISE
    kept = np.random.default_rng(1).permutation(T)[:250]
    design = np.column_stack([T, np.eye(7)[T % 7]])
    expected = design @ np.linalg.lstsq(design[kept], y[kept])[0]
    fit = trend.fit(y[kept], 1e5, times=kept / 2, period=7)
    np.testing.assert_allclose(fit.predict(T / 2), expected, atol=1e-5)
    np.testing.assert_allclose(fit.residual, (y - expected)[kept], atol=1e-5)
    np.testing.assert_allclose(fit.trend + fit.seasonal, expected[kept], atol=1e-5)


def test_phases_without_data_are_bridged_and_periods_may_share_harmonics():
    season = np.array([2.0, 1, 0, -2, -1, 0, 1])  # The last two lie on the line across the gap.
    y = np.where(T % 7 < 5, 5 + season[T % 7], np.nan)
    for period in (7, [7, 14]):
        fit = trend.fit(y, period=period)
        np.testing.assert_allclose(fit.trend, 5, atol=1e-5)
        np.testing.assert_allclose(fit.seasonal, season[T % 7], atol=1e-5)


def test_twelve_monthly_dates_are_a_year():
    months = pd.date_range("1990-01-01", periods=len(T), freq="MS")
    y = pd.Series(np.where(T % 12 == 11, 11.0, -1.0), months)
    fit = trend.fit(y.iloc[:240].drop(months[50:90]), 1, period=12)
    np.testing.assert_allclose(fit.predict(months), y, atol=1e-4)


def test_a_yearly_season_on_daily_data():
    t = np.arange(1500)
    season = 5 * np.sin(2 * np.pi * t / 365.25)
    y = t / 300 + season + np.random.default_rng(2).normal(0, 0.5, len(t))
    fit = trend.fit(y, period=365.25)
    assert np.abs(fit.seasonal - season).mean() < 0.15 and np.abs(fit.trend - t / 300).max() < 0.15


@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_robust_losses_ignore_outliers_in_any_unit(loss):
    y = BENT + WEEK[T % 7] + 0.2 * NOISE + 500 * (T % 23 == 5)
    fit, small = (trend.fit(unit * y, period=7, loss=loss) for unit in (1, 1e-7))
    assert np.abs(fit.trend - BENT).mean() < 0.08
    np.testing.assert_allclose(small.trend * 1e7, fit.trend, atol=0.01)


@pytest.mark.parametrize("loss", ["huber", "absolute"])
@pytest.mark.parametrize("line", [BENT, 1.0 + T, 0.0 * T])
def test_outliers_are_ignored_without_any_noise_too(loss, line):
    fit = trend.fit(line + 100 * (T % 90 == 50), loss=loss)
    np.testing.assert_allclose(fit.trend, line, atol=0.02)


def test_counts_meet_the_likelihood_equations_with_a_day_that_is_always_zero():
    y = np.random.default_rng(3).poisson(np.exp(1 + T / 200) * (T % 7 < 6))
    fit = trend.fit(y, 1e6, period=7, loss="poisson")
    design = np.column_stack([T / len(T), np.eye(7)[T % 7]])
    np.testing.assert_allclose(fit.residual @ design, 0, atol=0.01)
    assert fit.trend.mean() == pytest.approx(y.mean(), rel=0.02)
    np.testing.assert_allclose(fit.slope[1:-1], np.gradient(fit.trend)[1:-1], rtol=1e-3)


@pytest.mark.parametrize("loss", ["huber", "poisson"])
def test_cross_validation_takes_any_loss(loss):
    y = np.random.default_rng(4).poisson(20 + 10 * BENT)
    assert np.abs(trend.fit(y, loss=loss, folds=3).trend - 20 - 10 * BENT).mean() < 1.5


def test_a_parabola_on_uneven_times_keeps_its_slope_and_goes_on():
    t, later = np.cumsum(np.random.default_rng(5).uniform(1, 3, 40)), np.array([-5, 20.5, 100])
    for fit in (
        trend.fit(t**2, 1, degree=2, times=t),
        quantile_trend.fit(t**2, 0.5, 10, times=t),
    ):
        np.testing.assert_allclose(fit.slope.ravel(), 2 * t, rtol=1e-4)
        np.testing.assert_allclose(fit.predict(later).ravel(), later**2, rtol=1e-4)


@pytest.mark.parametrize(
    ("index", "later", "step", "slope"),
    [
        (pd.date_range("2024-01-01", periods=20, freq="12h", tz="Asia/Tokyo"), "2024-01-16", 30, 2),
        (pd.period_range("2024-01-01", periods=20, freq="W"), "2024-06-03", 22, 1 / 7),
        (pd.to_timedelta(np.arange(20), "h"), pd.Timedelta("1D"), 24, 24),
        (pd.Index(2000 + np.arange(20)), 2030, 30, 1),
        (xr.date_range("2000-01-01", periods=20, calendar="360_day"), None, 19, 1),
    ],
)
def test_each_kind_of_time(index, later, step, slope, tmp_path):
    y = np.arange(20.0)
    trend.fit(pd.DataFrame({"a": y, "b": 2 * y}, index), 1).save(tmp_path / "fit.tvopt")
    fit = load(tmp_path / "fit.tvopt")
    np.testing.assert_allclose(fit.predict([later or index[-1]])["b"], 2 * step, rtol=1e-5)
    np.testing.assert_allclose(fit.slope["a"], slope, rtol=1e-5)


def test_the_band_of_a_line_is_near_the_textbook_one_and_grows_with_correlation():
    exact = norm.ppf(0.975) * np.sqrt(1 / len(T) + (T - T.mean()) ** 2 / (len(T) * T.var()))
    for rho, factor in ((0, 1), (0.6, 2)):
        y = lfilter([np.sqrt(1 - rho**2)], [1, -rho], NOISE)
        lower, upper = trend.fit(y, 1e6).band()
        assert 0.8 < np.mean((upper - lower) / 2 / exact) / factor < 1.5


def test_a_band_is_of_the_users_builder_which_a_file_does_not_hold(tmp_path):
    def robust(y, lam):
        x = cp.Variable(len(y), name="trend")
        return cp.Problem(cp.Minimize(cp.sum(cp.huber(y - x)) + lam * cp.norm1(cp.diff(x, 2))))

    y = pd.Series(np.where(T % 50 == 9, np.nan, BENT + NOISE), DAYS)
    fit = trend.fit(y, 500, build=robust)
    lower, upper = fit.band(replicates=4)
    assert lower.index.equals(DAYS) and (lower < fit.trend).all() and (fit.trend < upper).all()
    fit.save(tmp_path / "fit.tvopt")
    for copy in (load(tmp_path / "fit.tvopt"), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(InputError, match="build=robust"):
            copy.band()
        np.testing.assert_allclose(copy.band(replicates=4, build=robust)[0], lower, atol=1e-4)
    with pytest.raises(InputError, match="`period`"):
        trend.fit(y, 500, period=7, build=robust)


def test_a_wrapper_of_the_stock_builder_changes_no_seasonal_fit():
    y = np.where(T % 50 == 9, np.nan, BENT + WEEK[T % 7] + 0.3 * NOISE)
    settings = {"period": 7, "loss": "huber"}
    own = trend.fit(y, build=lambda y, lam, **more: trend.build(y, lam, **more), **settings)
    np.testing.assert_allclose(own.predict(T), trend.fit(y, **settings).predict(T), atol=1e-3)


def test_quantiles_of_a_cube_are_those_of_each_series(tmp_path):
    values = np.stack([BENT + NOISE, 50 * NOISE[::-1], np.nan * T])
    cube = xr.DataArray(values, {"site": ["a", "b", "c"], "time": DAYS.tz_localize(None)})
    quantile_trend.fit(cube, [0.5, 0.2], degree=1).save(tmp_path / "fit.tvopt")
    fit, alone = load(tmp_path / "fit.tvopt"), quantile_trend.fit(values[1], [0.5, 0.2], degree=1)
    assert fit.trend.dims == ("site", "time", "quantile") and fit.trend.sel(site="c").isnull().all()
    np.testing.assert_allclose(fit.trend.sel(site="b"), alone.trend, atol=1e-6)
    np.testing.assert_allclose(fit.selection.loc[fit.selection.chosen, "lam"], fit.lam[:2].ravel())
    np.testing.assert_array_equal(fit.classify().sel(site="b"), alone.classify())
    xr.testing.assert_allclose(fit.predict(cube.time[:3]), fit.trend[:, :3])
    ends = fit.band(replicates=3)
    np.testing.assert_allclose(ends[0].sel(site="b"), alone.band(replicates=3)[0], atol=1e-3)
    assert len(fit.plot(band=ends, predict=["2025-01-01"])) == 2


def test_the_band_and_the_slope_of_volatility(tmp_path):
    sd = np.exp(T / 300)
    y = sd[:, None, None] * np.random.default_rng(6).normal(size=(len(T), 2, 2))
    y[:, 0, 0], y[::9, 1, 1] = np.nan, np.nan
    volatility.fit(y, 1000, 1).save(tmp_path / "fit.tvopt")
    fit = load(tmp_path / "fit.tvopt")
    lower, upper = (end[:, 1, 1] for end in fit.band(replicates=10))
    assert np.all((lower < sd) & (sd < upper) & (upper < 1.5 * lower))
    assert fit.slope()[1, 1] == pytest.approx(np.polyfit(range(5), fit.yearly()[:, 1, 1], 1)[0])
    assert sum(bar.get_height() for bar in fit.plot_changes().patches) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trend.fit(BENT, period=1), "from 2 up"),
        (lambda: trend.fit(BENT, period=365), "cycles"),
        (lambda: trend.fit(BENT, loss="hubert"), "huber"),
        (lambda: trend.fit(NOISE, loss="poisson"), "counts"),
        (lambda: trend.fit(BENT, 1).band(95), "between 0 and 1"),
        (lambda: trend.fit(BENT[:5], 1).band(), "10 values"),
        (lambda: trend.fit(BENT, 1).predict(DAYS), "are numbers"),
        (lambda: trend.fit(BENT, 1, times=DAYS).predict([3]), "are dates"),
        (lambda: trend.fit(BENT, 1).predict([np.nan]), "missing"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_commands(cli):
    frame = pd.DataFrame({"a": BENT + WEEK[T % 7] + NOISE, "b": NOISE}, DAYS.tz_localize(None))[:70]
    frame.to_csv("in.csv", index_label="date")
    shared = "in.csv", "--band", 0.9, "--slope", "-o", "out.csv", "--plot", "out.png", "--json"
    more = "--column", "a,b", "--lam", 50, "--predict", "2024-04-01"

    result = cli("trend", *shared, *more, "--period", 7, "--loss", "huber", "--verify")
    fit, written = trend.fit(frame["a"], 50, period=7, loss="huber"), pd.read_csv("out.csv")
    (predicted,) = json.loads(result.stdout)["predicted"].values()
    assert predicted[0] == pytest.approx(fit.predict(["2024-04-01"]).iloc[0], abs=1e-4)
    for name in ("seasonal", "slope"):
        np.testing.assert_allclose(written[f"{name}_a"], getattr(fit, name), atol=1e-4)
    assert result.exit_code == 0 and (written["lower_b"] < written["trend_b"]).all()

    assert cli("quantile-trend", *shared, *more, "--quantiles", 0.3).exit_code == 0
    written, fit = pd.read_csv("out.csv"), quantile_trend.fit(frame["b"], 0.3, 50)
    np.testing.assert_allclose(written["upper_0.3_b"], fit.band(0.9)[1][0.3], atol=1e-3)

    result = cli("volatility", *shared, "--column", "b", "--lam-time", 50, "--period", 7)
    slope = volatility.fit(frame["b"], 50, period=7).slope()
    assert json.loads(result.stdout)["sd_per_year"] == pytest.approx(slope, abs=1e-5)
    assert pd.read_csv("out.csv").eval("lower < sd < upper").all() and Path("out.png").exists()
