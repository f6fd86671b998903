"""Recognise a kinked loss on points, a cost on the bends of chains, and an order among chains."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, spread
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise
from tvopt.solvers.base import linear_part, require_continuous
from tvopt.solvers.chains.structure import Bends, frozen, read_bends

SHORTEST = 20  # Points in a chain.


@dataclass(frozen=True, eq=False)
class TermSource:
    """The rows of a term that the method's own stand for, and the factors between them."""

    term: Term
    rows: Array
    factors: Array

    def duals(self, own: Array) -> Array:
        v = np.zeros(self.term.operator.shape)
        v.reshape(-1)[self.rows] = own / self.factors
        return v


@dataclass(frozen=True, eq=False)
class OrderedChains:
    """Chains of one length, laid out one after another."""

    composite: Composite
    bends: Bends
    points: tuple[Array, ...]
    """The places, y, lo, hi and q of the loss's rows on x - y, in order of place."""

    loss: TermSource
    tilts: Array
    """The share of the linear terms that each point's lo and hi have taken on."""

    forces: Array
    """On each place, the linear terms that no point can take on, such as a neighbour's pull."""

    pairs: Array
    """For each order, the chain that is below and the one above."""

    orders: list[tuple[TermSource, Array]]
    """Each constraint, with its rows' places among those of all pairs."""

    @property
    def count(self) -> int:
        return len(self.bends.spans)

    @property
    def length(self) -> int:
        return self.composite.size // self.count

    @cached_property
    def span(self) -> float:
        """Over how many points the loss can pull with the force of a knot. Knots are rarer."""
        (lo, hi), degree = self.bends.limits_of_bends, len(self.bends.order) - 1
        force = (self.points[3].sum() - self.points[2].sum()) / self.composite.size
        limit = np.exp(np.log(np.minimum(-lo, hi)).mean())
        step = np.exp(np.log(self.bends.steps).mean())
        return float(limit / (force * step**degree)) ** (1 / (degree + 1))

    def bends_of(self, x: Array, rows: Array) -> Array:
        taps, gains = (a.take(rows, 0, mode="clip") for a in (self.bends.taps, self.bends.gains))
        return np.sum(taps * x[rows[:, None] + np.arange(taps.shape[1])], axis=1) / gains

    def by_term(self, on_points: Array, on_bends: Array, on_links: Array) -> list[Any]:
        """The terms' multipliers, from those of the method's own rows."""
        bends = self.bends
        duals = {source.term: source.duals(on_links[at]) for source, at in self.orders}
        duals[self.loss.term] = self.loss.duals(on_points)
        duals[bends.term] = bends.arrangement.take_rows(on_bends / bends.gains)
        return [duals.get(term) for term in self.composite.terms]


def read_ordered_chains(composite: Composite) -> OrderedChains:
    require_continuous(composite)
    costs = [term for term in composite.terms if not (term.is_constraint or term.is_linear)]
    if len(costs) != 2 or not all(isinstance(t.function, Piecewise) for t in composite.terms):
        raise UnsupportedProblemError(
            "it needs one piecewise linear or Huber loss and exactly one term on differences"
        )
    loss, penalty = sorted(costs, key=lambda term: not term.offset.any())  # The data come first.
    bends = read_bends(penalty, range(2, 5), "differences of order 2 to 4")
    lo, hi = bends.limits_of_bends
    if not (lo.max() < 0 < hi.min()):
        raise UnsupportedProblemError(f"the term {penalty.name} leaves some bends free")
    length = bends.longest
    if length < SHORTEST or length * len(bends.spans) != composite.size:
        raise UnsupportedProblemError(f"it needs chains of one length, from {SHORTEST} points up")

    places = bends.arrangement.take_unknowns(np.arange(composite.size))
    slopes = bends.arrangement.lay_unknowns(linear_part(composite)[0])
    points, source, tilts, forces = _read_points(loss, places, slopes)
    pairs, orders = np.empty((0, 2), int), []
    for term in composite.terms:
        if term.is_constraint:
            own, order, at = _read_order(term, places, length)
            orders.append((order, at + len(pairs) * length))
            pairs = np.vstack([pairs, own])
    return OrderedChains(composite, bends, points, source, tilts, forces, pairs, orders)


def _rows(term: Term, most: int) -> sp.csr_array | None:
    """The term's matrix, if no row reads more than `most` unknowns."""
    if term.operator.entries > 2 * most * term.operator.rows:
        return None
    matrix = term.operator.to_sparse()
    return matrix if matrix.data.all() and np.diff(matrix.indptr).max() <= most else None


def _read_points(
    term: Term, places: Array, slopes: Array
) -> tuple[tuple[Array, ...], TermSource, Array, Array]:
    function, shape = term.function, term.operator.shape
    assert isinstance(function, Piecewise)
    if (matrix := _rows(term, 1)) is None:
        raise UnsupportedProblemError(f"the term {term.name} does not read one unknown at a time")
    matrix = sp.csr_array((matrix.data, places[matrix.indices], matrix.indptr), matrix.shape)
    by_place = matrix.tocsc()
    at = np.repeat(np.arange(len(places)), np.diff(by_place.indptr))
    rows, factors = by_place.indices.astype(int), by_place.data
    lo, hi = spread(function.lo, shape)[rows], spread(function.hi, shape)[rows]
    if not (counts := (lo != 0) | (hi != 0)).all():
        at, rows, factors, lo, hi = (a[counts] for a in (at, rows, factors, lo, hi))
    refusal = UnsupportedProblemError(f"the term {term.name} is not like a check or Huber loss")
    if not len(rows) or np.isinf(lo.min()) or np.isinf(hi.max()):
        raise refusal
    lo, hi, y = lo * factors, hi * factors, spread(term.offset, shape)[rows] / factors
    lo, hi, q, tilts = np.minimum(lo, hi), np.maximum(lo, hi), function.q, np.zeros(1)
    if slopes.any() and not q.any():
        tilts = slopes[at] * (hi - lo) / np.bincount(at, hi - lo, len(slopes))[at]
        is_tilted = np.zeros(len(slopes), bool)
        is_tilted[at] = True
        is_tilted[at[(lo + tilts >= 0) | (hi + tilts <= 0)]] = False
        tilts, slopes = tilts * is_tilted[at], slopes * ~is_tilted
        lo, hi = lo + tilts, hi + tilts
    if not lo.max() < 0 < hi.min():
        raise refusal
    q = spread(q, shape)[rows] / factors**2 if q.any() else np.zeros(1)
    return (at, *map(frozen, (y, lo, hi, q))), TermSource(term, rows, factors), tilts, slopes


def _read_order(term: Term, places: Array, length: int) -> tuple[Array, TermSource, Array]:
    """The pairs of chains that a constraint orders at every point, and where each row stands."""
    function, count = term.function, term.operator.rows
    assert isinstance(function, Piecewise)
    refusal = UnsupportedProblemError(f"the constraint {term.name} does not order whole chains")
    is_upper = not function.lo.any() and np.isinf(function.hi).all()
    is_lower = not function.hi.any() and np.isinf(function.lo).all()
    if not (is_upper or is_lower) or function.q.any() or term.offset.any() or count % length:
        raise refusal
    if (matrix := _rows(term, 2)) is None or matrix.nnz != 2 * count:
        raise refusal
    one, other = places[matrix.indices[::2]], places[matrix.indices[1::2]]
    factors, sign = matrix.data[::2], 1.0 if is_upper else -1.0
    is_below = sign * factors > 0
    below, above = np.where(is_below, one, other), np.where(is_below, other, one)
    chain = below // length
    position = below - chain * length
    pairs = np.unique(np.column_stack([below, above])[position == 0] // length, axis=0)
    if np.any(factors != -matrix.data[1::2]) or len(pairs) * length != count:
        raise refusal
    pair = np.minimum(pairs[:, 0].searchsorted(chain), len(pairs) - 1)
    at = pair * length + position
    is_whole = np.bincount(at).max() == 1 and np.array_equal(pairs[pair, 0], chain)
    if not is_whole or not np.array_equal(pairs[pair, 1] * length + position, above):
        raise refusal
    return pairs, TermSource(term, np.arange(count), sign * np.abs(factors)), at
