"""The default calls, against the truth and the best lam in hindsight."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tvopt
from benchmarks import signals
from benchmarks.suites import quality
from tvopt.problems import (
    graph_regression,
    load,
    quantile_trend,
    sparse_ar,
    trend,
    varying_regression,
    volatility,
)
from tvopt.problems.common import steadiness
from tvopt.problems.quantile_trend import thinning


def noise(seed, shape, rho):
    return signals.autoregression(np.random.default_rng(seed), shape, rho)


@pytest.mark.parametrize(
    ("study", "seeds"),
    [
        (quality.one_trend, (1, 13, 32, 48, 55)),
        (quality.one_baseline, (2, 3, 9)),
        (quality.one_variance, (2, 6, 8)),
    ],
)
def test_the_default_is_near_the_best_lam(study, seeds):
    ratios = [row["error"] / row["best lam"] for row in map(study, seeds)]
    assert np.median(ratios) < 1.5 and max(ratios) < 3


def with_slopes(model, edit, amount):
    """The model's builder with a fixed "penalty" on the trend's slopes, or a "limit" on them."""

    def build(*arguments, **options):
        problem = model.build(*arguments, **options)
        slopes = cp.abs(cp.diff(problem.var_dict["trend"], axis=0))
        if edit == "penalty":
            return cp.Problem(cp.Minimize(problem.objective.expr + amount * cp.sum(slopes)))
        return cp.Problem(problem.objective, [*problem.constraints, slopes <= amount])

    return build


@pytest.mark.parametrize(
    ("model", "seed", "edit"),
    [(trend, 1057, "penalty"), (trend, 1060, "limit"), (quantile_trend, 1031, "limit")],
)
def test_a_fit_that_an_edit_holds_still_is_not_taken_for_a_rest(model, seed, edit):
    drawn = (signals.draw_trend if model is trend else signals.draw_baseline)(seed)
    given = {"degree": drawn.degree} if model is trend else {"quantiles": [drawn.level]}
    unit = np.abs(np.diff(drawn.truth)).max() if edit == "limit" else 1
    edited = with_slopes(model, edit, 1.5 * unit)

    def error(lam):
        fit = model.fit(drawn.y, lam=lam, build=edited, **given)
        return np.sqrt(np.mean((np.ravel(fit.trend) - drawn.truth) ** 2))

    assert error("auto") < 1.5 * min(map(error, np.geomspace(1, 1e7, 8)))


def test_a_second_penalty_leaves_the_sensor_days_baseline_near_the_stock_one(data_file):
    y = pd.read_csv(data_file("spod_2017-04-13_1hz.csv.gz"))["a"].to_numpy()
    calm = with_slopes(quantile_trend, "penalty", 5)
    edited, stock = quantile_trend.fit(y, 0.05, build=calm), quantile_trend.fit(y, 0.05)
    assert 0.01 < edited.lam[0] / stock.lam[0] < 100


@pytest.mark.parametrize("fit", [trend.fit, lambda y: quantile_trend.fit(y, 0.1)])
def test_an_ignored_polynomial_and_the_unit_do_not_change_the_choice(fit):
    t = np.linspace(0, 1, 500)
    y = np.sin(9 * t) + 0.2 * noise(0, 500, 0.5) + 30 * np.exp(-(((t - 0.6) / 0.004) ** 2))
    plain, moved = fit(y), fit(1e-4 * (y + 300 * t - 50))
    np.testing.assert_allclose(
        1e4 * np.ravel(moved.trend) - 300 * t + 50, np.ravel(plain.trend), atol=1e-3
    )


def test_a_random_walk_gets_a_readable_trend_and_a_note():
    fits = [trend.fit(noise(seed, 1500, 0).cumsum()) for seed in range(3)]
    assert all(3 <= fit.df <= 100 for fit in fits)
    assert any("do not tell trend from noise" in fit.summary() for fit in fits)


@pytest.mark.parametrize("rho", [0, 0.7])
def test_a_line_in_noise_is_mostly_left_straight(rho):
    t = np.linspace(0, 1, 600)
    series = [5 * t + noise(seed, 600, rho) for seed in range(12)]
    straight = [(y, fit) for y in series if not len((fit := trend.fit(y)).knots)]
    assert len(straight) >= 6
    for y, fit in straight:
        np.testing.assert_allclose(fit.trend, np.polyval(np.polyfit(t, y, 1), t), atol=1e-6)
        assert fit.selection.chosen == [fit.selection["score"].idxmin()]
        assert "stiffest" in fit.selection.note


@pytest.mark.parametrize("seed", range(3))
def test_brief_steps_in_correlated_noise_are_not_flattened(seed):
    lengths = np.random.default_rng(seed).integers(8, 25, 100)
    truth = np.repeat(np.arange(100) % 2 * 15.0, lengths)
    fit = trend.fit(truth + noise(seed, len(truth), 0.6), degree=0)
    assert np.std(fit.trend - truth) < 1


def test_a_series_without_noise_is_given_back():
    y = np.abs(np.arange(200) - 70.0)
    np.testing.assert_allclose(trend.fit(y).trend, y, atol=1e-3)


def test_a_wiggly_baseline_is_found_on_a_denser_copy():
    drawn = quantile_trend.simulate(10_000, seed=0)
    fit = quantile_trend.fit(drawn.y, 0.1)
    assert fit.selection.thinning == 1
    assert np.sqrt(np.mean((fit.trend - drawn.true_quantiles(0.1)) ** 2)) < 0.15


@pytest.mark.parametrize("missing", [0, 0.2])
def test_stretches_of_a_long_wiggly_baseline_show_its_lam(missing):
    drawn = quantile_trend.simulate(36_000, seed=1)
    y = np.where(np.random.default_rng(0).random(36_000) < missing, np.nan, drawn.y)
    fit, whole = (quantile_trend.fit(y, 0.1, exhaustive=each) for each in (False, True))
    quick, best = (np.std(each.trend - drawn.true_quantiles(0.1)) for each in (fit, whole))
    assert fit.selection.thinning > 3 and quick < 1.25 * best


def test_more_parts_keep_a_subset_of_the_stretches():
    times = np.arange(1003) * 2
    kept = [thinning.stretches(times, parts) for parts in range(1, 9)]
    np.testing.assert_array_equal(kept[0], times)
    for parts, (wider, narrower) in enumerate(pairwise(kept), 2):
        assert np.isin(narrower, wider).all()
        assert abs(len(narrower) - len(times) / parts) <= thinning.STRETCHES


@pytest.mark.parametrize(("design", "n"), [("beta", 7000), ("gaussian", 30_000)])
@pytest.mark.parametrize("level", [0.01, 0.99])
def test_an_extreme_quantile_does_not_rest_in_the_noise(design, n, level):
    drawn = quantile_trend.simulate(n, design, seed=0)
    truth = drawn.true_quantiles(level)

    def error(lam):
        return np.sqrt(
            np.mean((quantile_trend.fit(drawn.y, level, lam, degree=1).trend - truth) ** 2)
        )

    assert error("auto") < 2 * min(map(error, np.geomspace(10, 1e4, 4)))


def test_stopping_a_move_early_changes_no_choice(monkeypatch):
    series = [quantile_trend.simulate(n, seed=n).y for n in range(1200, 3000, 300)]
    early = [quantile_trend.fit(y, 0.1) for y in series]
    monkeypatch.setattr(steadiness, "GROWTH", 0)
    whole = [quantile_trend.fit(y, 0.1) for y in series]
    assert [fit.lam for fit in early] == [fit.lam for fit in whole]
    assert sum(len(fit.selection) for fit in early) < sum(len(fit.selection) for fit in whole)


@pytest.mark.parametrize(("design", "n", "seed"), [("sensor", 12_000, 1), ("gaussian", 15_987, 14)])
def test_neither_peaks_nor_noise_call_for_a_denser_copy(design, n, seed):
    levels = [0.05, 0.1, 0.15] if design == "sensor" else [0.01, 0.05, 0.1]
    drawn = quantile_trend.simulate(n, design, seed=seed)
    fit = quantile_trend.fit(drawn.y, levels)
    assert fit.selection.thinning == n // 2500
    assert np.std(fit.trend - drawn.true_quantiles(levels)) < 0.1 * np.diff(drawn.y).std()


@pytest.mark.parametrize("n", [1, 2, 11, 100])
def test_the_quick_quantile_is_numpys(n):
    values, levels = np.round(noise(n, n, 0), 1), [0, 0.02, 0.3, 0.5, 1]
    found = [steadiness._quantile(values, level) for level in levels]
    np.testing.assert_allclose(found, np.quantile(values, levels), atol=1e-15)


def test_shared_seasons_do_not_flatten_the_map():
    own = np.linspace(1, 2, 16).reshape(4, 4)
    season = np.exp(0.7 * np.sin(np.arange(400) * 2 * np.pi / 20))[:, None, None]
    y = own * season * noise(1, (400, 4, 4), 0)
    fitted = np.sqrt(np.mean(volatility.fit(y).sd ** 2, axis=0))
    assert np.std(fitted - y.std(axis=0)) < 0.3 * y.std(axis=0).std()


def test_detrending_takes_the_season_and_leaves_correlated_noise():
    y = 8 * np.sin(np.arange(1500) / 15) + noise(2, 1500, 0.4)
    assert volatility.fit(y, 1000, detrend=True).sd.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("step", "period"), [("MS", 12), ("W", 52), ("D", 365)])
def test_the_period_comes_from_the_dates(step, period):
    y = pd.Series(noise(3, 100, 0), pd.date_range("2001", periods=100, freq=step))
    assert volatility.fit(y, 50).period == period


@pytest.mark.parametrize(("run", "jump", "rho"), [(10, 4, 0), (25, 3, 0.3), (1000, 0, 0.8)])
def test_brief_regimes_are_told_from_correlation(run, jump, rho):
    y = jump * (np.arange(1000) // run % 2) + noise(4, 1000, rho)
    found = varying_regression.fit(np.ones(1000), y).change_points
    assert len(found) == pytest.approx(1000 // run - 1, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_shocks_that_die_away_are_no_regimes(seed):
    random = np.random.default_rng(seed)
    shocks = (random.random(1200) < 0.05) * random.uniform(1, 3, 1200)
    y = lfilter([1], [1, -0.82], shocks) + random.normal(0, 0.05, 1200)
    assert len(varying_regression.fit(np.ones(1200), y).change_points) == 0


def test_brief_regimes_are_found_among_ties():
    truth = np.arange(1200) // 12 % 2
    y = np.round(4 * truth + 0.3 * noise(5, 1200, 0))
    found = varying_regression.fit(np.ones(1200), y).change_points
    np.testing.assert_array_equal(found, np.flatnonzero(np.diff(truth)) + 1)


def test_a_forecast_of_growth_is_no_worse_than_the_last_value():
    y = np.cumsum(1 + noise(5, 200, 0))
    errors = varying_regression.forecast(y, [1, 5], window=30).rmse
    assert (errors.loc["kernel"] < 1.1 * errors.loc["last value"]).all()


def test_an_intercept_is_that_of_least_squares(tmp_path):
    x = 20 + noise(6, 1000, 0.7)
    with pytest.warns(tvopt.TvoptWarning, match="intercept=True"):
        sparse_ar.fit(x, 6, 1)
    sparse_ar.fit(x, 6, "auto", intercept=True).save(tmp_path / "fit")
    fit, (slope, level) = load(tmp_path / "fit"), np.polyfit(x[5:-1], x[6:], 1)
    assert (fit.coef[0], fit.intercept) == pytest.approx((slope, level))
    assert fit.forecast(1)[0] == pytest.approx(level + slope * x[-1])
    assert np.sqrt(np.mean((x - fit.fitted)[6:] ** 2)) == pytest.approx(fit.rmse)


def test_a_graph_model_warns_of_a_level_only_if_no_feature_can_take_it():
    x, ring = noise(7, (80, 2), 0), 1 - np.eye(3)
    y = 10 + x @ np.ones((2, 3)) + noise(8, (80, 3), 0)
    with pytest.warns(tvopt.TvoptWarning, match="intercept=True"):
        graph_regression.fit(x, y, ring, 1, 1)
    assert graph_regression.fit(np.c_[x, np.ones(80)], y, ring, 1, 1).rmse["train"] < 1.2


def test_one_vocabulary():
    assert sparse_ar.path is sparse_ar.fit_path
    y = np.abs(np.arange(60) - 20.0)
    line, median = trend.fit(y, 0.1), quantile_trend.fit(y, 0.5, 0.1, degree=1)
    assert line.df == len(line.knots) and median.knots[0].tolist() == [20] and median.df == [1]
    with pytest.raises(tvopt.InputError, match="No setting was chosen"):
        line.plot_selection()
