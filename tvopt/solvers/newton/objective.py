"""The value and the first two derivatives of a smooth Composite."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvopt.arrays import Array, collapse
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Function, Piecewise, Smooth
from tvopt.solvers.base import linear_part

# The share of a secant, and of the square's own curvature, that stands in where Huber has none.
SECANT_SHARE, LEAST_SHARE = 1e-4, 1e-9
ONE = np.ones(())


def require_smooth(composite: Composite) -> None:
    for term in composite.terms:
        f = term.function
        if term.is_constraint:
            raise UnsupportedProblemError(f"{term.name} is a constraint")
        rounded = isinstance(f, Piecewise) and np.all((f.q > 0) | (f.lo == f.hi))
        if not (rounded or isinstance(f, Smooth)):
            raise UnsupportedProblemError(f"the term {term.name} is not smooth")


@dataclass(frozen=True, eq=False)
class NewtonPoint:
    x: Array
    value: float
    size: float
    """The sum of the terms' magnitudes, which sets the rounding error of `value`."""

    gradient: Array
    residuals: list[Array | None]
    """None for a square, whose curvature does not depend on it."""

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Objective:
    """constant + cost . x + the curved `terms`."""

    def __init__(self, composite: Composite) -> None:
        self.composite = composite
        self.terms = [term for term in composite.terms if not term.is_linear]
        self.squares = [_constant_curvature(term.function) for term in self.terms]

    @property
    def is_quadratic(self) -> bool:
        return all(square is not None for square in self.squares)

    @property
    def is_analytic(self) -> bool:
        """Whether every term is twice differentiable on the whole line."""
        others = [t.function for t, square in zip(self.terms, self.squares) if square is None]
        return all(isinstance(f, Smooth) and np.isinf(f.atom.domain).all() for f in others)

    @cached_property
    def linear(self) -> tuple[Array, float]:
        """The cost and the constant."""
        return linear_part(self.composite)

    @cached_property
    def negligible(self) -> float:
        """An objective that counts as zero, beside the squared data and the rows' weights."""
        total = 0.0
        for term in self.terms:
            f = term.function
            if isinstance(f, Smooth):
                each = 1e-3 * np.minimum(f.weight, 1)
            else:
                each = 1e-12 * f.value(-term.offset)
            total += abs(float(each.mean())) * term.operator.rows
        return total

    def free_descent(self) -> Array:
        """Downhill along the unknowns that have a cost, and no curved term to hold them back."""
        free, random = self.linear[0] != 0, np.random.default_rng(0)
        for term in self.terms:
            if free.any():
                used = term.function.clip_dual(ONE) != term.function.clip_dual(-ONE)
                free &= term.operator.adjoint(used * random.random(term.operator.shape)) == 0
        return -self.linear[0] * free

    def at(self, x: Array) -> NewtonPoint:
        cost, constant = self.linear
        value, size = constant + cost @ x, abs(constant) + np.abs(cost) @ np.abs(x)
        gradient = cost.copy()
        residuals: list[Array | None] = []
        with np.errstate(all="ignore"):
            for term, square in zip(self.terms, self.squares):
                r = term.residual(x) if x.any() else np.zeros(term.operator.shape) - term.offset
                if square is None:
                    part, v = value_and_slope(term.function, r)
                else:
                    v = square * r
                    part = 0.5 * float(np.vdot(v, r))
                residuals.append(r if square is None else None)
                del r
                value, size = value + part, size + abs(part)
                if v.any():
                    gradient += term.operator.adjoint(v)
        return NewtonPoint(x, float(value), float(size), gradient, residuals)

    def slopes(self, point: NewtonPoint) -> Iterator[Array]:
        for term, square, r in zip(self.terms, self.squares, point.residuals):
            yield (
                square * term.residual(point.x)
                if r is None
                else value_and_slope(term.function, r)[1]
            )

    def curvatures(self, point: NewtonPoint) -> list[Array]:
        """The second derivative of each row, in an array that broadcasts to its term."""
        return [
            np.asarray(square) if r is None else _curvature(term, r)
            for term, square, r in zip(self.terms, self.squares, point.residuals)
        ]


def value_and_slope(f: Function, r: Array) -> tuple[float, Array]:
    """The sum over the rows, which is infinite outside the domain, and each row's derivative."""
    if isinstance(f, Piecewise):
        v = f.slope(r)
        return float(np.sum(v * (r - 0.5 * f.q * v))), v
    assert isinstance(f, Smooth)
    lo, hi = f.atom.domain
    outside = not np.isinf([lo, hi]).all() and np.any(((r <= lo) | (r >= hi)) & (f.weight > 0))
    return np.inf if outside else float(f.value(r).sum()), f.derivative(r)


def _constant_curvature(f: Function) -> Array | None:
    return collapse(f.stiffness) if isinstance(f, Piecewise) and f.is_quadratic else None


def _curvature(term: Term, r: Array) -> Array:
    f = term.function
    if isinstance(f, Smooth):
        return f.curvature(r)
    assert isinstance(f, Piecewise)
    with np.errstate(divide="ignore", invalid="ignore"):
        v, full = f.slope(r), 1 / f.q
        outer = np.maximum(SECANT_SHARE * v / r, LEAST_SHARE * full)
        inner = ((f.lo < v) & (v < f.hi)) | (r == 0)
        return np.where(f.lo < f.hi, np.where(inner, full, outer), 0.0)
