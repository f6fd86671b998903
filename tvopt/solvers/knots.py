"""Trend filters of degree 1 to 3, solved over their knots alone.

The answer is a spline. With a check, absolute or Huber loss, `spline_barrier` finds it. With
squares, a round of an active-set method costs two passes over the points that are near a change,
where a barrier method factorises every row. Nearly every point is a knot at the smallest lams;
there, above degree 1, and where rounding keeps the gap open, the interior point method takes over.
"""

from dataclasses import replace
from functools import partial
from importlib import import_module

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite
from tvopt.forms.solution import Status
from tvopt.kernels import knots
from tvopt.runtime.machine import exceeds_memory
from tvopt.solvers import spline_barrier
from tvopt.solvers.base import SECOND_ORDER_TOL, Apart, Memory, Options, Outcome, Plan
from tvopt.solvers.chains import ChainAnswer, Chains, in_groups, read_chains
from tvopt.solvers.chains.gaps import centre_gaps
from tvopt.solvers.chains.guesses import guess_bends
from tvopt.solvers.chains.structure import is_square

BYTES_PER_UNKNOWN, BYTES_PER_ROW = 150, 250
MOST_ROUNDS, BRIEF_ROWS = 500, 30_000
# By order, the share of knots from which a guess pays, or else the interior point method does.
SAMPLE, CROWDED = 400, {2: 0.3, 3: 0.35, 4: 0.12}
SAMPLE_ROUNDS = 32  # Later ones move the knots, and hardly change their number.
WINDOW, MARGIN = 4096, 512
LONG_COLD, LONG_WARM = 3 * WINDOW, 16 * WINDOW  # The lengths from which windows go first.


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    tol = options.tol or SECOND_ORDER_TOL
    if not any(map(is_square, composite.terms)):
        return _plan_barrier(composite, options, memory, tol)
    chains = read_chains(composite, range(2, 5), "differences of order 2 to 4")

    def apart() -> Apart:
        answer, bends, rounds = _solve(chains, options, memory)
        return answer.apart(bends != 0, tol, int(np.abs(rounds).max()))

    return Plan(
        partial(_run, chains, options, memory, tol),
        tol,
        "the terms are squares of single unknowns and a cost on the bends of a spline of degree "
        f"{len(chains.order) - 1}",
        BYTES_PER_UNKNOWN * composite.size,
        warm_starts=True,
        apart=apart if chains.are_columns else None,
    )


def is_too_short(composite: Composite, options: Options) -> bool:
    """Whether only the barrier could take the problem, and would not be preferred at this size."""
    return not (
        options.start or _is_long(composite, options) or any(map(is_square, composite.terms))
    )


def _is_long(composite: Composite, options: Options) -> bool:
    return composite.rows * options.thinning >= spline_barrier.LEAST_ROWS


def _plan_barrier(composite: Composite, options: Options, memory: Memory, tol: float) -> Plan:
    chains = spline_barrier.read_ordered_chains(composite)
    proposal = spline_barrier.WarmStart.proposed(chains, options)
    splines = "ordered splines" if len(chains.pairs) else "a spline"
    return Plan(
        lambda: _or_handed_over(
            spline_barrier.run(chains, proposal, options, memory, tol), composite, options, memory
        ),
        tol,
        "the terms are a kinked loss on single unknowns and a cost on the bends of "
        f"{splines} of degree {len(chains.bends.order) - 1}",
        BYTES_PER_ROW * composite.rows,
        preferred=spline_barrier.is_faster(chains, proposal, _is_long(composite, options)),
        warm_starts=bool(options.warm_start),
        is_brief=composite.rows < BRIEF_ROWS,
    )


def _run(chains: Chains, options: Options, memory: Memory, tol: float) -> Outcome:
    if len(chains.order) == 2:
        if "bends" not in memory and _is_crowded(chains):
            memory["bends"] = guess_bends(chains)
    elif (
        not options.max_iter
        and _is_crowded(chains)
        and (other := _handed_over(chains.composite, options, memory))
    ):
        return other
    answer, bends, rounds = _solve(chains, options, memory)
    status: Status = "inaccurate"
    if rounds.min() < 0 and not options.seconds_left:
        status = "time_limit"
    elif -rounds.min() == options.max_iter:
        status = "iteration_limit"
    own = answer.outcome(bends != 0, tol, int(np.abs(rounds).max()), status)
    options.report(own.iterations, _gap(own))
    return _or_handed_over(own, chains.composite, options, memory)


def _or_handed_over(
    own: Outcome, composite: Composite, options: Options, memory: Memory
) -> Outcome:
    if own.status == "inaccurate" and (other := _handed_over(composite, options, memory)):
        return other if other.status == "optimal" or _gap(other) < _gap(own) else own
    return own


def _gap(outcome: Outcome) -> float:
    gap = outcome.gap_at(outcome.objective)
    return np.inf if gap is None else gap


def _handed_over(composite: Composite, options: Options, memory: Memory) -> Outcome | None:
    general = import_module("tvopt.solvers.interior_point")
    try:
        offer: Plan = general.plan(composite, options, memory.setdefault("general", {}))
    except UnsupportedProblemError:
        return None
    return None if exceeds_memory(offer.memory) else replace(offer.run(), method="interior_point")


def _is_crowded(chains: Chains) -> bool:
    """Whether a stretch in the middle has too many knots for a search from none."""
    start, stop = chains.spans[len(chains.spans) // 2]
    if stop - start < 5 * SAMPLE:
        return False
    first, bends = (start + stop) // 2, np.zeros(chains.composite.size)
    _sketch(chains, np.array([[first, first + SAMPLE] * 2]), np.empty(0), bends, SAMPLE_ROUNDS)
    return bool(np.count_nonzero(bends[first:][:SAMPLE]) > CROWDED[len(chains.order)] * SAMPLE)


def _solve(chains: Chains, options: Options, memory: Memory) -> tuple[ChainAnswer, Array, Array]:
    """The answer, its bends, and each chain's rounds."""
    spans, size = chains.spans, chains.composite.size
    most = (options.max_iter or MOST_ROUNDS) if options.seconds_left else 1
    start = memory.get("bends", np.empty(0))
    start = start if len(start) == size else np.empty(0)
    if chains.longest >= (LONG_WARM if len(start) else LONG_COLD):
        # A knot's influence dies away within a few others, so windows find nearly all of them.
        earlier, start = start, np.zeros(size)
        _sketch(chains, _windows(spans), earlier, start, most)
        most = most if options.seconds_left else 1

    answer, bends, rounds = ChainAnswer.empty(chains), np.zeros(size), np.empty(len(spans), int)
    whole, data, has_gaps = np.concatenate([spans, spans], 1), _data(chains), not chains.w.all()

    def run(group: slice) -> None:
        work, out = knots.workspace(chains.order, chains.longest), (answer.x, answer.v, bends)
        knots.solve(chains.order, data, whole[group], most, start, work, (*out, rounds[group]))
        if has_gaps:
            centre_gaps(chains, slice(spans[group][0, 0], spans[group][-1, 1]), *out)
        answer.certify(group)

    in_groups(run, spans)
    if np.isfinite(answer.sums[:, 1]).all():
        memory["bends"] = bends
    return answer, bends, rounds


def _data(chains: Chains) -> tuple[Array, ...]:
    return chains.y, chains.w, *chains.limits_of_bends, chains.steps


def _windows(spans: Array) -> Array:
    """Each window's start and stop, and those of its core."""
    counts = -((spans[:, 0] - spans[:, 1]) // WINDOW)
    start, stop = np.repeat(spans, counts, axis=0).T
    first = start + WINDOW * (np.arange(len(start)) - np.repeat(counts.cumsum() - counts, counts))
    last = np.minimum(first + WINDOW, stop)
    ends = np.maximum(first - MARGIN, start), np.minimum(last + MARGIN, stop)
    return np.column_stack([*ends, first, last])


def _sketch(chains: Chains, windows: Array, start: Array, bends: Array, most: int) -> Array:
    """Write the bends in the windows' cores, and return each window's rounds."""
    rounds, data, length = np.empty(len(windows), int), _data(chains), WINDOW + 2 * MARGIN

    def run(group: slice) -> None:
        work, out = knots.workspace(chains.order, length), (np.empty(0), np.empty(length), bends)
        knots.solve(chains.order, data, windows[group], most, start, work, (*out, rounds[group]))

    in_groups(run, windows)
    return rounds
