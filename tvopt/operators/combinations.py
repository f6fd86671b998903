"""Linear maps made of other linear maps."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import scipy.sparse as sp

from tvopt.arrays import Array, Shape
from tvopt.operators.base import Operator
from tvopt.operators.matrices import AxisMatrix


@dataclass(frozen=True, eq=False)
class Chain(Operator):
    """Two or more maps, each applied to the output of the one before. None is a chain itself."""

    shape: Shape
    columns: int
    parts: tuple[Operator, ...]

    @classmethod
    def of(cls, *maps: Operator) -> Operator:
        parts = [part for m in maps for part in (m.parts if isinstance(m, Chain) else (m,))]
        return parts[0] if len(parts) == 1 else cls(parts[-1].shape, parts[0].columns, tuple(parts))

    @property
    def entries(self) -> int:
        per_row = 1.0
        for part in self.parts:
            per_row = min(per_row * part.entries / max(part.rows, 1), self.columns)
        return ceil(per_row * self.rows)

    @cached_property
    def _steps(self) -> list[Operator]:
        """The parts in the order of least work: matrices on different axes commute."""
        steps = list(self.parts)
        for k in range(len(steps) - 1):
            first, second = steps[k : k + 2]
            if not (isinstance(first, AxisMatrix) and isinstance(second, AxisMatrix)):
                continue
            if first.axis != second.axis and first.shape == second.input_shape:
                early = AxisMatrix.of(second.matrix, first.input_shape, second.axis)
                late = AxisMatrix.of(first.matrix, early.shape, first.axis)
                if early.work + late.work < first.work + second.work:
                    steps[k : k + 2] = early, late
        return steps

    def apply(self, x: Array) -> Array:
        for part in self._steps:
            x = part.apply(x)
        return x

    def adjoint(self, v: Array) -> Array:
        v = self._steps[-1].adjoint(v)
        for part in reversed(self._steps[:-1]):
            v = part.adjoint(v.reshape(part.shape))
        return v

    def to_sparse(self) -> sp.csr_array:
        matrix = self.parts[-1].to_sparse()
        for part in reversed(self.parts[:-1]):
            matrix = matrix @ part.to_sparse()
        return matrix

    def equals(self, other: Operator) -> bool:
        return isinstance(other, Chain) and _same_parts(self.parts, other.parts)

    def describe(self) -> str:
        names = [name for part in self.parts if (name := part.describe()) != "diagonal"]
        return ", then ".join(names) or "diagonal"


@dataclass(frozen=True, eq=False)
class Sum(Operator):
    """Two or more maps with the same input and output. None is a sum itself."""

    shape: Shape
    columns: int
    parts: tuple[Operator, ...]

    @property
    def entries(self) -> int:
        return sum(part.entries for part in self.parts)

    def apply(self, x: Array) -> Array:
        out = self.parts[0].apply(x)
        for part in self.parts[1:]:
            out += part.apply(x)
        return out

    def adjoint(self, v: Array) -> Array:
        out = self.parts[0].adjoint(v)
        for part in self.parts[1:]:
            out += part.adjoint(v)
        return out

    def to_sparse(self) -> sp.csr_array:
        return sum((part.to_sparse() for part in self.parts[1:]), self.parts[0].to_sparse())

    def equals(self, other: Operator) -> bool:
        return isinstance(other, Sum) and _same_parts(self.parts, other.parts)

    def describe(self) -> str:
        return " + ".join(part.describe() for part in self.parts)


def _same_parts(first: tuple[Operator, ...], second: tuple[Operator, ...]) -> bool:
    return len(first) == len(second) and all(a.equals(b) for a, b in zip(first, second))
