"""SCIP on cvxpy's conic data: scaled, on the caller's clock, and with its answer made exact."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import relative_gap
from tvopt.solvers.base import Options
from tvopt.solvers.scip.model import build_model
from tvopt.solvers.scip.polish import DIGITS, polish
from tvopt.solvers.scip.program import Program

OBJECTIVE_SIZE = 1e4  # In SCIP's units, so that its absolute tolerances are small beside it.
SCIP_SHARE = 0.9  # Of the time left. The rest is for polishing and checking.

FEASIBILITY = 1e-7  # SCIP's LP solver is asked for 1000 times less at times, and can do 1e-10.
LARGEST_M, STRICT_M = 1e3, 0.0
PATIENCE = 20  # The time for a second attempt, in first attempts.
FINISHED = ("optimal", "gaplimit")
SETTINGS = {
    "numerics/feastol": FEASIBILITY,
    # These three took three quarters of the time on dense least squares.
    "heuristics/rens/freq": -1,
    "heuristics/alns/freq": -1,
    "separating/aggregation/freq": -1,
}


class Found(NamedTuple):
    """What SCIP called its ending, and its point and bound in the program's own units."""

    ending: str
    x: Array | None = None
    objective: float = np.nan
    bound: float = -np.inf
    nodes: int = 0
    floor: float = 0.0


def solve(data: dict[str, Any], offset: float, tol: float, options: Options) -> Found:
    """Solve, and again in finer units and with no M if a gap to the polished point is left."""
    program = Program.read(data, offset)
    sizes = program.sizes()
    typical = float(program.P.diagonal() @ sizes**2 / 2 + np.abs(program.c) @ sizes) or 1.0
    floor = 1e-9 * typical
    began = time.perf_counter()
    found = _attempt(program, sizes, typical / OBJECTIVE_SIZE, LARGEST_M, tol, options)
    if (
        found.ending in FINISHED
        and not relative_gap(found.objective, found.bound, floor) <= tol / 2
    ):
        # Finer units can defeat SCIP's arithmetic, and it would then branch without end.
        patience = PATIENCE * max(time.perf_counter() - began, 1.0)
        seconds = min(patience, options.seconds_left)
        clock = replace(options, time_limit=seconds, began=time.perf_counter())
        smaller = np.clip(abs(found.objective), 1e-6 * typical, typical)
        second = _attempt(program, sizes, smaller / OBJECTIVE_SIZE, STRICT_M, tol, clock)
        nodes = found.nodes + second.nodes
        if second.ending in (*FINISHED, "infeasible"):
            found = second
        elif second.ending == "nodelimit" or seconds < patience:
            found = found._replace(ending=second.ending)
        found = found._replace(nodes=nodes)
    # Only an objective that is zero to the polish's digits has no size of its own.
    fine = DIGITS * 10 * sizes
    is_zero = abs(found.objective) <= program.P.diagonal() @ fine**2 + np.abs(program.c) @ fine
    return found._replace(floor=floor * is_zero)


def _attempt(
    given: Program, sizes: Array, unit: float, largest_m: float, tol: float, options: Options
) -> Found:
    program, lengths = given.scaled(sizes, unit)
    if np.any(program.lower > program.upper + FEASIBILITY):
        return Found("infeasible")
    program = replace(program, lower=np.minimum(program.lower, program.upper))
    built = build_model(program, largest_m, lambda: not options.seconds_left)
    if built is None:
        return Found("timelimit")
    model, variables = built
    model.addObjoffset(program.offset)
    model.setParams(
        {
            "limits/gap": tol / 10,
            "limits/time": min(SCIP_SHARE * options.seconds_left, model.infinity()),
            "limits/nodes": options.max_iter or -1,
            **SETTINGS,
        }
    )
    model.optimize()
    ending, nodes = model.getStatus(), model.getNTotalNodes()
    if ending == "userinterrupt":
        raise KeyboardInterrupt
    if ending == "inforunbd":
        aimless = replace(given, P=0 * given.P, c=0 * given.c)
        check = _attempt(aimless, sizes, unit, largest_m, tol, options)
        return Found(check.ending if check.x is None else "unbounded", nodes=nodes)
    proved = model.getDualbound()
    bound = -np.inf if model.isInfinity(abs(proved)) else proved
    if ending == "unbounded" or not model.getNSols():
        return Found(ending, bound=bound * unit, nodes=nodes)

    best = model.getBestSol()
    x = np.array([best[variable] for variable in variables])
    polished = (
        polish(program, x) if program.integer.any() else np.clip(x, program.lower, program.upper)
    )
    if polished is None:  # Only SCIP's tolerances let these integers through, so it proved nothing.
        return Found(ending, x * lengths, program.objective(x) * unit, -np.inf, nodes)
    objective = program.objective(polished)
    if objective < bound <= objective + 10 * FEASIBILITY:
        bound = objective
    return Found(ending, polished * lengths, objective * unit, bound * unit, nodes)
