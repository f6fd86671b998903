"""Multipliers with their residual e, and two ways to balance them with no linear system."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate.terms import EPS, absolute, entries_of, interval, is_entrywise
from tvopt.forms.composite import Composite, Term
from tvopt.functions import GroupNorm, Piecewise, Smooth

BALANCED = 32 * EPS  # Of |A|'|v|. Then v is exact for a matrix that differs in its last digits.
DUST = 1e-12  # Of a term's largest multiplier.


class DualPoint:
    """The arrays in `v` may be a method's own, so none is ever written to."""

    def __init__(self, composite: Composite, v: list[Array], residual: Array | None = None) -> None:
        self.composite, self.v = composite, v
        if residual is not None:
            self.residual = residual

    @classmethod
    def inside(cls, composite: Composite, duals: Sequence[Array | None]) -> "DualPoint":
        """The nearest point in the conjugates' domains. None stands for zeros."""
        return cls(composite, [_clipped(term, v) for term, v in zip(composite.terms, duals)])

    @classmethod
    def at_rest(cls, composite: Composite) -> "DualPoint":
        """The multipliers nearest to zero."""
        return cls.inside(composite, [None] * len(composite.terms))

    @cached_property
    def residual(self) -> Array:
        total = np.zeros(self.composite.size)
        for term, v in zip(self.composite.terms, self.v):
            if any(v.strides) or v.flat[0]:
                total += term.operator.adjoint(v)
        return total

    @cached_property
    def size(self) -> Array:
        """|A|'|v|: what was added up in each column of the residual."""
        total = np.zeros(self.composite.size)
        for term, v in zip(self.composite.terms, self.v):
            total += absolute(term.operator).adjoint(np.abs(v))
        return total

    @cached_property
    def failing(self) -> Array:
        if not self.residual.any():
            return np.zeros(len(self.residual), bool)
        return ~(np.abs(self.residual) <= BALANCED * self.size)

    @property
    def is_balanced(self) -> bool:
        return not self.failing.any()

    @property
    def imbalance(self) -> float:
        """The failing columns' residual, beside all that was added up."""
        return float(np.abs(self.residual[self.failing]).sum() / self.size.sum())

    def capacity(self) -> Array:
        """How large a residual the rows of each column could take up, roughly."""
        total = np.zeros(self.composite.size)
        for term, v in zip(self.composite.terms, self.v):
            if not term.is_linear:
                lo, hi = interval(term.function) or (v - np.abs(v), v + np.abs(v))
                room = np.minimum(np.minimum(v - lo, hi - v), np.abs(v).max())
                total += absolute(term.operator).adjoint(room)
        return total

    def absorbed(self, overflow: bool = False) -> "DualPoint":
        """Let the terms that read one unknown a row take up what they can of its residual.

        With `overflow`, they then take the rest too, and leave their domains to do so.
        """
        terms = self.composite.terms
        takers = sorted((j for j, t in enumerate(terms) if is_entrywise(t)), key=self._reluctance)
        if not takers:
            return self
        v, residual = list(self.v), self.residual.copy()
        for forced in (False, True)[: 1 + overflow]:
            for j in takers:
                left, weight = entries_of(terms[j], residual)
                wanted = v[j] - left / np.where(weight == 0, np.inf, weight)
                v[j] = _taken(terms[j], v[j], wanted, forced)
                np.multiply(v[j] - wanted, weight, out=left, where=weight != 0)
                if not residual.any():
                    return DualPoint(self.composite, v, residual)
        return DualPoint(self.composite, v, residual)

    def swept(self) -> "DualPoint":
        """Without dust. Beyond the last datum the multipliers must vanish, not nearly vanish."""
        kept = [np.where(np.abs(v) > DUST * np.abs(v).max(), v, 0.0) for v in self.v]
        return DualPoint.inside(self.composite, kept)

    def _reluctance(self, j: int) -> tuple[bool, bool]:
        """A curved term takes a residual at a cost of only its square."""
        term = self.composite.terms[j]
        return term.is_constraint, isinstance(
            term.function, Piecewise
        ) and not term.function.q.any()

    def shrunk(self, anchor: "DualPoint", most: float) -> "DualPoint | None":
        """Move a balanced point towards a balanced `anchor` until it is inside the domains.

        Return None if that takes more than the share `most` of the way.
        """
        terms = self.composite.terms
        share = max(map(_share_outside, terms, self.v, anchor.v), default=0.0) * (1 + 1e-3)
        if not share <= most:
            return None
        mixed = (v + share * (safe - v) if share else v for v, safe in zip(self.v, anchor.v))
        point = DualPoint.inside(self.composite, list(mixed))
        return point if point.is_balanced else point.absorbed()


def _clipped(term: Term, v: Array | None) -> Array:
    shape, function = term.operator.shape, term.function
    if v is None or term.is_linear:
        zero = np.zeros(() if isinstance(function, Piecewise | Smooth) else shape)
        return np.broadcast_to(function.clip_dual(zero), shape)
    inside = function.clip_dual(v)
    return v if np.array_equal(inside, v) else inside


def _taken(term: Term, v: Array, wanted: Array, forced: bool) -> Array:
    ends = interval(term.function)
    assert ends is not None
    lo, hi = ends
    if forced:
        return np.where((lo < hi) & (not term.is_constraint), wanted, v)
    if term.is_constraint:  # A slack bound may be any distance away, so at most double its cost.
        lo, hi = np.where(hi == 0, 2 * v, lo), np.where(lo == 0, 2 * v, hi)
    return wanted if np.isinf(lo).all() and np.isinf(hi).all() else np.clip(wanted, lo, hi)


def _share_outside(term: Term, v: Array, safe: Array) -> float:
    """The part of the way from v to `safe` that lies outside the conjugate's domain."""
    if term.is_linear:
        return 0.0
    excess = v - term.function.clip_dual(v)
    if not excess.any():
        return 0.0
    if isinstance(term.function, GroupNorm):  # Its safe point is the centre of its ball.
        excess, v, safe = (np.linalg.norm(a, axis=-1) for a in (excess, v, safe))
    elif not interval(term.function):
        return 1.0
    outside = excess != 0
    return float(np.max(excess[outside] / (v - safe)[outside]))
