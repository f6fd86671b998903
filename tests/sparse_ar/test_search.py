"""The exact search against enumeration, and what it recognises."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tests.sparse_ar.oracle import complete_rows, enumerate_supports, fit_on, noisy_cycles
from tvopt.kernels.gram import bound_additions, solve_boxed, toeplitz_moments
from tvopt.problems import sparse_ar


@pytest.mark.filterwarnings("ignore:The model has no intercept")
@pytest.mark.parametrize("seed", range(60))
def test_search_agrees_with_enumeration(seed):
    random = np.random.default_rng(seed)
    order, sparsity, count = random.integers(4, 10), random.integers(1, 5), random.integers(1, 4)
    x = noisy_cycles(seed, count * random.choice([order + 5, 40, 90]))
    forced = random.permutation(order)[:2] + 1
    lags = {"include": forced[: seed % 2], "exclude": forced[1 : 1 + (seed % 3 == 0)]}
    nonnegative = seed % 4 > 0
    fit = sparse_ar.fit(x, order, sparsity, segments=count, nonnegative=nonnegative, **lags)
    lower = 0.0 if nonnegative else -np.inf
    best = enumerate_supports(np.split(x, count), order, sparsity, **lags, lower=lower)
    assert (fit.solution.status, fit.solution.method) == ("optimal", "branch_and_bound")
    assert fit.solution.objective == pytest.approx(best, rel=1e-7)
    assert fit.solution.bound <= best * (1 + 1e-12)
    assert len(fit.lags) <= sparsity
    assert set(lags["include"]) <= set(fit.lags) and not set(lags["exclude"]) & set(fit.lags)


@pytest.mark.parametrize("seed", range(8))
def test_search_branches_to_the_optimum_on_plain_noise(seed):
    x = np.random.default_rng(seed).standard_normal(60)
    fit = sparse_ar.fit(x, 14, 3, segments=2)
    assert fit.solution.iterations > 2
    assert fit.solution.objective == pytest.approx(enumerate_supports(np.split(x, 2), 14, 3))


@pytest.mark.parametrize("level", [300, 1e5, 1e8])
@pytest.mark.parametrize("nonnegative", [True, False])
def test_small_changes_about_a_high_level_are_solved_to_tolerance(level, nonnegative):
    x = noisy_cycles(1) + level
    solution = sparse_ar.fit(x, 8, 3, nonnegative=nonnegative).solution
    best = enumerate_supports([x], 8, 3, lower=0.0 if nonnegative else -np.inf)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("level", [3, 1e6])
def test_a_limit_on_the_weights_is_kept_and_reported(level):
    x, limit = noisy_cycles(2) + level, 0.3 if level == 3 else 0.34
    with pytest.warns(tvopt.TvoptWarning, match="held at max_weight"):
        fit = sparse_ar.fit(x, 7, 3, max_weight=limit)
    assert fit.solution.objective == pytest.approx(enumerate_supports([x], 7, 3, upper=limit))


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iter": 2}])
def test_a_limit_returns_a_good_support_and_a_valid_bound(limit):
    x = np.random.default_rng(0).standard_normal(300)
    with pytest.warns(tvopt.AccuracyWarning):
        cut = sparse_ar.fit(x, 30, 4, **limit).solution
    greedy = sparse_ar.fit(x, 30, 4, method="subspace_pursuit").solution
    best = sparse_ar.fit(x, 30, 4).solution.objective
    assert cut.status == ("time_limit" if "time_limit" in limit else "iteration_limit")
    assert cut.bound < best <= cut.objective <= greedy.objective * (1 + 1e-12)


ROWS = complete_rows(noisy_cycles(3), 6)
A, Y = ROWS[:, 1:], ROWS[:, 0]
SPELLINGS = {
    "sum of squares": lambda w: cp.sum(cp.square(A @ w - Y)),
    "squared norm": lambda w: cp.norm(Y - A @ w) ** 2,
    "sparse matrix": lambda w: cp.sum_squares(sp.csr_array(A) @ w - Y),
    "scaled": lambda w: cp.sum_squares((w @ A.T - Y) / 4) * 16,
    "row by row": lambda w: sum(cp.square(a @ w - y) for a, y in zip(A, Y)),
    "in halves": lambda w: sum(cp.sum_squares(A[k::2] @ w - Y[k::2]) for k in (0, 1)),
    "reversed": lambda w: cp.sum_squares(A[:, ::-1] @ w[::-1] - Y),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_form_is_recognised_however_it_is_spelled(spelling):
    w, z = cp.Variable(6, nonneg=True), cp.Variable(6, boolean=True)
    limits = [*(w[k] / 9 <= z[k] for k in range(6)), 0.1 * np.ones(6) @ z <= 0.29]
    solution = tvopt.solve(cp.Problem(cp.Maximize(7 - SPELLINGS[spelling](w)), limits))
    assert (solution.status, solution.method) == ("optimal", "branch_and_bound")
    assert 7 - solution.objective == pytest.approx(enumerate_supports([noisy_cycles(3)], 6, 2))


def test_row_weights_a_ridge_and_several_outputs_are_still_plain():
    weights = np.linspace(0, 2, len(Y))[:, None]
    w, z = cp.Variable((6, 2)), cp.Variable((6, 1), boolean=True)
    errors = cp.square(A @ w - np.c_[Y, Y[::-1]])
    loss = cp.sum(cp.multiply(weights, errors)) + 30 * cp.sum_squares(w)
    problem = cp.Problem(cp.Minimize(loss), [cp.abs(w) <= 5 * z, cp.sum(z) <= 2])
    ours, theirs = tvopt.solve(problem), tvopt.solve(problem, "reference")
    assert ours.method == "branch_and_bound"
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-7)


def test_a_diagonal_problem_keeps_the_largest_entries():
    y = np.random.default_rng(0).standard_normal(12)
    w, z = cp.Variable(12), cp.Variable(12, boolean=True)
    gates = [cp.abs(w) <= 9 * z, cp.sum(z) <= 3]
    solution = tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(w - y)), gates))
    assert solution.method == "branch_and_bound"
    assert solution.objective == pytest.approx(np.sort(y**2)[:-3].sum())


NEAR_MISSES = {
    "weights that sum to one": lambda w, z: (0, [cp.sum(w) == 1]),
    "a least weight": lambda w, z: (0, [w >= 0.3 * z]),
    "a weight that is not zero": lambda w, z: (0, [w[0] >= 0.1]),
    "part of the gates": lambda w, z: (0, [z[0] + z[5] <= 1]),
    "gates at unequal cost": lambda w, z: (0, [np.arange(1, 7) @ z <= 5]),
    "a second gate": lambda w, z: (0, [w <= 9 * z[::-1]]),
    "a price on gates": lambda w, z: (3 * cp.sum(z), []),
    "a square of gates": lambda w, z: (cp.sum_squares(z - w), []),
    "a lasso": lambda w, z: (cp.norm1(w), []),
    "a free unknown": lambda w, z: (cp.square(cp.Variable() - w[0]), []),
}


@pytest.mark.parametrize("edit", NEAR_MISSES)
def test_an_edited_problem_is_refused_by_name_and_goes_to_scip(edit):
    plain = sparse_ar.build(noisy_cycles(3), 6, 2)
    extra, limits = NEAR_MISSES[edit](plain.var_dict["coef"], plain.var_dict["support"])
    edited = cp.Problem(cp.Minimize(plain.objective.expr + extra), plain.constraints + limits)
    with pytest.raises(tvopt.UnsupportedProblemError, match=r"the (term|constraint|variable) "):
        tvopt.solve(edited, "branch_and_bound")
    with pytest.warns(tvopt.FallbackWarning):
        solution = tvopt.solve(edited)
    assert (solution.status, solution.method) == ("optimal", "reference")


def test_segments_tied_by_a_penalty_are_refused():
    plain = sparse_ar.build(noisy_cycles(3), 6, 2, segments=2)
    drift = cp.sum_squares(cp.diff(plain.var_dict["coef"], axis=0)).set_label("drift")
    edited = cp.Problem(cp.Minimize(plain.objective.expr + drift), plain.constraints)
    with pytest.raises(tvopt.UnsupportedProblemError, match="the term drift ties together"):
        tvopt.solve(edited, "branch_and_bound")


def test_sparsity_may_be_a_parameter():
    x, sparsity = noisy_cycles(4), cp.Parameter()
    problem = sparse_ar.build(x, 7, sparsity)
    for sparsity.value in (3, 1):
        best = enumerate_supports([x], 7, int(sparsity.value))
        assert tvopt.solve(problem).objective == pytest.approx(best)


@pytest.mark.parametrize("seed", range(20))
def test_kernels_against_scipy(seed):
    random = np.random.default_rng(seed)
    rows = random.standard_normal((random.choice([5, 30]), 9)) + random.choice([0, 2])
    rows[:, 3] = rows[:, 2] if seed % 2 else rows[:, 3]
    lower, upper = random.choice([0, -0.3]), random.choice([0.2, 50])
    table = np.roll(rows, -1, axis=1)
    moments, box = (table.T @ table)[None], (np.full((1, 8), lower), np.full((1, 8), upper))
    weights, values = random.uniform(0, 0.2, (1, 8)), np.array([np.nan])
    solve_boxed(moments, *box, np.ones(8, bool), weights, values, np.inf)
    assert values[0] == pytest.approx(fit_on(rows, range(1, 9), lower, upper)[1], abs=1e-9)
    for j, bound in enumerate(bound_additions(moments, *box, np.array([1, 4]))):
        assert bound <= fit_on(rows, {2, 5, j + 1}, lower, upper)[1] + 1e-12


def test_toeplitz_moments_are_exact_entry_by_entry_and_check_their_matrix():
    rows = complete_rows(1.5 ** np.arange(120.0) * (9 + noisy_cycles(0)), 30)
    design, target, moments = rows[:, 1:].copy(), rows[:, 0].copy(), np.empty((31, 31))
    assert toeplitz_moments(design, target, moments)
    np.testing.assert_allclose(moments[:, :-1], np.c_[design, target].T @ design, rtol=1e-14)
    assert not toeplitz_moments(design[:40], target[:40], moments)
    design[-1, -1] *= 1 + 1e-15
    assert not toeplitz_moments(design, target, moments)
