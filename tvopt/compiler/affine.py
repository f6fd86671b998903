"""An affine function of x, and the steps that build one from another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from tvopt.arrays import Array, Shape, as_array, compact, spread
from tvopt.operators import AxisMatrix, Operator, SparseMatrix, Stencil, algebra
from tvopt.operators.matrices import Matrix

ZERO = np.zeros(())


@dataclass(frozen=True, eq=False)
class Affine:
    """operator x + shift, where `shift` broadcasts to the operator's shape."""

    operator: Operator
    shift: Array = field(default_factory=lambda: ZERO)
    is_structure: bool = False
    """Whether it holds no data, and is the one object that stands for its expression."""

    @classmethod
    def constant(cls, value: Array, shape: Shape, columns: int) -> "Affine":
        return cls(Stencil(shape, columns, ()), value)

    @classmethod
    def total(cls, parts: Sequence["Affine"], shape: Shape) -> "Affine":
        parts = cls.aligned(parts)
        shifts = [part.shift for part in parts if not part.is_linear]
        shift = as_array(sum(shifts[1:], shifts[0])) if shifts else ZERO
        varying = [part for part in parts if part.operator.entries] or parts[:1]
        return cls(algebra.add([algebra.broadcast(p.operator, shape) for p in varying]), shift)

    @classmethod
    def stacking(cls, parts: Sequence["Affine"]) -> "Affine":
        """The flat outputs, end to end."""
        parts = cls.aligned(parts)
        shift = np.concatenate([spread(part.shift, part.shape) for part in parts])
        return cls(SparseMatrix.stacking([part.operator for part in parts]), shift)

    @classmethod
    def aligned(cls, parts: Sequence["Affine"]) -> list["Affine"]:
        """The parts as functions of one x, though unknowns were added between reading them."""
        columns = max(part.operator.columns for part in parts)
        return [part.widened(columns) for part in parts]

    def widened(self, columns: int) -> "Affine":
        if columns == self.operator.columns:
            return self
        return Affine(algebra.widen(self.operator, columns), self.shift)

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    @property
    def is_linear(self) -> bool:
        return self.shift.size == 1 and self.shift.item() == 0

    def minus(self, other: "Affine") -> "Affine":
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Affine.total([self, other.scaled(-1.0)], shape)

    def scaled(self, factor: Array | float) -> "Affine":
        factor = as_array(factor)
        shift = ZERO if self.is_linear else as_array(self.shift * factor)
        return Affine(algebra.scale(self.operator, factor), shift)

    def shifted(self, amount: Array | float) -> "Affine":
        return Affine(self.operator, as_array(self.shift + amount))

    def viewed(self, change: Callable[[Array], Array]) -> "Affine":
        return Affine(algebra.view(self.operator, change), self._moved(change))

    def transposed(self, axes: Sequence[int] | None = None) -> "Affine":
        return self.viewed(lambda array: array.transpose(axes))

    def broadcast(self, shape: Shape) -> "Affine":
        return Affine(algebra.broadcast(self.operator, shape), self.shift)

    def reshaped(self, shape: Shape) -> "Affine":
        shift = self._moved(lambda array: array.reshape(shape))
        return Affine(algebra.reshape(self.operator, shape), shift)

    def gathered(self, indices: Array) -> "Affine":
        shift = self._moved(lambda array: array.ravel()[indices])
        return Affine(algebra.gather(self.operator, indices), shift)

    def multiplied(self, matrix: Matrix, axis: int) -> "Affine":
        shift = ZERO if self.is_linear else AxisMatrix.of(matrix, self.shape, axis).apply(self.full)
        return Affine(algebra.multiply_along(self.operator, matrix, axis), shift)

    @property
    def full(self) -> Array:
        """The shift, in the output's shape."""
        return np.broadcast_to(self.shift, self.shape)

    def _moved(self, change: Callable[[Array], Array]) -> Array:
        return self.shift.reshape(()) if self.shift.size == 1 else compact(change(self.full))
