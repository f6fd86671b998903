"""Fold an axis that wraps, so that it cuts like any other.

In the order first, last, second, second last and so on, neighbours on a ring are at most two
apart. A block is then two facing arcs, and keeps the structure that its method needs.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape, collapse
from tvopt.forms.composite import Composite, Term
from tvopt.functions import GroupNorm
from tvopt.operators import AxisMatrix, Stencil
from tvopt.operators.matrices import bandwidth, row_ends
from tvopt.solvers.base import Outcome
from tvopt.solvers.first_order.layout import AxisForm, axis_form
from tvopt.splitting.footprints import MatrixFootprint
from tvopt.splitting.grid import Grid
from tvopt.splitting.regular import footprint

MOST_REACH = 1 / 8  # Of the axis, once it is folded. Rows that reach further are on no ring.


@dataclass(frozen=True, eq=False)
class Reordering:
    """Of an array of `shape`, along one axis."""

    shape: Shape
    axis: int
    order: Array

    def forwards(self, values: Array) -> Array:
        """`values` broadcast to the shape."""
        own = self.axis - len(self.shape) + values.ndim
        return values.take(self.order, own) if own >= 0 and values.shape[own] > 1 else values

    def back(self, values: Any, shape: Shape) -> Any:
        if values is None:
            return None
        return np.reshape(values, self.shape).take(np.argsort(self.order), self.axis).reshape(shape)


@dataclass(frozen=True, eq=False)
class AxisFold:
    given: Composite
    composite: Composite
    columns: Reordering
    rows: list[Reordering]

    @classmethod
    def of(cls, given: Composite, axis: int) -> "AxisFold | None":
        """None unless some rows join the axis's two ends, and folding makes all rows short."""
        shape = given.variables[0].shape
        if len(given.variables) > 1:
            return None
        along, at = [_along(term, given, axis) for term in given.terms], np.arange(shape[axis])
        columns = Reordering(shape, axis, np.where(at % 2, len(at) - 1 - at // 2, at // 2))
        matrices: list[Any] = [each for each in along if sp.issparse(each)]
        widest = max(map(bandwidth, matrices), default=0)
        if any(each is None for each in along) or widest <= len(at) // 2:
            return None
        if any(bandwidth(matrix[:, columns.order]) > MOST_REACH * len(at) for matrix in matrices):
            return None
        terms, rows = zip(*(_folded(*pair, columns) for pair in zip(given.terms, along)))
        return cls(given, replace(given, terms=terms), columns, list(rows))

    def unfolded(self, outcome: Outcome) -> Outcome:
        """The outcome has a flag for each row."""

        def back(values: Any) -> Any:
            each = zip(self.rows, values or (), self.given.terms)
            return [rows.back(v, term.operator.shape) for rows, v, term in each] or None

        x = self.columns.back(outcome.x, (-1,))
        return replace(outcome, x=x, duals=back(outcome.duals), off_kink=back(outcome.off_kink))


def _along(term: Term, composite: Composite, axis: int) -> int | sp.csr_array | None:
    """The output's axis if each row stays at its own position, or else a matrix on the axis."""
    operator, shape = term.operator, composite.variables[0].shape
    if isinstance(operator, Stencil) or getattr(operator, "axis", axis) != axis:
        counts = [1 + (other == axis) for other in range(len(shape))]
        found = footprint(term, Grid(composite.variables, counts))
        first, last, at = found.first[0], found.last[0], np.arange(shape[axis])
        is_regular = not isinstance(found, MatrixFootprint)
        if is_regular and np.array_equal(first, last) and np.array_equal(first.squeeze(), at):
            return first.shape.index(len(at))
    if isinstance(term.function, GroupNorm):
        return None
    form = AxisForm(0, operator.to_sparse()) if len(shape) == 1 else axis_form(operator, shape)
    return form.matrix if form and form.axis == axis else None


def _folded(term: Term, along: Any, columns: Reordering) -> tuple[Term, Reordering]:
    operator = old = term.operator
    if sp.issparse(along):
        matrix = along[:, columns.order]
        order = np.lexsort(row_ends(matrix)[::-1])
        operator = AxisMatrix.of(matrix[order].sorted_indices(), columns.shape, columns.axis)
        rows = Reordering(operator.shape, columns.axis, order)
    else:
        rows = Reordering(old.shape, along, columns.order)
        if isinstance(old, Stencil):
            taps = (tap._replace(weight=rows.forwards(tap.weight)) for tap in old.taps)
            operator = replace(old, taps=tuple(taps))
    moved = partial(_moved, rows, old.shape)
    return Term(term.function.map_parameters(moved), operator, moved(term.offset), term.name), rows


def _moved(rows: Reordering, shape: Shape, values: Array) -> Array:
    if shape != rows.shape:
        values = collapse(np.broadcast_to(values, shape).reshape(rows.shape))
    return rows.forwards(values)
