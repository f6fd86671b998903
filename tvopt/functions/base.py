"""What every function can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from tvopt.arrays import Array


class Function(ABC):
    """A closed convex function that is separable over rows, or over groups of rows.

    Its parameters are arrays that broadcast to the shape of its argument. Values and conjugates
    come back one for each row or group, not summed.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """A word for `explain`."""

    @abstractmethod
    def value(self, r: Array) -> Array:
        """f(r). A constraint adds nothing here: `violation` measures it."""

    @abstractmethod
    def violation(self, r: Array) -> Array:
        """The distance from r to the domain."""

    @abstractmethod
    def prox(self, r: Array, step: Array | float) -> Array:
        """The z that minimises step * f(z) + |z - r|^2 / 2."""

    @abstractmethod
    def conjugate(self, v: Array) -> Array:
        """The supremum of v r - f(r), which is infinite outside its domain."""

    @abstractmethod
    def clip_dual(self, v: Array) -> Array:
        """The nearest point to v in the closure of the conjugate's domain."""

    @abstractmethod
    def at_infinity(self) -> "Function":
        """The limit of f(t r) / t, which is the support function of the conjugate's domain."""

    @abstractmethod
    def times(self, weight: Array) -> Self:
        """The function weight * f, for a weight that is not negative."""

    @abstractmethod
    def map_parameters(self, change: Callable[[Array], Array]) -> Self:
        """The function with `change` applied to each parameter, as when rows are selected."""
