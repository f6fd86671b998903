"""Consensus ADMM on the shared entries, with each block keeping its own part of the state.

With s_k block k's copy of them, z their agreed value and u_k the price on disagreeing:

    s_k = argmin of block k's terms + u_k.s + rho / 2 |s - z|^2
    z   = the mean of the s_k, over-relaxed
    u_k = u_k + rho (s_k - z)

Neighbours work out the same z, and their prices add up to zero. The coordinator has only rho.
"""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.splitting.border import Border

RELAXATION = 1.6
EPOCH = 10  # The fewest rounds between changes of rho. They grow rarer, or ADMM never settles.
MOST_CHANGE = 4.0

# The iterations of a block in a round. Few are quickest, but a hard problem settles only with more.
FIRST_ITERATIONS, LATER_ITERATIONS, MOST_ITERATIONS, FIRST_ROUNDS = 10, 20, 320, 30


class Agreement:
    """z and u on one block's shared entries."""

    def __init__(self, agreed: Array, price: Array) -> None:
        self.agreed, self.price = agreed, price
        self._anchor = agreed, price

    def propose(self, border: Border, is_guess: bool) -> None:
        """Begin to join the neighbours, as at the start or after some have lost their state."""
        firm = np.full(len(self.agreed), float(not is_guess))
        border.post("proposal", np.stack([firm, firm * self.agreed, self.agreed, self.price]))

    def joined(self, border: Border, is_guess: bool) -> "Agreement":
        """A guess gives way to those who know: it takes their z, and balances their prices."""
        firm, firm_sum, every_sum, excess = border.total("proposal")
        agreed = np.where(firm > 0, firm_sum / np.maximum(firm, 1), every_sum / border.copies)
        guesses = border.copies - firm
        share = np.where(guesses > 0, is_guess / np.maximum(guesses, 1), 1 / border.copies)
        return Agreement(agreed, self.price - share * excess)

    def step(self, border: Border, own: Array, rho: Array) -> None:
        """Take the copies that were posted. `own` is this block's, and `rho` goes by entry."""
        mean, before = border.total("copies") / border.copies, self.agreed
        self.agreed = before + RELAXATION * (mean - before)
        self.price = self.price + rho * RELAXATION * (own - mean)

    def motion(self, border: Border) -> Array:
        """For each variable, the squares of how far u and z have moved since last asked."""
        (agreed, price), self._anchor = self._anchor, (self.agreed, self.price)
        moves = (self.price - price) ** 2, (self.agreed - agreed) ** 2
        return np.array(
            [np.bincount(border.variable, m, len(border.grid.variables)) for m in moves]
        )


@dataclass
class Stiffness:
    """The penalty on disagreeing, when it next adapts, and how closely blocks are solved."""

    rho: Array | None = None
    """One for each variable. None until the blocks have been solved alone."""

    steps: int = 0
    next_change: int = EPOCH
    iterations: int = FIRST_ITERATIONS
    gap: float = np.inf
    """At the last check."""

    def note(self, gap: float) -> None:
        """A gap that rises shows blocks that lag behind their targets, which can run away."""
        if gap > self.gap:
            self.iterations = min(2 * self.iterations, MOST_ITERATIONS)
        self.gap = gap

    @property
    def is_due(self) -> bool:
        return self.steps + 1 >= self.next_change

    def step(self, motions: list[Array]) -> None:
        """Move rho halfway, in logarithms, to how far u has moved over how far z has."""
        self.steps += 1
        if self.steps >= FIRST_ROUNDS:
            self.iterations = max(self.iterations, LATER_ITERATIONS)
        if motions:
            self.next_change = self.steps + max(EPOCH, self.steps // 2)
            by_price, by_value = np.sum(motions, axis=0)
            with np.errstate(all="ignore"):
                factor = np.sqrt(np.sqrt(by_price / by_value) / self.rho)
            factor = np.clip(np.nan_to_num(factor, nan=1.0), 1 / MOST_CHANGE, MOST_CHANGE)
            self.rho = self.rho * factor
