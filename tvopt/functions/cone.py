"""A bound on the 2-norm of groups of rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tvopt.arrays import Array
from tvopt.functions.base import Function

ROUNDING = 1e-12  # A point projected onto the cone may land just outside it.


@dataclass(frozen=True, eq=False)
class SecondOrderCone(Function):
    """The constraint |r[..., 1:]| <= r[..., 0]. Its multiplier lies in the opposite cone."""

    @property
    def name(self) -> str:
        return "cone"

    def value(self, r: Array) -> Array:
        return np.zeros((*r.shape[:-1], 1))

    def violation(self, r: Array) -> Array:
        return np.linalg.norm(self.clip_dual(r), axis=-1, keepdims=True)

    def prox(self, r: Array, step: Array | float) -> Array:
        return _project(r)

    def conjugate(self, v: Array) -> Array:
        return np.where(_tail(v) <= -v[..., :1] * (1 + ROUNDING), 0.0, np.inf)

    def clip_dual(self, v: Array) -> Array:
        return -_project(-v)

    def at_infinity(self) -> Self:
        return self

    def times(self, weight: Array) -> Self:
        return self

    def map_parameters(self, change: Callable[[Array], Array]) -> Self:
        return self


def _tail(r: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", r[..., 1:], r[..., 1:]))[..., None]


def _project(r: Array) -> Array:
    head, tail = r[..., :1], _tail(r)
    height = np.maximum((head + tail) / 2, 0)
    edge = np.concatenate([height, r[..., 1:] * (height / np.where(tail > 0, tail, 1))], axis=-1)
    return np.where(tail <= head, r, edge)
