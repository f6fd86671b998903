"""Choosing lam: the criteria, the authors' path, and the shortcuts of the search."""

from math import comb, log

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tvopt.problems import quantile_trend
from tvopt.problems.quantile_trend.fitting import read_model

LOW = np.array([0.01, 0.05, 0.1])
PEAKS = quantile_trend.simulate(500, seed=1)


def check_loss(residual, tau):
    return np.sum(residual * (tau - (residual < 0)), axis=0)


def test_the_authors_ebic_path(data_file):
    y = pd.read_csv(data_file("peaks_authors_fit.csv"))["y"]
    saved = pd.read_csv(data_file("peaks_authors_ebic.csv"))
    fit = quantile_trend.fit(y, LOW, scale=1, grid=saved["lambda"], exhaustive=True)
    same = fit.selection.df == saved.filter(like="df").to_numpy()
    # At lam 7943 and tau 0.1 the optimum has four knots; the authors count a fifth.
    assert np.argwhere(~same).tolist() == [[13, 2]]
    np.testing.assert_allclose(
        fit.selection.score[same], saved.filter(like="ebic").to_numpy()[same], rtol=1e-5
    )
    np.testing.assert_allclose(fit.lam, 1000 ** np.array([0.8, 1, 1.1]))


@pytest.mark.parametrize("criterion", ["ebic", "bic", "sic", "validation"])
def test_scores_follow_the_papers_formulas(criterion):
    y, tau, n = PEAKS.y, np.array([0.1, 0.7]), 500
    chosen = quantile_trend.fit(y, tau, criterion=criterion, scale=2, grid=[300.0])
    held = (np.arange(n) % 5 == 4) & (criterion == "validation")
    fit = quantile_trend.fit(np.where(held, np.nan, y), tau, 300)
    loss = check_loss(y[:, None] - fit.trend, tau)
    bic = 2 * loss / (2 * np.array([0.1, 0.3])) + fit.df * log(n)
    expected = {
        "bic": bic,
        "ebic": bic + [2 * log(comb(n - 3, df)) for df in fit.df],
        "sic": np.log(loss / n) + fit.df * log(n) / (2 * n),
        "validation": 5 * check_loss((y[:, None] - fit.trend)[held], tau),
    }
    np.testing.assert_allclose(chosen.selection.score[0], expected[criterion], rtol=1e-5)


def test_the_choice_depends_on_no_unit_and_no_level():
    plain = quantile_trend.fit(PEAKS.y, LOW)
    assert np.sqrt(np.mean((plain.trend - PEAKS.true_quantiles(LOW)) ** 2)) < 0.2
    for unit, level in ((1e-6, 0), (1e6, 0), (1, 50)):
        np.testing.assert_array_equal(
            quantile_trend.fit(unit * PEAKS.y + level, LOW).lam, plain.lam
        )
    np.testing.assert_allclose(quantile_trend.fit(PEAKS.y, LOW, weights=1e-3).lam, 1e-3 * plain.lam)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("criterion", ["steadiness", "ebic"])
def test_a_large_level_neither_moves_a_thinned_choice_nor_spoils_its_trials(criterion):
    y = quantile_trend.simulate(8000, "sensor", seed=3).y
    plain, lifted = (
        quantile_trend.fit(y + level, 0.05, criterion=criterion, tol=1e-2) for level in (0, 1e5)
    )
    assert plain.lam == lifted.lam


def test_trials_are_centred_only_if_the_builder_ignores_the_level():
    def floored(y, quantiles, lam):
        problem = quantile_trend.build(y, quantiles, lam)
        return cp.Problem(problem.objective, [problem.var_dict["trend"] >= 1000])

    def shrunk(y, quantiles, lam):
        problem = quantile_trend.build(y, quantiles, lam)
        return problem + cp.Problem(cp.Minimize(1e-6 * cp.sum_squares(problem.var_dict["trend"])))

    def relative(y, quantiles, lam):
        return quantile_trend.build(y, quantiles, lam, weights=1000 / y)

    def level_for(build):
        return read_model(1000 + PEAKS.y, [0.1], 2, None, None, build)[1].centred(lam=1.0)[1]

    assert level_for(None) == pytest.approx(1000 + PEAKS.y.mean())
    assert [level_for(build) for build in (floored, shrunk, relative)] == [0, 0, 0]


def test_a_large_level_does_not_hide_that_a_fit_is_optimal():
    y = quantile_trend.simulate(12_000, seed=3).y
    plain, lifted = (quantile_trend.fit(y + level, 0.1, 400).solution for level in (0, 1e5))
    assert (lifted.status, lifted.certified) == ("optimal", True)
    assert lifted.objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize("criterion", ["ebic", "bic"])
def test_stopping_early_changes_nothing(criterion):
    quick, whole = (
        quantile_trend.fit(PEAKS.y, LOW[1:], criterion=criterion, exhaustive=exhaustive)
        for exhaustive in (False, True)
    )
    np.testing.assert_array_equal(quick.lam, whole.lam)
    assert len(quick.selection.lams) < len(whole.selection.lams)


@pytest.mark.parametrize(("design", "scale", "thinning"), [("sensor", 1, 3), ("peaks", 0.3, 1)])
def test_a_thinned_search_scores_nearly_as_well_as_the_whole(design, scale, thinning):
    """With many knots, as a small scale allows, the search must go on to the whole series."""
    y = quantile_trend.simulate(10_000, design, seed=2).y
    y[::2][1000:2000] = np.nan
    grid = np.exp(np.arange(3, 20))
    quick = quantile_trend.fit(y, 0.1, scale=scale, grid=grid)
    whole = quantile_trend.fit(y, 0.1, scale=scale, grid=grid, exhaustive=True).selection
    assert quick.selection.thinning == thinning
    assert whole.score[whole.lams == quick.lam[0]].item() < 1.02 * whole.score.min()


def test_thinning_takes_unsorted_repeated_and_uneven_times():
    rng = np.random.default_rng(3)
    times = rng.integers(0, 9000, 12_000)
    y = np.sin(times / 1500) + 0.1 * rng.standard_normal(12_000)
    thinned, whole = (
        quantile_trend.fit(y, 0.5, times=times, degree=1, grid=[1e4], exhaustive=exhaustive)
        for exhaustive in (False, True)
    )
    assert thinned.selection.thinning > 1
    assert thinned.selection.score == pytest.approx(whole.selection.score, rel=0.05)


@pytest.mark.parametrize(("grid", "end"), [([1, 2], "largest"), ([3e3, 1e4], "smallest")])
def test_a_choice_at_the_end_of_the_grid_warns(grid, end):
    y = np.sin(np.arange(500) / 20) + 0.1 * np.random.default_rng(4).standard_normal(500)
    with pytest.warns(tvopt.TvoptWarning, match=f"{end} lam, at the end of the grid"):
        quantile_trend.fit(y, 0.5, grid=grid)
