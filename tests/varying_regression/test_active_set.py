"""The method itself: what it recognises, and that its answers and bounds are right."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import tvopt
from tvopt.problems import varying_regression as vr

FEATURES, Y, _, _ = vr.simulate(60, 3, 2, seed=0)


def optimum(problem):
    return problem.solve(solver="CLARABEL", canon_backend="SCIPY", tol_gap_rel=1e-10)


def loss(x):
    return cp.sum_squares(cp.sum(cp.multiply(FEATURES, x), axis=1) - Y) / 2


def changes(x):
    return cp.sum(cp.norm(cp.diff(x, axis=0), 2, axis=1))


def transposed(_):
    x = cp.Variable((3, 60))
    return loss(x.T) + 2 * cp.sum(cp.norm(x[:, :-1] - x[:, 1:], 2, axis=0))


def variable_for_each_step(_):
    xs = [cp.Variable(3) for _ in Y]
    fit = sum(cp.square(a @ x - y) for a, x, y in zip(FEATURES, xs, Y))
    return fit / 2 + 2 * sum(cp.norm(b - a) for a, b in pairwise(xs))


DIFFERENCE = sp.eye_array(59, 60, k=1) - sp.eye_array(59, 60)
SPELLINGS = {
    "diff": lambda x: loss(x) + 2 * changes(x),
    "matrix": lambda x: loss(x) + 2 * cp.sum(cp.norm(DIFFERENCE @ x, 2, axis=1)),
    "weight inside": lambda x: loss(x) + changes(2 * x),
    "backwards": lambda x: loss(x) + 2 * changes(x[::-1]),
    "two halves": lambda x: loss(x) + 2 * changes(x[:31]) + 2 * changes(x[30:]),
    "transposed": transposed,
    "a variable a step": variable_for_each_step,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_is_recognised(spelling):
    problem = cp.Problem(cp.Minimize(SPELLINGS[spelling](cp.Variable((60, 3)))))
    solution = tvopt.solve(problem)
    assert (solution.method, solution.status) == ("active_set", "optimal")
    assert solution.objective == pytest.approx(optimum(vr.build(FEATURES, Y, 2)), rel=1e-7)


def norms(r):
    return cp.sum(cp.norm(r, 2, axis=1))


LOOKALIKES = {
    "sums": lambda x: loss(x) + norms(x[1:] + x[:-1]),
    "decay": lambda x: loss(x) + norms(x[1:] - 0.9 * x[:-1]),
    "drift": lambda x: loss(x) + norms(x[1:] - x[:-1] - 0.1),
    "star": lambda x: loss(x) + norms(x[1:] - x[:1]),
    "shuffled": lambda x: loss(x) + norms(x[1:, ::-1] - x[:-1]),
    "uneven weights": lambda x: loss(x) + norms(cp.diff(x, axis=0) @ np.diag([1.0, 2, 3])),
    "entrywise": lambda x: loss(x) + cp.sum(cp.abs(cp.diff(x, axis=0))),
    "coupled squares": lambda x: loss(x) + changes(x) + cp.sum_squares(x[5] - x[40]),
    "linear term": lambda x: loss(x) + changes(x) + 0.01 * cp.sum(x),
    "huber": lambda x: cp.sum(cp.huber(cp.sum(cp.multiply(FEATURES, x), axis=1) - Y)) + changes(x),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_a_lookalike_is_refused_and_solved_by_another_method(name):
    problem = cp.Problem(cp.Minimize(LOOKALIKES[name](cp.Variable((60, 3)))))
    with pytest.raises(tvopt.UnsupportedProblemError, match="the term"):
        tvopt.solve(problem, "active_set")
    assert tvopt.solve(problem).objective == pytest.approx(optimum(problem), rel=1e-6)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    steps=st.integers(2, 40),
    n=st.integers(1, 5),
    outputs=st.sampled_from([(), (1,), (2,)]),
    ridge=st.sampled_from([0, 0.1]),
    trouble=st.sampled_from(["none", "missing", "collinear", "zero feature", "free steps"]),
)
def test_agrees_with_clarabel_and_its_bound_holds(seed, steps, n, outputs, ridge, trouble):
    random = np.random.default_rng(seed)
    a, y = random.standard_normal((steps, n)), random.standard_normal((steps, *outputs))
    lam = 10 ** random.uniform(-1.5, 1) * random.uniform(0.5, 2, steps - 1)
    if trouble == "missing":
        y[1:][random.random(y[1:].shape) < 0.3] = np.nan
    elif trouble == "collinear":
        a = np.column_stack([a, a.sum(axis=1)])
    elif trouble == "zero feature":
        a[:, 0] = 0
    elif trouble == "free steps":
        lam[random.random(steps - 1) < 0.3] = 0
    problem = vr.build(a, y, lam, ridge=ridge)
    solution, expected = tvopt.solve(problem, "active_set"), optimum(problem)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(expected, rel=1e-6, abs=1e-7)
    assert solution.bound <= expected * (1 + 1e-12) + 1e-12


@pytest.mark.parametrize("lam", [1e-3, 1, 100])
def test_optimality_conditions_hold_with_exact_zeros(lam):
    a, y, _, _ = vr.simulate(3000, 3, 4, seed=1)
    problem = vr.build(a, y, lam)
    term = tvopt.solve(problem).terms["changes"]
    coef = problem.var_dict["coef"].value
    sums = np.cumsum(a * ((a * coef).sum(axis=1) - y)[:, None], axis=0) / lam
    jumps = np.diff(coef, axis=0)
    moved = jumps[term.off_kink]
    assert not jumps[~term.off_kink].any()
    assert np.linalg.norm(sums, axis=1).max() <= 1 + 1e-7
    np.testing.assert_allclose(sums[-1], 0, atol=1e-8)
    np.testing.assert_allclose(term.dual / lam, sums[:-1], atol=1e-7)
    directions = moved / np.linalg.norm(moved, axis=1, keepdims=True)
    np.testing.assert_allclose(sums[:-1][term.off_kink], directions, atol=1e-5)


def test_one_step_in_a_level_has_a_closed_form():
    fit = vr.fit(np.ones(30), np.repeat([0.0, 3.0], [10, 20]), 2)
    np.testing.assert_allclose(fit.coef[:, 0], np.repeat([0.2, 2.9], [10, 20]), atol=1e-9)


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_warns_and_leaves_a_valid_bound(limit, status):
    problem = vr.build(FEATURES, Y, 0.5)
    with pytest.warns(tvopt.AccuracyWarning):
        solution = tvopt.solve(problem, "active_set", **limit)
    assert solution.status == status
    assert solution.bound < optimum(problem) < solution.objective


def test_progress_reports_a_falling_gap():
    gaps = []
    tvopt.solve(vr.build(FEATURES, Y, 0.5), progress=lambda _, gap: gaps.append(gap))
    assert gaps[0] > 0.1 and gaps[-1] < 1e-7


def test_parameters_take_new_values_and_a_near_lam_starts_warm():
    a, y, lam = cp.Parameter((60, 3)), cp.Parameter(60), cp.Parameter(nonneg=True)
    problem, rounds = vr.build(a, y, lam), []
    for a.value, y.value, lam.value in [
        (-FEATURES, Y**2, 1),
        (FEATURES, Y, 1),
        (FEATURES, Y, 1.01),
    ]:
        solution = tvopt.solve(problem)
        rounds.append(solution.iterations)
        fresh = tvopt.solve(vr.build(a.value, y.value, lam.value))
        assert solution.objective == pytest.approx(fresh.objective, rel=1e-8)
    assert rounds[2] < rounds[1]


def test_a_penalty_lost_in_rounding_gives_a_finite_answer_and_says_so():
    a, y, _, _ = vr.simulate(1000, 3, 3, seed=0)
    with pytest.warns(tvopt.AccuracyWarning, match="penalty is tiny"):
        fit = vr.fit(a, y, 1e-11)
    assert np.isfinite(fit.coef).all()
    assert fit.solution.status == "inaccurate"
    assert fit.solution.bound <= vr.fit(a, y, 1e-5).solution.objective


def test_nearly_collinear_features_are_named():
    twin = FEATURES[:, 0] + 1e-9 * np.random.default_rng(0).standard_normal(60)
    with pytest.warns(tvopt.AccuracyWarning, match="nearly collinear"):
        fit = vr.fit(np.column_stack([FEATURES, twin]), Y, 2)
    assert fit.solution.status == "inaccurate"


def test_a_chain_that_fits_exactly_does_not_cost_the_others_their_proof():
    features, y, *_ = vr.simulate(61, 2, 1, seed=4)
    lam = np.append(0.0, np.full(59, 3.0))  # The first step is alone, with two coefficients.
    whole, rest = vr.fit(features, y, lam).solution, vr.fit(features[1:], y[1:], 3).solution
    assert whole.status == "optimal" and whole.certified
    assert whole.objective == pytest.approx(rest.objective)


def test_sharing_chains_among_threads_changes_no_digit(monkeypatch):
    features, y, _, _ = vr.simulate(600, 3, 8, seed=1)
    lam = np.where(np.arange(599) % 37, 0.3, 0.0)
    whole = vr.fit(features, y, lam)
    monkeypatch.setenv("TVOPT_THREADS", "3")
    monkeypatch.setattr("tvopt.solvers.active_set.loop.SEGMENTS_A_TASK", 8)
    shared = vr.fit(features, y, lam)
    assert (shared.solution.method, shared.solution.status) == ("active_set", "optimal")
    np.testing.assert_array_equal(shared.coef, whole.coef)
