"""One family for linear terms, absolute values, hinges, squares, Huber and linear constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from struct import pack, unpack
from typing import Any, Self

import numpy as np

from tvopt.arrays import Array, as_array
from tvopt.functions.base import Function


@dataclass(frozen=True, eq=False)
class Piecewise(Function):
    """f(r) = the maximum over lo <= v <= hi of v r - q v^2 / 2.

    c r is (c, c, 0); |r| is (-1, 1, 0); r^2 / 2 is (-inf, inf, 1); the constraint r <= 0 is
    (0, inf, 0); r = 0 is (-inf, inf, 0). Wherever q > 0, lo <= 0 <= hi.
    """

    lo: Array
    hi: Array
    q: Array

    @classmethod
    def of(cls, lo: Any, hi: Any, q: Any = 0.0) -> Self:
        parts = as_array(lo, float), as_array(hi, float), as_array(q, float)
        if parts[0].ndim or parts[1].ndim or parts[2].ndim:
            return cls(*parts)
        return cls._of_numbers(pack("3d", *parts))

    @classmethod
    @lru_cache(1000)
    def _of_numbers(cls, packed: bytes) -> Self:
        """One object for each, so that its properties are worked out once."""
        return cls(*map(np.array, unpack("3d", packed)))

    @cached_property
    def is_linear(self) -> bool:
        return bool((self.lo == self.hi).all())

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether every row is a square, or has weight zero."""
        square = np.isinf(self.lo) & np.isinf(self.hi) & (self.q > 0)
        return bool(square.any() and (square | ((self.lo == 0) & (self.hi == 0))).all())

    @cached_property
    def is_equality(self) -> bool:
        return not self.q.any() and bool(np.all(np.isinf(self.lo) & np.isinf(self.hi)))

    @cached_property
    def is_like_abs(self) -> bool:
        """Whether every row is linear on both sides of zero, and least there."""
        return not self.q.any() and bool(self.lo.max() <= 0 <= self.hi.min())

    @property
    def stiffness(self) -> Array:
        """For a function that `is_quadratic`, the w of each row's w r^2 / 2."""
        return np.where(self.hi > 0, 1 / np.where(self.q > 0, self.q, np.inf), 0.0)

    @cached_property
    def is_constraint(self) -> bool:
        """Whether any row restricts r."""
        return bool(((np.isinf(self.lo) | np.isinf(self.hi)) & (self.q == 0)).any())

    @property
    def name(self) -> str:
        if self.is_linear:
            return "linear"
        if self.is_quadratic:
            return "square"
        if self.is_constraint:
            return "equality" if np.all(np.isinf(self.lo) & np.isinf(self.hi)) else "inequality"
        if np.any(self.q):
            return "huber"
        return "abs" if np.all(self.lo == -self.hi) else "piecewise linear"

    def slope(self, r: Array) -> Array:
        """The maximising v; for a violated constraint, the finite end of its range."""
        if self.q.all():
            return np.clip(r / self.q, self.lo, self.hi)
        with np.errstate(divide="ignore", invalid="ignore"):
            v = np.clip(np.where(r == 0, 0.0, r / self.q), self.lo, self.hi)
        return np.where(np.isinf(v), np.clip(0.0, self.lo, self.hi), v)

    def value(self, r: Array) -> Array:
        v = self.slope(r)
        return v * (r - 0.5 * self.q * v)

    def violation(self, r: Array) -> Array:
        forbidden = np.where(r > 0, np.isinf(self.hi), np.isinf(self.lo)) & (self.q == 0)
        return np.abs(r) * forbidden

    def prox(self, r: Array, step: Array | float) -> Array:
        return r - step * np.clip(r / (step + self.q), self.lo, self.hi)

    def conjugate(self, v: Array) -> Array:
        return np.where((self.lo <= v) & (v <= self.hi), 0.5 * self.q * v * v, np.inf)

    def clip_dual(self, v: Array) -> Array:
        return np.clip(v, self.lo, self.hi)

    def at_infinity(self) -> Self:
        return self.of(self.lo, self.hi)

    def times(self, weight: Array) -> Self:
        on = weight > 1e-300  # q over a smaller one overflows.
        if isinstance(on, np.ndarray | np.generic | bool) and np.all(on):  # Not read from disk.
            return self.of(self.lo * weight, self.hi * weight, self.q / weight)
        safe = np.where(on, weight, 1.0)
        return self.of(
            np.where(on, self.lo * safe, 0), np.where(on, self.hi * safe, 0), self.q / safe
        )

    def map_parameters(self, change: Callable[[Array], Array]) -> Self:
        return self.of(change(self.lo), change(self.hi), change(self.q))
