"""What the method derives from the linear maps alone, and so keeps when only data changes."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, same, spread
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Function, GroupNorm, Piecewise, SecondOrderCone, Smooth
from tvopt.kernels.sparse_rows import largest_in_rows
from tvopt.runtime.threads import parallel_map
from tvopt.solvers.interior_point import ordering
from tvopt.solvers.interior_point.band import BandLayout, NewtonSystem, is_worth_threads, lay_out
from tvopt.solvers.interior_point.front_layout import FrontLayout, Fronts
from tvopt.solvers.interior_point.fronts import FrontalSystem
from tvopt.solvers.interior_point.pivots import PivotedSystem, PivotOrder
from tvopt.solvers.interior_point.search import OrderSearch

System = NewtonSystem | FrontalSystem | PivotedSystem

MANY_ROWS = 50_000  # Fewer are formed before a second thread has woken.
SMALL_GROUP = 8  # The column of a group up to this size is eliminated before the graph is cut.


class Kind(IntEnum):
    """How a row enters the method. The first four count the finite ends of v's interval."""

    EQUAL = 0
    CAPPED = 1
    FLOORED = 2
    BOXED = 3
    SMOOTH = 4
    GROUP = 5
    SQUARE = 6
    CONSTANT = 7
    """A linear row, whose multiplier is known, or one of weight zero."""

    CONE = 8


@dataclass(frozen=True, eq=False)
class TermRows:
    """The rows of one term that are of one kind, and where they stand in the stacked matrix."""

    term: int
    kind: Kind
    chosen: Array | slice
    rows: slice
    group_size: int = 1
    diagonal: bool = False
    """Squares of single unknowns, which need no rotations: they join the columns' prior."""

    @property
    def count(self) -> int:
        return self.rows.stop - self.rows.start


_KINDS = WeakKeyDictionary[Function, Array]()


def row_kinds(term: Term) -> Array:
    if (kinds := _KINDS.get(term.function)) is None:
        kinds = _KINDS[term.function] = _kinds_of(term.function)
    return kinds


def _kinds_of(function: Function) -> Array:
    if isinstance(function, Piecewise):
        ends = np.isfinite(function.hi) + 2 * np.isfinite(function.lo)
        ends = np.where((ends == 0) & (function.q > 0), Kind.SQUARE.value, ends)
        return np.where(function.lo == function.hi, Kind.CONSTANT.value, ends).astype(np.int8)
    if isinstance(function, SecondOrderCone):
        return np.array(Kind.CONE, np.int8)
    assert isinstance(function, Smooth | GroupNorm)
    kind = Kind.SMOOTH if isinstance(function, Smooth) else Kind.GROUP
    return np.where(function.weight > 0, kind, Kind.CONSTANT).astype(np.int8)


class Structure:
    """The stacked matrix, its units, and its order.

    A group's Newton block is a multiple of the identity plus rank one. The rank-one part gets a
    column of its own, with one more row on it, which keeps theta diagonal for groups of any size.
    The tail of a cone is such a group, and its head takes in a changing mix of the tail's rows.
    """

    def __init__(self, composite: Composite, exact: bool = False) -> None:
        """`exact` allows only rotations."""
        self._operators = [term.operator for term in composite.terms]
        self._shapes = [variable.shape for variable in composite.variables]
        self._kinds = [row_kinds(term) for term in composite.terms]
        self.runs: list[TermRows] = []
        wanted = [j for j, kinds in enumerate(self._kinds) if (kinds != Kind.CONSTANT.value).any()]
        each = parallel_map if composite.rows >= MANY_ROWS else map
        matrices = each(lambda j: self._operators[j].to_sparse(), wanted)
        blocks = [block for j, matrix in zip(wanted, matrices) for block in self._split(j, matrix)]
        stacked = sp.vstack(blocks, "csr") if blocks else sp.csr_array((0, composite.size))
        self.matrix = _with_small_indices(stacked)

        extended, keys = self._with_group_columns(ordering.time_keys(composite.variables))
        counts = np.bincount(extended.indices, minlength=len(keys))
        keys[counts == 0] = -1.0  # Unknowns that no row has must not widen the band.
        border = ordering.dense_columns(counts)
        self._left_out = [run.rows for run in self.runs if run.diagonal]
        taken = np.ones(extended.shape[0], bool)
        for rows in self._left_out:
            taken[rows] = False
        sizes = np.bincount(self.group_entries[1])
        small = np.flatnonzero((sizes > 0) & (sizes <= SMALL_GROUP))
        search = OrderSearch(extended, taken, keys, border, small, composite.size)
        self.dense_rows = search.dense_rows
        self.ordering, self.sparse = search.cheapest(exact)
        self.column_unit = self._column_units(composite, border[border < composite.size])
        self.row_unit = largest_in_rows(ordering.csr(self.matrix), self.column_unit)
        for run in self._cones:
            units = self.row_unit[run.rows].reshape(-1, run.group_size)
            units[:] = units.max(axis=1, keepdims=True)
        self.row_unit[self.row_unit == 0] = 1.0

    def fits(self, composite: Composite) -> bool:
        """Whether `composite`, which may be of another problem, has just this structure."""
        shapes = [variable.shape for variable in composite.variables]
        return (shapes, len(composite.terms)) == (self._shapes, len(self._operators)) and all(
            term.operator.equals(operator) and same(row_kinds(term), kinds)
            for term, operator, kinds in zip(composite.terms, self._operators, self._kinds)
        )

    @property
    def cost(self) -> float:
        """Nanoseconds for one factorisation, roughly."""
        return (self.sparse or self.ordering).cost

    @property
    def lanes(self) -> int:
        """How many threads can share the work."""
        layout = self._layout
        if isinstance(layout, FrontLayout):
            return len(layout.lanes)
        return len(layout) if isinstance(layout, list) and is_worth_threads(layout) else 1

    def newton_system(self, prior: Array, give: Array) -> System:
        """Its changing entries are the groups', and then the heads'."""
        (members, columns), heads = self.group_entries, self.ordering.holders(*self.head_entries)
        changing = np.append(members, heads), np.append(columns, self.head_entries[1])
        if isinstance(self._layout, PivotOrder):
            return PivotedSystem(self._layout, prior, give, changing)
        if isinstance(self._layout, FrontLayout):
            return FrontalSystem(self._layout, prior, changing)
        return NewtonSystem(self._layout, self.ordering.matrix.shape[0], prior, changing)

    @cached_property
    def _layout(self) -> list[BandLayout] | FrontLayout | PivotOrder:
        if isinstance(self.sparse, Fronts):
            return self.sparse.lay_out()
        return self.sparse or lay_out(self.ordering, self._left_out)

    def _split(self, term: int, matrix: sp.csr_array) -> list[sp.csr_array]:
        shape, kinds = self._operators[term].shape, self._kinds[term]
        present, blocks = np.bincount(kinds.ravel()).nonzero()[0], []
        for kind in map(Kind, present[present != Kind.CONSTANT.value].tolist()):
            chosen: Array | slice = slice(None)
            if len(present) > 1:
                chosen = np.flatnonzero(spread(kinds == kind, shape))
            blocks.append(matrix if isinstance(chosen, slice) else matrix[chosen])
            start = self.runs[-1].rows.stop if self.runs else 0
            rows = slice(start, start + blocks[-1].shape[0])
            size = shape[-1] if kind in (Kind.GROUP, Kind.CONE) else 1
            diagonal = kind == Kind.SQUARE and bool(np.all(np.diff(blocks[-1].indptr) == 1))
            self.runs.append(TermRows(term, kind, chosen, rows, size, diagonal))
        return blocks

    @property
    def _cones(self) -> list[TermRows]:
        return [run for run in self.runs if run.kind == Kind.CONE]

    def _with_mixed_heads(self) -> sp.csr_array:
        """The matrix with room in each cone's head for all the cone's columns.

        `mixing` takes a factor for each row to the values at `head_entries`.
        """
        height, size = self.matrix.shape
        self.head_entries = np.zeros(0, np.int64), np.zeros(0, np.int64)
        if not self._cones:
            return self.matrix
        head = np.full(height, -1)
        for run in self._cones:
            head[run.rows] = (
                run.rows.start + np.arange(run.count) // run.group_size * run.group_size
            )
        entries = self.matrix.tocoo()
        taken = head[entries.row] >= 0
        row, column = entries.row[taken], entries.col[taken]
        keys, place = np.unique(head[row] * size + column, return_inverse=True)
        self.head_entries = keys // size, keys % size
        self.mixing = sp.csr_array((entries.data[taken], (place, row)), (len(keys), height))
        others = sp.diags_array(1.0 * (head != np.arange(height))) @ self.matrix
        return others + sp.csr_array((np.ones(len(keys)), self.head_entries), (height, size))

    def _with_group_columns(self, keys: Array) -> tuple[sp.csr_array, Array]:
        matrix, (rows, columns) = self._with_mixed_heads(), self.matrix.shape
        runs = [run for run in self.runs if run.kind in (Kind.GROUP, Kind.CONE)]
        tables = [
            np.arange(run.rows.start, run.rows.stop).reshape(-1, run.group_size)[
                :, int(run.kind == Kind.CONE) :
            ]
            for run in runs
        ]
        none = np.zeros(0, np.int64)
        members = np.concatenate([none, *(table.ravel() for table in tables)])
        sizes = np.concatenate([none, *(np.full(*table.shape) for table in tables)])
        group = np.repeat(np.arange(len(sizes)), sizes)
        self.group_entries = members, columns + group
        self.groups = len(sizes)
        if not runs:
            return self.matrix, keys

        membership = sp.csr_array((np.ones(len(group)), (members, group)), (rows, self.groups))
        touched = membership.T @ self.matrix.astype(bool)
        middle = (touched @ keys) / np.maximum(touched.sum(axis=1), 1)
        blocks = [[matrix, membership], [None, sp.eye_array(self.groups)]]
        return _with_small_indices(sp.block_array(blocks, format="csr")), np.append(keys, middle)

    def _column_units(self, composite: Composite, border: Array) -> Array:
        """A unit for each variable and dense column that brings every run's entries near one.

        Least squares on the logarithms (Curtis and Reid, 1972), so it follows any change of units.
        """
        sizes = [variable.size for variable in composite.variables]
        family = np.repeat(np.arange(len(sizes)), sizes)
        family[border] = len(sizes) + np.arange(len(border))
        count = len(sizes) + len(border)
        if count == 1 or not self.runs:
            return np.ones(composite.size)
        logs, present = np.zeros((2, len(self.runs), count))
        for k, run in enumerate(self.runs):
            part = slice(self.matrix.indptr[run.rows.start], self.matrix.indptr[run.rows.stop])
            largest = np.zeros(count)
            np.maximum.at(
                largest, family[self.matrix.indices[part]], np.abs(self.matrix.data[part])
            )
            present[k] = largest > 0
            np.log(largest, out=logs[k], where=largest > 0)
        # With the columns' logarithms eliminated, the runs' satisfy a small singular system.
        share = present / np.maximum(present.sum(axis=0), 1)
        normal = np.diag(present.sum(axis=1)) - share @ present.T
        of_run = np.linalg.lstsq(normal, share @ logs.sum(axis=0) - logs.sum(axis=1))[0]
        return np.exp(-(share * (logs + of_run[:, None])).sum(axis=0))[family]


def _with_small_indices(matrix: sp.csr_array) -> sp.csr_array:
    """One index type, so that the kernels compile once."""
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix
