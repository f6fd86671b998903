"""Step until the gap is proved, a limit is reached, or the search has cost too much."""

import os
import numpy as np

from tvopt.forms.solution import Status
from tvopt.solvers.base import Memory, Options, Outcome
from tvopt.solvers.spline_barrier.answers import Conclusion
from tvopt.solvers.spline_barrier.iterate import SplineIterate
from tvopt.solvers.spline_barrier.structure import OrderedChains

MOST_STEPS, MOST_CHECKS = 90, 3
AIM = 0.3  # Of the tolerance: the barrier's own gap at the first check.


@np.errstate(all="ignore")
def run(chains: OrderedChains, options: Options, memory: Memory, tol: float) -> Outcome:
    """An outcome that is `inaccurate` leaves the problem to another method."""
    point, aim, checks = SplineIterate(chains), AIM * tol, 0
    status: Status = "inaccurate"
    objective = 0.0
    while point.count < (options.max_iter or MOST_STEPS) and options.seconds_left:
        point.step(aim / 2 * objective)
        if not np.isfinite(point.gap):
            break
        point.choose()
        point.settle()
        objective = point.objective
        if os.environ.get("TRACE"): print(point.count, len(point.points), len(point.knots), len(point.links), f"{point.gap/objective:.1e}", point._lengths.min(1).round(3),point._lengths.argmin(1), point.wrong)
        options.report(point.count, point.gap / objective)
        if point.is_feasible and point.gap <= aim * objective:
            end = Conclusion(point, tol)
            found = end.judge()
            is_knot = np.zeros(len(point.x), bool); is_knot[end.knots] = True
            if os.environ.get("TRACE"): print(found.verdict, found.verdict.gap)
            checks, aim = checks + 1, aim / 10
            if found.is_optimal or checks == MOST_CHECKS:
                off = [chains.bends.arrangement.take_rows(is_knot) if t is chains.bends.term else None for t in chains.composite.terms]
                return Outcome.of(found.verdict, status, found.x, point.count, duals=found.duals, off_kink=off)
    return Outcome(status, None, np.nan, None, point.count)
