"""Build a map from a map. Each step folds into a stencil where it can, and chains otherwise."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape, collapse, spread
from tvopt.operators.base import Operator
from tvopt.operators.combinations import Chain, Sum
from tvopt.operators.matrices import AxisMatrix, Matrix, SparseMatrix
from tvopt.operators.stencil import Stencil, Tap

MOST_DIAGONALS = 32  # A matrix with more is cheaper as a matrix than as a stencil.
MOST_SUMMANDS = 8


def view(operator: Operator, change: Callable[[Array], Array]) -> Operator:
    """Follow `operator` by a slice, transpose, broadcast or copy-free reshape."""
    return _fold(operator, lambda stencil: stencil.viewed(change))


def broadcast(operator: Operator, shape: Shape) -> Operator:
    if operator.shape == shape:
        return operator
    return view(operator, lambda array: np.broadcast_to(array, shape))


def reshape(operator: Operator, shape: Shape) -> Operator:
    """Reshape the output in C order."""
    if operator.shape == shape:
        return operator
    return view(operator, lambda array: np.reshape(array, shape, copy=False))


def scale(operator: Operator, factor: Array) -> Operator:
    """Multiply the output, entry by entry, by a factor that broadcasts to its shape."""
    if isinstance(operator, SparseMatrix):
        rows = sp.diags_array(spread(factor, operator.shape))
        return SparseMatrix.of(rows @ operator.matrix, operator.shape)
    return _fold(operator, lambda stencil: stencil.scaled(factor))


def widen(operator: Operator, columns: int) -> Operator:
    """The same map on a longer input, whose new entries it ignores."""
    if isinstance(operator, Stencil):
        return Stencil(operator.shape, columns, operator.taps)
    if isinstance(operator, Chain):
        return Chain.of(widen(operator.parts[0], columns), *operator.parts[1:])
    if isinstance(operator, Sum):
        return Sum(operator.shape, columns, tuple(widen(p, columns) for p in operator.parts))
    matrix = operator.to_sparse()
    entries = matrix.data, matrix.indices, matrix.indptr
    return SparseMatrix.of(sp.csr_array(entries, (operator.rows, columns)), operator.shape)


def add(operators: Sequence[Operator]) -> Operator:
    """Add maps of one shape."""
    if len(operators) == 1:
        return operators[0]
    shape, columns = operators[0].shape, operators[0].columns
    summands = [s for o in operators for s in (o.parts if isinstance(o, Sum) else (o,))]
    taps = [tap for s in summands if isinstance(s, Stencil) for tap in s.taps]
    parts: list[Operator] = [Stencil.of(shape, columns, taps)] if taps else []
    parts += [s for s in summands if not isinstance(s, Stencil)]
    if len(parts) > MOST_SUMMANDS:
        rows, at, values = map(np.concatenate, zip(*(part.triplets() for part in parts)))
        return SparseMatrix.of(sp.csr_array((values, (rows, at)), (parts[0].rows, columns)), shape)
    return parts[0] if len(parts) == 1 else Sum(shape, columns, tuple(parts))


def gather(operator: Operator, indices: Array) -> Operator:
    """Pick outputs by their flat index, in the shape of `indices`."""
    count = indices.size
    picks = np.ones(count), indices.ravel(), np.arange(count + 1)
    selection = sp.csr_array(picks, (count, operator.rows))
    if isinstance(operator, SparseMatrix):
        return SparseMatrix.of(selection @ operator.matrix, indices.shape)
    return Chain.of(operator, SparseMatrix.of(selection, indices.shape))


def multiply_along(operator: Operator, matrix: Matrix, axis: int) -> Operator:
    """Follow `operator` by `matrix` on one axis. A banded matrix becomes a stencil."""
    rows, columns = matrix.shape
    shape = (*operator.shape[:axis], rows, *operator.shape[axis + 1 :])
    trailing = (1,) * (len(shape) - axis - 1)
    if isinstance(matrix, np.ndarray) and _is_mostly_zero(matrix):
        matrix = sp.csr_array(matrix)
    if columns == 1:
        part = broadcast(view(operator, lambda array: array), shape)
        return scale(part, collapse(matrix @ np.ones(1)).reshape(-1, *trailing))
    if not (isinstance(operator, Stencil) and (diagonals := _full_diagonals(matrix))):
        return Chain.of(operator, AxisMatrix.of(matrix, operator.shape, axis))
    taps: list[Tap] = []  # A diagonal only moves each tap along the axis.
    whole = operator.viewed(lambda array: array) or operator  # Its weights have all the axes.
    for k in diagonals:
        factor = collapse(matrix.diagonal(k)).reshape(-1, *trailing)
        key = (*[slice(None)] * axis, slice(k, k + rows))
        moved = (
            Tap(offset + k * strides[axis], strides, w[key] if w.shape[axis] > 1 else w)
            for offset, strides, w in whole.taps
        )
        taps += Stencil(shape, operator.columns, tuple(moved)).scaled(factor).taps
    return Stencil.of(shape, operator.columns, taps)


def _is_mostly_zero(matrix: Array) -> bool:
    """A third of the rows is enough to show that a full matrix is not."""
    parts = matrix[: len(matrix) // 3], matrix
    return all(np.count_nonzero(part) < 0.25 * matrix.size for part in parts)


def _full_diagonals(matrix: Matrix) -> list[int]:
    """The occupied diagonals, if they are few, well filled, and each crosses every row."""
    rows, columns = matrix.shape
    if rows > columns or matrix.size > MOST_DIAGONALS * rows:
        return []
    row, column = np.nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.tocoo().coords
    offsets = column - row
    if not len(row) or offsets.min() < 0 or offsets.max() > columns - rows:
        return []
    occupied = np.flatnonzero(np.bincount(offsets))
    well_filled = len(occupied) <= MOST_DIAGONALS and len(occupied) * rows <= 2 * len(row)
    return occupied.tolist() if well_filled else []


def _fold(operator: Operator, step: Callable[[Stencil], Stencil | None]) -> Operator:
    """Apply `step` to the stencil that ends `operator`, or else to a new one after it."""
    if isinstance(operator, Sum):
        return add([_fold(part, step) for part in operator.parts])
    *earlier, last = operator.parts if isinstance(operator, Chain) else (operator,)
    if isinstance(last, Stencil) and (folded := step(last)) is not None:
        return Chain.of(*earlier, folded)
    after = step(Stencil.identity(operator.shape))
    assert after is not None, "a contiguous array takes any view"
    return Chain.of(operator, after)
