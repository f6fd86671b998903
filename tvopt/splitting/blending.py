"""Solve tiles once, and blend x and the multipliers across their margins.

The influence of a cut dies away within a few knots, so the blend is nearly the whole's answer. A
tile whose share of the gap is still open goes on from the blend, with the multipliers of the rows
outside it held as a price.
"""

from typing import Any

from tvopt.splitting.ledger import Ledger
from tvopt.splitting.team import Check, Team
from tvopt.splitting.tile import Order, Tile

MENDING_STEPS, STEPS_GROWTH, MOST_STEPS = 30, 1.4, 120  # Each blend sets a tile back a little.
LEAST_GAIN = 0.75  # What three rounds of mending must cut the gap to, for more to be worth it.
MOST_OPEN = 1000  # Times the tolerance. A blend that is further off shows that the cut reaches far.


class Blending:
    def __init__(self, team: Team, ledger: Ledger, wanted: float) -> None:
        self.team, self.ledger, self.wanted = team, ledger, wanted
        self.open: set[int] = set()
        self.gaps: list[float] = []
        self._has_blend = False

    def advance(self, tol: float, deadline: float) -> Check | None:
        """Solve the new tiles, mend the open ones, blend and check. None if one has no point."""
        team, ledger, pointless = self.team, self.ledger, []

        def take(k: int, result: tuple[bool, Any]) -> None:
            self.open.discard(k)
            ledger.keep(k, result[1])
            if not result[0]:
                pointless.append(k)

        most = int(min(MENDING_STEPS * STEPS_GROWTH ** min(len(self.gaps) - 1, 99), MOST_STEPS))
        steps = {k: most * (k in self.open) for k in team.blocks}
        calls = {k: (Order(tol, deadline, steps[k], ledger.annex_if_saving),) for k in team.blocks}
        team.pool.stream(Tile.advance, calls, take)
        if pointless:
            return None
        team.tell(Tile.settle)
        self._has_blend = True
        return team.verdict()

    def gather(self) -> None:
        """Give new tiles their answers from a checkpoint, or else their neighbours' pull."""
        annex, answers = self.ledger.annex, self.ledger.answers
        self.team.pool.call(Tile.resume, {k: (annex, kept) for k, kept in answers.items()})
        if self._has_blend:
            self.team.tell(Tile.brief)
            self.team.tell(Tile.listen)

    def reopen(self, check: Check) -> bool:
        """Mark the tiles that hold over their share of the gap. Say whether mending still pays."""
        errors = [part.forecast for part in check.parts]
        self.open = {k for k, error in enumerate(errors) if not error <= self.wanted}
        self.open = self.open or set(self.team.blocks)
        self.gaps.append(gap := check.verdict.forecast)
        gains = len(self.gaps) < 4 or gap < LEAST_GAIN * self.gaps[-4]
        return gains and gap <= MOST_OPEN * self.wanted
