"""What one solve leaves for the next."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.solvers.spline_barrier.structure import OrderedChains

MOST_CHANGE = 0.7  # In the logarithms of lam and of the misfit. Beyond it a cold start is faster.


@dataclass(frozen=True, eq=False)
class WarmStart:
    chains: OrderedChains
    x: Array
    knots: Array
    v: Array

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
