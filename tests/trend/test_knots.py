"""The method in the space of knots, against other solvers and the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tvopt.certificate import judge
from tvopt.compiler import compile_problem
from tvopt.problems import trend


def random_case(seed):
    rng = np.random.default_rng(seed)
    n, degree = int(rng.integers(12, 150)), seed % 3 + 1
    y = rng.standard_normal(n).cumsum() + rng.standard_normal(n)
    arguments = {"degree": degree}
    if seed & 1:
        arguments["times"] = np.cumsum(rng.exponential(size=n) + 0.1)
    if seed & 2:
        arguments["weights"] = rng.exponential(size=n)
    if seed & 4:
        y[rng.random(n) < 0.2] = np.nan
    lam = 10 ** rng.uniform(-1, 2) * (rng.uniform(0.5, 2, n - degree - 1) if seed & 8 else 1)
    return trend.build(y, lam, **arguments)


def lines(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.uniform(-0.5, 0.5, n // 100), 100).cumsum() + rng.normal(0, 20, n)


@pytest.mark.parametrize("seed", range(48))
def test_weights_gaps_uneven_times_and_a_lam_for_each_row(seed):
    problem = random_case(seed)
    solution = tvopt.solve(problem)
    assert (solution.method, solution.status) == ("knots", "optimal")

    x, composite = problem.var_dict["trend"].value, compile_problem(problem).composite
    duals = [solution.terms[term.name].dual for term in composite.terms]
    assert judge(composite, x, duals, 1e-7).is_optimal
    bends = np.abs(composite.terms[1].residual(x))
    assert np.all(bends[~solution.terms["roughness"].off_kink] < 1e-8)

    expected = problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert solution.objective == pytest.approx(expected, rel=1e-6)
    assert solution.bound <= problem.objective.value


@pytest.mark.parametrize(("degree", "lam"), [(1, 5e3), (1, 1e8), (2, 1e6), (3, 1e8)])
def test_windows_of_a_long_series_join_to_the_optimum(degree, lam):
    problem = trend.build(lines(20_000), lam, degree=degree)
    solution = tvopt.solve(problem)
    assert (solution.method, solution.status) == ("knots", "optimal")
    bends = np.diff(problem.var_dict["trend"].value, degree + 1)
    np.testing.assert_array_equal(bends != 0, solution.terms["roughness"].off_kink)
    barrier = tvopt.solve(problem, "interior_point")
    assert barrier.bound <= solution.objective <= barrier.objective * (1 + 1e-10)


@pytest.mark.parametrize(("unit", "level"), [(1e-30, 0), (1e30, 0), (1, 1e6)])
def test_units_and_level_do_not_matter(unit, level):
    y = lines(1000)
    plain, moved = trend.fit(y, 5e3), trend.fit(level + unit * y, 5e3 * unit)
    assert (moved.solution.method, moved.solution.status) == ("knots", "optimal")
    np.testing.assert_array_equal(plain.knots, moved.knots)
    np.testing.assert_allclose((moved.trend - level) / unit, plain.trend, atol=1e-5)


def test_a_start_from_the_last_lam_saves_rounds():
    lam = cp.Parameter(nonneg=True, value=5e3)
    problem = trend.build(lines(5000), lam)
    tvopt.solve(problem)
    lam.value = 4.9e3
    warm, cold = tvopt.solve(problem), tvopt.solve(problem, warm_start=False)
    assert 2 * warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-12)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_turn_inside_a_gap_is_gradual_from_any_start(degree):
    t = np.linspace(-1, 1, 200)
    y, lam = np.where(np.abs(t) < 0.2, np.nan, t ** (degree + 1)), cp.Parameter(nonneg=True)
    problem, fills = trend.build(y, lam, degree=degree), []
    for lam.value in (0.01, 10, 0.01):
        assert tvopt.solve(problem).method == "knots"
        fills.append(problem.var_dict["trend"].value)
    np.testing.assert_allclose(fills[0], fills[2], atol=1e-9)
    np.testing.assert_allclose(fills[0], t ** (degree + 1), atol=0.01)
    assert np.all(np.diff(fills[0], degree + 1)[80:115] > 0)


def test_with_knots_nearly_everywhere_the_interior_point_method_takes_over():
    solution = tvopt.solve(trend.build(lines(15_000), 1.0, degree=3))
    assert (solution.method, solution.status) == ("interior_point", "optimal")


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_is_reported_with_a_true_bound(limit, status):
    problem = trend.build(lines(1000), 500)
    with pytest.warns(tvopt.AccuracyWarning):
        cut = tvopt.solve(problem, "knots", **limit)
    assert cut.status == status
    assert cut.bound <= tvopt.solve(problem).objective < cut.objective


Y = np.random.default_rng(4).standard_normal(30).cumsum()
D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(28, 30))
TAKEN = {
    "matrix": lambda x: (cp.norm1(-3 * D @ x), []),
    "slices": lambda x: (cp.norm1(x[2:] - 2 * x[1:-1] + x[:-2]), []),
    "one-sided": lambda x: (cp.sum(cp.pos(cp.diff(x, 2))), []),
    "convex": lambda x: (0, [cp.diff(x, 2) >= 0]),
    "lag 7": lambda x: (cp.norm1(x[14:] - 2 * x[7:-7] + x[:-14]), []),
    "part": lambda x: (cp.norm1(cp.diff(x[5:20], 3)), []),
    "ridge": lambda x: (cp.sum_squares(x) + cp.norm1(cp.diff(x, 4)), []),
    "rows": lambda x: (cp.sum(cp.abs(cp.diff(cp.reshape(x, (3, 10), "C"), 2, axis=1))), []),
}
REFUSED = {
    "sum": lambda x: cp.norm1(x[2:] + 2 * x[1:-1] + x[:-2]),
    "spring": lambda x: cp.norm1(x[2:] - 1.9 * x[1:-1] + x[:-2]),
    "drift": lambda x: cp.norm1(cp.diff(x, 2) - 1),
    "holes": lambda x: cp.norm1(cp.diff(x, 3)[::2]),
    "no times fit": lambda x: cp.norm1(x[3:] - 2 * x[2:-1] + 2 * x[1:-2] - x[:-3]),
    "two": lambda x: cp.norm1(cp.diff(x, 2)) + cp.tv(x),
}


@pytest.mark.parametrize("name", TAKEN)
def test_any_spelling_is_recognised(name):
    x = cp.Variable(30)
    penalty, constraints = TAKEN[name](x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Y - x) + penalty), constraints)
    solution = tvopt.solve(problem)
    assert (solution.method, solution.status) == ("knots", "optimal")
    expected = problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert solution.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", REFUSED)
def test_a_lookalike_is_refused(name):
    x = cp.Variable(30)
    with pytest.raises(tvopt.UnsupportedProblemError, match="knots"):
        tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - Y) + REFUSED[name](x))), "knots")


@pytest.mark.parametrize("varied", [False, True])
def test_lines_with_a_knot_at_most_points_start_from_a_guess(varied):
    rng, y, arguments = np.random.default_rng(1), lines(4000), {}
    if varied:
        y[rng.random(4000) < 0.02] = np.nan
        arguments = {"times": np.cumsum(rng.uniform(0.5, 2, 4000)), "weights": 1 + rng.random(4000)}
    problem = trend.build(y, 1.0, **arguments)
    solution = tvopt.solve(problem)
    assert (solution.method, solution.status) == ("knots", "optimal")
    assert solution.iterations < np.log2(solution.terms["roughness"].off_kink.sum())
    barrier = tvopt.solve(problem, "interior_point")
    assert barrier.bound <= solution.objective <= barrier.objective * (1 + 1e-10)
