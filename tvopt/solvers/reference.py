"""The reference path: cvxpy's own solvers on a scaled problem, with their claims checked."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler import answers
from tvopt.compiler.conic import ConicForm
from tvopt.compiler.pipeline import sense
from tvopt.compiler.refusals import UnusableSolverError
from tvopt.errors import InputError, unknown_name
from tvopt.forms.solution import Status
from tvopt.solvers.base import SECOND_ORDER_TOL, Options, Outcome, Plan
from tvopt.solvers.conic_posing import Posing
from tvopt.solvers.conic_refinement import ReferenceOutcome, judged, refine
from tvopt.solvers.conic_runs import RUNNERS, run_other

RIVAL_NODES = 2000
BYTES_PER_UNKNOWN = 3000  # Seen for cvxpy with Clarabel on trend filters.
ENTRIES_PER_UNKNOWN = 30  # Of data, which take as much.


def plan(problem: cp.Problem, options: Options) -> Plan:
    default = "SCIP" if problem.is_mixed_integer() else "CLARABEL"
    solver = str(options.solver or default).upper()
    if solver not in RUNNERS and solver not in cp.installed_solvers():
        raise UnusableSolverError(unknown_name("solver", options.solver, cp.installed_solvers()))
    if solver not in RUNNERS and (options.max_iter or options.time_limit is not None):
        raise InputError(
            f"`max_iter` and `time_limit` cannot be passed to {solver}. Drop them, or use one of "
            f"{', '.join(RUNNERS)}."
        )
    tol = options.tol or SECOND_ORDER_TOL
    unknowns = sum(variable.size for variable in problem.variables())
    unknowns += sum(_entries(constant) for constant in problem.constants()) // ENTRIES_PER_UNKNOWN
    reason = f"cvxpy's conic form, scaled and solved by {solver}"
    return Plan(
        lambda: _solve(problem, solver, tol, options), tol, reason, unknowns * BYTES_PER_UNKNOWN
    )


def _entries(constant: Any) -> int:
    return int(constant.value.nnz if vars(constant).get("_sparse") else constant.size)


def publish(problem: cp.Problem, outcome: Outcome) -> None:
    assert isinstance(outcome, ReferenceOutcome)
    answers.set_values(problem, [outcome.values[variable.id] for variable in problem.variables()])
    for constraint in problem.constraints:
        if constraint.id in outcome.multipliers:
            constraint.save_dual_value(outcome.multipliers[constraint.id])


def _solve(problem: cp.Problem, solver: str, tol: float, options: Options) -> Outcome:
    if not problem.variables():
        return _without_variables(problem)
    if solver != "SCIP":
        return _solve_conic(problem, solver, tol, options)
    if options.max_iter or options.time_limit is not None:
        return _cross_checked(problem, _solve_with_backstop(problem, tol, options), tol, options)
    return _cross_checked(problem, _solve_conic(problem, solver, tol, options), tol, options)


def _cross_checked(problem: cp.Problem, outcome: Outcome, tol: float, options: Options) -> Outcome:
    """Rounding can make SCIP cut off the optimum. Its proof is hidden, so try to beat it."""
    from tvopt.solvers.scip.backstop import find_backstop

    if outcome.status != "optimal" or outcome.bound is None or not problem.is_mixed_integer():
        return outcome
    rival = find_backstop(problem, Options(tol, RIVAL_NODES, min(options.seconds_left, 5.0)))
    slack = 10 * tol * max(abs(outcome.bound), outcome.floor)
    if rival is None or rival.objective >= outcome.bound - slack:
        return outcome
    message = "SCIP called a point optimal that this one beats, so its bound is void."
    ending = np.zeros(0), rival.objective, None, outcome.iterations
    return ReferenceOutcome("inaccurate", *ending, message=message, values=rival.values)


def _solve_with_backstop(problem: cp.Problem, tol: float, options: Options) -> Outcome:
    """SCIP may reach a limit with a poor point or none, so have a quick answer ready."""
    from tvopt.solvers.scip.backstop import find_backstop

    backstop = find_backstop(problem, Options(tol, time_limit=0))
    outcome = Outcome("time_limit", None, np.nan, None, 0, message="SCIP had no time to start.")
    if options.seconds_left:
        outcome = _solve_conic(problem, "SCIP", tol, options)
    if backstop is None or outcome.status not in ("time_limit", "iteration_limit"):
        return outcome
    values, objective, bound = backstop
    bound = max((b for b in (bound, outcome.bound) if b is not None), default=None)
    if outcome.objective <= objective:
        return replace(outcome, bound=bound)
    message = f"{outcome.message} This is the best point known beforehand."
    ending = outcome.status, np.zeros(0), objective, bound, outcome.iterations
    return ReferenceOutcome(*ending, message=message, values=values)


def _solve_conic(problem: cp.Problem, solver: str, tol: float, options: Options) -> Outcome:
    try:
        form = ConicForm(problem, solver)
    except cp.SolverError as error:
        raise UnusableSolverError(
            f"{solver} cannot take this problem; try another `solver`. {error}"
        ) from error
    if solver in RUNNERS and solver != "SCIP":
        return refine(problem, form, tol, options)
    posing = Posing.plain(form)
    run = RUNNERS.get(solver, run_other)(posing, tol, options)
    message, integers = f"{solver} ended with {run.ending!r}.", problem.is_mixed_integer()
    if run.answer.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        if integers:  # No ray shows that of integers, so the search's word stands.
            return Outcome(run.answer.status, None, np.nan, None, run.iterations, message=message)
        second = _solve_conic(problem, "CLARABEL", tol, options)
        if second.status in ("infeasible", "unbounded"):
            return second
    if run.x is None:
        return replace(judged(problem, posing, run, tol)[0], bound=run.bound)
    if not integers and solver != "SCIP":
        return judged(problem, posing, run, tol)[0]
    values, multipliers = form.restore(run.answer)
    status: Status = run.limit or ("optimal" if run.bound is not None else "inaccurate")
    ending = status, run.x, run.objective, run.bound, run.iterations, run.floor, posing.length
    return ReferenceOutcome(*ending, message=message, values=values, multipliers=multipliers)


def _without_variables(problem: cp.Problem) -> Outcome:
    if not all(constraint.value() for constraint in problem.constraints):
        return Outcome("infeasible", None, np.nan, None, 0)
    value = sense(problem) * answers.objective_value(problem)
    return ReferenceOutcome("optimal", np.zeros(0), value, value, 0)
