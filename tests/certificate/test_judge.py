"""The certificate on points and multipliers that no honest method would hand it."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.oracle import optimum_of
from tvopt.certificate import judge, projection, rays
from tvopt.compiler import compile_problem
from tvopt.frontend.solving import prepare
from tvopt.problems import (
    graph_regression,
    quantile_trend,
    sparse_ar,
    trend,
    varying_regression,
    volatility,
)
from tvopt.solvers.base import Options
from tvopt.solvers.first_order import balancing

pytestmark = pytest.mark.filterwarnings("ignore::tvopt.errors.TvoptWarning")

RANDOM = np.random.default_rng(0)
Y = np.round(256 * (np.sin(np.arange(30) / 5) + RANDOM.normal(0, 0.3, 30))) / 256
A = RANDOM.normal(size=(30, 4))
SEEN = np.r_[np.ones(12), np.zeros(4), np.ones(10), np.zeros(4)]


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def compiled(objective, *constraints):
    return compile_problem(minimise(objective, *constraints)).composite


MODELS = {
    "gaps": lambda x: (SEEN @ cp.square(x - Y) + cp.norm1(cp.diff(x, 2)),),
    "absolute": lambda x: (cp.norm1(x - Y) + 2 * cp.tv(x), x <= 0.5),
    "regression": lambda x: (cp.norm1(A @ x[:4] - Y) + cp.sum_squares(x[4:]),),
    "norms": lambda x: (cp.norm2(x - Y) + cp.norm2(cp.diff(x)), cp.sum(x) == 1),
    "counts": lambda x: (cp.sum(cp.exp(x)) - np.abs(Y) @ x + cp.tv(x),),
    "ball": lambda x: (Y @ x + cp.tv(x) / 9, cp.norm2(x - 1) <= 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_any_multipliers_give_a_true_bound_or_none(name):
    problem = minimise(*MODELS[name](cp.Variable(30)))
    optimum = problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    job, random = prepare(problem, "interior_point", Options(1e-9)), np.random.default_rng(1)
    found = job.plan.run()
    for noise in (1e-9, 1e-6, 1e-3, 1.0):
        x = found.x + noise * random.normal(size=found.x.shape)
        duals = [v + noise * random.normal(size=v.shape) for v in found.duals]
        verdict = judge(job.compiled.composite, x, duals, 1e-4, "utmost").verdict
        assert verdict.bound is None or verdict.bound <= optimum + 1e-8 * abs(optimum)
        assert (verdict.error <= 1e-4) == (noise <= 1e-6) or noise == 1e-6
        assert verdict.certified or noise > 1e-9


@pytest.mark.parametrize("offset", [0, 2.0**27])
def test_an_offset_does_not_excuse_a_broken_constraint(offset):
    x, y = cp.Variable(30), Y + offset
    composite = compiled(cp.sum_squares(x - y) + 1, x[1:] + x[:-1] <= 2 * offset + 1)
    assert judge(composite, y, [None, None], 1e-7).verdict.violation > 1e-2


def test_a_point_that_has_run_away_does_not_drown_its_constraints():
    x = cp.Variable(2)
    composite = compiled(0, cp.sum(x) == 1, cp.sum(x) == 2)
    assert not rays.is_feasible(composite, np.array([1e17, -1e17]), 1e-7)


def test_a_ray_that_nearly_works_proves_nothing():
    x = cp.Variable(2)
    far = compiled(0, x[0] - x[1] >= 1, x[0] - (1 + 1e-10) * x[1] <= 0)
    assert not rays.proves_infeasible(far, [np.ones(()), np.ones(())])
    never = compiled(0, x[0] - x[1] >= 1, x[0] - x[1] <= 0)
    assert rays.proves_infeasible(never, [np.ones(()), np.array(1 + 1e-7)])

    narrowing = compiled(-x[0], x[1] >= x[0], x[1] <= (1 - 1e-10) * x[0] + 1)
    assert rays.endless_descent(narrowing, np.ones(2)) is None
    parallel = compiled(-x[0], x[1] >= x[0], x[1] <= x[0] + 1)
    assert rays.endless_descent(parallel, np.array([1, 1 + 1e-8])) is not None


@pytest.mark.parametrize("solver", ["SCS", "HIGHS", "SCIP"])
def test_another_solver_is_checked_too(solver):
    x = cp.Variable(30, bounds=[-0.5, 0.5])
    solution = tvopt.solve(minimise(cp.norm1(x - Y)), solver=solver)
    optimum = np.maximum(np.abs(Y) - 0.5, 0).sum()
    assert solution.status == "optimal" and solution.certified
    assert optimum * (1 - 1e-6) <= solution.bound <= optimum * (1 + 1e-9)
    assert tvopt.solve(minimise(cp.sum(x), x[0] >= 1), solver=solver).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "admm", "reference"])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm2])
def test_an_exact_fit_is_optimal(method, loss):
    x = cp.Variable(30)
    problem = minimise(loss(x - np.arange(30) / 7) + cp.norm1(cp.diff(x, 2)))
    assert tvopt.solve(problem, method).status == "optimal" and problem.value < 1e-11


def test_a_semidefinite_cone_gives_an_estimate_and_no_bound():
    x = cp.Variable((3, 3), PSD=True)
    solution = tvopt.solve(cp.Problem(cp.Maximize(cp.log_det(x)), [cp.trace(x) <= 6]))
    assert (solution.status, solution.certified, solution.bound) == ("optimal", False, None)
    assert solution.objective == pytest.approx(3 * np.log(2)) and "estimated gap" in str(solution)


@pytest.mark.parametrize("method", ["auto", "reference"])
@pytest.mark.parametrize("offset", [0, 2.0**20, 2.0**27])
def test_an_offset_gives_no_false_claim_with_integers(method, offset):
    w, z, level = cp.Variable(4), cp.Variable(4, boolean=True), cp.Variable()
    errors = A @ w + level - (Y + offset)
    problem = minimise(cp.sum_squares(errors), w <= 9 * z, w >= -9 * z, cp.sum(z) <= 1)
    optimum = min(np.linalg.lstsq(np.c_[a, np.ones(30)], Y)[1][0] for a in A.T)
    solution = tvopt.solve(problem, method, time_limit=1 if offset else None)
    assert solution.status != "optimal" or solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.bound is None or solution.bound <= optimum * (1 + 1e-6)
    assert solution.status == "optimal" or offset


def with_gaps(*shape):
    random = np.random.default_rng(2)
    y = random.normal(size=shape) * np.linspace(1, 3, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    y[random.random(shape) < 0.03] = y[-2:] = np.nan
    return y


RING = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
FITS = {
    "trend": lambda: trend.fit(with_gaps(200), 20),
    "quantiles": lambda: quantile_trend.fit(with_gaps(200), [0.1, 0.5], 40),
    "windows": lambda: quantile_trend.fit(with_gaps(600), [0.1], 40, blocks=3),
    "cube": lambda: volatility.fit(with_gaps(300, 6, 6), 4, 2),
    "sub-cubes": lambda: volatility.fit(with_gaps(30, 4, 4), 2, 1, blocks=(1, 2, 1)),
    "changes": lambda: varying_regression.fit(A, Y, 1.0),
    "graph": lambda: graph_regression.fit(
        A, np.abs(np.rint(with_gaps(30, 5))), RING, 0.1, 1, family="poisson", intercept=True
    ),
    "lags": lambda: sparse_ar.fit(np.tile(Y, 3) + RANDOM.normal(size=90), 8, 2),
}


@pytest.mark.parametrize("name", FITS)
def test_the_models_are_certified(name):
    solution = FITS[name]().solution
    assert solution.status == "optimal" and solution.certified
    assert solution.bound <= solution.objective


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_an_exact_polynomial_on_uneven_times_is_optimal(degree, seed):
    times = np.sort(np.random.default_rng(seed).uniform(0, 10, 60))
    solution = tvopt.solve(trend.build((times - 3 * seed) ** degree, 1, degree=degree, times=times))
    assert solution.status == "optimal" and solution.objective < 1e-6


@pytest.mark.parametrize(
    ("lams", "blocks"), [((1, 1), None), ((0.5, 0.1), None), ((20, 0.5), None), ((1, 1), (1, 2, 1))]
)
def test_a_cube_with_solid_gaps_is_proved_with_no_linear_system(lams, blocks, monkeypatch):
    monkeypatch.setattr(balancing, "LARGE_GAPS", 100)
    y = volatility.simulate((30, 8, 20), seed=0).y
    y[:, :, 6:15] = y[10:14] = np.nan
    exact = tvopt.solve(volatility.build(y, *lams), "interior_point")
    monkeypatch.delattr(projection, "least_norm")
    rough = tvopt.solve(volatility.build(y, *lams), "auto" if blocks else "admm", blocks=blocks)
    assert rough.status == "optimal" and rough.certified
    assert rough.bound <= exact.objective <= rough.objective <= rough.bound + 1e-4 * y.size


@pytest.mark.parametrize("seed", range(3))
def test_gaps_at_the_ends_of_a_series_are_proved_with_no_projection(seed, monkeypatch):
    y = np.random.default_rng(seed).normal(size=300)
    y[: 1 + seed] = y[-2:] = np.nan
    exact = optimum_of(volatility.build(y, 8))
    monkeypatch.delattr(projection.Projection, "__init__")
    solution = tvopt.solve(volatility.build(y, 8), tol=1e-3)
    assert solution.certified and solution.bound <= exact <= solution.objective
