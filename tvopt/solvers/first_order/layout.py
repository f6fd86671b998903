"""Find the structure in a linear map: contiguous runs for the kernels, and a single axis."""

from functools import reduce
from math import prod
from operator import add, matmul
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape, collapse, spread
from tvopt.forms.composite import Variable
from tvopt.operators import AxisMatrix, Chain, Operator, Stencil, Sum


class Runs(NamedTuple):
    """A map in the form that `kernels.dual_steps` describes."""

    length: int
    pitch: int
    starts: Array
    offsets: Array
    weights: Array

    @classmethod
    def identity(cls, size: int) -> "Runs":
        return cls(size, size, np.arange(2), np.zeros(1, np.int64), np.ones(1))


class AxisForm(NamedTuple):
    """A matrix applied along one axis of a variable, alike at every place on the other axes."""

    axis: int
    matrix: sp.csr_array

    def runs(self, shape: Shape) -> Runs:
        after, matrix = prod(shape[self.axis + 1 :]), self.matrix
        starts, offsets = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64) * after
        return Runs(after, shape[self.axis] * after, starts, offsets, matrix.data)


def stencil_runs(operator: Operator) -> Runs | None:
    """The runs of a stencil whose taps have constant weights and move together."""
    if not isinstance(operator, Stencil) or not operator.taps:
        return None
    taps = operator.taps
    if any(tap.weight.size > 1 or tap.strides != taps[0].strides for tap in taps):
        return None
    axes: list[tuple[int, int]] = []  # Lengths and strides, merged where they are contiguous.
    for count, stride in zip(operator.shape, taps[0].strides):
        if axes and axes[-1][1] == count * stride and count > 1:
            axes[-1] = axes[-1][0] * count, stride
        elif count > 1:
            axes.append((count, stride))
    length = axes.pop()[0] if axes and axes[-1][1] == 1 else 1
    pitch = axes.pop()[1] if axes else operator.columns
    if axes or pitch < 1:
        return None
    offsets = np.array([tap.offset for tap in taps], np.int64)
    weights = np.array([tap.weight.item() for tap in taps], float)
    return Runs(int(length), int(pitch), np.array([0, len(taps)]), offsets, weights)


def multiple_of(operator: Operator, variable: Variable) -> float | None:
    """The number s, if the map is s times the whole variable and s is not zero."""
    runs = stencil_runs(operator)
    if runs is None or runs.offsets.tolist() != [variable.start]:
        return None
    whole = runs.length == operator.rows == variable.size
    return float(runs.weights[0]) if whole and runs.weights[0] else None


def axis_form(operator: Operator, shape: Shape) -> AxisForm | None:
    """Read a map of one array of `shape` as a matrix on one of its axes."""
    for axis in range(len(shape)):
        matrix = _middle_factor(operator, prod(shape[:axis]), prod(shape[axis + 1 :]))
        if matrix is not None:
            return AxisForm(axis, matrix)
    return None


def _middle_factor(operator: Operator, before: int, after: int) -> sp.csr_array | None:
    """The B for which the map is the Kronecker product of I(before), B and I(after)."""
    if isinstance(operator, Chain | Sum):
        factors = [_middle_factor(part, before, after) for part in reversed(operator.parts)]
        if any(factor is None for factor in factors):
            return None
        return reduce(add if isinstance(operator, Sum) else matmul, factors)
    if isinstance(operator, AxisMatrix):
        sides = prod(operator.shape[: operator.axis]), prod(operator.shape[operator.axis + 1 :])
        return sp.csr_array(operator.matrix, dtype=float) if sides == (before, after) else None
    if not isinstance(operator, Stencil) or operator.rows % (before * after):
        return None
    folded = operator.viewed(lambda array: np.reshape(array, (before, -1, after), copy=False))
    if folded is None or not folded.taps:
        return None
    block, rows = operator.columns // before, np.arange(folded.shape[1])
    columns, values = [], []
    for offset, (outer, middle, inner), weight in folded.taps:
        at = offset + middle * rows
        in_step = (before == 1 or outer == block) and (after == 1 or inner == 1)
        if not in_step or np.any(at % after) or at.max() >= block:
            return None
        weight = collapse(np.broadcast_to(weight, folded.shape))
        if weight.size != weight.shape[1]:
            return None
        columns.append(at // after)
        values.append(spread(weight.ravel(), rows.shape))
    places = np.tile(rows, len(columns)), np.concatenate(columns)
    matrix = sp.csr_array((np.concatenate(values), places), (len(rows), block // after))
    matrix.eliminate_zeros()
    return matrix
