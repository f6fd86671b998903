"""A block with a margin. It solves all of its rows at full weight, and trusts its middle most."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.lazy import load
from tvopt.certificate.duals import DualPoint
from tvopt.forms.composite import Composite
from tvopt.solvers.checkpoint import Annex
from tvopt.solvers.choice import choose
from tvopt.splitting.block import Block
from tvopt.splitting.margins import Margin
from tvopt.splitting.points import Point
from tvopt.splitting.pricing import priced


@dataclass(frozen=True, eq=False)
class Order:
    tol: float
    deadline: float
    steps: int
    """The iterations for a tile that has an answer. One that has none goes on to `tol`."""

    annex: Annex | None
    """Where to keep a new answer, for a checkpoint."""


class Tile(Block):
    """Until it retires, its point is at full weight, and only its share of that is checked."""

    def __init__(self, margin: Margin, *block: Any) -> None:
        super().__init__(*block)
        self.margin, self._is_retired = margin, False
        self._loaded: Composite | None = None
        self._briefing: Array | None = None

    def _full(self) -> Composite:
        self._loaded = self._loaded or load(self.part.composite)
        return self._loaded

    def _composite(self) -> Composite:
        return super()._composite() if self._is_retired else self.part.weighted(self._full())

    def _summand(self) -> Point:
        point = super()._summand()
        if self._is_retired:
            return point
        shares = map(self.part.share, range(len(point.duals)))
        return replace(point, duals={j: s * v for (j, v), s in zip(point.duals.items(), shares)})

    def advance(self, order: Order) -> tuple[bool, Any]:
        """Post this tile's summand of the blend. Say if it has one, with any answer it kept."""
        is_new = (self._point is None or order.steps > 0) and self._run(order)
        if (point := self._point) is None:
            return False, None
        border = self.border
        at = border.grid.positions(border.own.box)[border.places] - border.own.box[0][0]
        border.post("blend", self.margin.along[at] * point.x[border.places])
        weights = self._weights()
        border.post_rows("blended rows", {j: point.duals[j] for j in weights}, weights)
        return True, self._export(order.annex) if is_new and order.annex else None

    def _weights(self) -> dict[int, Array]:
        """Of the multipliers that can differ between tiles."""
        parts = zip(self.part.rows, self.part.composite.terms, self.margin.of_rows)
        return {j: weight for j, term, weight in parts if not term.is_linear}

    def _run(self, order: Order) -> bool:
        """Return whether the time limit let it finish."""
        full, options = self._full(), self.options(order.tol, order.deadline)
        price, self._briefing = self._briefing, None
        if self._point is not None:
            duals = list(self._point.duals.values())
            start = self._point.x, duals
            options = replace(options, tol=1e-12, max_iter=order.steps, start=start)
            if len(self._residual):  # The rows outside pull by the whole's A'v less that here.
                price = self._residual - DualPoint(full, duals).residual[self.border.places]
        problem = full if price is None else priced(full, self._spread(price), np.zeros(full.size))
        outcome = choose(problem, self.methods, options, self._memory)[1].run()
        self._point = None if outcome.x is None else Point.of(self.part, full, outcome)
        self._unit = outcome.unit
        return outcome.status != "time_limit"

    def brief(self) -> None:
        """Post the pull of the rows that no other tile holds, for a neighbour that was lost."""
        pull = np.zeros(len(self.border.places))
        if self._point is not None:
            duals = enumerate(self._point.duals.values())
            own = [v * (self.part.share(index) == 1) for index, v in duals]
            pull = DualPoint(self._full(), own).residual[self.border.places]
        self.border.post("briefing", pull)

    def listen(self) -> None:
        price = self.border.total("briefing")
        self._briefing = price if self._point is None else None

    def settle(self) -> None:
        """Take the blend for this tile's own answer, and begin its check."""
        point = self._point
        assert point is not None
        point.x[self.border.places] = self.border.total("blend")
        for j, weight in self._weights().items():
            point.duals[j] *= weight
        self.border.add_rows("blended rows", point.duals)
        self.forces([])

    def resume(self, annex: Annex, kept: Any) -> None:
        if self._point is None:
            self.restore(-1, annex, kept)

    def retire(self) -> None:
        """Be a plain block from now on, which starts from its share of the blend."""
        if self._point is not None and not self._is_retired:
            self._point, self._kept = self._summand(), self._composite()
        self._is_retired, self._loaded = True, None
