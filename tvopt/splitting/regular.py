"""Footprints of maps that keep their form when cut. Nothing here is as large as their output."""

from dataclasses import dataclass
from itertools import groupby
from math import prod

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape
from tvopt.forms.composite import Term
from tvopt.functions import GroupNorm
from tvopt.operators import AxisMatrix, Chain, Operator, Stencil, Tap
from tvopt.operators.matrices import row_ends
from tvopt.splitting.footprints import NOWHERE, Footprint, MatrixFootprint
from tvopt.splitting.grid import Box, Grid
from tvopt.splitting.selection import Entries


def footprint(term: Term, grid: Grid) -> Footprint:
    operator = term.operator
    found: _Regular | None = None
    if isinstance(operator, Stencil):
        walks = [walk for tap in operator.taps if (walk := _walk(tap, operator.shape, grid))]
        found = StencilFootprint(term, grid, walks) if len(walks) == len(operator.taps) else None
    elif isinstance(operator, AxisMatrix) and not isinstance(term.function, GroupNorm):
        on_lead = len(grid.variables) == 1 and operator.input_shape == grid.lead.shape
        found = AxisFootprint(operator, grid) if on_lead else None
    return found if found is not None and found.is_separable else MatrixFootprint(term, grid)


class _Regular(Footprint):
    """On each cut axis the position grows or shrinks along one axis of the output, or none."""

    is_separable: bool
    _shape: Shape
    _moving: list[int | None]

    def rows_in(self, box: Box) -> Entries | None:
        key = [slice(0, length) for length in self._shape]
        for axis, first, last, (start, stop) in zip(self._moving, self.first, self.last, box):
            held = np.flatnonzero((start <= first) & (last < stop))
            if not len(held):
                return None
            if axis is not None:  # Positions are monotone in the row, so the rows held are a run.
                old = key[axis]
                key[axis] = slice(max(int(held[0]), old.start), min(int(held[-1]) + 1, old.stop))
        empty = any(part.start >= part.stop for part in key)
        return None if empty else Entries(self._shape, tuple(key))

    def extent(self, rows: Entries, axis: int) -> tuple[Array, Array]:
        return rows.take(self.first[axis]), rows.take(self.last[axis])


class AxisFootprint(_Regular):
    """A matrix on one axis stays one: a yearly sum, or the edges of a graph."""

    def __init__(self, operator: AxisMatrix, grid: Grid) -> None:
        self._grid, self._shape, self._axis = grid, operator.shape, operator.axis
        self._matrix = matrix = sp.csr_array(operator.matrix)
        self._moving, self.is_separable = list(grid.axes), True
        indices = np.indices(operator.shape, np.int32, sparse=True)
        self.first = [indices[axis] for axis in grid.axes]
        self.last = self.first.copy()
        if operator.axis in grid.axes:
            cut = grid.axes.index(operator.axis)
            self.is_separable = bool(np.diff(matrix.indptr).all())
            for ends, positions in zip((self.first, self.last), row_ends(matrix)):
                if self.is_separable:
                    ends[cut] = positions.reshape(ends[cut].shape)
                    self.is_separable = bool(np.all(np.diff(positions) >= 0))

    def operator(self, rows: Entries, box: Box, extras: Array) -> Operator:
        (columns,) = self._grid.selections(box)
        matrix = self._matrix[rows.key[self._axis], columns.key[self._axis]]
        entries = Stencil.identity(columns.local_shape, columns.size + len(extras))
        return Chain.of(entries, AxisMatrix.of(matrix, columns.local_shape, self._axis))


@dataclass(frozen=True, eq=False)
class _Walk:
    """A tap as a walk over one variable: row i reads the index `origin + steps @ i`.

    Neighbouring axes that are not cut count as one, so a reshape of those is still a walk.
    """

    variable: int
    groups: list[list[int]]
    origin: Array
    steps: Array


def _walk(tap: Tap, shape: Shape, grid: Grid) -> _Walk | None:
    number = max(k for k, variable in enumerate(grid.variables) if variable.start <= tap.offset)
    variable, cut = grid.variables[number], grid.variable_axes[number]
    runs = groupby(range(len(variable.shape)), lambda axis: axis if axis in cut else -1)
    groups = [list(axes) for _, axes in runs] or [[]]
    lengths, strides = _merged(variable.shape, groups)
    origin = np.array(np.unravel_index(tap.offset - variable.start, lengths))
    steps = np.zeros((len(groups), len(shape)), np.int64)
    for axis, stride in enumerate(tap.strides):
        along = next((k for k, unit in enumerate(strides) if stride % unit == 0), 0)
        steps[along, axis] = stride // strides[along]
    travel = steps * (np.array(shape, np.int64) - 1)
    lowest, highest = origin + travel.clip(max=0).sum(1), origin + travel.clip(min=0).sum(1)
    inside = np.all((lowest >= 0) & (highest < lengths))
    return _Walk(number, groups, origin, steps) if inside else None


def _merged(shape: Shape, groups: list[list[int]]) -> tuple[list[int], Array]:
    lengths = [prod(shape[axis] for axis in group) for group in groups]
    return lengths, np.array([prod(lengths[k + 1 :]) for k in range(len(lengths))])


class StencilFootprint(_Regular):
    """A stencil stays a stencil."""

    def __init__(self, term: Term, grid: Grid, walks: list[_Walk]) -> None:
        assert isinstance(term.operator, Stencil)
        self._stencil, self._grid, self._walks = term.operator, grid, walks
        self._shape = shape = term.operator.shape
        self.first, self.last = [], []
        moving = [self._moving_axes(cut) for cut in range(len(grid.axes))]
        grouped = {len(shape) - 1} if isinstance(term.function, GroupNorm) else set()
        self.is_separable = all(len(axes) <= 1 and not axes & grouped for axes in moving)
        self._moving = [min(axes, default=None) for axes in moving]
        for cut, axis in enumerate(self._moving if self.is_separable else []):
            index = np.zeros((1,) * len(shape), np.int32)
            if axis is not None:
                index = np.indices(shape, np.int32, sparse=True)[axis]
            first, last = np.full_like(index, NOWHERE), np.full_like(index, -1)
            for origin, steps in self._along(cut):
                position = np.minimum(origin + int(steps.sum()) * index, grid.lengths[cut] - 1)
                first, last = np.minimum(first, position), np.maximum(last, position)
            self.first.append(first)
            self.last.append(last)

    def _along(self, cut: int) -> list[tuple[int, Array]]:
        """The origin and the steps on one cut axis, of each tap whose variable has that axis."""
        found = []
        for walk in self._walks:
            axis = self._grid.variable_axes[walk.variable][cut]
            if axis is not None:
                group = walk.groups.index([axis])
                found.append((int(walk.origin[group]), walk.steps[group]))
        return found

    def _moving_axes(self, cut: int) -> set[int]:
        return {int(axis) for _, steps in self._along(cut) for axis in np.flatnonzero(steps)}

    def operator(self, rows: Entries, box: Box, extras: Array) -> Operator:
        variables, selections = self._grid.local_variables(box), self._grid.selections(box)
        corner = np.array([part.start for part in rows.key], np.int64)
        taps = []
        for tap, walk in zip(self._stencil.taps, self._walks):
            local, key = variables[walk.variable], selections[walk.variable].key
            _, strides = _merged(local.shape, walk.groups)
            starts = [sum(key[axis].start for axis in group) for group in walk.groups]
            offset = local.start + strides @ (walk.origin + walk.steps @ corner - starts)
            taps.append(Tap(offset, tuple(strides @ walk.steps), rows.take(tap.weight)))
        return Stencil.of(rows.local_shape, variables[-1].span.stop + len(extras), taps)
