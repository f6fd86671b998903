"""One block, on the worker where it stays. Its methods are all that the coordinator can ask."""

import time
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, collapse
from tvopt.certificate import Effort, Verdict, judge
from tvopt.certificate.duals import DualPoint
from tvopt.forms.composite import Composite, Term
from tvopt.forms.solution import Status
from tvopt.functions import Piecewise
from tvopt.operators import SparseMatrix, Stencil
from tvopt.solvers.base import Memory, Options
from tvopt.solvers.choice import choose
from tvopt.splitting.layout import Part
from tvopt.splitting.points import Point
from tvopt.splitting.selection import Entries

# A method that resumes where it stopped takes only so many iterations in a round. Few are
# quickest, but the rounds of a hard problem settle only with more.
FIRST_ITERATIONS, LATER_ITERATIONS, FIRST_ROUNDS = 10, 20, 30


@dataclass(frozen=True, eq=False)
class Request:
    """Minimise the block's own terms plus `rho / 2 |s - target|^2` on its shared entries s.

    There is a rho for each variable. With none, the block is solved alone.
    """

    round: int
    tol: float
    deadline: float
    target: Array | None = None
    rho: Array | None = None


@dataclass(frozen=True, eq=False)
class Reply:
    status: Status
    shared: Array | None
    """The block's x on its shared entries, or None if it found no point."""


class StoppedError(Exception):
    """The solve that a block belongs to has ended."""


class NoOptimumError(Exception):
    """Part of the problem proves the whole "infeasible" or "unbounded": the one argument."""


class Block:
    def __init__(self, part: Part, places: Array, variable: Array, method: str) -> None:
        self.part, self.method, self.stopped = part, method, False
        self._places, self._variable = places, variable
        self._memory: Memory = {}
        self._kept: Composite | None = None
        self._answered: tuple[int, Reply] | None = None
        self._unit, self._rho = 0.0, np.zeros(0)

    def _composite(self) -> Composite:
        return self._kept or self.part.weighted()

    def solve(self, request: Request) -> Reply:
        """Asked twice, as when a round is repeated for a lost worker, it answers the same."""
        if self._answered is None or self._answered[0] != request.round:
            self._answered = request.round, self._solve(request)
        return self._answered[1]

    def _solve(self, request: Request) -> Reply:
        own = self._composite()
        problem = replace(own, terms=(*own.terms, *self.coupling(request)))
        options = self.options(request.tol, request.deadline)
        if self._memory and request.rho is not None:
            steps = FIRST_ITERATIONS if request.round <= FIRST_ROUNDS else LATER_ITERATIONS
            options = replace(options, tol=1e-12, max_iter=steps)
            if self._kept is None:
                self._memory[self.method]["start"] = self._start(own, problem)
        if request.rho is not None and not np.array_equal(request.rho, self._rho):
            self._rho = request.rho
            self._memory.get(self.method, {}).pop("scales", None)
        _, plan = choose(problem, [self.method], options, self._memory)
        outcome = plan.run()
        if not plan.warm_starts or outcome.x is None:
            self._memory.clear()  # Nothing the size of a factorisation outlives the solve.
        elif request.rho is not None:
            self._kept = own
        if outcome.status == "infeasible":  # A block relaxes the whole.
            raise NoOptimumError(outcome.status)
        if outcome.x is None or outcome.duals is None:
            return Reply(outcome.status, None)
        self._point = Point.of(self.part, own, outcome)
        self._unit = outcome.unit
        return Reply(outcome.status, outcome.x[self._places])

    def _start(self, own: Composite, coupled: Composite) -> tuple[Array, list[Array]]:
        """The answer that was found alone, with multipliers on the coupling that balance it."""
        duals, held = list(self._point.duals.values()), np.zeros(own.size)
        held[self._places] = -DualPoint(own, duals).residual[self._places]
        return self._point.x, duals + [t.operator.apply(held) for t in coupled.terms[len(duals) :]]

    def options(self, tol: float, deadline: float) -> Options:
        """The deadline is on the wall clock, which is the only one that machines share."""
        left = None if np.isinf(deadline) else max(deadline - time.time(), 0.0)
        heed = self._heed_stop
        return Options(tol, time_limit=left, progress=heed, rough=True, keeps_scales=True)

    def _heed_stop(self, iteration: int, gap: float) -> None:
        if self.stopped:
            raise StoppedError

    def coupling(self, request: Request) -> list[Term]:
        if request.rho is None:
            return []
        composite, terms = self.part.composite, []
        targets, weights = np.zeros((2, composite.size))
        targets[self._places], weights[self._places] = request.target, request.rho[self._variable]
        for variable in composite.variables:
            weight = collapse(variable.take(weights))
            if weight.any():
                square = Piecewise.of(-np.inf, np.inf, 1).times(weight)
                entries = Stencil.identity(variable.shape, composite.size, variable.start)
                terms.append(Term(square, entries, variable.take(targets), "consensus"))
        return terms

    def forces(self, patches: list[Point]) -> tuple[Array, Array, Array]:
        """Write in the mended seams. Return x, A'v and the room for more on the shared entries."""
        composite, point = self._composite(), self._point
        for patch in patches:
            shares = {j: self.part.share(index) for index, j in enumerate(self.part.rows)}
            point.take_primal(patch)
            point.take_duals(patch, shares)
            self._answered = None
        for term, v in zip(composite.terms, point.duals.values()):
            v[...] = term.function.clip_dual(v)
        duals = DualPoint(composite, list(point.duals.values()))
        self._pull = duals.residual[self._places]
        return point.x[self._places], self._pull, duals.capacity()[self._places] + 1e-290

    def check(
        self, agreed: Array, residual: Array, tol: float, effort: Effort
    ) -> tuple[Verdict, float]:
        """Take the agreed x, and this block's share of the whole's A'v, on the shared entries.

        The neighbours' pull is a price on those entries. The prices add up to zero, so the bounds
        of the priced blocks add up to one on the whole. Also return how far x varies.
        """
        composite, point, count = self._composite(), self._point, len(self._places)
        point.x[self._places], price = agreed, residual - self._pull
        if count:
            picks = np.ones(count), self._places, np.arange(count + 1)
            shared = SparseMatrix.of(sp.csr_array(picks, (count, composite.size)), (count,))
            priced = Term(Piecewise.of(price, price), shared, agreed, "neighbours")
            composite = replace(composite, terms=(*composite.terms, priced))
        duals = [*point.duals.values(), None][: len(composite.terms)]
        found = judge(composite, point.x, duals, tol, effort, per_observation=True, movable=False)
        return found.verdict, self._unit

    def excerpts(self, wanted: list[tuple[list[Entries], dict[int, Entries]]]) -> list[Point]:
        return [self._point.within(columns, rows) for columns, rows in wanted]

    def collect(self, with_duals: bool) -> Point:
        return self._point if with_duals else replace(self._point, duals={}, off_kink={})

    def solve_and_export(self, request: Request) -> tuple[Reply, dict[str, Any] | None]:
        """The reply, and the answer behind it if that is worth a checkpoint."""
        reply = self.solve(request)
        return reply, self._exported(self._point) if reply.status == "optimal" else None

    def restore(self, round: int, saved: dict[str, Any]) -> None:
        self._point = self._imported(saved)
        self._answered = round, Reply("optimal", self._point.x[self._places])

    def _exported(self, point: Point) -> dict[str, Any]:
        arrays = {"x": point.x, "duals": point.duals, "off_kink": point.off_kink}
        return {"arrays": deepcopy(arrays), "unit": self._unit}  # Mending writes into the original.

    def _imported(self, saved: dict[str, Any]) -> Point:
        self._unit = saved["unit"]
        return Point(self.part.columns, self.part.rows, **deepcopy(saved["arrays"]))
