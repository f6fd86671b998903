"""Solve tiles once, and blend x and the multipliers across their margins.

The influence of a cut dies away within a few knots, so the blend is nearly the whole's answer. A
tile whose share of the gap is still open goes on from the blend, with the multipliers of the rows
outside it held as a price.
"""

from collections.abc import Callable
from typing import Any

from tvopt.arrays import Array
from tvopt.splitting.margins import Margins
from tvopt.splitting.pool import Pool
from tvopt.splitting.team import Check
from tvopt.splitting.tile import Halo, Order, Tile

MENDING_STEPS = 30
LEAST_GAIN = 0.75  # What two rounds of mending must cut the gap to, for more to be worth it.
MOST_OPEN = 100  # Times the tolerance. A blend that is further off shows that the cut reaches far.


class Blending:
    def __init__(self, margins: Margins, pool: Pool, wanted: float) -> None:
        self.margins, self.pool, self.wanted = margins, pool, wanted
        self.prices: dict[int, Array | None] = dict.fromkeys(range(len(margins.layout.boxes)))
        self.open: set[int] = set()
        self.gaps: list[float] = []

    def advance(self, tol: float, deadline: float, keep: Callable[[int, Any], None] | None) -> bool:
        """Solve the new tiles, mend the open ones, and blend. False if one has no point."""
        halos: dict[int, Halo] = {}

        def take(k: int, result: tuple[Halo | None, Any]) -> None:
            halo, answer = result
            if halo is not None:
                halos[k] = halo
            if keep is not None and answer is not None:
                keep(k, answer)

        calls = {
            k: (Order(tol, deadline, MENDING_STEPS * (k in self.open), price, keep is not None),)
            for k, price in self.prices.items()
        }
        self.pool.stream(Tile.advance, calls, take)
        self.open = set()
        if len(halos) < len(calls):
            return False

        columns, rows = self.margins.layout.sharing, self.margins.sharing
        x = columns.total([halos[k].x for k in calls])
        duals = rows.total([halos[k].duals for k in calls])
        pull = columns.total([halos[k].pull for k in calls])
        blends = {
            k: (Halo(x[at], duals[rows.slots[k]], pull[at]),) for k, at in enumerate(columns.slots)
        }
        self.prices = dict(enumerate(self.pool.call(Tile.settle, blends)))
        return True

    def reopen(self, check: Check) -> bool:
        """Mark the tiles that hold over their share of the gap. Say whether mending still pays."""
        errors = [part.forecast for part in check.parts]
        self.open = {k for k, error in enumerate(errors) if not error <= self.wanted}
        self.open = self.open or set(self.prices)
        self.gaps.append(gap := check.verdict.forecast)
        gains = len(self.gaps) < 3 or gap < LEAST_GAIN * self.gaps[-3]
        return gains and gap <= MOST_OPEN * self.wanted
