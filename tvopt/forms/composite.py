"""The form that every fast method solves: minimise constant + the sum of f_j(A_j x - b_j)."""

from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np

from tvopt.arrays import Array, Shape
from tvopt.functions import Function, Piecewise, SecondOrderCone
from tvopt.operators import Operator


@dataclass(frozen=True)
class Variable:
    """An array of unknowns, stored in C order from `start` in the flat vector x."""

    name: str
    shape: Shape
    start: int
    kind: Literal["real", "boolean", "integer"] = "real"

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def take(self, x: Array) -> Array:
        """This variable's part of x, as a view."""
        return x[self.span].reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Term:
    """function(operator x - offset). `offset` broadcasts to the operator's shape."""

    function: Function
    operator: Operator
    offset: Array
    name: str
    """The user's label, or the start of the cvxpy expression, for messages."""

    implied: bool = False
    """Whether this only restates the domain of another term, for methods that would leave it."""

    @property
    def is_constraint(self) -> bool:
        if isinstance(self.function, SecondOrderCone):
            return True
        return isinstance(self.function, Piecewise) and self.function.is_constraint

    @property
    def is_linear(self) -> bool:
        return isinstance(self.function, Piecewise) and self.function.is_linear

    def residual(self, x: Array) -> Array:
        r = self.operator.apply(x)
        r -= self.offset
        return r


@dataclass(frozen=True, eq=False)
class Composite:
    """A problem as plain, picklable data. Constraints are terms too.

    Its dual is: maximise constant - the sum of f_j*(v_j) + b_j . v_j, where the A_j' v_j sum to 0.
    """

    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    constant: float = 0.0

    @property
    def size(self) -> int:
        return self.variables[-1].span.stop

    @property
    def rows(self) -> int:
        return sum(term.operator.rows for term in self.terms)

    @property
    def integer_variables(self) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if variable.kind != "real")

    def objective(self, x: Array) -> float:
        values = (term.function.value(term.residual(x)).sum() for term in self.terms)
        return self.constant + float(sum(values))

    def violation(self, x: Array) -> float:
        """The largest distance from any row to its domain."""
        distances = (term.function.violation(term.residual(x)) for term in self.terms)
        return max((float(np.max(distance)) for distance in distances), default=0.0)
