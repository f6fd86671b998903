"""How each of cvxpy's solvers is run on a posed conic form, and its result read back."""

import multiprocessing
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Status
from tvopt.solvers.base import Options
from tvopt.solvers.conic_posing import Posing


class ConicRun(NamedTuple):
    """A solver's result in the form's own units, and what it called its ending."""

    answer: Any
    ending: str
    limit: Status | None
    z: Array | None = None
    """The multipliers of all rows, or the ray that it offers for infeasibility."""

    ray: tuple[Array, Array] | None = None
    """The direction and its slacks that it offers for unboundedness."""

    bound: float | None = None
    """From a search over integers."""

    objective: float = np.nan
    floor: float = 0.0

    @property
    def x(self) -> Array | None:
        values = self.answer.primal_vars
        return np.ravel(next(iter(values.values()))) if values else None

    @property
    def iterations(self) -> int:
        return int(self.answer.attr.get("num_iters") or 0)


def _run_clarabel(posing: Posing, tol: float, options: Options) -> ConicRun:
    # The user's objective is the solver's plus lam times its residuals, so ask for more digits.
    strict = max(1e-4 * tol, 1e-13)
    settings = {"tol_gap_rel": strict, "tol_gap_abs": 1e-2 * strict, "tol_feas": strict}
    settings |= {"max_iter": options.max_iter or 300, "time_limit": options.seconds_left}
    if multiprocessing.parent_process():  # Its threads do not survive a fork.
        settings["max_threads"] = 1
    raw = posing.form.solve(posing.data, settings)
    step, z, ending = posing.step(raw.x), posing.multipliers(raw.z), str(raw.status)
    kept = {name: getattr(raw, name) for name in ("status", "obj_val", "solve_time", "iterations")}
    answer = posing.form.read(SimpleNamespace(x=posing.centre + step, z=z, **kept))
    limits: dict[str, Status] = {"MaxIterations": "iteration_limit", "MaxTime": "time_limit"}
    limit = limits.get(ending)
    if ending.startswith("Almost") and raw.iterations >= settings["max_iter"]:
        limit = "iteration_limit"
    return ConicRun(answer, ending, limit, z, (step, posing.slacks(raw.s)))


def _run_scs(posing: Posing, tol: float, options: Options) -> ConicRun:
    settings = {
        "eps_abs": 1e-3 * tol,
        "eps_rel": 1e-3 * tol,
        "max_iters": options.max_iter or 200_000,
    }
    if options.time_limit is not None:
        settings["time_limit_secs"] = max(options.seconds_left, 1e-6)  # To SCS, 0 is no limit.
    raw = posing.form.solve(posing.data, settings)
    step, z, ending = posing.step(raw["x"]), posing.multipliers(raw["y"]), raw["info"]["status"]
    answer = posing.form.read(raw | {"x": posing.centre + step, "y": z})
    limit: Status | None = "iteration_limit" if "max_iters" in ending else None
    limit = "time_limit" if "time_limit" in ending else limit
    return ConicRun(answer, ending, limit, z, (step, posing.slacks(raw["s"])))


def run_other(posing: Posing, tol: float, options: Options) -> ConicRun:
    """For a plain posing only, since we cannot look into this solver's own result."""
    form = posing.form
    answer = _unscaled(posing, form.read(form.solve(posing.data, {})))
    limit: Status | None = "iteration_limit" if answer.status == cp.USER_LIMIT else None
    if not form.problem.is_mixed_integer():
        return ConicRun(answer, answer.status, limit, form.multipliers(answer))
    proved = getattr(answer.attr.get("solver_specific_stats"), "mip_dual_bound", None)
    bound = None if proved is None else float(proved * posing.value + form.constant)
    return ConicRun(answer, answer.status, limit, bound=bound)


def _run_scip(posing: Posing, tol: float, options: Options) -> ConicRun:
    from tvopt.solvers import scip

    form, value = posing.form, posing.value
    found = scip.solve(posing.data, form.constant / value, tol, options)
    status = found.ending if found.ending in (cp.INFEASIBLE, cp.UNBOUNDED) else cp.SOLVER_ERROR
    raw = {"primal": found.x, "value": 0.0, "num_iters": found.nodes, "solve_time": None}
    answer = _unscaled(
        posing, form.read(raw | {"status": status if found.x is None else cp.OPTIMAL})
    )
    bound = found.bound * value if np.isfinite(found.bound) else None
    limits: dict[str, Status] = {"timelimit": "time_limit", "nodelimit": "iteration_limit"}
    numbers = bound, found.objective * value, found.floor * value
    return ConicRun(answer, found.ending, limits.get(found.ending), None, None, *numbers)


def _unscaled(posing: Posing, answer: Any) -> Any:
    force = posing.value / posing.length
    answer.primal_vars = {
        k: posing.step(np.ravel(u)) for k, u in (answer.primal_vars or {}).items()
    }
    answer.dual_vars = {k: force * np.asarray(z) for k, z in (answer.dual_vars or {}).items()}
    return answer


RUNNERS: dict[str, Callable[[Posing, float, Options], ConicRun]] = {
    "CLARABEL": _run_clarabel,
    "SCS": _run_scs,
    "SCIP": _run_scip,
}
