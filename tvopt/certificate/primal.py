"""Measure a point: its objective, its Lagrangian, each row's violation, and what is rounding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import frexp, ldexp

import numpy as np

from tvopt.arrays import Array, flat, inner
from tvopt.certificate.terms import (
    EPS,
    absolute,
    adds_exactly,
    entries_of,
    interval,
    is_entrywise,
    magnitudes,
)
from tvopt.certificate.verdict import Verdict
from tvopt.forms.composite import Composite, Term
from tvopt.functions import GroupNorm, Piecewise, Smooth
from tvopt.functions.cone import SecondOrderCone
from tvopt.functions.exponential import Exp, NegativeLog
from tvopt.kernels import piecewise_sums

STRICTER = 0.1  # Constraints are held to this part of the tolerance.
LAST_DIGITS = 4 * EPS  # Of a row's magnitude: what no arithmetic can avoid.
SOLVING = 500 * EPS  # Of its variation: what a solve leaves. An offset earns none of it.
RUNAWAY = 1e-9  # Of the level of the data: the most rounding that a right side is forgiven.
IDLE = 1e-3
FAR_OFF = 0.1  # A variable's range over its level. Taking that level off it is then exact.
LEAST_LENGTH = 1e-5  # Of its reach, for a row whose unknowns are all zero.


@dataclass(frozen=True, eq=False)
class PrimalPoint:
    composite: Composite
    x: Array
    tol: float
    per_observation: bool = False
    value: float | None = None

    @cached_property
    def spread(self) -> Array:
        """For each unknown, the range of its variable's entries, or its size if it is alone."""
        spread = np.empty(len(self.x))
        for variable in self.composite.variables:
            values = self.x[variable.span]
            spread[variable.span] = np.ptp(values) if len(values) > 1 else np.abs(values)
        return spread

    @cached_property
    def data_level(self) -> float:
        """The largest value that any row's data give to x."""
        ones, level = np.ones(len(self.x)), 0.0
        for term in self.composite.terms:
            if term.offset.any():
                widths = absolute(term.operator).apply(ones)
                level = np.max(np.abs(term.offset) / widths, where=widths > 0, initial=level)
        return level

    @cached_property
    def _levels(self) -> Array | None:
        """For each unknown, a short number that its whole variable is very near, or else zero."""
        levels = None
        for variable in self.composite.variables:
            values = self.x[variable.span]
            if len(values) > 1 and np.ptp(values) < FAR_OFF * abs(values[0]):
                fraction, exponent = frexp(values[0])
                levels = np.zeros(len(self.x)) if levels is None else levels
                levels[variable.span] = ldexp(round(fraction * 2**20), exponent - 20)
        return levels

    def residual(self, term: Term) -> Array:
        """A large level goes through apart, or its rounding would hide exact differences."""
        if self._levels is None:
            return term.residual(self.x)
        return term.residual(self._levels) + term.operator.apply(self.x - self._levels)

    def reach(self, term: Term) -> Array:
        """How much each row's reading varies, with any common offset left out.

        Unknowns in unlike units spoil one measure of that, and rows in unlike units the other.
        """
        sizes = absolute(term.operator)
        by_unknowns = sizes.apply(self.spread)
        readings, ends = sizes.apply(np.abs(self.x)), interval(term.function)
        if ends is not None:  # A row of weight zero may read anything.
            readings = readings[np.broadcast_to((ends[0] != 0) | (ends[1] != 0), readings.shape)]
        by_rows = (np.ptp(readings) or readings.max()) if readings.size else 0.0
        return np.minimum(by_unknowns, by_rows)

    def measure(self, duals: Sequence[Array]) -> Verdict:
        """The verdict if `duals`, which lie in the conjugates' domains, are balanced."""
        values, minorants, broken = [], [], []
        for term, v in zip(self.composite.terms, duals):
            function, r, shape = term.function, self.residual(term), term.operator.shape
            if isinstance(function, Piecewise):
                parameters = (flat(p, shape) for p in (function.lo, function.hi, function.q))
                rows = (np.require(a, float, ["C", "W"]).reshape(-1) for a in (r, v))
                value, minorant, outside = piecewise_sums.sums(*parameters, *rows)
            else:
                value = float(function.value(r).sum())
                minorant = float(inner(v.ravel(), r.ravel()))
                minorant -= float(function.conjugate(v).sum())
                outside = _has_domain(term) and bool(function.violation(r).any())
            if minorant and not adds_exactly(term.operator):  # Errors in r add up at random.
                errors = v * absolute(term.operator).apply(np.abs(self.x))
                minorant -= EPS / 2 * float(np.sqrt(inner(errors.ravel(), errors.ravel())))
            values.append(value)
            minorants.append(minorant)
            if outside and not term.implied:
                broken.append((term, function.violation(r), v))
        constant, terms = self.composite.constant, self.composite.terms
        summing = 8 * LAST_DIGITS * (abs(constant) + sum(map(abs, minorants)))
        lower = constant + sum(minorants) - summing
        return Verdict(
            self.tol,
            constant + sum(values) if self.value is None else self.value,
            lower if np.isfinite(lower) else -np.inf,
            True,
            True,
            *self._violations(broken, duals),
            observations=likelihood_size(terms, values) if self.per_observation else 0.0,
        )

    def _violations(
        self, broken: list[tuple[Term, Array, Array]], duals: Sequence[Array]
    ) -> tuple[float, float]:
        """A row is judged by its right side, and never by more than its unknowns vary.

        So neither a larger row beside it nor a common offset excuses anything.
        """
        worst = stolen = 0.0
        lengths = None
        for term, excess, v in broken:
            if isinstance(term.function, Smooth):  # Outside its domain, f has no value.
                edge = term.function.atom.value(np.array(term.function.atom.domain))
                if not np.isfinite(edge[np.isfinite(term.function.atom.domain)]).all():
                    return np.inf, np.inf
            sizes, own = absolute(term.operator), np.abs(term.offset)
            rounding = LAST_DIGITS * magnitudes(term, self.x)
            if own.any():  # A point that has run far beyond all data must not drown them.
                limit = RUNAWAY * self.data_level * sizes.apply(np.ones(len(self.x)))
                rounding = np.where(own > 0, np.minimum(rounding, limit), rounding)
            excess = np.maximum(excess - _by_cone(term, rounding), 0)
            if not excess.any():
                continue
            reach = self.reach(term)
            if not own.all():
                lengths = self._local_lengths(duals) if lengths is None else lengths
                if magnitudes(term, self.x).max() <= IDLE * sizes.apply(lengths).min():
                    reach = sizes.apply(self.spread)  # Its rows all read zero, and show no reach.
                own = np.where(own > 0, own, sizes.apply(lengths) + LEAST_LENGTH * reach)
            own, reach = _by_cone(term, own), _by_cone(term, reach)
            size = np.minimum(own, np.maximum(reach, SOLVING / self.tol * own))
            worst = max(worst, float(np.max(excess / size, where=excess > 0, initial=0)))
            stolen += float(np.sum(np.abs(v) * excess))
        return worst / STRICTER, stolen

    def _local_lengths(self, duals: Sequence[Array]) -> Array:
        """Each unknown's size, or that of the data which pull on it, if it is near zero itself."""
        moment, force = np.zeros((2, len(self.x)))
        for term, v in zip(self.composite.terms, duals):
            sizes = absolute(term.operator)
            widths = np.maximum(sizes.apply(np.ones(len(self.x))), 1e-300)
            force += sizes.adjoint(np.abs(v))
            moment += sizes.adjoint(np.abs(v) * magnitudes(term, self.x) / widths)
        pulled = np.divide(moment, force, out=moment, where=force > 0)
        return np.maximum(np.abs(self.x), pulled)

    def with_rounding(self, verdict: Verdict, duals: Sequence[Array]) -> Verdict:
        """Add how much of the objective is rounding. A row counts only where it has a slope."""
        noise = resolution = SOLVING * abs(self.composite.constant)
        for term, v in zip(self.composite.terms, duals):
            function, r, size = term.function, term.residual(self.x), magnitudes(term, self.x)
            reach = self.reach(term)
            shift = LAST_DIGITS * size + SOLVING * np.minimum(size, reach)
            values = function.value(r)
            if values.shape == size.shape and values.size > 1 and (values > 0).any():
                # Data that should be zero, such as sin(pi), have the rounding of their neighbours.
                typical = np.quantile(np.minimum(size, reach)[values > 0], 0.75)
                shift = np.where(size <= SOLVING * typical, size, shift)
            cancelling = SOLVING * float(np.abs(values).sum())
            is_exp = isinstance(function, Smooth) and isinstance(function.atom, Exp)
            if is_exp and verdict.lower <= 0:
                cancelling += float(values[r <= np.log(EPS)].sum())  # As near zero as exp gets.
            change = np.abs(v) * shift
            resolution += cancelling + float(change.sum())
            if (
                isinstance(function, Piecewise | GroupNorm)
                and not term.is_linear | term.is_constraint
            ):
                higher = np.maximum(function.value(r + shift), function.value(r - shift))
                resolution += float(np.maximum(higher - values, 0).sum())
                change = np.minimum(np.maximum(higher - values, 0), np.abs(values))
            noise += cancelling + float(change.sum())
        return replace(verdict, noise=noise, resolution=resolution)

    def tidied(self, unit: float) -> "PrimalPoint":
        """The point with its dust swept to zero, and moved onto the bounds of single unknowns."""
        x = np.where(np.abs(self.x) <= SOLVING * np.maximum(self.spread, unit), 0.0, self.x)
        for term in self.composite.terms:
            if term.is_constraint and is_entrywise(term):
                entries, weight = entries_of(term, x)
                outside = (term.function.violation(term.residual(x)) > 0) & (weight != 0)
                np.divide(term.offset, weight, out=entries, where=outside)
        return replace(self, x=x)


def likelihood_size(terms: Sequence[Term], values: Sequence[float]) -> float:
    """The size of an objective with exp or log terms, and zero for any other.

    A change of units adds a constant to such an objective, so its value says nothing. The sum of
    f'^2 / f'' does not move, and for a log-likelihood it is the number of observations.
    """
    sizes, found = [], False
    for term, value in zip(terms, values):
        function = term.function
        if isinstance(function, Smooth) and isinstance(function.atom, Exp | NegativeLog):
            found = True
            if isinstance(function.atom, NegativeLog):
                value = float(function.weight.mean()) * term.operator.rows
        sizes.append(0.0 if term.is_linear else abs(value))
    return max(sizes) if found and np.isfinite(sizes).all() else 0.0


def _has_domain(term: Term) -> bool:
    function = term.function
    return not isinstance(function, Smooth) or bool(np.isfinite(function.atom.domain).any())


def _by_cone(term: Term, sizes: Array) -> Array:
    """The rows of one cone hold or fail together, so they share the largest size."""
    if not isinstance(term.function, SecondOrderCone):
        return sizes
    return np.broadcast_to(sizes, term.operator.shape).max(axis=-1, keepdims=True)
