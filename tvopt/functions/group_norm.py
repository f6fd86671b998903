"""The 2-norm of groups of rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tvopt.arrays import Array, as_array
from tvopt.functions.base import Function

ROUNDING = 1 + 1e-12  # A point scaled onto the ball may land just outside it.


@dataclass(frozen=True, eq=False)
class GroupNorm(Function):
    """f(r) = weight * |r|, the 2-norm over the last axis. `weight` is constant along that axis."""

    weight: Array

    @property
    def name(self) -> str:
        return "2-norm"

    def value(self, r: Array) -> Array:
        return self.weight * _norms(r)

    def violation(self, r: Array) -> Array:
        return np.zeros(())

    def prox(self, r: Array, step: Array | float) -> Array:
        return r - _onto_ball(r, step * self.weight)

    def conjugate(self, v: Array) -> Array:
        return np.where(_norms(v) <= self.weight * ROUNDING, 0.0, np.inf)

    def clip_dual(self, v: Array) -> Array:
        return _onto_ball(v, self.weight)

    def at_infinity(self) -> Self:
        return self

    def times(self, weight: Array) -> Self:
        return type(self)(as_array(self.weight * weight))

    def map_parameters(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(change(self.weight))


def _norms(r: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", r, r))[..., None]


def _onto_ball(r: Array, radius: Array) -> Array:
    norms = _norms(r)
    is_outside = norms > radius
    return r * np.divide(radius, norms, out=np.ones(is_outside.shape), where=is_outside)
