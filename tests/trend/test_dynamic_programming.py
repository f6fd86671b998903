"""The exact method for first differences, against other solvers and the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

import tvopt
from tvopt.solvers import dynamic_programming

METHOD = "dynamic_programming"


def denoising(y, lam, weights=1.0):
    x = cp.Variable(np.shape(y), name="x")
    loss = cp.sum(cp.multiply(weights, cp.square(y - x))) / 2
    steps = cp.sum(cp.multiply(lam, cp.abs(cp.diff(x, axis=0)))).set_label("steps")
    return cp.Problem(cp.Minimize(loss + steps)), x


def assert_matches_clarabel(problem):
    solution = tvopt.solve(problem)
    assert (solution.method, solution.status) == (METHOD, "optimal")
    assert solution.gap <= 1e-12
    expected = problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert solution.objective == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(25))
def test_random_weights_gaps_and_a_lam_for_each_step(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 60))
    weights = rng.exponential(size=n) * (rng.random(n) < 0.6)
    weights[rng.integers(n)] = 1.0
    lam = rng.exponential(size=n - 1) * (rng.random(n - 1) < 0.9) * 10 ** rng.uniform(-1, 1)
    y = rng.standard_normal(n).cumsum()
    problem, x = denoising(y, lam, weights)
    steps = tvopt.solve(problem).terms["steps"]

    pull = np.diff(steps.dual, prepend=0, append=0)
    np.testing.assert_allclose(weights * (x.value - y), pull, atol=1e-12)
    assert np.all(np.abs(steps.dual) <= lam)
    np.testing.assert_array_equal(steps.off_kink, np.diff(x.value) != 0)
    np.testing.assert_allclose(steps.dual * np.diff(x.value), lam * np.abs(np.diff(x.value)))
    assert_matches_clarabel(problem)


@pytest.mark.parametrize("seed", range(6))
def test_smooth_data_on_which_a_scan_would_take_quadratic_time(seed):
    rng, n = np.random.default_rng(seed), 4000
    weights = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.8) if seed % 2 else np.ones(n)
    y, lam = np.sin(np.arange(n) / rng.uniform(500, 1000)), rng.uniform(5, 30)
    problem, x = denoising(y, lam, weights)
    dual, steps = tvopt.solve(problem).terms["steps"].dual, np.diff(x.value)

    np.testing.assert_allclose(np.cumsum(weights * (x.value - y)), [*dual, 0], atol=1e-9)
    assert np.abs(dual).max() <= lam and np.count_nonzero(steps) > n / 5
    np.testing.assert_allclose(dual * steps, lam * np.abs(steps))


def test_two_levels_shrink_by_lam_over_their_length():
    problem, x = denoising(np.repeat([0.0, 1.0], [4, 10]), 0.5)
    solution = tvopt.solve(problem)
    np.testing.assert_allclose(x.value, np.repeat([0.5 / 4, 1 - 0.5 / 10], [4, 10]), rtol=1e-14)
    assert np.flatnonzero(solution.terms["steps"].off_kink).tolist() == [3]


@pytest.mark.parametrize("lam", [0.1, 1.0, 3.0, 30.0])
def test_rounding_makes_no_knots_in_whole_numbers(lam):
    y = np.random.default_rng(0).integers(-2, 3, 5000).cumsum() / 10
    problem, x = denoising(y, lam)
    knots = tvopt.solve(problem).terms["steps"].off_kink
    assert np.abs(np.diff(x.value))[knots].min() > 1e-7


@pytest.mark.parametrize(("unit", "level"), [(1e-9, 0), (1e9, 0), (1, 1e7)])
def test_units_and_level_do_not_matter(unit, level):
    y = np.random.default_rng(1).standard_normal(500).cumsum()
    (plain, x), (moved, z) = denoising(y, 3.0), denoising(level + unit * y, 3.0 * unit)
    assert tvopt.solve(plain).status == tvopt.solve(moved).status == "optimal"
    np.testing.assert_allclose((z.value - level) / unit, x.value, atol=1e-8)


def test_an_enormous_lam_gives_the_weighted_mean():
    rng = np.random.default_rng(2)
    y, weights = rng.standard_normal(1000), 10 ** rng.uniform(-6, 6, 1000)
    problem, x = denoising(y, 1e30, weights)
    assert tvopt.solve(problem).status == "optimal"
    np.testing.assert_allclose(x.value, np.average(y, weights=weights), rtol=1e-10)


def test_isotonic_regression_matches_scipy():
    y = np.linspace(0, 3, 400) + np.random.default_rng(3).standard_normal(400)
    x = cp.Variable(400)
    solution = tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0]))
    assert (solution.method, solution.status) == (METHOD, "optimal")
    np.testing.assert_allclose(x.value, isotonic_regression(y).x, atol=1e-11)


Y = np.random.default_rng(4).standard_normal(30).cumsum()
D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(29, 30))
MASK = np.arange(30.0) % 3
TAKEN = {
    "tv": lambda x: cp.sum_squares(x - Y) + cp.tv(x),
    "matrix": lambda x: cp.sum_squares(2 * x - Y) + cp.norm1(-3 * D @ x),
    "one-sided": lambda x: cp.sum_squares(x - Y) + cp.sum(cp.pos(x[:-1] - x[1:])),
    "ridge": lambda x: cp.sum_squares(x - Y) + cp.sum_squares(x) + cp.tv(x),
    "lag 7": lambda x: cp.sum_squares(x - Y) + cp.norm1(x[7:] - x[:-7]),
    "repeats": lambda x: cp.sum_squares(x[np.arange(30) // 2 * 2] - Y) + cp.tv(x),
    "masked": lambda x: cp.sum_squares(cp.multiply(MASK, x - Y)) + cp.tv(x),
    "broken": lambda x: cp.sum_squares(x - Y) + cp.norm1(cp.multiply(MASK[1:], cp.diff(x))),
    "part": lambda x: cp.sum_squares(x - Y) + cp.tv(x[5:20]),
}
REFUSED = {
    "sum": lambda x: cp.sum_squares(x - Y) + cp.norm1(x[1:] + x[:-1]),
    "decay": lambda x: cp.sum_squares(x - Y) + cp.norm1(x[1:] - 0.9 * x[:-1]),
    "drift": lambda x: cp.sum_squares(x - Y) + cp.norm1(cp.diff(x) - 1),
    "star": lambda x: cp.sum_squares(x - Y) + cp.norm1(x[1:] - x[0]),
    "ring": lambda x: cp.sum_squares(x - Y) + cp.norm1(x - x[np.roll(np.arange(30), 1)]),
    "second": lambda x: cp.sum_squares(x - Y) + cp.norm1(cp.diff(x, 2)),
    "huber": lambda x: cp.sum_squares(x - Y) + cp.sum(cp.huber(cp.diff(x))),
    "blurred": lambda x: cp.sum_squares(x[1:] + x[:-1] - Y[1:]) + cp.tv(x),
    "robust": lambda x: cp.norm1(x - Y) + cp.tv(x),
    "lasso": lambda x: cp.sum_squares(x - Y) + cp.tv(x) + cp.norm1(x),
}


@pytest.mark.parametrize("name", TAKEN)
def test_any_spelling_is_recognised(name):
    assert_matches_clarabel(cp.Problem(cp.Minimize(TAKEN[name](cp.Variable(30)))))


@pytest.mark.parametrize("name", REFUSED)
def test_a_lookalike_is_refused(name):
    problem = cp.Problem(cp.Minimize(REFUSED[name](cp.Variable(30))))
    with pytest.raises(tvopt.UnsupportedProblemError, match=METHOD):
        tvopt.solve(problem, METHOD)


@pytest.mark.parametrize(("order", "method"), [(1, METHOD), (2, "knots"), (3, "knots")])
def test_a_linear_cost_moves_the_squares(order, method):
    x, (slopes, weights) = cp.Variable(30), np.random.default_rng(5).uniform(0.5, 2, (2, 30))
    loss = cp.sum(cp.multiply(weights, cp.square(x - Y))) + slopes @ x - 3 * x[0]
    problem = cp.Problem(cp.Minimize(loss + 4 * cp.norm1(cp.diff(x, order))))
    solution = tvopt.solve(problem)
    assert (solution.method, solution.status, solution.certified) == (method, "optimal", True)
    assert solution.objective == pytest.approx(problem.solve("CLARABEL"), rel=1e-7)


def test_columns_are_separate_chains():
    rng = np.random.default_rng(5)
    weights = 1.0 * (rng.random((40, 3)) < 0.7)
    problem, _ = denoising(rng.standard_normal((40, 3)), np.array([[0.1, 1, 5]]), weights)
    assert_matches_clarabel(problem)


@pytest.mark.parametrize("seed", range(12))
def test_a_long_chain_in_pieces_is_the_whole(seed, monkeypatch):
    """Probes of eight points often suggest a step that the whole does not take."""
    random, x = np.random.default_rng(seed), cp.Variable(600)
    y = np.repeat(random.normal(0, 3, 60), 10) + random.normal(size=600)
    weights = random.random(600) * (random.random(600) > 0.1 * (seed % 2))
    loss = cp.sum(cp.multiply(weights, cp.square(x - y)))
    problem = cp.Problem(cp.Minimize(loss + 10 ** (seed % 3 - 1) * cp.tv(x)))
    whole = tvopt.solve(problem, "dynamic_programming")
    monkeypatch.setattr(dynamic_programming, "PIECE", 100)
    monkeypatch.setattr(dynamic_programming, "PROBE", 8 if seed < 6 else 60)
    monkeypatch.setattr(dynamic_programming, "FEWEST_STEPS", 1)
    pieces = tvopt.solve(problem, "dynamic_programming")
    assert pieces.status == "optimal" and pieces.certified
    assert pieces.objective == pytest.approx(whole.objective, rel=1e-12)
