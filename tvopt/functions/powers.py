"""Powers of a number, and of its absolute value."""

from importlib import import_module
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.functions.smooth import SmoothFunction


class Power(SmoothFunction):
    """r^p for r > 0, or minus that where it is concave, for 0 < p < 1."""

    domain = (0.0, np.inf)

    def __init__(self, p: float) -> None:
        self.p, self.sign = p, -1.0 if 0 < p < 1 else 1.0
        self.slopes = (0.0, np.inf) if p > 1 else (-np.inf, 0.0)

    def expression(self, r: Any) -> Any:
        power = import_module("cvxpy").power(r, self.p)
        return power if self.sign > 0 else -power

    def value(self, r: Array) -> Array:
        return self.sign * r**self.p

    def derivative(self, r: Array) -> Array:
        return self.sign * self.p * r ** (self.p - 1)

    def curvature(self, r: Array) -> Array:
        return self.sign * self.p * (self.p - 1) * r ** (self.p - 2)

    def conjugate(self, v: Array) -> Array:
        return self.sign * (self.p - 1) * np.abs(v / self.p) ** (self.p / (self.p - 1))


class AbsolutePower(SmoothFunction):
    """|r|^p, for p > 1."""

    def __init__(self, p: float) -> None:
        self.p = p

    def expression(self, r: Any) -> Any:
        cp = import_module("cvxpy")
        return cp.power(cp.abs(r), self.p)

    def value(self, r: Array) -> Array:
        return np.abs(r) ** self.p

    def derivative(self, r: Array) -> Array:
        return self.p * np.copysign(np.abs(r) ** (self.p - 1), r)

    def curvature(self, r: Array) -> Array:
        return self.p * (self.p - 1) * np.maximum(np.abs(r), 1e-100) ** (self.p - 2)

    def conjugate(self, v: Array) -> Array:
        return (self.p - 1) * np.abs(v / self.p) ** (self.p / (self.p - 1))
