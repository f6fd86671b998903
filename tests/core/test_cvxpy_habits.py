"""What cvxpy's users expect of `solve`, and the standard problems that cvxpy tests solvers on."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import tvopt
from benchmarks.gallery import bends, minimise, series
from tvopt.compiler import lifting, linear_maps, presolve
from tvopt.solvers.interior_point import loop
from tvopt.solvers.interior_point.structure import Structure

FAMILIES = ("LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs")
LEFT_OUT = {
    "test_lp_7": "imports the solver sdpap",
    "test_lp_bound_attr": "inspects the data that cvxpy hands to a named solver",
    "test_qp_bound_attr": "inspects the data that cvxpy hands to a named solver",
    "test_mi_pcp_0": "has integers and a power cone, which no installed solver takes",
}
STANDARD = {
    name: check
    for family in FAMILIES
    for name, check in inspect.getmembers(getattr(standard, f"StandardTest{family}"))
    if name.startswith("test_") and name not in LEFT_OUT
}


@pytest.mark.filterwarnings("ignore::tvopt.FallbackWarning")
@pytest.mark.filterwarnings("ignore:.*SCIP ended with 'optimal'")  # Its cones hold to 1e-6 only.
@pytest.mark.parametrize("name", STANDARD)
def test_a_standard_problem(name):
    STANDARD[name](None, places=3, method="tvopt")


def smoothing():
    _, y, x, _ = series(50)
    return minimise(cp.sum_squares(x - y) + bends(x), cp.abs(x) <= 1, cp.sum(x) == 20)


def test_cvxpys_arguments_are_taken(capsys):
    wanted = smoothing().solve("CLARABEL")
    keywords = {"ignore_dpp": True, "gp": False, "max_iters": 90, "eps_abs": 1e-3, "eps_rel": 1e-9}
    problem = smoothing()
    assert problem.solve(method="tvopt", **keywords) == pytest.approx(wanted)
    assert problem.solver_stats.extra_stats.gap <= 1e-9 and not capsys.readouterr().out
    assert problem.solve("CLARABEL", method="tvopt") == pytest.approx(wanted)
    problem.solve(None, False, True, method="tvopt")
    assert capsys.readouterr().out.count("\niteration") == problem.solver_stats.num_iters
    with pytest.raises(TypeError, match="verbos"):
        problem.solve(method="tvopt", verbos=True)


def test_what_only_cvxpy_can_do_is_left_to_it_with_a_warning():
    problem, x = smoothing(), cp.Variable(pos=True)
    with pytest.warns(tvopt.FallbackWarning, match="`alpha`"):
        problem.solve(method="tvopt", solver="SCS", alpha=1.2)
    assert problem.solver_stats.solver_name == "SCS"
    with pytest.warns(tvopt.FallbackWarning, match="`gp`"):
        assert minimise(x + 4 / x).solve(method="tvopt", gp=True) == pytest.approx(4)


def test_the_problem_holds_its_multipliers():
    problem = smoothing()
    problem.solve(method="tvopt")
    box, total = problem.constraints
    assert isinstance(total.dual_value, float) and box.dual_value.shape == (50,)
    assert problem.solution.dual_vars[total.id] == total.dual_value


def test_errors_are_cvxpys_too():
    x = cp.Variable(2)
    for objective, solver, error in [
        (cp.sum(cp.sqrt(x)), None, cp.error.DCPError),
        (cp.sum_squares(x - cp.Parameter()), None, cp.error.ParameterError),
        (cp.sum_squares(x), "NONE_SUCH", cp.error.SolverError),
    ]:
        with pytest.raises(error) as caught:
            minimise(objective).solve(method="tvopt", solver=solver)
        assert isinstance(caught.value, tvopt.InputError)


MODELS = {
    "kinks": lambda x, y: (cp.sum_squares(x - y) + 20 * bends(x), []),
    "bounds": lambda x, y: (cp.sum(cp.huber(x - y)), [cp.abs(cp.diff(x)) <= 0.01]),
    "smooth": lambda x, y: (cp.sum(cp.exp(x) - cp.multiply(cp.exp(y), x)) + 3 * cp.tv(x), []),
    "groups": lambda x, y: (cp.sum_squares(x - y) + cp.tv(cp.reshape(x, (100, 5), order="C")), []),
    "cones": lambda x, y: (cp.tv(x), [cp.norm(x - y) <= 6]),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_warm_start_saves_iterations_and_changes_no_answer(name):
    _, data, x, random = series(500)
    y = cp.Parameter(500, value=data)
    objective, constraints = MODELS[name](x, y)
    problem = minimise(objective, *constraints)
    tvopt.solve(problem)
    y.value = data + random.normal(0, 1e-3, 500)
    warm, cold = (tvopt.solve(problem, warm_start=flag) for flag in (True, False))
    assert warm.objective == pytest.approx(cold.objective, rel=2e-7)
    assert warm.iterations < cold.iterations
    y.value = -2 * data[::-1] + random.normal(0, 0.01, 500)
    warm, cold = (tvopt.solve(problem, warm_start=flag) for flag in (True, False))
    assert warm.objective == pytest.approx(cold.objective, rel=2e-7)


def test_a_new_value_of_a_parameter_repeats_none_of_the_work_on_structure(monkeypatch):
    _, y, x, _ = series(200)
    lam, level = cp.Parameter(nonneg=True, value=1), cp.Parameter(value=30)
    cost = cp.sum_squares(x - y) + lam * cp.norm(cp.convolve(np.ones(3), x), "inf")
    problem = minimise(cost, cp.cumsum(x) <= level)
    tvopt.solve(problem)
    monkeypatch.setitem(linear_maps._RULES, "convolve", None)
    monkeypatch.setattr(lifting, "restate", None)
    monkeypatch.setattr(presolve.Substitution, "__init__", None)
    monkeypatch.setattr(Structure, "__init__", None)
    lam.value, level.value = 5, 20
    assert tvopt.solve(problem).objective == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)


def test_a_cone_that_nothing_can_meet_is_proved_infeasible():
    x = cp.Variable(5)
    assert tvopt.solve(minimise(cp.sum(x), cp.norm(x) <= 1, x >= 1)).status == "infeasible"


def test_a_stall_on_cones_goes_to_clarabel_with_a_warning(monkeypatch):
    monkeypatch.setattr(loop, "PATIENCE", -1)
    x = cp.Variable(4)
    with pytest.warns(tvopt.FallbackWarning, match="stalled"):
        solution = tvopt.solve(minimise(cp.sum(x), cp.norm(x) <= 1))
    assert (solution.method, solution.objective) == ("reference", pytest.approx(-2))
