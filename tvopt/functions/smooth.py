"""Twice differentiable functions of one row: the base class that users extend."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tvopt.arrays import Array, as_array
from tvopt.functions.base import Function
from tvopt.functions.piecewise import Piecewise
from tvopt.functions.roots import increasing_root, interior_point


class SmoothFunction(ABC):
    """A convex, twice differentiable function of one number, applied entry by entry.

    A subclass gives `expression`, `value`, `derivative` and `curvature`, and the two intervals
    where they are not the whole line. `prox` and `conjugate` are then found numerically;
    override them where there is a closed form.
    """

    domain: tuple[float, float] = (-np.inf, np.inf)
    """The open interval on which the function is smooth."""

    slopes: tuple[float, float] = (-np.inf, np.inf)
    """The limits of the derivative at the two ends of the domain."""

    @abstractmethod
    def expression(self, r: Any) -> Any:
        """The function in cvxpy: one elementwise atom of `r`, or minus one."""

    @abstractmethod
    def value(self, r: Array) -> Array:
        """f(r)."""

    @abstractmethod
    def derivative(self, r: Array) -> Array:
        """f'(r)."""

    @abstractmethod
    def curvature(self, r: Array) -> Array:
        """f''(r)."""

    def prox(self, r: Array, step: Array | float) -> Array:
        """The z that minimises step * f(z) + (z - r)^2 / 2, for a positive step."""
        return increasing_root(
            lambda z: z - r + step * self.derivative(z),
            lambda z: 1 + step * self.curvature(z),
            np.broadcast_arrays(r, step)[0],
            self.domain,
        )

    def conjugate(self, v: Array) -> Array:
        """The supremum of v r - f(r), for v within `slopes`."""
        r = self._where_slope(v)
        return v * r - self.value(r)

    def _where_slope(self, v: Array) -> Array:
        return increasing_root(
            lambda z: self.derivative(z) - v, self.curvature, np.zeros_like(v), self.domain
        )


@dataclass(frozen=True, eq=False)
class Smooth(Function):
    """weight * atom(r). A row of weight zero is free: it does not keep the atom's domain."""

    atom: SmoothFunction
    weight: Array

    @property
    def name(self) -> str:
        return type(self.atom).__name__

    def value(self, r: Array) -> Array:
        return self._weighted(self.atom.value, np.clip(r, *self.atom.domain))

    def derivative(self, r: Array) -> Array:
        return self._weighted(self.atom.derivative, r)

    def curvature(self, r: Array) -> Array:
        return self._weighted(self.atom.curvature, r)

    def violation(self, r: Array) -> Array:
        return np.abs(r - np.clip(r, *self.atom.domain)) * (self.weight > 0)

    def prox(self, r: Array, step: Array | float) -> Array:
        return np.where(self.weight > 0, self.atom.prox(r, step * self._divisor), r)

    def conjugate(self, v: Array) -> Array:
        inside = self._weighted(self.atom.conjugate, np.clip(v / self._divisor, *self.atom.slopes))
        return np.where(v == self.clip_dual(v), inside, np.inf)

    def clip_dual(self, v: Array) -> Array:
        # No weight moves an end at zero or at infinity.
        lo, hi = (s * self._divisor if 0 < abs(s) < np.inf else s for s in self.atom.slopes)
        return np.where(self.weight > 0, np.clip(v, lo, hi), 0.0)

    def at_infinity(self) -> Piecewise:
        ends = np.where(np.isfinite(self.atom.domain), [-np.inf, np.inf], self.atom.slopes)
        return Piecewise.of(*ends).times(self.weight)

    def balancing(self, pull: float, otherwise: float = 0.0) -> float:
        """The argument at which a typical row's slope is `pull`, or else one near `otherwise`."""
        atom, slope, start = self.atom, pull / self.weight.mean(), np.array([otherwise])
        if atom.slopes[0] < slope < atom.slopes[1]:
            start = atom._where_slope(np.array([slope]))
        return float(interior_point(start, atom.domain)[0])

    def times(self, weight: Array) -> Self:
        unit = self.weight.size == 1 and self.weight.item() == 1
        return type(self)(self.atom, weight if unit else as_array(self.weight * weight))

    def map_parameters(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(self.atom, change(self.weight))

    @property
    def _divisor(self) -> Array:
        return np.where(self.weight > 0, self.weight, 1.0)

    def _weighted(self, function: Callable[[Array], Array], r: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.weight > 0, self.weight * function(r), 0.0)
