"""The contract of solve, explain and verify."""

import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.oracle import optimum_of
from tvopt.compiler import compile_problem, registry
from tvopt.frontend.batches import solve_each, sweep
from tvopt.problems import trend
from tvopt.solvers.interior_point import ordering

PATHS = ["interior_point", "reference"]

BARRIER = "interior_point"


def vee(n=200, seed=0):
    return np.abs(np.arange(n) - 0.4 * n) / (0.2 * n) + 0.1 * np.random.default_rng(seed).normal(
        size=n
    )


def filtering(y, lam=5.0):
    x = cp.Variable(y.shape, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(y - x) / 2 + lam * cp.norm1(cp.diff(x, 2)))), x


def long_objective(_=None):
    return tvopt.solve(filtering(vee(20_000))[0]).objective


@pytest.mark.parametrize("method", PATHS)
def test_fills_the_problem(method):
    problem, x = filtering(vee())
    solution = tvopt.solve(problem, method)
    assert (solution.status, solution.method, problem.status) == ("optimal", method, "optimal")
    assert problem.value == solution.objective == problem.objective.value
    assert solution.gap <= 1e-7 and x.value.shape == (200,)
    assert solution.objective == pytest.approx(optimum_of(problem), rel=1e-6)


@pytest.mark.parametrize("imports", ["cvxpy, tvopt", "tvopt, cvxpy"])
def test_cvxpy_knows_the_method_whichever_is_imported_first(imports):
    code = f"import {imports}; print('tvopt' in cvxpy.Problem.REGISTERED_SOLVE_METHODS)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


def test_solves_through_cvxpy():
    problem, _ = filtering(vee())
    assert problem.solve(method="tvopt", tol=1e-9) == pytest.approx(optimum_of(problem))


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1e9])
def test_the_answer_follows_the_units(method, unit):
    (plain, x), (scaled, z) = filtering(vee()), filtering(unit * vee(), 5 * unit)
    assert tvopt.solve(plain, method).status == tvopt.solve(scaled, method).status == "optimal"
    assert z.value / unit == pytest.approx(x.value, abs=1e-7)


@pytest.mark.parametrize("solver", ["SCS", "PIQP"])
def test_other_reference_solvers(solver):
    problem, _ = filtering(vee(40), 1.0)
    solution = tvopt.solve(problem, solver=solver, tol=1e-5)
    assert (solution.method, solution.status) == ("reference", "optimal")
    assert solution.objective == pytest.approx(tvopt.solve(problem).objective, rel=1e-5)


@pytest.mark.parametrize("method", PATHS)
def test_maximising_is_bounded_from_above(method):
    x = cp.Variable(30, bounds=[0, 1])
    solution = tvopt.solve(cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1]), method)
    assert solution.objective == pytest.approx(np.log(30), rel=1e-7)
    assert solution.bound >= np.log(30) - 1e-10


@pytest.mark.parametrize("method", PATHS)
def test_constraints_get_their_multipliers(method):
    y, x = 100 * vee(20) - 80, cp.Variable(20)
    floor = x >= 0
    tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [floor]), method, tol=1e-9)
    assert floor.dual_value == pytest.approx(2 * np.maximum(-y, 0), abs=1e-3)


def hopeless():
    x, y = cp.Variable(30), vee(30)
    loss = cp.sum_squares(x - y)
    yield "infeasible", loss, [cp.diff(x) >= 1e-3, x[-1] <= x[0]]
    yield "infeasible", cp.norm1(x - y), [cp.diff(x) == 0, x[0] == 1, x[5] == 2]
    yield "infeasible", loss, [x >= 2e-8, x <= 1e-8 - 1e-3]
    yield "infeasible", -cp.sum(cp.log(x)), [cp.sum(x) == -1]
    yield "infeasible", loss, [0 * x[0] >= 1]
    yield "infeasible", cp.sum(x[1:]), [x[0] >= 1, x[0] <= 0]
    yield "unbounded", cp.sum(x) + cp.tv(x), [x <= y]
    yield "infeasible", 0, [cp.sum(x) == 1, cp.sum(x) == 2]
    yield "unbounded", cp.sum(x), []
    yield "unbounded", cp.sum_squares(cp.diff(x)) + x[3], []
    yield "unbounded", cp.sum(cp.exp(x) + x), []
    yield "unbounded", cp.norm(x) + 1.1 * x[0], []


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize(("status", "objective", "constraints"), list(hopeless()))
def test_infeasible_and_unbounded(method, status, objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    solution = tvopt.solve(problem, method)
    assert solution.status == problem.status == status
    assert problem.value == (np.inf if status == "infeasible" else -np.inf)
    assert problem.variables()[0].value is None


@pytest.mark.parametrize("method", ["auto", *PATHS])
@pytest.mark.parametrize(
    "term", [lambda x: -cp.norm1(x), lambda x: x[0] * x[1], lambda x: cp.sum(cp.log(x))]
)
def test_a_problem_that_is_not_convex_is_refused(method, term):
    x = cp.Variable(3, name="x")
    with pytest.raises(tvopt.InputError, match=r"not convex.*x"):
        tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x) + term(x))), method)


def test_an_unknown_term_is_named_and_goes_to_the_reference():
    x = cp.Variable(20, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - vee(20)) + cp.sum(cp.xexp(cp.abs(x)))))
    assert tvopt.explain(problem).method == "reference"
    assert "xexp(abs(x))" in str(tvopt.explain(problem))
    with pytest.warns(tvopt.FallbackWarning, match=r"xexp\(abs"):
        solution = tvopt.solve(problem)
    assert solution.objective == pytest.approx(optimum_of(problem), rel=1e-6)
    with pytest.raises(tvopt.UnsupportedProblemError, match="xexp"):
        tvopt.solve(problem, "interior_point")


def test_a_semidefinite_variable_goes_to_the_reference():
    target, x = np.diag([1.0, -2.0]), cp.Variable((2, 2), PSD=True)
    with pytest.warns(tvopt.FallbackWarning, match="PSD"):
        tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target))))
    assert x.value == pytest.approx(np.diag([1.0, 0]), abs=1e-5)


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_is_never_silent(method, limit, status):
    problem, _ = filtering(vee())
    optimum = tvopt.solve(problem).objective
    with pytest.warns(tvopt.AccuracyWarning, match=status):
        solution = tvopt.solve(problem, method, **limit)
    assert solution.status == status and problem.status == "user_limit"
    assert solution.bound is None or solution.bound <= optimum


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "interior"}, "Did you mean 'interior_point'"),
        ({"tol": 0}, "`tol`"),
        ({"max_iter": 1.5}, "`max_iter`"),
        ({"time_limit": -1}, "`time_limit`"),
        ({"solver": "CLARABLE"}, "Did you mean 'CLARABEL'"),
        ({"method": "interior_point", "blocks": 2}, "`blocks` belongs"),
        ({"progress": "yes"}, "`progress`"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(tvopt.InputError, match=words):
        tvopt.solve(filtering(vee())[0], **options)


def test_bad_data():
    x, y = cp.Variable(3), np.array([1, np.nan, 2])
    for objective, words in [
        (cp.sum_squares(cp.multiply([1, 0, 1], x - y)), "holds NaN"),
        (cp.sum_squares(x - np.array([1, np.inf, 2])), "infinite"),
        (cp.sum_squares(x - cp.Parameter(3, name="data")), "data has no value"),
    ]:
        with pytest.raises(tvopt.InputError, match=words):
            tvopt.solve(cp.Problem(cp.Minimize(objective)))
    with pytest.raises(tvopt.InputError, match=r"cvxpy\.Problem"):
        tvopt.solve(cp.sum(x))


def test_parameters_change_without_a_new_structure(monkeypatch):
    built, place = [], ordering.order
    monkeypatch.setattr(ordering, "order", lambda *given: built.append(1) or place(*given))
    data, lam = cp.Parameter(100_000), cp.Parameter(nonneg=True)
    problem, _ = filtering(data, lam)
    objectives = []
    for seed, lam.value in enumerate((5.0, 50.0)):
        data.value = vee(100_000, seed)
        objectives.append(tvopt.solve(problem, BARRIER).objective)
    assert len(built) == 1
    fresh = tvopt.solve(filtering(data.value, 50.0)[0], BARRIER)
    assert objectives[1] == fresh.objective != objectives[0]


def test_a_parameter_inside_a_linear_map_or_at_zero_is_followed():
    x, gain, lam, y = cp.Variable(9), cp.Parameter(9), cp.Parameter(nonneg=True), vee(9)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(gain, x) - y) + lam * cp.tv(x)))
    for gain.value, lam.value in [(np.ones(9), 0.1), (np.arange(1.0, 10), 0.1), (np.full(9, 2), 0)]:
        tvopt.solve(problem, "interior_point")
        assert problem.value == pytest.approx(optimum_of(problem), abs=1e-7)


def test_a_term_that_was_kept_follows_its_weight_and_any_parameter_in_its_atom():
    x, y = cp.Variable(9), vee(9)
    limit, lam, weights = (cp.Parameter(shape, nonneg=True) for shape in [(), (), 8])
    steps = cp.abs(cp.diff(x))
    cost = lam * cp.sum(steps) + weights @ steps + 0.01 * (cp.sum(steps) + cp.sum(steps))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(x - y, limit)) + cost))
    ramp = np.linspace(0, 0.1, 8)
    for limit.value, lam.value, weights.value in [
        (1, 0.02, ramp),
        (0.02, 0.02, ramp),
        (0.02, 0.01, ramp),
        (0.02, 0.01, ramp[::-1] ** 2),
    ]:
        found = tvopt.solve(problem, "interior_point")
        assert found.status == "optimal"
        assert found.objective == pytest.approx(optimum_of(problem), abs=1e-7)


def test_batches_give_the_serial_answers():
    lam, weights = cp.Parameter(nonneg=True), [1.0, 3.0, 9.0]
    problem, _ = filtering(vee(), lam)
    serial = [tvopt.solve(filtering(vee(), weight)[0]).objective for weight in weights]
    assert [problem.objective.value for _ in sweep(problem, ({lam: w} for w in weights))] == serial
    assert [s.objective for s in solve_each(filtering(vee(), w)[0] for w in weights)] == serial


def test_separate_problems_share_a_structure_only_where_it_fits(monkeypatch):
    y = vee()
    gappy = np.where(np.arange(len(y)) % 5, y, np.nan)
    series = [y, 3 * y[::-1], gappy, gappy + 1, y[1:]]
    serial = [tvopt.solve(trend.build(each, 2.0), BARRIER).objective for each in series]
    built, place = [], ordering.order
    monkeypatch.setattr(ordering, "order", lambda *given: built.append(1) or place(*given))
    shared = solve_each((trend.build(each, 2.0) for each in series), BARRIER)
    assert [solution.objective for solution in shared] == serial
    assert len(built) == 3


def test_progress_is_reported():
    seen = []
    solution = tvopt.solve(
        filtering(vee())[0], BARRIER, progress=lambda *report: seen.append(report)
    )
    assert [iteration for iteration, _ in seen] == list(range(1, solution.iterations + 1))
    assert seen[-1][1] <= 1e-7


def test_a_composite_is_plain_data():
    composite, x = compile_problem(filtering(vee())[0]).composite, vee(seed=1)
    stored = pickle.dumps(composite)
    assert b"cvxpy" not in stored and pickle.loads(stored).objective(x) == composite.objective(x)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_and_processes_give_the_serial_answer(monkeypatch):
    monkeypatch.setenv("TVOPT_THREADS", "1")
    serial = long_objective()
    monkeypatch.setenv("TVOPT_THREADS", "2")
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(long_objective, range(8))) == {serial}
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(long_objective() != serial)
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0 and long_objective() == serial


def test_verify_lets_the_bound_decide():
    problem, _ = filtering(vee())
    report = tvopt.verify(problem)
    assert report.agrees and report.distance < 1e-3 and problem.value == report.fast.objective
    report = tvopt.verify(problem, max_iter=2)
    assert not report.agrees and "The reference is right" in str(report)


def test_a_wrong_registered_function_cannot_give_optimal(monkeypatch):
    class NotQuartic(tvopt.SmoothFunction):
        def expression(self, r):
            return cp.power(r, 4)

        def value(self, r):
            return np.cosh(r)

        derivative, curvature = staticmethod(np.sinh), value

    with pytest.raises(tvopt.InputError, match=r"NotQuartic\.value gives"):
        tvopt.check_function(NotQuartic())
    monkeypatch.setattr(registry, "_FUNCTIONS", {})
    tvopt.register_function(NotQuartic())
    x = cp.Variable(20)
    with pytest.warns(tvopt.AccuracyWarning, match="check_function"):
        solution = tvopt.solve(cp.Problem(cp.Minimize(cp.sum((x - vee(20)) ** 4) + cp.tv(x))))
    assert (solution.status, solution.bound) == ("inaccurate", None)
    assert "NotQuartic" not in str(tvopt.explain(cp.Problem(cp.Minimize(cp.sum(x**6)))))


def test_a_spawned_worker_gives_the_serial_answer():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        spawned = pool.submit(trend.fit, vee(), 5).result(300)
    assert np.array_equal(spawned.trend, trend.fit(vee(), 5).trend)


@pytest.mark.parametrize("method", ["interior_point", "newton", "admm", "linearized_admm"])
def test_a_registered_function_runs_on_every_general_method(method, monkeypatch):
    class Quartic(tvopt.SmoothFunction):
        def expression(self, r):
            return cp.power(r, 4)

        def value(self, r):
            return r**4

        def derivative(self, r):
            return 4 * r**3

        def curvature(self, r):
            return 12 * r**2

    monkeypatch.setattr(registry, "_FUNCTIONS", {})
    tvopt.check_function(Quartic())
    tvopt.register_function(Quartic())
    x = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - vee(30)) + 50 * cp.sum(cp.diff(x) ** 4)))
    objective = tvopt.solve(problem, method).objective
    assert objective == pytest.approx(optimum_of(problem), rel=2e-4 if "admm" in method else 1e-6)
