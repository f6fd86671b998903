"""Choosing lam by cross-validation."""

import numpy as np
import pytest
from scipy.signal import lfilter

import tvopt
from tvopt.problems import trend

T = np.arange(200)
V = np.abs(T - 80) / 40 + 0.1 * np.random.default_rng(0).standard_normal(200)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_scores_are_those_of_separate_fits_to_each_training_set(degree):
    rng = np.random.default_rng(1)
    times, weights = np.cumsum(rng.uniform(0.5, 2, 200)), rng.uniform(1, 5, 200)
    grid, settings = [0.05, 1.0, 1e9], {"degree": degree, "times": times}
    fit = trend.fit(V, grid=grid, folds=3, weights=weights, **settings)
    fold = np.r_[-1, np.arange(198) % 3, -1]
    for lam, score, error in zip(grid[:2], fit.selection.score, fit.selection.standard_error):
        errors = []
        for held in fold == np.arange(3)[:, None]:
            trained = trend.fit(np.where(held, np.nan, V), lam, weights=weights, **settings)
            errors.append(np.average((V - trained.trend)[held] ** 2, weights=weights[held]))
        assert score == pytest.approx(np.mean(errors), rel=2e-3)
        assert error == pytest.approx(np.std(errors, ddof=1) / 3**0.5, rel=2e-2)


@pytest.mark.parametrize("rule", ["min", "1se"])
def test_the_search_finds_what_the_whole_grid_would(rule):
    searched = trend.fit(V, rule=rule)
    whole = trend.fit(V, rule=rule, grid=searched.selection.lams)
    assert searched.lam == whole.lam
    assert np.isnan(searched.selection.score).sum() >= 15
    assert rmse(searched.trend, np.abs(T - 80) / 40) < 0.06


def test_the_search_stops_where_no_larger_lam_can_win():
    y = np.sin(T / 4) + V
    searched = trend.fit(y, folds=5).selection
    whole = trend.fit(y, grid=searched.lams).selection
    assert np.isnan(searched.score[-12:]).all()
    assert np.nanargmin(searched.score) == np.argmin(whole.score)


def test_the_choice_follows_the_units_of_values_and_weights():
    plain = trend.fit(V).lam
    assert trend.fit(1e-6 * V + 3e-4).lam == pytest.approx(1e-6 * plain)
    assert trend.fit(V, weights=1e4).lam == pytest.approx(1e4 * plain)


def test_many_series_each_get_their_own_choice():
    y = np.column_stack([V, np.sin(T / 5) + V, np.full(200, np.nan), np.full(200, 2.0)])
    fit = trend.fit(y)
    np.testing.assert_allclose(fit.lam, [trend.fit(V).lam, trend.fit(y[:, 1]).lam, np.nan, 2])
    np.testing.assert_allclose(fit.trend[:, 3], 2.0)


def test_levels_in_the_thousands_under_heavy_noise():
    levels = [1500, 2400, 1800, 3200, 2600, 1600, 2900]
    truth = np.repeat(levels, [2000, 2500, 1500, 3000, 2000, 2200, 1800])
    y = truth + 500 * np.random.default_rng(2).standard_normal(15_000)
    fit = trend.fit(y, degree=0)
    assert 500 < fit.lam < 500 * 200 and fit.facts()["lam"] == fit.lam
    assert rmse(fit.trend, truth) < 40


def test_correlated_noise_warns_and_longer_folds_mend_it():
    t = np.arange(2000)
    truth = np.sin(t / 200)
    y = truth + lfilter([0.05], [1, -0.9], np.random.default_rng(3).standard_normal(2000))
    with pytest.warns(tvopt.TvoptWarning, match="smallest lam.*fold_length"):
        naive = trend.fit(y, folds=5)
    least, simplest = (trend.fit(y, fold_length=50, rule=rule) for rule in ("min", "1se"))
    assert naive.lam < least.lam < simplest.lam
    assert rmse(least.trend, truth) < 0.6 * rmse(naive.trend, truth)


def test_the_top_of_a_short_grid_warns():
    with pytest.warns(tvopt.TvoptWarning, match="largest lam"):
        assert trend.fit(V, grid=[1e-3, 1e-2]).lam == 1e-2


@pytest.mark.filterwarnings("ignore:Cross-validation chose")
@pytest.mark.parametrize("n", [3, 4, 5, 6])
@pytest.mark.parametrize("degree", range(4))
def test_fewer_points_than_folds(n, degree):
    fit = trend.fit(V[:n], degree=degree)
    assert fit.solution.status == "optimal" and rmse(fit.trend, V[:n]) <= V[:n].std() * (1 + 1e-9)
