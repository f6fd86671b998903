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

    def weighted(self) -> Composite:
        """This block's summand of the whole problem, with its data read."""
        composite: Composite = load(self.composite)
        terms = list(composite.terms)
        for index, term in enumerate(terms):
            if self.shares[index]:
                function = term.function.times(self.share(index)).map_parameters(collapse)
                terms[index] = replace(term, function=function)
        return replace(composite, terms=tuple(terms))


@dataclass(frozen=True, eq=False)
class Sharing:
    """The columns that several blocks hold. They are numbered in slots, and only they travel."""

    places: list[Array]
    """For each block, where its shared columns stand among its own."""

    slots: list[Array]
    copies: Array
    variable: Array
    """For each slot, how many blocks hold it and which variable it is part of."""

    @classmethod
    def of(cls, places: list[Array], held: list[Array], starts: Array) -> "Sharing":
        """From the whole's numbers of what each block shares, and of each variable's first."""
        distinct, copies = np.unique(np.concatenate(held), return_counts=True)
        slots = [np.searchsorted(distinct, numbers) for numbers in held]
        return cls(places, slots, copies, np.searchsorted(starts, distinct, "right") - 1)

    def total(self, values: list[Array]) -> Array:
        out = np.zeros(len(self.copies))
        for slots, value in zip(self.slots, values):
            out[slots] += value
        return out

    def mean(self, values: list[Array]) -> Array:
        return self.total(values) / self.copies


class BlockLayout:
    def __init__(self, composite: Composite, blocks: Any, overlap: Any) -> None:
        self.composite = composite
        self.grid = grid = Grid(composite.variables, blocks)
        asked = None if overlap is None else grid.overlaps(overlap)
        self._footprints = [footprint(term, grid) for term in composite.terms]
        self.reach = tuple(map(self._reach, range(len(grid.axes))))
        if asked is None:  # A little more than the rows need halves the rounds of ADMM.
            sides = zip(self.reach, grid.lengths, grid.counts)
            asked = tuple(reach + min(3 * reach, n // (10 * count)) for reach, n, count in sides)
        self.overlap = tuple(map(max, asked, self.reach))
        self.intervals = grid.intervals(self.overlap)
        self.boxes = boxes(self.intervals)
        self._extras = [NO_COLUMNS] * len(self.boxes)
        self.has_strays = False
        for index, term in enumerate(composite.terms):
            if any(strays.any() for strays in self._strays(self._footprints[index])):
                self._footprints[index] = self._adopt_strays(term)
                self.has_strays = True

    def _reach(self, axis: int) -> int:
        """The widest row, leaving out those that span most of the axis."""
        widths = (f.last[axis].astype(np.int64) - f.first[axis] for f in self._footprints)
        most = self.grid.lengths[axis] // 2
        return max((int(width.max(initial=0, where=width <= most)) for width in widths), default=0)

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

    @cached_property
    def sharing(self) -> Sharing:
        copied = np.unique(np.concatenate(self._extras))
        places, columns = [], []
        for k, (box, extras) in enumerate(zip(self.boxes, self._extras)):
            positions = [np.arange(start, stop) for start, stop in box]
            marks = [holders(i, at, at) > 1 for i, at in zip(self.intervals, positions)]
            shared = self.grid.marked(box, marks)
            lent = self.grid.localise(copied, box)
            shared[lent[lent >= 0]] = True
            places.append(np.flatnonzero(np.append(shared, np.ones(len(extras), bool))))
            columns.append(self.columns(k)[places[-1]])
        return Sharing.of(places, columns, np.array([v.start for v in self.grid.variables]))
