"""Step until the gap is proved, a limit is reached, or another method would do better."""

from dataclasses import replace

import numpy as np

from tvopt.certificate import Effort, judge
from tvopt.forms.solution import Status
from tvopt.solvers.base import Memory, Options, Outcome
from tvopt.solvers.spline_barrier.answers import Conclusion, kept_share
from tvopt.solvers.spline_barrier.iterate import SplineIterate
from tvopt.solvers.spline_barrier.structure import OrderedChains
from tvopt.solvers.spline_barrier.warm_starts import WarmStart

LEAST_ROWS = 39_000  # On fewer it gains too little to pay for the wait while it is compiled.
LEAST_SPANS = 6.0, 3.5, 2.5  # For no, one and more ordered pairs, each of which widens the band.
NOISY = 4.0
MOST_STEPS, MOST_CHECKS = 80, 4
AIM = 0.1  # Of the tolerance: the barrier's own gap at the first check.
EXACT = 1e-9  # A start that misses the data by less leaves no scale for mu.
CROWDED = 0.3  # The share of knots among the points at which all rows cost less.
NEAR_THE_END = 1e-3  # The gap from which an answer cut short is finished like any other.
STALLED = "The search over knots stalled. Try method='interior_point'."


def is_faster(chains: OrderedChains, proposal: WarmStart | None, is_long: bool) -> bool:
    """Than the interior point method. Under a Huber loss most points stay in use, and it is not."""
    if chains.span < LEAST_SPANS[min(len(chains.pairs), 2)] or chains.points[4].any():
        return False
    return bool(proposal) or (is_long and not chains.forces.any() and _is_noisy(chains))


def _is_noisy(chains: OrderedChains) -> bool:
    """Data that are smooth over a span are followed with a knot at nearly every point."""
    order, y = len(chains.bends.order), chains.points[1][: len(chains.points[1]) // chains.count]
    lag = min(int(chains.span), len(y) // (2 * order))
    if not lag:
        return False
    near, far = (np.abs(np.diff(each, order)).mean() for each in (y, y[::lag]))
    return bool(near * float(lag) ** order > NOISY * far)


def run(
    chains: OrderedChains, proposal: WarmStart | None, options: Options, memory: Memory, tol: float
) -> Outcome:
    """An outcome that is `inaccurate` leaves the problem to the interior point method."""
    start = proposal or (memory.get("spline") if options.warm_start else None)
    if chains.forces.any():  # The conclusion shrinks them back, with all the multipliers.
        chains = replace(chains, forces=chains.forces / kept_share(chains, tol))
    # An estimate in place of a bound would leave a split problem to mend its balance by projection.
    effort: Effort = "own" if options.rough else "usual"
    with np.errstate(all="ignore"):
        point = SplineIterate(chains, start if start and start.suits(chains) else None)
        end, aim, checks = None, AIM * tol, 0
        status: Status = "inaccurate"
        while point.misfit > EXACT and point.count < MOST_STEPS and checks < MOST_CHECKS:
            if point.count == options.max_iter or not options.seconds_left:
                status = "time_limit" if point.count != options.max_iter else "iteration_limit"
                is_near = point.gap <= NEAR_THE_END * point.objective
                end = Conclusion(point, tol).outcome(status, "quick") if is_near else None
                break
            point.step(aim)
            if not np.isfinite(point.gap) or len(point.rows.knots) > CROWDED * len(point.x):
                break
            options.report(point.count, point.gap / max(point.objective, point.gap))
            if point.is_ready:
                conclusion, aim, checks = Conclusion(point, tol), aim / 4, checks + 1
                if (end := conclusion.outcome(status, effort)).status == "optimal":
                    memory["spline"] = conclusion.warm_start()
                    break
    return end or _unfinished(point, status, tol)


def _unfinished(point: SplineIterate, status: Status, tol: float) -> Outcome:
    composite, x = point.chains.composite, np.nan_to_num(point.ahead) + point.level
    x = point.chains.bends.arrangement.take_unknowns(x)
    found = judge(composite, x, [None] * len(composite.terms), tol, "quick")
    message = STALLED if status == "inaccurate" else ""
    return Outcome(
        status, found.x, found.verdict.objective, found.verdict.bound, point.count, message=message
    )
