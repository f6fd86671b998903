"""Linear maps that hold a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, Shape
from tvopt.kernels.sparse_rows import multiply_lines
from tvopt.operators.base import Operator

Matrix = Any  # A dense array or a csr_array.
DENSE_SPEED = 10  # Of a dense product, entry for entry, over a sparse one.
WORTH_A_KERNEL = 50_000  # Entries of an array, below which its two transposed copies cost little.


@dataclass(frozen=True, eq=False)
class SparseMatrix(Operator):
    """Any linear map, as a matrix whose rows are the output in C order."""

    shape: Shape
    columns: int
    matrix: sp.csr_array

    @classmethod
    def of(cls, matrix: Matrix, shape: Shape) -> "SparseMatrix":
        return cls(shape, matrix.shape[1], sp.csr_array(matrix, dtype=float))

    @classmethod
    def stacking(cls, parts: Sequence[Operator]) -> "SparseMatrix":
        """The flat outputs of `parts`, end to end, in time linear in their entries."""
        starts = np.cumsum([0, *(part.rows for part in parts)])
        rows, columns, values = zip(*(part.triplets() for part in parts))
        at = np.concatenate([r + start for r, start in zip(rows, starts)]), np.concatenate(columns)
        matrix = sp.csr_array((np.concatenate(values), at), (starts[-1], parts[0].columns))
        return cls.of(matrix, (int(starts[-1]),))

    @property
    def entries(self) -> int:
        return int(self.matrix.nnz)

    def apply(self, x: Array) -> Array:
        return (self.matrix @ np.ravel(x)).reshape(self.shape)

    def adjoint(self, v: Array) -> Array:
        return self.matrix.T @ np.broadcast_to(v, self.shape).ravel()

    def to_sparse(self) -> sp.csr_array:
        return self.matrix

    def equals(self, other: Operator) -> bool:
        return (
            isinstance(other, SparseMatrix)
            and self.shape == other.shape
            and _same_matrix(self.matrix, other.matrix)
        )

    def describe(self) -> str:
        return f"sparse matrix with {self.entries:,} entries"


@dataclass(frozen=True, eq=False)
class AxisMatrix(Operator):
    """A dense or sparse matrix applied along one axis of an array: a Kronecker product."""

    shape: Shape
    columns: int
    matrix: Matrix
    axis: int

    @classmethod
    def of(cls, matrix: Matrix, input_shape: Shape, axis: int) -> "AxisMatrix":
        shape = (*input_shape[:axis], matrix.shape[0], *input_shape[axis + 1 :])
        return cls(shape, prod(input_shape), matrix, axis)

    @property
    def input_shape(self) -> Shape:
        return (*self.shape[: self.axis], self.matrix.shape[1], *self.shape[self.axis + 1 :])

    @property
    def entries(self) -> int:
        return int(self.matrix.size) * (self.columns // self.matrix.shape[1])

    @property
    def work(self) -> float:
        return self.entries / (1 if sp.issparse(self.matrix) else DENSE_SPEED) + self.rows

    def apply(self, x: Array) -> Array:
        return _along(self.matrix, np.reshape(x, self.input_shape), self.axis)

    def adjoint(self, v: Array) -> Array:
        return _along(self.matrix.T, np.broadcast_to(v, self.shape), self.axis).ravel()

    def to_sparse(self) -> sp.csr_array:
        matrix = sp.csr_array(self.matrix)
        before, after = prod(self.shape[: self.axis]), prod(self.shape[self.axis + 1 :])
        if after > 1:
            matrix = sp.kron(matrix, sp.eye_array(after), "csr")
        if before > 1:
            matrix = sp.kron(sp.eye_array(before), matrix, "csr")
        return matrix

    def equals(self, other: Operator) -> bool:
        return (
            isinstance(other, AxisMatrix)
            and (self.shape, self.axis) == (other.shape, other.axis)
            and _same_matrix(self.matrix, other.matrix)
        )

    def describe(self) -> str:
        kind = "sparse" if sp.issparse(self.matrix) else "dense"
        rows, columns = self.matrix.shape
        return f"{kind} {rows:,} x {columns:,} matrix on axis {self.axis}"


def row_ends(matrix: sp.csr_array) -> tuple[Array, Array]:
    """Each row's first and last column, or zeros if it is empty."""
    filled, ends = np.diff(matrix.indptr) > 0, np.zeros((2, matrix.shape[0]), matrix.indices.dtype)
    for end, extreme in zip(ends, (np.minimum, np.maximum)):
        end[filled] = extreme.reduceat(matrix.indices, matrix.indptr[:-1][filled])
    return ends[0], ends[1]


def bandwidth(matrix: sp.csr_array) -> int:
    """The largest distance between two entries of a row."""
    first, last = row_ends(matrix)
    return int((last - first).max(initial=0))


def _along(matrix: Matrix, array: Array, axis: int) -> Array:
    if 0 < axis == array.ndim - 1 and sp.issparse(matrix) and array.size >= WORTH_A_KERNEL:
        rows = sp.csr_array(matrix, dtype=float)
        out = np.empty((*array.shape[:-1], rows.shape[0]))
        lines = np.require(array, float, ["C", "W"]).reshape(-1, array.shape[-1])
        multiply_lines((rows.indptr, rows.indices, rows.data), lines, out.reshape(len(lines), -1))
        return out
    front = np.moveaxis(array, axis, 0)
    product = (matrix @ front.reshape(len(front), -1)).reshape(-1, *front.shape[1:])
    return np.ascontiguousarray(np.moveaxis(product, 0, axis))


def _same_matrix(first: Matrix, second: Matrix) -> bool:
    if first is second:
        return True
    if first.shape != second.shape or sp.issparse(first) != sp.issparse(second):
        return False
    return not (first != second).sum()
