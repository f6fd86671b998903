"""Run a conic solver until the certificate accepts a claim, each time from its last answer.

A solver gives some ten digits of the largest numbers that it sees. Posed again around its answer,
it sees only what is left, and so gains as many again (Gleixner, Steffy and Wolter, 2016).
"""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.certificate.trial import MARGIN
from tvopt.compiler import answers
from tvopt.compiler.conic import ConicForm
from tvopt.compiler.pipeline import sense
from tvopt.forms.solution import Status
from tvopt.solvers import conic_checks
from tvopt.solvers.base import Options, Outcome
from tvopt.solvers.conic_posing import Posing
from tvopt.solvers.conic_runs import RUNNERS, ConicRun

# For each attempt: whether to equilibrate, and whether to zoom in on the violations.
ATTEMPTS = ((False, False), (True, False), (True, True), (False, True), (True, False), (True, True))
FAR, DUST = 0.1, 1e-9
NEAR = 1e-3  # Within this error, an attempt must halve it for the next to be worth its time.


@dataclass(frozen=True, eq=False)
class ReferenceOutcome(Outcome):
    """An outcome whose x is the conic form's, with the values of the problem's own variables."""

    values: dict[int, Array] = field(default_factory=dict)
    multipliers: dict[int, Any] = field(default_factory=dict)


def refine(problem: cp.Problem, form: ConicForm, tol: float, options: Options) -> Outcome:
    centre, needed = np.zeros(form.size), np.zeros(len(form.b), bool)
    best: Outcome | None = None
    least, count, idle = np.inf, 0, 0
    for equilibrate, zoom in ATTEMPTS:
        posing = Posing.around(form, centre, needed, equilibrate, zoom)
        run = RUNNERS[form.solver](posing, tol, options)
        count += run.iterations
        if status := _proved_absence(posing, run, tol, options):
            message = f"{form.solver} gave a ray that proves it."
            return Outcome(status, None, np.nan, None, count, message=message)
        outcome, error = judged(problem, posing, run, tol)
        if error > FAR and outcome.x is not None:
            swept = judged(problem, posing, run, tol, DUST * posing.length * posing.columns)
            outcome, error = swept if swept[1] <= tol else (outcome, error)
        idle = 0 if error < least / 2 or least > NEAR else idle + 1
        if best is None or best.x is None or error < least or outcome.status == "optimal":
            best, least = outcome, error
        if (error <= MARGIN * tol) or idle == 2:
            break
        if run.limit and (options.max_iter or run.limit == "time_limit"):
            return replace(best, status=run.limit, iterations=count)
        if run.ray is not None and np.isfinite(run.ray[0]).all():
            reached = form.matrix @ run.ray[0]
            room = 0.0 if run.x is None else form.b - form.matrix @ centre
            needed = needed | (posing.left_out & (reached > room))
        latest = best.x if least <= NEAR else outcome.x
        centre = centre if latest is None else latest
    assert best is not None
    return replace(best, iterations=count)


@np.errstate(all="ignore")
def judged(
    problem: cp.Problem, posing: Posing, run: ConicRun, tol: float, dust: Array | float = 0.0
) -> tuple[Outcome, float]:
    """What the certificate makes of a continuous solver's point, and its error.

    Entries up to `dust` are taken as zero, without which an optimum of zero is never reached.
    """
    form, x, status = posing.form, run.x, run.limit or "inaccurate"
    message = f"{form.solver} ended with {run.ending!r}, which the certificate does not confirm."
    if run.limit:
        message = f"{form.solver} ended with {run.ending!r}."
    if x is None or not np.isfinite(x).all():
        return Outcome(status, None, np.nan, None, run.iterations, message=message), np.inf
    x = x * (np.abs(x) > dust)
    run.answer.primal_vars = dict.fromkeys(run.answer.primal_vars, x)
    values, multipliers = form.restore(run.answer)
    more: dict[str, Any] = {
        "unit": posing.length,
        "message": message,
        "values": values,
        "multipliers": multipliers,
    }
    if run.z is None or len(run.z) != len(form.b) or not np.isfinite(run.z).all():
        return ReferenceOutcome(status, x, np.nan, None, run.iterations, **more), np.inf
    answers.set_values(problem, [values[variable.id] for variable in problem.variables()])
    objective = sense(problem) * answers.objective_value(problem)
    verdict = conic_checks.judge_conic(form, x, run.z, objective, tol)
    error = verdict.forecast if verdict.trusted else max(verdict.forecast, 2 * tol)
    return ReferenceOutcome.of(verdict, status, x, run.iterations, **more), error


def _proved_absence(posing: Posing, run: ConicRun, tol: float, options: Options) -> Status | None:
    form, claim = posing.form, run.answer.status
    if claim in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and run.z is not None:
        return "infeasible" if conic_checks.is_infeasible(form, run.z) else None
    if claim not in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE) or run.ray is None:
        return None
    if not conic_checks.is_descent(form, *run.ray):
        return None
    # A ray shows nothing unless there is a point to start it from.
    aimless = copy(form)
    aimless.cost, aimless.curvature = 0 * form.cost, 0 * form.curvature
    posing = replace(posing, form=aimless, left_out=np.zeros(len(form.b), bool))
    start = RUNNERS[form.solver](posing, tol, options)
    if start.x is None or start.z is None:
        return _proved_absence(posing, start, tol, options)
    return "unbounded" if conic_checks.is_feasible(form, start.x, start.z, tol) else None
