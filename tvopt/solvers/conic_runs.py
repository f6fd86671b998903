"""How each of cvxpy's solvers is run on a conic form, and what bound its result gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.compiler.conic import ConicForm
from tvopt.forms.solution import Status
from tvopt.solvers.base import Options


class ConicRun(NamedTuple):
    """A solver's result, what it called its ending, and the bound that we can stand behind."""

    answer: Any
    ending: str
    bound: float | None
    limit: Status | None
    objective: float = np.nan
    floor: float | None = None


def primal(answer: Any) -> Array:
    return np.ravel(next(iter(answer.primal_vars.values())))


def _run_clarabel(form: ConicForm, tol: float, options: Options) -> ConicRun:
    # The user's objective is the solver's plus lam times its residuals, so ask for more digits.
    strict = max(1e-4 * tol, 1e-13)
    settings = {"tol_gap_rel": strict, "tol_gap_abs": 1e-2 * strict, "tol_feas": strict}
    settings |= {"max_iter": options.max_iter or 300, "time_limit": options.seconds_left}
    raw = form.solve(settings)
    answer, ending = form.read(raw), str(raw.status)
    bound = form.bound(np.array(raw.x), np.array(raw.z)) if answer.primal_vars else None
    limits: dict[str, Status] = {"MaxIterations": "iteration_limit", "MaxTime": "time_limit"}
    limit = limits.get(ending)
    if ending.startswith("Almost") and raw.iterations >= settings["max_iter"]:
        limit = "iteration_limit"
    return ConicRun(answer, ending, bound, limit)


def _run_scs(form: ConicForm, tol: float, options: Options) -> ConicRun:
    settings = {
        "eps_abs": 1e-3 * tol,
        "eps_rel": 1e-3 * tol,
        "max_iters": options.max_iter or 200_000,
    }
    if options.time_limit is not None:
        settings["time_limit_secs"] = max(options.seconds_left, 1e-6)  # To SCS, 0 is no limit.
    raw = form.solve(settings)
    answer, ending = form.read(raw), raw["info"]["status"]
    bound = form.bound(raw["x"], raw["y"]) if answer.primal_vars else None
    limit: Status | None = "iteration_limit" if "max_iters" in ending else None
    return ConicRun(answer, ending, bound, "time_limit" if "time_limit" in ending else limit)


def run_other(form: ConicForm, tol: float, options: Options) -> ConicRun:
    raw = form.solve({})
    answer, bound = form.read(raw), None
    if answer.primal_vars and form.problem.is_mixed_integer():
        proved = getattr(answer.attr.get("solver_specific_stats"), "mip_dual_bound", None)
        bound = None if proved is None else form.unscaled_objective(proved)
    elif answer.primal_vars and (z := form.multipliers(answer)) is not None:
        bound = form.bound(primal(answer), z)
    limit: Status | None = "iteration_limit" if answer.status == cp.USER_LIMIT else None
    return ConicRun(answer, answer.status, bound, limit)


def _run_scip(form: ConicForm, tol: float, options: Options) -> ConicRun:
    from tvopt.solvers import scip

    found = scip.solve(form.data, form.unscaled_objective(0) / form.value, tol, options)
    status = found.ending if found.ending in (cp.INFEASIBLE, cp.UNBOUNDED) else cp.SOLVER_ERROR
    raw = {"primal": found.x, "value": 0.0, "num_iters": found.nodes, "solve_time": None}
    answer = form.read(raw | {"status": status if found.x is None else cp.OPTIMAL})
    bound = found.bound * form.value if np.isfinite(found.bound) else None
    limits: dict[str, Status] = {"timelimit": "time_limit", "nodelimit": "iteration_limit"}
    objective, floor = found.objective * form.value, found.floor * form.value
    return ConicRun(answer, found.ending, bound, limits.get(found.ending), objective, floor)


RUNNERS: dict[str, Callable[[ConicForm, float, Options], ConicRun]] = {
    "CLARABEL": _run_clarabel,
    "SCS": _run_scs,
    "SCIP": _run_scip,
}
