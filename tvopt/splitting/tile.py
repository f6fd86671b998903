"""A block with a margin. It solves all of its rows at full weight, and trusts its middle most."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.lazy import load
from tvopt.certificate.duals import DualPoint
from tvopt.forms.composite import Composite, Term
from tvopt.functions import Piecewise
from tvopt.operators import Stencil
from tvopt.solvers.choice import choose
from tvopt.splitting.block import Block
from tvopt.splitting.margins import Margin
from tvopt.splitting.points import Point


@dataclass(frozen=True, eq=False)
class Order:
    tol: float
    deadline: float
    steps: int
    """The iterations for a tile that has an answer. One that has none goes on to `tol`."""

    price: Array | None
    """The pull of the rows outside, on the shared entries."""

    export: bool


@dataclass(frozen=True, eq=False)
class Halo:
    """x, the multipliers and their A'v, where tiles overlap."""

    x: Array
    duals: Array
    pull: Array


class Tile(Block):
    def __init__(self, margin: Margin, *block: Any) -> None:
        super().__init__(*block)
        self.margin = margin
        self._loaded: Composite | None = None
        self._own: Point | None = None
        """The answer at full weight. Its share of that is the block's point, which is checked."""

    def _full(self) -> Composite:
        self._loaded = self._loaded or load(self.part.composite)
        return self._loaded

    def advance(self, order: Order) -> tuple[Halo | None, dict[str, Any] | None]:
        """This tile's summand of the blend, and any new answer that is worth a checkpoint."""
        is_new = (self._own is None or order.steps > 0) and self._run(order)
        if (own := self._own) is None:
            return None, None
        margin = self.margin
        weighted = [weight * v for weight, v in zip(margin.of_rows, own.duals.values())]
        shared = [v.reshape(-1)[at] for v, at in zip(weighted, margin.rows)]
        x = margin.of_columns * own.x[self._places]
        halo = Halo(x, np.concatenate(shared), self._pull_of(weighted))
        return halo, self._exported(own) if is_new and order.export else None

    def _run(self, order: Order) -> bool:
        """Return whether the time limit let it finish."""
        problem = full = self._full()
        if order.price is not None:
            cost = np.zeros(full.size)
            cost[self._places] = order.price
            prices = []
            for variable in full.variables:
                slope = variable.take(cost)
                entries = Stencil.identity(variable.shape, full.size, variable.start)
                prices.append(Term(Piecewise.of(slope, slope), entries, np.zeros(()), "outside"))
            problem = replace(full, terms=(*full.terms, *prices))
        options = self.options(order.tol, order.deadline)
        if self._own is not None:
            options = replace(options, tol=1e-12, max_iter=order.steps)
            start = self._own.x, list(self._own.duals.values())
            self._memory.setdefault(self.method, {})["start"] = start
        outcome = choose(problem, [self.method], options, self._memory)[1].run()
        self._own = None if outcome.x is None else Point.of(self.part, full, outcome)
        self._unit = outcome.unit
        return outcome.status != "time_limit"

    def _pull_of(self, duals: list[Array]) -> Array:
        return DualPoint(self._full(), duals).residual[self._places]

    def settle(self, blend: Halo) -> Array:
        """Take the blend for this tile's own answer, and return the pull of the rows outside."""
        own, rows = self._own, self.margin.rows
        assert own is not None
        own.x[self._places] = blend.x
        parts = np.split(blend.duals, np.cumsum([len(at) for at in rows])[:-1])
        for v, at, part in zip(own.duals.values(), rows, parts):
            v.reshape(-1)[at] = part
        shares = map(self.part.share, range(len(rows)))
        duals = {j: share * v for (j, v), share in zip(own.duals.items(), shares)}
        self._point = replace(own, duals=duals)
        return blend.pull - self._pull_of(list(own.duals.values()))

    def resume(self, saved: dict[str, Any]) -> None:
        self._own = self._own or self._imported(saved)

    def retire(self) -> None:
        """Be a plain block from now on, which starts from its share of the blend."""
        self._own = self._loaded = None
        if not hasattr(self, "_point"):
            self._memory.clear()
