"""The smooth functions that are built in: exp, log, entropy and logistic."""

from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import expit, wrightomega, xlog1py, xlogy

from tvopt.arrays import Array
from tvopt.functions.smooth import SmoothFunction


def _cvxpy() -> Any:
    """Workers that only run kernels never need to load cvxpy."""
    return import_module("cvxpy")


class Exp(SmoothFunction):
    """exp(r)."""

    slopes = (0.0, np.inf)

    def expression(self, r: Any) -> Any:
        return _cvxpy().exp(r)

    def value(self, r: Array) -> Array:
        return np.exp(r)

    derivative = curvature = value

    def prox(self, r: Array, step: Array | float) -> Array:
        return r - wrightomega(r + np.log(step))

    def conjugate(self, v: Array) -> Array:
        return xlogy(v, v) - v

    def _where_slope(self, v: Array) -> Array:
        return np.log(v)


class NegativeLog(SmoothFunction):
    """-log(r)."""

    domain = (0.0, np.inf)
    slopes = (-np.inf, 0.0)

    def expression(self, r: Any) -> Any:
        return -_cvxpy().log(r)

    def value(self, r: Array) -> Array:
        return -np.log(r)

    def derivative(self, r: Array) -> Array:
        return -1 / r

    def curvature(self, r: Array) -> Array:
        return 1 / (r * r)

    def prox(self, r: Array, step: Array | float) -> Array:
        # The positive root of z^2 - r z - step, in the form that does not cancel.
        larger = (np.abs(r) + np.sqrt(r * r + 4 * step)) / 2
        return np.where(r > 0, larger, step / larger)

    def conjugate(self, v: Array) -> Array:
        return -1 - np.log(-v)


class NegativeEntropy(SmoothFunction):
    """r log(r)."""

    domain = (0.0, np.inf)

    def expression(self, r: Any) -> Any:
        return -_cvxpy().entr(r)

    def value(self, r: Array) -> Array:
        return xlogy(r, r)

    def derivative(self, r: Array) -> Array:
        return np.log(r) + 1

    def curvature(self, r: Array) -> Array:
        return 1 / r

    def prox(self, r: Array, step: Array | float) -> Array:
        return step * wrightomega(r / step - 1 - np.log(step))

    def conjugate(self, v: Array) -> Array:
        return np.exp(v - 1)


class Logistic(SmoothFunction):
    """log(1 + exp(r))."""

    slopes = (0.0, 1.0)

    def expression(self, r: Any) -> Any:
        return _cvxpy().logistic(r)

    def value(self, r: Array) -> Array:
        return np.logaddexp(0, r)

    def derivative(self, r: Array) -> Array:
        return expit(r)

    def curvature(self, r: Array) -> Array:
        tail = np.exp(-np.abs(r))
        return tail / (1 + tail) ** 2

    def conjugate(self, v: Array) -> Array:
        return xlogy(v, v) + xlog1py(1 - v, -v)
