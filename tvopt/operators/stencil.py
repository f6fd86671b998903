"""Weighted sums of strided views: slices, differences, broadcasts, transposes and diagonals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided

from tvopt.arrays import Array, Shape, as_array, compact, same, spread
from tvopt.operators.base import Operator, Triplets


class Tap(NamedTuple):
    """Adds `weight[i] * x[offset + i . strides]` to output `i`.

    Strides count elements and are zero on axes of length one. `weight` broadcasts to the output.
    """

    offset: int
    strides: tuple[int, ...]
    weight: Array


def c_strides(shape: Shape) -> tuple[int, ...]:
    """The strides of a contiguous array, as a tap stores them."""
    return tuple(prod(shape[axis + 1 :]) * (length > 1) for axis, length in enumerate(shape))


@dataclass(frozen=True, eq=False)
class Stencil(Operator):
    """A sum of taps, sorted by offset, with no two on the same view."""

    shape: Shape
    columns: int
    taps: tuple[Tap, ...]

    @classmethod
    def identity(cls, shape: Shape, columns: int | None = None, offset: int = 0) -> "Stencil":
        """Read an array of `shape` that starts at `offset` in the input."""
        tap = Tap(offset, c_strides(shape), np.ones(()))
        return cls(shape, prod(shape) if columns is None else columns, (tap,))

    @classmethod
    def of(cls, shape: Shape, columns: int, taps: Iterable[Tap]) -> "Stencil":
        """Build a stencil from taps in any order, adding up those on the same view."""
        merged: dict[tuple[int, tuple[int, ...]], Array] = {}
        for offset, strides, weight in taps:
            view = int(offset), tuple(int(s) * (n > 1) for s, n in zip(strides, shape))
            merged[view] = merged[view] + weight if view in merged else weight
        return cls(
            shape, columns, tuple(Tap(*view, compact(merged[view])) for view in sorted(merged))
        )

    def viewed(self, view: Callable[[Array], Array]) -> "Stencil | None":
        """Follow this map by `view`, a NumPy call that only changes strides, or return None."""
        moved: dict[Shape, tuple[Shape, int, Shape]] = {}
        taps, shape = [], None
        for offset, strides, weight in self.taps:
            try:
                if strides not in moved:
                    moved[strides] = _viewed(view, self.shape, strides)
                shape, start, new_strides = moved[strides]
                if weight.size == 1 and isinstance(weight, np.ndarray):
                    weight = weight.reshape((1,) * len(shape))
                else:
                    is_whole = weight.shape == self.shape
                    weight = view(weight if is_whole else np.broadcast_to(weight, self.shape))
            except ValueError:  # A reshape that would have to copy.
                return None
            taps.append(Tap(offset + start, new_strides, weight))
        shape = view(np.broadcast_to(0.0, self.shape)).shape if shape is None else shape
        return Stencil.of(shape, self.columns, taps)

    def scaled(self, factor: Array) -> "Stencil":
        """Multiply the output by `factor`, entry by entry."""
        taps = tuple(Tap(tap.offset, tap.strides, _times(tap.weight, factor)) for tap in self.taps)
        return Stencil(self.shape, self.columns, taps)

    @property
    def entries(self) -> int:
        return self.rows * len(self.taps)

    def apply(self, x: Array) -> Array:
        flat, out = np.ascontiguousarray(x).reshape(-1), np.zeros(self.shape)
        for offset, strides, weight in self.taps:
            _add_product(out, weight, _window(flat, offset, strides, self.shape))
        return out

    def adjoint(self, v: Array) -> Array:
        out = np.zeros(self.columns)
        for offset, strides, weight in self.taps:
            repeated = tuple(k for k, n in enumerate(self.shape) if n != 1 and not strides[k])
            if repeated:
                pull = np.broadcast_to(weight * v, self.shape).sum(repeated, keepdims=True)
                _window(out, offset, strides, pull.shape)[...] += pull
            else:
                _add_product(_window(out, offset, strides, self.shape), weight, v)
        return out

    def _table(self, index: type = np.int64) -> tuple[Array, Array]:
        """Columns and values, a row for each output and a column for each tap."""
        columns: Array = np.empty((self.rows, len(self.taps)), index)
        values = np.empty(columns.shape)
        grid, places = np.indices(self.shape, index, sparse=True), dict[Shape, Array]()
        weights = values.reshape(*self.shape, len(self.taps))
        for k, (offset, strides, weight) in enumerate(self.taps):
            if strides not in places:
                places[strides] = spread(sum(i * s for i, s in zip(grid, strides)), self.shape)
            np.add(places[strides], offset, out=columns[:, k])
            weights[..., k] = weight
        return columns, values

    def triplets(self) -> Triplets:
        columns, values = self._table()
        return np.repeat(np.arange(self.rows), len(self.taps)), columns.ravel(), values.ravel()

    def to_sparse(self) -> sp.csr_array:
        index = np.int32 if max(self.entries, self.rows, self.columns) < 2**31 else np.int64
        columns, values = self._table(index)
        starts = np.arange(self.rows + 1, dtype=index) * len(self.taps)
        matrix = sp.csr_array((values.ravel(), columns.ravel(), starts), (self.rows, self.columns))
        matrix.sum_duplicates()
        if not matrix.data.all():
            matrix.eliminate_zeros()
        return matrix

    def same_views(self, other: "Stencil") -> bool:
        """Whether the two read the same entries, whatever their weights."""
        views = [tap[:2] for tap in self.taps]
        return self.shape == other.shape and views == [tap[:2] for tap in other.taps]

    def equals(self, other: Operator) -> bool:
        return other is self or (
            isinstance(other, Stencil)
            and self.columns == other.columns
            and self.same_views(other)
            and all(same(a.weight, b.weight) for a, b in zip(self.taps, other.taps))
        )

    def describe(self) -> str:
        if len(self.taps) == 1:
            return "diagonal"
        if len(self.taps) <= 6 and all(tap.weight.size == 1 for tap in self.taps):
            return f"stencil [{', '.join(f'{tap.weight.item():g}' for tap in self.taps)}]"
        return f"stencil of {len(self.taps)} taps"


def _times(weight: Array, factor: Array) -> Array:
    """A product that shares the factor's memory when the weight is one."""
    return factor if weight.size == 1 and weight.item() == 1 else as_array(weight * factor)


def _add_product(out: Array, weight: Array, values: Array) -> None:
    factor = weight.item() if weight.size == 1 else None
    if factor == 1:
        out += values
    elif factor == -1:
        out -= values
    else:
        out += weight * values


def _viewed(
    view: Callable[[Array], Array], shape: Shape, strides: Shape
) -> tuple[Shape, int, Shape]:
    """The shape, the move of the start, and the strides. NumPy reads nothing to find them."""
    after = view(before := as_strided(np.empty(1, np.uint8), shape, strides, writeable=False))
    start, end = (array.__array_interface__["data"][0] for array in (before, after))
    return after.shape, end - start, after.strides


def _window(flat: Array, offset: int, strides: tuple[int, ...], shape: Shape) -> Array:
    """The view of a contiguous vector that a tap reads."""
    if not prod(shape):
        return np.empty(shape, flat.dtype)
    width = flat.itemsize
    return np.ndarray(shape, flat.dtype, flat, offset * width, [step * width for step in strides])
