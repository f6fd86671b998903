"""Both ADMMs on problems of every kind, against Clarabel."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.oracle import optimum_of
from tvopt.compiler import compile_problem
from tvopt.errors import AccuracyWarning, InputError
from tvopt.solvers import admm
from tvopt.solvers.base import Options
from tvopt.solvers.first_order import iterate, metrics

METHODS = "admm", "linearized_admm"
RANDOM = np.random.default_rng(0)
SERIES = np.abs(np.arange(60) - 25) / 10 + 0.2 * RANDOM.normal(size=60)
DESIGN = RANDOM.normal(size=(60, 8))
TARGET = DESIGN[:, :3].sum(axis=1) + RANDOM.normal(size=60)
COUNTS = RANDOM.poisson(5 * np.abs(SERIES) + 2)
IMAGE = np.add.outer(np.arange(20) > 8, np.arange(12) > 5) + 0.3 * RANDOM.normal(size=(20, 12))
WEIGHTS = RANDOM.uniform(0.5, 2, (19, 12))


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints)


def denoise(image=IMAGE, lam=0.5, weights=1.0):
    x = cp.Variable(image.shape, name="x")
    down, across = cp.multiply(weights, cp.diff(x, axis=0)), cp.diff(x, axis=1)
    penalty = cp.sum(cp.abs(down)).set_label("down") + cp.sum(cp.abs(across))
    return minimise(cp.sum_squares(x - image) + lam * penalty)


def problems():
    x, b, c, path = cp.Variable(60), cp.Variable(8), cp.Variable(), cp.Variable((60, 2))
    fitted = cp.sum(cp.multiply(DESIGN[:, :2], path), axis=1)
    jumps = cp.sum(cp.norm(cp.diff(path, axis=0), 2, axis=1))
    margins = cp.multiply(-np.sign(TARGET), DESIGN @ b + c)
    return {
        "trend": minimise(cp.sum_squares(SERIES - x) + 2 * cp.norm1(cp.diff(x, 2))),
        "median with a bound": minimise(cp.norm1(SERIES - x) + 2 * cp.tv(x), x >= 0.5),
        "isotonic": minimise(cp.sum_squares(SERIES - x), cp.diff(x) >= 0, cp.sum(x) == 80),
        "huber": minimise(cp.sum(cp.huber(SERIES - x, 0.2)) + cp.sum_squares(cp.diff(x))),
        "group norms": minimise(cp.sum_squares(fitted - TARGET) + 8 * jumps),
        "lasso": minimise(cp.sum_squares(DESIGN @ b + c - TARGET) + 20 * cp.norm1(b)),
        "logistic": minimise(cp.sum(cp.logistic(margins)) + cp.norm1(b)),
        "poisson rate": minimise(cp.sum(x) - COUNTS @ cp.log(x) + cp.tv(x)),
        "poisson log rate": minimise(cp.sum(cp.exp(x)) - COUNTS @ x + 5 * cp.tv(x)),
        "entropy": minimise(-cp.sum(cp.entr(x)) + SERIES @ x + 0.1 * cp.tv(x)),
        "basis pursuit": minimise(cp.norm1(b), DESIGN[:5] @ b == TARGET[:5]),
        "linear programme": minimise(TARGET[:8] @ b, b >= -1, b <= 2, cp.sum(b) <= 1),
        "image": denoise(),
        "weighted image": denoise(weights=WEIGHTS),
    }


@cache
def optimum(name):
    return optimum_of(problems()[name])


def assert_brackets(solution, best):
    """The gap of a likelihood is relative to its counts, which here are near its value."""
    assert solution.status == "optimal"
    assert solution.bound <= best + 1e-7 * abs(best)
    assert solution.objective == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", problems())
def test_the_answer_and_the_bound_bracket_the_optimum(name, method):
    assert_brackets(tvopt.solve(problems()[name], method), optimum(name))


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("group norms", "linearised"),
        ("basis pursuit", "conjugate"),
        ("lasso", "conjugate"),
        ("weighted image", "down linearised"),
    ],
)
def test_the_steps_for_problems_too_large_to_factor(name, reason, monkeypatch):
    monkeypatch.setattr(metrics, "MOST_PRODUCTS", 0)
    assert reason in str(tvopt.explain(problems()[name], "admm"))
    assert_brackets(tvopt.solve(problems()[name], "admm"), optimum(name))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["image", "group norms", "logistic", "poisson log rate"])
def test_slabs_on_threads_give_the_same_answer(name, method, monkeypatch):
    monkeypatch.setattr(iterate, "SLAB", 50)
    answers = []
    for threads in "12":
        monkeypatch.setenv("TVOPT_THREADS", threads)
        answers.append(tvopt.solve(problems()[name], method, tol=1e-4))
    assert answers[0].objective == answers[1].objective
    assert_brackets(answers[0], optimum(name))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-20, 1e-6, 1e9])
def test_units_do_not_matter(unit, method):
    plain, scaled = denoise(), denoise(IMAGE * unit, 0.5 * unit)
    assert tvopt.solve(plain, method).iterations == tvopt.solve(scaled, method).iterations
    np.testing.assert_allclose(
        scaled.var_dict["x"].value / unit, plain.var_dict["x"].value, 0, 1e-4
    )


def test_a_tight_tolerance_is_reached_although_the_step_is_in_single_precision():
    solution = tvopt.solve(denoise(), "admm", tol=1e-11)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(optimum("image"), rel=1e-7)


def test_multipliers_and_kinks_match_the_reference():
    x = cp.Variable(60)
    floor = x >= 1
    problem = minimise(cp.sum_squares(SERIES - x) + cp.tv(x).set_label("steps"), floor)
    optimum_of(problem)
    total, jumps = floor.dual_value.sum(), np.abs(np.diff(x.value)) > 1e-5
    solution = tvopt.solve(problem, "admm", tol=1e-9)
    assert floor.dual_value.sum() == pytest.approx(total, rel=1e-5)
    assert solution.terms["steps"].off_kink[jumps].all()
    assert solution.terms["steps"].off_kink.sum() < 40


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_saves_iterations_and_leaves_the_last_answer_alone(method):
    lam = cp.Parameter(nonneg=True, value=0.5)
    problem = denoise(lam=lam)
    tvopt.solve(problem, method)
    first = problem.var_dict["x"].value
    kept, lam.value = first.copy(), 0.51
    warm, cold = tvopt.solve(problem, method), tvopt.solve(denoise(lam=0.51), method)
    assert warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-4)
    np.testing.assert_array_equal(first, kept)


@pytest.mark.parametrize("name", ["image", "trend"])
def test_short_runs_continue_each_other_through_a_pickled_memory(name):
    composite, memory = compile_problem(problems()[name]).composite, {}
    for _ in range(4):
        outcome = admm.plan(composite, Options(1e-12, 10), memory).run()
        memory = pickle.loads(pickle.dumps(memory))
    whole = admm.plan(composite, Options(1e-12, 40), {}).run()
    np.testing.assert_allclose(outcome.x, whole.x, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_solve_resumes_to_the_same_answer(method, tmp_path):
    def interrupt(iteration, gap):
        if iteration >= 20:
            raise KeyboardInterrupt

    path, seen = tmp_path / "state", []
    whole = tvopt.solve(denoise(), method, tol=1e-7)
    with pytest.raises(KeyboardInterrupt):
        tvopt.solve(denoise(), method, tol=1e-7, checkpoint=path, progress=interrupt)
    resumed = tvopt.solve(
        denoise(), method, tol=1e-7, checkpoint=path, progress=lambda k, _: seen.append(k)
    )
    assert seen[0] > 10
    assert resumed.iterations == whole.iterations
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-10)
    saved = path.read_bytes()
    with pytest.raises(InputError, match="another problem"):
        tvopt.solve(denoise(lam=0.6), method, checkpoint=path)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 3}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_warns_and_keeps_a_valid_bound(limit, status, method):
    with pytest.warns(AccuracyWarning):
        solution = tvopt.solve(denoise(), method, **limit)
    assert solution.status == status
    assert solution.bound <= optimum("image") <= solution.objective


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", ["infeasible", "unbounded"])
def test_a_problem_without_an_optimum_is_never_optimal(fault, method):
    x = cp.Variable(60)
    problem = minimise(cp.sum_squares(x - SERIES), x >= 1, cp.sum(x) <= 59)
    if fault == "unbounded":
        problem = minimise(cp.sum(x) + cp.tv(x))
    with pytest.warns(AccuracyWarning, match="infeasible or unbounded"):
        assert tvopt.solve(problem, method, max_iter=500).status != "optimal"


@pytest.mark.parametrize("fault", ["columns of many sizes", "nearly equal columns"])
def test_a_slow_direction_gives_no_false_bound(fault):
    design = DESIGN * 10.0 ** np.arange(-4, 4)
    if fault == "nearly equal columns":
        design = np.column_stack([DESIGN[:, 0] + 1e-4 * DESIGN[:, 1], DESIGN[:, 0]])
    b = cp.Variable(design.shape[1])
    with pytest.warns(AccuracyWarning):
        solution = tvopt.solve(minimise(cp.norm1(design @ b - TARGET)), METHODS[1], max_iter=2000)
    assert solution.bound is None


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_of_zero(method):
    problem = denoise(np.full((6, 5), 3.0))
    assert tvopt.solve(problem, method).status == "optimal"
    np.testing.assert_allclose(problem.var_dict["x"].value, 3, atol=1e-4)


def test_solves_on_many_threads_give_the_serial_answer():
    composite = compile_problem(denoise()).composite
    plans = [admm.plan(composite, Options(), {}) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        objectives = set(pool.map(lambda plan: plan.run().objective, plans))
    assert objectives == {admm.plan(composite, Options(), {}).run().objective}
