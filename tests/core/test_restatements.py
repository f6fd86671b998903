"""Atoms with no rule of their own, loops and presolve: each against cvxpy with Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tvopt.compiler import compile_problem
from tvopt.compiler.presolve import presolve
from tvopt.functions.powers import AbsolutePower, Power

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

N = 30
RANDOM = np.random.default_rng(0)
Y = np.cumsum(RANDOM.normal(size=N)) / 2
TRACK = np.cumsum(RANDOM.normal(size=(N, 2)), axis=0)
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}

needs_cvxpy_1_10 = pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="new in cvxpy 1.10")


def agree(problem, multipliers=True):
    solution = tvopt.solve(problem, "interior_point", tol=1e-9)
    ours = [constraint.dual_value for constraint in problem.constraints]
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(problem.solve("CLARABEL", **TIGHT), rel=1e-6)
    for found, constraint in zip(ours, problem.constraints * multipliers):
        wanted = constraint.dual_value
        for a, b in zip(found, wanted) if isinstance(wanted, list) else [(found, wanted)]:
            assert np.ravel(a) == pytest.approx(np.ravel(b), abs=3e-3 * max(np.abs(b).max(), 1))
    return solution


def column(x):
    return cp.reshape(x, (x.size, 1), order="C")


def pairs(x):
    return cp.reshape(x, (N // 2, 2), order="C")


PENALTIES = {
    "max": lambda x: 5 * cp.max(x),
    "min by rows": lambda x: -cp.sum(cp.min(pairs(x), axis=1)),
    "norm_inf": lambda x: 5 * cp.norm(cp.diff(x), "inf"),
    "max of abs": lambda x: 5 * cp.max(cp.abs(x - 1)),
    "max of norms": lambda x: 5 * cp.max(cp.norm(pairs(x), axis=1)),
    "ptp": lambda x: 3 * cp.ptp(x),
    "three pieces": lambda x: cp.sum(cp.maximum(x, -2 * x, 3 * x - 1)),
    "dead zone": lambda x: cp.sum(cp.pos(cp.abs(x) - 0.5)),
    "sum_largest": lambda x: cp.sum_largest(cp.abs(x), 4),
    "cummax": lambda x: cp.sum(cp.cummax(x) - x),
    "1-norm of a column": lambda x: cp.norm(column(cp.diff(x)), 1),
    "2-norm of a column": lambda x: 3 * cp.norm(column(x), 2),
    "inf-norm of a column": lambda x: 3 * cp.norm(column(x), "inf"),
    "1-norm of a matrix": lambda x: cp.norm(pairs(x), 1),
    "huber of norms": lambda x: cp.sum(cp.huber(cp.norm(pairs(x), axis=1), 0.7)),
    "huber of a sum": lambda x: cp.huber(cp.norm1(x), 0.3),
    "squared 1-norm": lambda x: 0.05 * cp.norm1(x) ** 2,
    "log_sum_exp": lambda x: 4 * cp.log_sum_exp(2 * x),
    "log_sum_exp by rows": lambda x: cp.sum(cp.log_sum_exp(pairs(x), axis=1)),
    "exp of abs": lambda x: cp.sum(cp.exp(cp.abs(x))),
    "power 1.5 of abs": lambda x: cp.sum(cp.abs(cp.diff(x)) ** 1.5),
    "power 3 of abs": lambda x: cp.sum(cp.abs(x) ** 3),
    "power 3": lambda x: cp.sum(x**3),
    "power 4": lambda x: cp.sum(x**4),
    "power of pos": lambda x: cp.sum(cp.pos(x) ** 1.5),
    "sqrt": lambda x: -cp.sum(cp.sqrt(x)),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x)),
    "3-norm": lambda x: 4 * cp.norm(x, 3),
    "3-norm cubed": lambda x: cp.norm(x, 3) ** 3,
    "1.5-norm": lambda x: cp.pnorm(cp.diff(x), 1.5),
    "geo_mean": lambda x: -5 * cp.geo_mean(x[:4]),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0] + 5),
    "running sum": lambda x: cp.norm1(cp.cumsum(x)) / 5,
    "double running sum": lambda x: cp.sum_squares(cp.cumsum(cp.cumsum(x))) / 100,
    "running sums by columns": lambda x: cp.sum(cp.huber(cp.cumsum(pairs(x), axis=0))),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty(name):
    x = cp.Variable(N)
    agree(cp.Problem(cp.Minimize(cp.sum_squares(x - Y) + PENALTIES[name](x))))


LIMITS = {
    "variation": lambda x: [cp.tv(x) <= 3],
    "length": lambda x: [cp.norm(x) <= 2],
    "moving length": lambda x: [cp.norm(x[1:]) <= x[0] + 4],
    "energy": lambda x: [cp.sum_squares(cp.diff(x)) + 0.5 * cp.sum(cp.square(x)) + 1 <= 3],
    "ellipsoid": lambda x: [cp.quad_form(x, np.eye(N) + 0.1) <= 3],
    "each speed": lambda x: [cp.norm(cp.diff(pairs(x), axis=0), axis=1) <= 0.4],
    "each square": lambda x: [cp.square(x) <= 0.5],
    "each row's maximum": lambda x: [cp.max(pairs(x), axis=1) <= -0.5],
    "two absolute values": lambda x: [cp.abs(x[1:]) + 2 * cp.abs(x[:-1]) <= 1],
    "huber": lambda x: [cp.sum(cp.huber(x, 0.5)) <= 2],
    "concave": lambda x: [cp.sum(cp.sqrt(x + 9)) >= 3.1 * N],
    "a cone": lambda x: [cp.SOC(x[0] + 3, x[1:])],
    "cones": lambda x: [cp.SOC(np.full(N // 2, 0.5), pairs(x), axis=1)],
    "cones by columns": lambda x: [cp.SOC(np.array([1.0, 2]), pairs(x))],
    "stock": lambda x: [cp.cumsum(x) >= -2, cp.cumsum(x) <= 2],
    "season": lambda x: [x[7:] == x[:-7], cp.sum(x[:7]) == 1],
    "fixed entries": lambda x: [x[::3] == 0.3, cp.diff(x) <= 0.6],
    "growth": lambda x: [x[1:20] == 1.1 * x[:19] + 0.1],
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_constraint_and_its_multipliers(name):
    x = cp.Variable(N)
    agree(cp.Problem(cp.Minimize(cp.sum_squares(x - Y)), LIMITS[name](x)))


@needs_cvxpy_1_10
@pytest.mark.parametrize("scale", [lambda: 0.3, cp.Variable], ids=["known", "estimated"])
def test_huber_with_a_scale(scale):
    x, t = cp.Variable(N), scale()
    agree(cp.Problem(cp.Minimize(cp.sum(cp.huber(x - Y, 1.3, t=t)) + N * t / 2 + 3 * cp.tv(x))))


ROTATED = {
    "one": lambda x, s: cp.RSOC(x[0] + 3 * s, s, x[1:]),
    "rows": lambda x, s: cp.RSOC(x[::2] + 2 * s, np.full(N // 2, s / 9), pairs(x), axis=1),
    "columns": lambda x, s: cp.RSOC(x[:2] + 2 * s, s - x[2:4], pairs(x)),
}


@needs_cvxpy_1_10
@pytest.mark.parametrize("name", ROTATED)
def test_a_rotated_cone_in_any_unit(name):
    def problem(s):
        x = cp.Variable(N)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - s * Y) / s**2), [ROTATED[name](x, s)])

    optimum = agree(problem(1.0)).objective
    for unit in (1e-6, 1e6):
        for method in ("interior_point", "reference"):
            solution = tvopt.solve(problem(unit), method)
            assert solution.status == "optimal"
            assert solution.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
@pytest.mark.parametrize(
    "model",
    [
        lambda x, y, s: (cp.tv(x), [cp.sum_squares(x - y) <= 2 * s**2]),
        lambda x, y, s: (cp.norm(x - y, "inf"), [cp.tv(x) <= 3 * s]),
        lambda x, y, s: (cp.norm(x - y, 3) + cp.tv(x) / 5, []),
        lambda x, y, s: (cp.sum(cp.abs(x - y) ** 1.5) / s**0.5 + cp.tv(x), []),
    ],
)
def test_restatements_keep_the_units(model, unit):
    def solved(s):
        objective, constraints = model(cp.Variable(N), s * Y, s)
        return tvopt.solve(cp.Problem(cp.Minimize(objective), constraints)).objective / s

    assert solved(unit) == pytest.approx(solved(1.0), rel=3e-7)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: -cp.max(x),
        lambda x: cp.abs(cp.max(x)),
        lambda x: cp.square(cp.norm1(x) - 1),
        lambda x: cp.sum(cp.sqrt(x)),
        lambda x: cp.sum(cp.exp(-cp.abs(x))),
    ],
)
def test_a_bound_on_an_atom_never_stands_for_a_problem_that_is_not_convex(objective):
    x = cp.Variable(N)
    with pytest.raises(tvopt.InputError, match="not convex"):
        tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - Y) + objective(x))))


@pytest.mark.parametrize("function", [*map(Power, (-1, 0.5, 1.5, 3)), AbsolutePower(1.5)])
def test_powers_pass_their_own_check(function):
    tvopt.check_function(function)


A, B = np.array([[1, 0.1], [-0.05, 0.95]]), RANDOM.normal(size=(N, 2, 2))
STEPS = {
    "regulator": lambda x, u, t: (
        cp.quad_form(x[t] - TRACK[t], np.array([[2, 1], [1, 3.0]])) + cp.sum_squares(u[:, t]) / 2,
        [x[t + 1] == A @ x[t] + B[t] @ u[:, t], cp.norm(u[:, t], "inf") <= 1],
    ),
    "norms": lambda x, u, t: (
        0.9**t * cp.huber(cp.norm(x[t] - TRACK[t])) + cp.sum_squares(x[t]) + cp.norm1(u[:, t]),
        [x[t + 1] - x[t] @ sp.csr_array(A) == u[:, t], cp.norm(u[:, t]) <= 0.3],
    ),
    "scalars": lambda x, u, t: (
        cp.square(x[t, 0] - Y[t]) + cp.exp(x[t, 1]) + B[t, 0] @ u[:, t] + cp.sum(u[:, t] ** 2),
        [cp.abs(x[t + 1, 0] - x[t, 0]) <= 0.2, x[t, 1] >= u[0, t] / 2],
    ),
    "joined": lambda x, u, t: (
        cp.sum_squares(cp.hstack([x[t] - TRACK[t], 2 * u[:, t], x[t, 0] - 1])),
        [cp.maximum(x[t + 1] - x[t], u[:, t] + 1) <= 0.5],
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_loop_is_read_once(name):
    x, u = cp.Variable((N + 1, 2)), cp.Variable((2, N))
    costs, rules = zip(*(STEPS[name](x, u, t) for t in range(N)))
    objective = cp.Minimize(sum(costs) + cp.sum_squares(x[N]))
    problem = cp.Problem(objective, [rule for step in rules for rule in step])
    assert len(compile_problem(problem).constraints) == len(rules[0])
    agree(problem)


def test_a_list_of_variables_joined_in_one_atom():
    x = [cp.Variable(2) for _ in range(N)]
    steps = cp.vstack([np.ones(2), *(x[t + 1] - x[t] for t in range(N - 1)), x[0]])
    misses = cp.hstack([cp.norm(point - seen) for point, seen in zip(x, TRACK)])
    agree(cp.Problem(cp.Minimize(np.arange(N) @ misses + cp.sum_squares(cp.diff(steps, axis=0)))))


def test_parameters_in_loops_restatements_and_equalities_take_their_new_values():
    x, seen, gain = cp.Variable(N), cp.Parameter(N), cp.Parameter(nonneg=True)
    cost = sum(cp.square(x[t] - seen[t]) + gain * cp.abs(x[t]) for t in range(N))
    rules = [cp.norm1(x - seen) <= 20 * gain + 20, x[:10] == gain * x[10:20] + seen[:10]]
    problem = cp.Problem(cp.Minimize(cost + cp.max(cp.cumsum(x) - seen)), rules)
    for seen.value, gain.value in [(Y, 1.0), (Y[::-1], 1.0), (Y, 0.3)]:
        agree(problem)


def test_presolve_maps_multipliers_that_balance_every_column():
    x, rates = cp.Variable(N), cp.Variable(N)
    rules = [x[6:] == x[:-6], x[0] == 1, cp.cumsum(rates) <= x, rates[::5] == 0]
    cost = cp.sum_squares(x - Y) + cp.sum_squares(rates - 1)
    whole = compile_problem(cp.Problem(cp.Minimize(cost), rules)).composite
    reduction = presolve(whole, {})
    assert reduction.substitution.removed == (N - 5) + N + N // 5

    def pull(composite, duals):
        return sum(term.operator.adjoint(v) for term, v in zip(composite.terms, duals))

    y, smaller = RANDOM.normal(size=reduction.composite.size), reduction.composite
    duals = [RANDOM.normal(size=term.operator.shape) for term in smaller.terms]
    assert whole.objective(reduction.point(y)) == pytest.approx(smaller.objective(y))
    on_whole, on_smaller = pull(whole, reduction.duals(duals)), pull(smaller, duals)
    assert np.sum(on_whole**2) == pytest.approx(np.sum(on_smaller**2))


def test_repeated_equalities_are_dropped_and_conflicting_ones_are_infeasible():
    x = cp.Variable(N)
    objective, cycle = cp.Minimize(cp.sum_squares(x - Y)), [x[3:] == x[:-3], x[6:] == x[:-6]]
    tvopt.solve(cp.Problem(objective, cycle))
    assert x.value[:3] == pytest.approx(Y.reshape(-1, 3).mean(axis=0))
    assert tvopt.solve(cp.Problem(objective, [*cycle, x[0] == 1, x[9] == 2])).status == "infeasible"


def test_a_running_sum_of_sparse_steps_is_total_variation():
    steps, level = cp.Variable(N), cp.Variable(N)
    solution = tvopt.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(cp.cumsum(steps) - Y) + cp.norm1(steps[1:])))
    )
    tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(level - Y) + cp.tv(level))))
    assert solution.method == "dynamic_programming"
    assert np.cumsum(steps.value) == pytest.approx(level.value, abs=1e-9)
