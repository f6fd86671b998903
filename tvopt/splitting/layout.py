"""Cut a Composite into overlapping blocks whose sum is the whole problem.

A block holds every row that reads only inside its box, weighted by one over the number of blocks
that hold that row. A stray row, such as one that wraps round an axis, goes to the blocks in which
it begins, and they take copies of the few columns that they lack.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from tvopt.arrays import Array, collapse
from tvopt.arrays.lazy import load
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term, Variable
from tvopt.splitting.border import Surroundings, Territory
from tvopt.splitting.footprints import Footprint, MatrixFootprint
from tvopt.splitting.grid import Box, Grid, boxes, holders
from tvopt.splitting.regular import footprint
from tvopt.splitting.selection import Entries

NO_COLUMNS = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Part:
    """What lies inside one box. Its data is a view of the whole's, or still unread."""

    composite: Composite
    columns: list[Entries]
    """The part of each variable. Copies of outside columns follow, as one more variable."""

    rows: dict[int, Entries]
    """For each of its terms in order, the number of the whole's term and the rows taken."""

    shares: list[list[Array]]
    """For each of its terms, factors whose product is the weight of each row."""

    def share(self, index: int) -> Array:
        return reduce(np.multiply, self.shares[index], np.ones(()))

    def weighted(self, loaded: Composite | None = None) -> Composite:
        """This block's summand of the whole problem, with its data read unless it is `loaded`."""
        composite: Composite = loaded or load(self.composite)
        terms = list(composite.terms)
        for index, term in enumerate(terms):
            if self.shares[index]:
                function = term.function.times(self.share(index)).map_parameters(collapse)
                terms[index] = replace(term, function=function)
        return replace(composite, terms=tuple(terms))


class BlockLayout:
    def __init__(self, composite: Composite, blocks: Any, overlap: Any) -> None:
        self.composite = composite
        self.grid = grid = Grid(composite.variables, blocks)
        asked = None if overlap is None else grid.overlaps(overlap)
        self._footprints = [footprint(term, grid) for term in composite.terms]
        self.reach = tuple(map(self._reach, range(len(grid.axes))))
        if asked is None:
            asked = tuple(map(least_overlap, self.reach, grid.lengths, grid.counts))
        self.overlap = tuple(map(max, asked, self.reach))
        self.intervals = grid.intervals(self.overlap)
        self.boxes = boxes(self.intervals)
        self._extras = [NO_COLUMNS] * len(self.boxes)
        self._held: dict[int, dict[int, Entries]] = {}
        self.has_strays = False
        for index, term in enumerate(composite.terms):
            if any(strays.any() for strays in self._strays(self._footprints[index])):
                self._footprints[index] = self._adopt_strays(term)
                self.has_strays = True

    def _reach(self, axis: int) -> int:
        """The widest row, leaving out those that span most of the axis."""
        return _widest(_widths(self._footprints, axis), self.grid.lengths[axis] // 2)

    def terms_across(self, cut: int) -> list[int]:
        """Those with rows that read several positions on a cut axis."""
        return [j for j, width in enumerate(_widths(self._footprints, cut)) if np.any(width > 0)]

    def _strays(self, found: Footprint) -> list[Array]:
        spans = zip(self.intervals, found.first, found.last)
        return [holders(interval, first, last) == 0 for interval, first, last in spans]

    def _adopt_strays(self, term: Term) -> Footprint:
        found = MatrixFootprint(term, self.grid)
        axis = 0
        for cut, strays in enumerate(self._strays(found)):
            found.last[cut][strays] = found.first[cut][strays]
            axis = self.grid.axes[cut] if strays.any() else axis
        for k, box in enumerate(self.boxes):
            if (rows := found.rows_in(box)) is not None:
                self._extras[k] = np.union1d(self._extras[k], found.outside(rows, box))
                if 2 * len(self._extras[k]) > self.grid.local_variables(box)[-1].span.stop:
                    raise UnsupportedProblemError(
                        f"the term {term.name} ties together entries all along axis {axis} of "
                        f"{self.grid.lead.name}, so `blocks` cannot cut that axis"
                    )
        return found

    @property
    def repeats_variables(self) -> bool:
        """Whether some variable is not cut along every axis, so that blocks hold copies of it."""
        return any(None in axes for axes in self.grid.variable_axes)

    @cached_property
    def keeps_blends_feasible(self) -> bool:
        """Whether every constraint stays at one position, where a blend is a convex combination."""
        pairs = zip(self.composite.terms, self._footprints)
        return not any(t.is_constraint and np.any(f.first[0] < f.last[0]) for t, f in pairs)

    def describe(self) -> str:
        """The cut in words. Two layouts of one problem are the same if these are."""
        cuts = zip(self.grid.counts, self.grid.axes, self.overlap)
        words = [f"{n:,} blocks on axis {axis} that share {width:,}" for n, axis, width in cuts]
        return " by ".join(words) or "one block"

    def block(self, k: int) -> Part:
        return self.part(self.boxes[k], self._extras[k])

    def part(self, box: Box, extras: Array = NO_COLUMNS) -> Part:
        variables = self.grid.local_variables(box)
        if len(extras):
            variables.append(Variable("copies", (len(extras),), variables[-1].span.stop))
        terms, taken, shares = [], {}, []
        for index, (term, found) in enumerate(zip(self.composite.terms, self._footprints)):
            if (rows := found.rows_in(box)) is None:
                continue
            function, operator = term.function, found.operator(rows, box, extras)
            offset = rows.take(term.offset)
            terms.append(Term(function.map_parameters(rows.take), operator, offset, term.name))
            taken[index] = rows
            counts = [holders(i, *found.extent(rows, a)) for a, i in enumerate(self.intervals)]
            shares.append([np.asarray(1 / count) for count in counts if count.max() > 1])
        local = Composite(tuple(variables), tuple(terms))
        return Part(local, self.grid.selections(box), taken, shares)

    def extents(self, box: Box) -> list[tuple[Array, Array]]:
        """For each term of a box, where its rows begin and end on the first cut axis."""
        held = ((found, found.rows_in(box)) for found in self._footprints)
        return [found.extent(rows, 0) for found, rows in held if rows is not None]

    def columns(self, k: int) -> Array:
        """Where each of block k's columns stands in the whole x."""
        parts = zip(self.grid.variables, self.grid.selections(self.boxes[k]))
        return np.concatenate([*(v.start + part.indices for v, part in parts), self._extras[k]])

    def surroundings(self, k: int, with_rows: bool) -> Surroundings:
        """Block k's place among those that it may meet. A regular cut takes a few slices."""
        ends = np.array(self.boxes).reshape(len(self.boxes), -1, 2)
        meets = np.all((ends[:, :, 0] < ends[k, :, 1]) & (ends[k, :, 0] < ends[:, :, 1]), axis=1)
        near = np.flatnonzero(meets | self._ties_far_blocks).tolist()
        reaches = {
            m: Territory(self.boxes[m], self._extras[m], self._rows(m) if with_rows else {})
            for m in near
        }
        return Surroundings(self.grid, k, reaches)

    @cached_property
    def _ties_far_blocks(self) -> bool:
        """Whether blocks can share a column or a row though their boxes do not meet."""
        ends = (pair for found in self._footprints for pair in zip(found.first, found.last))
        everywhere = any(np.any(first > last) for first, last in ends)
        return everywhere or self.has_strays or self.repeats_variables

    def _rows(self, k: int) -> dict[int, Entries]:
        if k not in self._held:
            held = (found.rows_in(self.boxes[k]) for found in self._footprints)
            self._held[k] = {j: rows for j, rows in enumerate(held) if rows is not None}
        return self._held[k]


def span_on(composite: Composite, axis: int) -> tuple[int, bool]:
    """The widest row on one axis of the largest variable, and whether any spans most of it."""
    shape = max(composite.variables, key=lambda variable: variable.size).shape
    grid = Grid(composite.variables, [1 + (a == axis) for a in range(len(shape))])
    widths = _widths([footprint(term, grid) for term in composite.terms], 0)
    most = shape[axis] // 2
    return _widest(widths, most), any(width.max(initial=0) > most for width in widths)


def least_overlap(reach: int, length: int, count: int) -> int:
    """A little more than the rows need halves the rounds of ADMM. A bend needs more than a step."""
    return reach + min(1 if reach == 1 else 3 * reach, length // (10 * count))


def _widths(footprints: list[Footprint], cut: int) -> list[Array]:
    return [found.last[cut].astype(np.int64) - found.first[cut] for found in footprints]


def _widest(widths: list[Array], most: int) -> int:
    return max((int(width.max(initial=0, where=width <= most)) for width in widths), default=0)
