"""Consensus ADMM on the shared entries: all that the coordinator keeps between rounds.

With s_k block k's copy of them, z their agreed value and u_k the price on disagreeing:

    s_k = argmin of block k's terms + u_k.s + rho / 2 |s - z|^2
    z   = the mean of the s_k, over-relaxed
    u_k = u_k + rho (s_k - z)
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.splitting.layout import Sharing

RELAXATION = 1.6
EPOCH = 10  # The fewest rounds between changes of rho. They grow rarer, or ADMM never settles.
MOST_CHANGE = 4.0


@dataclass
class Agreement:
    agreed: Array
    prices: list[Array]
    rho: Array | None = None
    """One for each variable. None until the blocks have been solved alone."""

    steps: int = 0
    next_change: int = EPOCH
    anchor: tuple[Array, list[Array]] | None = None
    """z and u when rho was last set."""

    @classmethod
    def blank(cls, sharing: Sharing) -> "Agreement":
        return cls(np.zeros(len(sharing.copies)), [np.zeros(len(s)) for s in sharing.slots])

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def coupling(self, sharing: Sharing, k: int) -> tuple[Array | None, Array | None]:
        """The target and the rho of block k's request."""
        if self.rho is None:
            return None, None
        slots = sharing.slots[k]
        return self.agreed[slots] - self.prices[k] / self.rho[sharing.variable[slots]], self.rho

    def start(self, sharing: Sharing, agreed: Array, pulls: list[Array], rho: Array) -> None:
        """Start from the prices that balance each block's A'v, less their mean."""
        mean = sharing.mean(pulls)
        self.agreed = agreed
        self.prices = [mean[slots] - pull for slots, pull in zip(sharing.slots, pulls)]
        self.restart(rho)

    def restart(self, rho: Array) -> None:
        self.rho, self.anchor = rho, (self.agreed, self.prices)

    def step(self, sharing: Sharing, copies: list[Array]) -> None:
        assert self.rho is not None
        before, rho = self.agreed, self.rho[sharing.variable]
        relaxed = [
            RELAXATION * copy + (1 - RELAXATION) * before[slots]
            for copy, slots in zip(copies, sharing.slots)
        ]
        self.agreed = sharing.mean(relaxed)
        self.prices = [
            price + rho[slots] * (copy - self.agreed[slots])
            for price, copy, slots in zip(self.prices, relaxed, sharing.slots)
        ]
        self.steps += 1
        if self.steps == self.next_change:
            self.next_change += max(EPOCH, self.steps // 2)
            self._adapt(sharing)

    def _adapt(self, sharing: Sharing) -> None:
        """Move rho halfway, in logarithms, to how far u has moved over how far z has."""
        assert self.rho is not None and self.anchor is not None
        agreed, prices = self.anchor
        by_price = sharing.total([(new - old) ** 2 for new, old in zip(self.prices, prices)])
        by_value = sharing.copies * (self.agreed - agreed) ** 2
        moved = [np.bincount(sharing.variable, s, len(self.rho)) for s in (by_price, by_value)]
        with np.errstate(all="ignore"):
            factor = np.sqrt(np.sqrt(moved[0] / moved[1]) / self.rho)
        factor = np.clip(np.nan_to_num(factor, nan=1.0), 1 / MOST_CHANGE, MOST_CHANGE)
        self.restart(self.rho * factor)
