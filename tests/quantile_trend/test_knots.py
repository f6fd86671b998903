"""The barrier in the space of knots, against HiGHS, Clarabel and the interior point method."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tvopt.problems import quantile_trend, trend
from tvopt.solvers import spline_barrier
from tvopt.solvers.spline_barrier import loop

LEVELS = [0.05, 0.1, 0.15]
Y = quantile_trend.simulate(12_000, "peaks", seed=0).y


def solved(problem, **options):
    solution = tvopt.solve(problem, "knots", **options)
    assert (solution.method, solution.status, solution.certified) == ("knots", "optimal", True)
    return solution


def assert_agrees(problem, solver="SCIPY"):
    solution = solved(problem)
    expected = problem.solve(solver=solver, canon_backend="SCIPY")
    assert solution.objective == pytest.approx(expected, rel=1e-6)
    assert solution.bound <= problem.objective.value * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(32))
def test_weights_gaps_ties_uneven_and_repeated_times(seed):
    rng = np.random.default_rng(seed)
    n, degree, count = int(rng.integers(100, 250)), seed % 2 + 1, int(rng.integers(1, 4))
    y, arguments = Y[n : 2 * n].copy(), {"degree": degree}
    if seed & 2:
        y = np.round(2 * y)
        arguments["weights"] = rng.exponential(size=n)
    if seed & 4:
        y[rng.random(n) < 0.2] = y[:10] = y[50:70] = np.nan
    if seed & 8:
        arguments["times"] = rng.integers(0, n, n) if seed & 16 else rng.uniform(1, 2, n).cumsum()
    levels, lam = rng.permutation([0.1, 0.2, 0.5, 0.9])[:count], rng.uniform(4, 12, count)
    assert_agrees(quantile_trend.build(y, levels, lam ** (degree + 1), **arguments))


@pytest.mark.parametrize("loss", ["absolute", "huber"])
def test_other_losses(loss):
    assert_agrees(trend.build(Y[:400], 50.0, loss=loss), "CLARABEL")


def test_a_model_spelled_by_hand_with_its_chains_in_rows():
    x, levels = cp.Variable((3, 300)), np.array([[0.8], [0.5], [0.48]])
    residual = 2 * x - Y[None, :300]
    loss = cp.sum(cp.abs(residual) / 2 + cp.multiply(0.5 - levels, residual))
    falling = 3 * cp.diff(x, axis=0) <= 0
    problem = cp.Problem(cp.Minimize(loss + 40 * cp.norm1(cp.diff(x, 2, axis=1))), [falling])
    solved(problem)
    assert falling.dual_value.min() >= 0 and falling.dual_value.max() > 1e-3
    assert_agrees(problem)


@pytest.mark.parametrize("loss", ["absolute", "huber"])
@pytest.mark.parametrize("seed", range(3))
def test_linear_terms_too_strong_for_any_point(loss, seed):
    stock = trend.build(Y[300 * seed :][:300], 200.0, loss=loss)
    x = stock.var_dict["trend"]
    pulled = stock.objective.expr + 60 * (x[0] - x[1]) + 25 * (x[200] - x[199]) + 0.1 * x[70]
    assert_agrees(cp.Problem(cp.Minimize(pulled)), "CLARABEL" if loss == "huber" else "SCIPY")


@pytest.mark.parametrize("kind", ["plain", "gaps", "uneven"])
def test_seams_start_from_the_windows_knots(monkeypatch, kind):
    rng, y, seams = np.random.default_rng(0), quantile_trend.simulate(20_000, "peaks", seed=1).y, []
    y[rng.random(len(y)) < 0.1 * (kind == "gaps")] = np.nan
    times = rng.uniform(0.7, 1.3, len(y)).cumsum() if kind == "uneven" else None

    def run(chains, proposal, *more):
        outcome = loop.run(chains, proposal, *more)
        seams.extend([outcome.status] * bool(proposal))
        return outcome

    monkeypatch.setattr(spline_barrier, "run", run)
    problem = quantile_trend.build(y, LEVELS, 3e3, times=times)
    split, whole = tvopt.solve(problem, blocks=2), tvopt.solve(problem, "interior_point")
    assert (split.status, split.certified, seams) == ("optimal", True, ["optimal"])
    assert split.bound <= whole.objective and split.objective <= whole.objective * (1 + 1e-4)


@pytest.mark.parametrize(("degree", "lam"), [(1, 300), (2, 1e4), (2, 1e7), (3, 1e6)])
def test_auto_takes_a_long_series_and_finds_the_same_knots(degree, lam):
    fit = quantile_trend.fit(Y[:6000], LEVELS, lam, degree=degree)
    assert (fit.solution.method, fit.solution.status) == ("knots", "optimal")
    assert np.diff(fit.trend, axis=1).min() >= 0
    other = quantile_trend.fit(Y[:6000], LEVELS, lam, degree=degree, method="interior_point")
    assert other.solution.bound <= fit.solution.objective
    assert fit.solution.bound <= other.solution.objective
    bends = np.abs(np.diff(fit.trend, degree + 1, axis=0))
    assert np.all(np.sum(bends > 1e-2 * bends.max(axis=0), axis=0) <= fit.df)
    assert np.all(fit.df <= np.count_nonzero(bends, axis=0))
    if degree > 1:  # Lines often have many optima, with more knots or fewer.
        np.testing.assert_array_equal(fit.df, other.df)


@pytest.mark.parametrize(
    ("y", "lam"), [(Y[:1000], 1e4), (Y, 3.0), (np.sin(np.arange(12_000) / 500), 1e4)]
)
def test_auto_leaves_short_crowded_or_smooth_series_to_the_interior_point_method(y, lam):
    assert tvopt.explain(quantile_trend.build(y, LEVELS, lam)).method == "interior_point"


@pytest.mark.parametrize(("unit", "level", "weight"), [(1e-30, 0, 1), (1e30, 0, 1e-9), (1, 1e4, 1)])
def test_units_and_level_do_not_matter(unit, level, weight):
    plain = quantile_trend.fit(Y[:1000], LEVELS, 3e3, method="knots")
    y = level + unit * Y[:1000]
    moved = quantile_trend.fit(y, LEVELS, 3e3 * weight, weights=weight, method="knots")
    assert (moved.solution.method, moved.solution.status) == ("knots", "optimal")
    np.testing.assert_array_equal(moved.df, plain.df)
    np.testing.assert_allclose((moved.trend - level) / unit, plain.trend, atol=1e-5)


def test_the_answer_does_not_depend_on_the_cores(monkeypatch):
    trends = []
    for threads in "12":
        monkeypatch.setenv("TVOPT_THREADS", threads)
        trends.append(quantile_trend.fit(Y, LEVELS, 1e4).trend)
    np.testing.assert_array_equal(*trends)


def test_a_warm_start_saves_steps_after_a_small_change_and_is_not_used_after_a_large_one():
    lam = cp.Parameter(nonneg=True, value=1e4)
    problem = quantile_trend.build(Y[:4000], LEVELS, lam)
    solved(problem)
    for lam.value, saves in ((1.05e4, True), (1e6, False)):
        warm, cold = solved(problem, warm_start=True), solved(problem)
        assert warm.iterations < cold.iterations if saves else warm.iterations == cold.iterations
        assert warm.objective == pytest.approx(cold.objective, rel=1e-7)


@pytest.mark.parametrize("y", [np.ones(200), np.arange(200.0)])
def test_data_on_a_polynomial_are_handed_over(y):
    fit = quantile_trend.fit(y, LEVELS, 1e3, method="knots")
    assert (fit.solution.method, fit.solution.status) == ("interior_point", "optimal")
    np.testing.assert_allclose(fit.trend, np.tile(y[:, None], 3), atol=1e-6)


def test_a_stall_is_handed_over(monkeypatch):
    monkeypatch.setattr(loop, "MOST_STEPS", 3)
    solution = tvopt.solve(quantile_trend.build(Y[:500], LEVELS, 1e3), "knots")
    assert (solution.method, solution.status) == ("interior_point", "optimal")


@pytest.mark.parametrize("limit", [{"max_iter": 2}, {"max_iter": 14}, {"time_limit": 0}])
def test_a_limit_is_reported_with_a_true_bound(limit):
    problem = quantile_trend.build(Y[:2000], LEVELS, 1e3)
    with pytest.warns(tvopt.AccuracyWarning):
        cut = tvopt.solve(problem, "knots", **limit)
    assert cut.status == ("time_limit" if "time_limit" in limit else "iteration_limit")
    assert cut.bound is None or cut.bound <= solved(problem).objective


REFUSED = {
    "a margin": lambda x: [x[:, 0] + 0.1 <= x[:, 1]],
    "a ratio": lambda x: [2 * x[:, 0] <= x[:, 1]],
    "a part": lambda x: [x[:20, 0] <= x[:20, 1]],
    "reversed": lambda x: [x[::-1, 0] <= x[:, 1]],
    "equal": lambda x: [x[:, 0] == x[:, 1] / 3 + x[::-1, 1]],
    "rising": lambda x: [cp.diff(x, axis=0) >= 0],
    "a bound": lambda x: [x >= 0],
}


@pytest.mark.parametrize("name", REFUSED)
def test_another_constraint_is_refused(name):
    stock = quantile_trend.build(Y[:40], [0.2, 0.6], 10.0)
    problem = cp.Problem(stock.objective, REFUSED[name](stock.var_dict["trend"]))
    with pytest.raises(tvopt.UnsupportedProblemError, match="knots"):
        tvopt.solve(problem, "knots")
