"""What one solve leaves for the next, or a caller proposes."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.solvers.base import Options
from tvopt.solvers.spline_barrier.structure import OrderedChains

MOST_CHANGE = 0.7  # In the logarithms of lam and of the misfit. Beyond it a cold start is faster.
SPARSE = 0.1  # The most knots for each point in a caller's start.
ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class WarmStart:
    chains: OrderedChains
    x: Array
    knots: Array
    v: Array

    @classmethod
    def proposed(cls, chains: OrderedChains, options: Options) -> "WarmStart | None":
        """From the caller's start, if that is a spline with few knots."""
        if not options.start or len(options.start[0]) != chains.composite.size:
            return None
        bends, (x, duals) = chains.bends, options.start
        if (v := duals[chains.composite.terms.index(bends.term)]) is None:
            return None
        x, v = bends.arrangement.lay_unknowns(x), bends.arrangement.lay_rows(v) * bends.gains
        rows = np.flatnonzero(np.arange(len(x)) % chains.length < chains.length - len(bends.order))
        sizes = np.abs(chains.bends_of(x, rows) * bends.gains.take(rows, mode="clip"))
        rounding = ROUNDING * np.abs(x).max() * np.abs(bends.taps).sum(axis=1)
        knots = rows[sizes > rounding.take(rows, mode="clip")]
        return cls(chains, x, knots, v) if len(knots) <= SPARSE * len(x) else None

    def suits(self, chains: OrderedChains) -> bool:
        both = self.chains, chains
        if len({(each.count, each.length, each.bends.order) for each in both}) > 1:
            return False
        (old, new), order = map(self._misfit, both), len(chains.bends.order)
        change = abs(np.log(old / new)) + order * abs(np.log(self.chains.span / chains.span))
        return bool(change <= MOST_CHANGE)

    def multipliers(self, chains: OrderedChains) -> Array:
        """As the same shares of the new limits."""
        (lo, hi), (new_lo, new_hi) = self.chains.bends.limits_of_bends, chains.bends.limits_of_bends
        return self.v * np.where(self.v > 0, new_hi / hi, new_lo / lo)

    def _misfit(self, chains: OrderedChains) -> np.float64:
        places, y, lo, hi, _ = chains.points
        return np.divide(inner(hi - lo, np.abs(self.x[places] - y)), np.sum(hi - lo))
