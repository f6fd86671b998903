"""Problems whose terms differ widely in scale, or whose optimum is far away or at zero."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import tvopt
from benchmarks.gallery import bends, minimise, series
from tests.oracle import optimum_of

N = 60
_, Y, X, _ = series(N)
T = np.linspace(0, 1, N)


def solved(objective, *constraints):
    solution = tvopt.solve(minimise(objective, *constraints), "interior_point")
    assert solution.status == "optimal"
    return solution.objective


def test_an_exponential_beside_large_data():
    s = cp.Variable()
    best = minimize_scalar(lambda s: np.exp(s) + (s - 1000) ** 2, bounds=(0, 20)).fun
    assert solved(cp.exp(s) + cp.square(s - 1000)) == pytest.approx(best, rel=1e-7)
    problem = minimise(cp.sum_squares(X - 1000 * Y) + cp.sum(cp.exp(cp.diff(X))))
    assert solved(problem.objective.expr) == pytest.approx(optimum_of(problem), rel=1e-6)


@pytest.mark.filterwarnings("ignore::tvopt.AccuracyWarning")
@pytest.mark.parametrize("size", [1e9, 1e12])
def test_a_huge_term_that_ends_at_zero_does_not_loosen_the_gap(size):
    plain = cp.sum_squares(X - Y) + bends(X)
    best = solved(plain)
    assert solved(plain + cp.sum(cp.pos(X - size))) == pytest.approx(best, rel=2e-7)
    # Squares this large round more coarsely than the gap asked for, and the status may say so.
    solution = tvopt.solve(minimise(plain + cp.sum_squares(cp.Variable(N) - size * Y)))
    assert solution.objective == pytest.approx(best, rel=2e-7) and solution.bound <= best
    assert solution.gap == pytest.approx(1 - solution.bound / solution.objective, abs=1e-12)


def test_compound_growth_is_neither_unbounded_nor_infeasible():
    u = cp.Variable(200)
    assert solved(-u[-1], u[0] <= 1, u[1:] <= 1.1 * u[:-1]) == pytest.approx(-(1.1**199), rel=1e-6)
    assert solved(u[-1], u[0] >= 1, u[1:] >= 1.1 * u[:-1]) == pytest.approx(1.1**199, rel=1e-6)


def test_a_logarithm_with_a_far_optimum():
    assert solved(-cp.sum(cp.log(X)), cp.sum(X) <= 1e10) == pytest.approx(-N * np.log(1e10 / N))


@pytest.mark.parametrize("far", [1e6, 1e12, 1e30])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
def test_a_bound_far_beyond_the_data_changes_nothing(loss, far):
    plain = loss(X - Y) + bends(X)
    best = optimum_of(minimise(plain))
    for rule in (X - far <= 0, X + far >= 0, cp.sum(X) <= far, cp.diff(X) <= far):
        assert solved(plain, rule) == pytest.approx(best, rel=2e-7)


def test_a_bound_far_beyond_the_data_can_still_bind():
    z = cp.Variable(N)
    assert solved(cp.sum_squares(X - Y) - cp.sum(z), z <= 1e9) == pytest.approx(-N * 1e9, rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("argument", [X, cp.sum(X)], ids=["entries", "sum"])
def test_a_logarithm_beside_costs_that_cancel(argument, seed):
    cost = np.random.default_rng(seed).normal(size=N)
    objective = cp.sum_squares(X - Y) + (cost - cost.mean()) @ X - cp.sum(cp.log(argument))
    assert solved(objective) == pytest.approx(optimum_of(minimise(objective)), rel=1e-6)


def test_the_squared_norm_of_a_single_entry():
    # The sum moves from that of Y to 1 / (N + 1) of it.
    objective = cp.sum_squares(X - Y) + cp.norm(cp.sum(X, keepdims=True)) ** 2
    assert solved(objective) == pytest.approx(Y.sum() ** 2 / (N + 1), rel=1e-7)


@pytest.mark.parametrize(
    "parts",
    [
        (-cp.sum(cp.entr(X)), cp.sum(X) == 1, T @ X == 0.02),
        (cp.sum_squares(X - Y + 0.5) - 0.01 * cp.sum(cp.entr(X)),),
        (40 * Y @ X - cp.sum(cp.entr(X)), cp.sum(X) == 1),
    ],
)
def test_entropy_with_entries_near_zero(parts):
    problem = minimise(*parts)
    optimum_of(problem)
    assert problem.solution.opt_val == pytest.approx(solved(*parts), rel=1e-6)


@pytest.mark.parametrize(
    "parts",
    [
        (cp.sum_squares(X - 3.3 * T) + 5 * bends(X),),
        (cp.norm1(X - 3.3 * T - 100) + 5 * bends(X),),
        (cp.norm1(X) + cp.tv(X),),
        (cp.sum(X), X >= 0),
        (cp.norm(X - 0.1),),
        (cp.sum(cp.pos(Y - X)),),
        (cp.sum_squares(cp.diff(X)), X[0] == 0.7),
        (0, cp.diff(X) >= 1, X[0] == 2),
    ],
)
def test_an_optimum_of_zero(parts):
    assert abs(solved(*parts)) < 1e-9


@pytest.mark.filterwarnings("ignore::tvopt.FallbackWarning")
@pytest.mark.parametrize(
    "rule",
    [
        cp.max(X[:30]) <= cp.min(X[30:]),
        cp.max(X[:20]) <= cp.min(X[30:]),
        cp.max(X) <= 1 + T,
        cp.norm_inf(X) <= 1 + T,
        cp.norm_inf(X) <= 1,
        2 * cp.abs(cp.diff(X)) <= 0.1,
    ],
)
def test_a_maximum_is_over_all_entries(rule):
    problem = minimise(cp.sum_squares(X - Y), rule)
    assert tvopt.solve(problem).objective == pytest.approx(optimum_of(problem), rel=1e-6)
