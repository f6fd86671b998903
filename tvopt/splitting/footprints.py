"""How far each row of a term reaches across the grid, and the term's linear map within a box."""

from abc import ABC, abstractmethod
from functools import reduce

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.forms.composite import Term
from tvopt.functions import GroupNorm
from tvopt.operators import Operator, SparseMatrix
from tvopt.splitting.grid import Box, Grid
from tvopt.splitting.selection import Entries

NOWHERE = np.iinfo(np.int32).max


class Footprint(ABC):
    """On each cut axis, the first and the last position that each row or group of rows reads.

    A row that reads nothing on an axis has first > last there, so every block holds it.
    """

    first: list[Array]
    last: list[Array]

    @abstractmethod
    def rows_in(self, box: Box) -> Entries | None:
        """The rows that read only inside the box."""

    @abstractmethod
    def extent(self, rows: Entries, axis: int) -> tuple[Array, Array]:
        """`first` and `last` on one axis, for these rows."""

    @abstractmethod
    def operator(self, rows: Entries, box: Box, extras: Array) -> Operator:
        """These rows as a map from the box's columns, followed by the `extras` outside it."""


class MatrixFootprint(Footprint):
    """Any linear map, through its sparse matrix."""

    def __init__(self, term: Term, grid: Grid) -> None:
        self._grid, self._shape = grid, term.operator.shape
        self._matrix = term.operator.to_sparse()
        self._grouped = isinstance(term.function, GroupNorm)
        self._group_size = self._shape[-1] if self._grouped else 1
        starts = self._matrix.indptr[:: self._group_size]
        filled = np.flatnonzero(np.diff(starts))
        self.first, self.last = [], []
        for cut in range(len(grid.axes)):
            positions = self._positions(cut)[self._matrix.indices]
            first, last = np.full((2, len(starts) - 1), [[NOWHERE], [-1]], np.int32)
            last[filled] = np.maximum.reduceat(positions, starts[filled])
            positions[positions < 0] = NOWHERE
            first[filled] = np.minimum.reduceat(positions, starts[filled])
            self.first.append(first)
            self.last.append(last)

    def _positions(self, cut: int) -> Array:
        """Where each column lies on one cut axis, or -1."""
        positions = np.full(self._matrix.shape[1], -1, np.int32)
        for variable, axes in zip(self._grid.variables, self._grid.variable_axes):
            if (axis := axes[cut]) is not None:
                index = np.indices(variable.shape, sparse=True)[axis]
                variable.take(positions)[...] = np.minimum(index, self._grid.lengths[cut] - 1)
        return positions

    def rows_in(self, box: Box) -> Entries | None:
        inside = (
            (start <= first) & (last < stop)
            for first, last, (start, stop) in zip(self.first, self.last, box)
        )
        every = np.ones(self._matrix.shape[0] // self._group_size, bool)
        held = np.flatnonzero(reduce(np.logical_and, inside, every))
        if self._grouped:
            held = held[:, None] * self._group_size + np.arange(self._group_size)
        return Entries(self._shape, held) if len(held) else None

    def extent(self, rows: Entries, axis: int) -> tuple[Array, Array]:
        held = np.asarray(rows.key)
        groups = held[:, :1] // self._group_size if self._grouped else held
        return self.first[axis][groups], self.last[axis][groups]

    def outside(self, rows: Entries, box: Box) -> Array:
        """The columns beyond the box that these rows read."""
        columns = np.unique(self._matrix[rows.indices].indices)
        return columns[self._grid.localise(columns, box) < 0]

    def operator(self, rows: Entries, box: Box, extras: Array) -> Operator:
        part = self._matrix[rows.indices]
        size = self._grid.local_variables(box)[-1].span.stop
        columns = self._grid.localise(part.indices, box)
        beyond = columns < 0
        columns[beyond] = size + np.searchsorted(extras, part.indices[beyond])
        local = sp.csr_array((part.data, columns, part.indptr), (part.shape[0], size + len(extras)))
        return SparseMatrix.of(local.sorted_indices(), rows.local_shape)
