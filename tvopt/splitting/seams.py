"""Mend the seam between two windows by solving a short problem across it.

With the multipliers held at both ends of the seam, the solve gives new ones that leave A'v as it
was at the ends and zero between them, which can only raise the bound. Its x is blended into the
windows', and that removes the jump that a large penalty would magnify. Where a blend will not do,
a second solve holds x at the ends instead, which can only lower the objective. Both are exact
once the seam is wider than the cut disturbs.
"""

from dataclasses import dataclass, replace

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.lazy import load
from tvopt.certificate.duals import DualPoint
from tvopt.forms.composite import Composite, Term, Variable
from tvopt.functions import GroupNorm
from tvopt.operators import SparseMatrix
from tvopt.solvers.base import Options, Outcome
from tvopt.solvers.choice import choose
from tvopt.splitting.block import Block, NoOptimumError
from tvopt.splitting.layout import BlockLayout, Part
from tvopt.splitting.points import Point
from tvopt.splitting.pricing import priced
from tvopt.splitting.ramps import rise

Stretch = tuple[int, int]

# A seam first reaches past so many knots into each window, or else this share of it.
FIRST_KNOTS, FIRST_SHARE, LEAST_ROWS, MOST_ENTRIES = 9, 1 / 10, 8, 1500
RAMP = 0.7  # The part of that reach over which the seam's x takes over.


@dataclass(frozen=True, eq=False)
class Seam:
    part: Part
    ends: Array
    """Which of its columns are also read by rows outside it."""

    weight: Array | None
    """For each column, the weight of the seam's own x in a blend. None if a blend is of no use."""

    @classmethod
    def cut(cls, layout: BlockLayout, stretch: Stretch) -> "Seam":
        (start, stop), reach, at = stretch, layout.reach[0], np.arange(*stretch)
        depth = np.full(len(at), np.inf)
        if start > 0:
            depth = at - (start + reach - 1.0)
        if stop < layout.grid.lengths[0]:
            depth = np.minimum(depth, stop - reach - at)
        weight = None
        if layout.keeps_blends_feasible and not layout.repeats_variables:
            # The seam's x must have taken over by the first cut, where the windows' x jumps.
            starts, stops = layout.intervals[0]
            cuts = np.append(starts[1:], stops[:-1])
            span = depth[cuts[(start <= cuts) & (cuts < stop)] - start].min(initial=len(at) / 2)
            weight = rise(depth / max(RAMP * span, 1))[layout.grid.positions((stretch,)) - start]
        return cls(layout.part((stretch,)), layout.grid.marked((stretch,), [depth <= 0]), weight)


def first_stretches(layout: BlockLayout, spacing: float, longest: int) -> list[Stretch]:
    """A cut's influence dies away knot by knot. Their `spacing` is zero if there are none."""
    starts, stops = (ends.tolist() for ends in layout.intervals[0])
    guess = min(int(FIRST_SHARE * stops[0]), MOST_ENTRIES)
    for margin in (int(FIRST_KNOTS * spacing) or guess, guess):
        margin = max(margin, LEAST_ROWS * layout.reach[0], 1)
        stretches = [(start - margin, stop + margin) for start, stop in zip(starts[1:], stops)]
        stretches = _or_whole(_joined(stretches, stops[-1]), stops[-1])
        if all(stop - start <= longest for start, stop in stretches):
            break
    return stretches


def widened(stretches: list[Stretch], length: int) -> list[Stretch]:
    """Three times as long, and joined where they meet."""
    wider = [(2 * start - stop, 2 * stop - start) for start, stop in stretches]
    return _or_whole(_joined(wider, length), length)


def _or_whole(stretches: list[Stretch], length: int) -> list[Stretch]:
    """The whole axis has no ends, so it takes one solve where most of it would take two."""
    is_most = any(2 * (stop - start) > length for start, stop in stretches)
    return [(0, length)] if is_most else stretches


def tiles(length: int, size: int, staggered: bool) -> list[Stretch]:
    """Stretches end to end. Staggered ones lie across the joints of the others."""
    return [
        (start, min(start + size, length)) for start in range(staggered * size // 2, length, size)
    ]


def _joined(stretches: list[Stretch], length: int) -> list[Stretch]:
    joined: list[Stretch] = []
    for start, stop in sorted(stretches):
        while joined and start < joined[-1][1]:
            earlier = joined.pop()
            start, stop = min(start, earlier[0]), max(stop, earlier[1])
        joined.append((max(start, 0), min(stop, length)))
    return joined


def mend(
    host: Block, seam: Seam, point: Point, tol: float, deadline: float, blend: bool
) -> tuple[Point, float]:
    """The mended point, and the duality gap left within the seam."""
    options = host.options(tol, deadline)
    composite: Composite = load(seam.part.composite)
    cost = -DualPoint(composite, list(point.duals.values())).residual * seam.ends
    primal = dual = _solve_from(point, priced(composite, cost, point.x), host.methods, options)
    if dual.status == "infeasible" or (dual.status == "unbounded" and not seam.ends.any()):
        raise NoOptimumError(dual.status)
    if (lower := _lower(dual)) is not None:
        found = Point.of(seam.part, composite, dual)
        point = replace(point, duals=found.duals)
        if blend and seam.weight is not None:
            x = (1 - seam.weight) * point.x + seam.weight * found.x  # So rounded, it keeps order.
            return replace(found, x=x), composite.objective(x) - lower
    if seam.ends.any():
        primal = choose(_pinned(composite, seam.ends, point.x), host.methods, options, {})[1].run()
    if primal.x is None or _lower(primal) is None:
        return point, np.inf

    x = point.x.copy()
    x[~seam.ends] = primal.x
    gap = np.inf if lower is None else composite.objective(x) - lower
    return replace(point, x=x, off_kink=Point.of(seam.part, composite, primal).off_kink), gap


def _solve_from(point: Point, problem: Composite, methods: list[str], options: Options) -> Outcome:
    """Start from the windows' answer: a cold barrier is slow to reach the ends' multipliers."""
    start = point.x, [*point.duals.values(), *[None] * (len(problem.terms) - len(point.duals))]
    return choose(problem, methods, replace(options, start=start), {})[1].run()


def _lower(outcome: Outcome) -> float | None:
    """A mend only proposes a point, which the check judges, so an estimate is good enough."""
    return outcome.estimate if outcome.bound is None else outcome.bound


def _pinned(composite: Composite, ends: Array, x: Array) -> Composite:
    """The seam's rows, as a problem in the columns between its ends."""
    free, terms = np.flatnonzero(~ends), []
    for term in composite.terms:
        shape, function = term.operator.shape, term.function
        matrix = term.operator.to_sparse()[:, free]
        moves = np.diff(matrix.indptr).reshape(shape) > 0
        if not moves.all() and not isinstance(function, GroupNorm):
            function = function.times(moves.astype(float))
        offset = -term.residual(x * ends)
        terms.append(Term(function, SparseMatrix.of(matrix, shape), offset, term.name))
    return Composite((Variable("seam", (len(free),), 0),), tuple(terms))
