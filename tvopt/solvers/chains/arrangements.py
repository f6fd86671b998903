"""Lay the unknowns out chain after chain, with each row at the place of its first unknown."""

from dataclasses import dataclass
from math import prod

import numpy as np

from tvopt.arrays import Array, Shape, collapse, spread
from tvopt.operators import Operator, Stencil


@dataclass(frozen=True)
class AlongAxis:
    """The unknowns are an array of shape (outer, length, inner), with chains along the middle."""

    outer: int
    length: int
    inner: int
    order: int
    shape: Shape
    """Of the rows."""

    @property
    def spans(self) -> Array:
        starts = np.arange(self.outer * self.inner) * self.length
        return starts[:, None] + np.array([0, self.length])

    def lay_unknowns(self, values: Array) -> Array:
        return values.reshape(self.outer, self.length, self.inner).swapaxes(1, 2).ravel()

    def take_unknowns(self, laid: Array) -> Array:
        return laid.reshape(self.outer, self.inner, self.length).swapaxes(1, 2).ravel()

    def lay_rows(self, values: Array) -> Array:
        if (values := collapse(values)).size == 1:
            return values.reshape(1)
        rows = np.broadcast_to(values, self.shape).reshape(self.outer, -1, self.inner)
        return np.pad(rows.swapaxes(1, 2), [(0, 0), (0, 0), (0, self.order)], "edge").ravel()

    def take_rows(self, laid: Array) -> Array:
        rows = laid.reshape(self.outer, self.inner, self.length)[:, :, : -self.order]
        return rows.swapaxes(1, 2).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Listed:
    """Chains of any lengths. An unknown that no row reads is a chain by itself."""

    unknowns: Array
    """The one at each place."""

    rows: Array
    """Those that are not empty."""

    places: Array
    """Of those rows."""

    spans: Array
    shape: Shape

    def lay_unknowns(self, values: Array) -> Array:
        return values.ravel()[self.unknowns]

    def take_unknowns(self, laid: Array) -> Array:
        values = np.empty_like(laid)
        values[self.unknowns] = laid
        return values

    def lay_rows(self, values: Array) -> Array:
        values = spread(values, self.shape)[self.rows]
        if (values == values[0]).all():
            return values[:1]
        laid = np.full(len(self.unknowns), values[0])
        laid[self.places] = values
        return laid

    def take_rows(self, laid: Array) -> Array:
        values = np.zeros(self.shape, laid.dtype)
        values.reshape(-1)[self.rows] = laid[self.places]
        return values


Arrangement = AlongAxis | Listed


def arrange(operator: Operator, orders: range) -> tuple[Arrangement, list[Array]] | None:
    """The chains and each tap's weights, if every row reads m + 1 unknowns a stride apart."""
    if isinstance(operator, Stencil):
        if len(operator.taps) - 1 not in orders:
            return None
        if (along := _along_axis(operator)) and all(tap.weight.all() for tap in operator.taps):
            return along, [tap.weight for tap in operator.taps]
    return (
        _listed(operator, orders) if operator.entries <= 2 * orders.stop * operator.rows else None
    )


def _along_axis(stencil: Stencil) -> AlongAxis | None:
    order, inner, shape = len(stencil.taps) - 1, stencil.taps[1].offset, stencil.shape
    for axis in range(len(shape)):
        whole = (*shape[:axis], shape[axis] + order, *shape[axis + 1 :])
        if prod(whole) == stencil.columns and prod(whole[axis + 1 :]) == inner:
            strides = tuple(prod(whole[k + 1 :]) * (n > 1) for k, n in enumerate(shape))
            if all(tap[:2] == (a * inner, strides) for a, tap in enumerate(stencil.taps)):
                return AlongAxis(prod(whole[:axis]), whole[axis], inner, order, shape)
    return None


def _listed(operator: Operator, orders: range) -> tuple[Listed, list[Array]] | None:
    matrix, size = operator.to_sparse(), operator.columns
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    lengths = np.diff(matrix.indptr)
    rows, order = np.flatnonzero(lengths), int(lengths.max()) - 1
    if order not in orders or np.any(lengths[rows] != order + 1) or not matrix.data.all():
        return None
    columns = matrix.indices.reshape(-1, order + 1)
    stride = int(columns[0, 1] - columns[0, 0])
    if not stride or np.any(np.diff(columns) != stride) or np.bincount(columns[:, 0]).max() > 1:
        return None

    unknowns, place = np.argsort(np.arange(size) % stride, kind="stable"), np.empty(size, int)
    place[unknowns] = np.arange(size)
    places, is_linked = place[columns[:, 0]], np.zeros(size, bool)
    for a in range(order):
        is_linked[places + a] = True
    stops = np.flatnonzero(~is_linked) + 1
    spans = np.column_stack([np.append(0, stops[:-1]), stops])
    if np.maximum(np.diff(spans) - order, 0).sum() != len(rows):  # A chain lacks some rows.
        return None
    taps = np.zeros((order + 1, operator.rows))
    taps[:, rows] = matrix.data.reshape(-1, order + 1).T
    return Listed(unknowns, rows, places, spans, operator.shape), list(
        taps.reshape(-1, *operator.shape)
    )
