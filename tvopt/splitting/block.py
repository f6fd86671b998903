"""One block, on the worker where it stays. Its methods are all that the coordinator can ask."""

import time
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tvopt.arrays import Array, collapse
from tvopt.certificate import Effort, Verdict
from tvopt.certificate.duals import DualPoint
from tvopt.forms.composite import Composite, Term
from tvopt.forms.solution import Status
from tvopt.functions import Piecewise
from tvopt.operators import Stencil
from tvopt.solvers.base import Memory, Options
from tvopt.solvers.checkpoint import Annex
from tvopt.solvers.choice import choose
from tvopt.splitting import pricing
from tvopt.splitting.agreement import Agreement
from tvopt.splitting.border import Border
from tvopt.splitting.layout import Part
from tvopt.splitting.points import Point
from tvopt.splitting.selection import Entries
from tvopt.splitting.sheets import Sheets

MOST_PREPARED = 200_000  # Unknowns. ADMM's spelled-out weights would double a larger block.


@dataclass(frozen=True, eq=False)
class Request:
    """Minimise the block's own terms plus `u.s + rho / 2 |s - z|^2` on its shared entries s.

    There is a rho for each variable. With none, the block is solved alone.
    """

    round: int
    tol: float
    deadline: float
    rho: Array | None = None
    steps: bool = False
    """Whether z and u first move, by the copies that the last round posted."""

    measures: bool = False
    iterations: int | None = None
    """For a method that resumes where it stopped."""

    annex: Annex | None = None
    """Where to keep the answer, for a checkpoint."""


class Reply(NamedTuple):
    status: Status
    has_point: bool
    motion: Array | None = None
    kept: Any = None


class StoppedError(Exception):
    """The solve that a block belongs to has ended."""


class NoOptimumError(Exception):
    """Part of the problem proves the whole "infeasible" or "unbounded": the one argument."""


class Block:
    def __init__(self, part: Part, border: Border, methods: list[str]) -> None:
        self.part, self.border, self.methods, self.stopped = part, border, methods, False
        self._memory: Memory = {}
        self._kept: Composite | None = None
        self._point: Point | None = None
        self._answered: tuple[int, Reply] | None = None
        self._unit, self._rho = 0.0, np.zeros(0)
        self._agreement: Agreement | None = None
        self._is_guess = self._is_behind = False
        self._copy: Array | None = None
        """The shared entries as this block last solved them. A check writes over the point's."""

        self._tension: Array | None = None
        """The multipliers of the coupling, on the shared entries."""

        self._pull = self._room = self._residual = self._price = np.zeros(0)
        """There too, from the last check: A'v, the room for more, the whole's A'v, the price."""

    def _composite(self) -> Composite:
        return self._kept or self.part.weighted()

    def _summand(self) -> Point:
        """The point for `_composite`, whose multipliers add up over the blocks to the whole's."""
        assert self._point is not None
        return self._point

    def solve(self, request: Request) -> Reply:
        """Asked twice, as when a round is repeated for a lost worker, it answers the same."""
        if self._answered is None or self._answered[0] != request.round:
            motion = self._step(request) if request.steps else None
            status, has_point = self._solve(request)
            keeps = request.annex is not None and status == "optimal"
            kept = self._export(request.annex) if keeps else None
            self._answered = request.round, Reply(status, has_point, motion)
            return self._answered[1]._replace(kept=kept)
        return self._answered[1]

    def _step(self, request: Request) -> Array | None:
        assert self._agreement is not None and self._copy is not None
        self._agreement.step(self.border, self._copy, self._rho[self.border.variable])
        return self._agreement.motion(self.border) if request.measures else None

    def _solve(self, request: Request) -> tuple[Status, bool]:
        own, places = self._composite(), self.border.places
        problem = replace(own, terms=(*own.terms, *self._coupling(request.rho)))
        options = self.options(request.tol, request.deadline)
        if request.rho is not None:
            if self._memory and self._point is not None:
                options = replace(options, start=self._start(own, problem))
                if not self._is_behind:
                    options = replace(options, tol=1e-12, max_iter=request.iterations)
            if not np.array_equal(request.rho, self._rho):
                self._rho = request.rho
                for memory in self._memory.values():
                    memory.pop("scales", None)
        name, plan = choose(problem, self.methods, options, self._memory)
        outcome, self._is_behind = plan.run(), False
        if name != "admm" or outcome.x is None:
            self._memory.clear()  # Nothing the size of a factorisation outlives the solve.
        else:
            self._kept = own
            if own.size > MOST_PREPARED:
                self._memory[name] = {k: self._memory[name][k] for k in ("scales", "penalties")}
        if outcome.status == "infeasible":  # A block relaxes the whole.
            raise NoOptimumError(outcome.status)
        if outcome.x is None or outcome.duals is None:
            self._point = None
            return outcome.status, False
        self._point, self._unit = Point.of(self.part, own, outcome), outcome.unit
        if request.rho is not None:
            self._copy = outcome.x[places]
            self.border.post("copies", self._copy)
            coupling = replace(problem, terms=problem.terms[len(own.terms) :])
            tension = DualPoint.inside(coupling, outcome.duals[len(own.terms) :])
            self._tension = tension.residual[places]
        return outcome.status, True

    def _start(self, own: Composite, coupled: Composite) -> tuple[Array, list[Array]]:
        """The last answer. If it was found alone, multipliers on the coupling balance it."""
        point, places, held = self._summand(), self.border.places, np.zeros(own.size)
        duals = list(point.duals.values())
        if self._tension is None or self._copy is None:
            held[places] = -DualPoint(own, duals).residual[places]
        else:
            point.x[places], held[places] = self._copy, self._tension
        return point.x, duals + [t.operator.apply(held) for t in coupled.terms[len(duals) :]]

    def options(self, tol: float, deadline: float) -> Options:
        """The deadline is on the wall clock, which is the only one that machines share."""
        left = None if np.isinf(deadline) else max(deadline - time.time(), 0.0)
        heed = self._heed_stop
        return Options(tol, time_limit=left, progress=heed, rough=True, keeps_scales=True)

    def _heed_stop(self, iteration: int, gap: float) -> None:
        if self.stopped:
            raise StoppedError

    def _coupling(self, rho: Array | None) -> list[Term]:
        if rho is None:
            return []
        assert self._agreement is not None
        composite, places, terms = self.part.composite, self.border.places, []
        targets, weights = np.zeros((2, composite.size))
        weights[places] = stiffness = rho[self.border.variable]
        targets[places] = self._agreement.agreed - self._agreement.price / stiffness
        for variable in composite.variables:
            weight = collapse(variable.take(weights))
            if weight.any():
                square = Piecewise.of(-np.inf, np.inf, 1).times(weight)
                entries = Stencil.identity(variable.shape, composite.size, variable.start)
                terms.append(Term(square, entries, variable.take(targets), "consensus"))
        return terms

    def propose(self, alone: Request, annex: Annex, saved: Any) -> None:
        """Post z and u. A block that has none guesses them from a checkpoint, or from its point."""
        count = len(self.border.places)
        if self._agreement is None:
            guess = (np.zeros(count),) * 2 if saved is None else annex.fetch(saved)
            if saved is None or len(guess[0]) != count:
                if self._point is None and self._answered is None:
                    self._solve(alone)
                    self._is_behind = True
                guess = self._guess()
            self._agreement, self._is_guess = Agreement(*guess), True
        self._agreement.propose(self.border, self._is_guess)

    def _guess(self) -> tuple[Array, Array]:
        """The shared entries, and the price that balances this block's A'v there."""
        places = self.border.places
        if self._point is None:
            return np.zeros(len(places)), np.zeros(len(places))
        duals = DualPoint(self._composite(), list(self._point.duals.values()))
        return self._point.x[places], -duals.residual[places]

    def join(self) -> None:
        assert self._agreement is not None
        self._agreement = self._agreement.joined(self.border, self._is_guess)
        self._is_guess, self._answered = False, None

    def keep_agreement(self, annex: Annex) -> Any:
        assert self._agreement is not None
        return annex.keep((self._agreement.agreed, self._agreement.price))

    def forces(self, patches: list[Point]) -> None:
        """Write in the mended seams. Post x, A'v and the room for more on the shared entries."""
        composite, point, places = self._composite(), self._summand(), self.border.places
        for patch in patches:
            shares = {j: self.part.share(index) for index, j in enumerate(self.part.rows)}
            point.take_primal(patch)
            point.take_duals(patch, shares)
            self._answered = None
        duals = DualPoint.inside(composite, list(point.duals.values()))
        self._pull, self._room = duals.residual[places], duals.capacity()[places] + pricing.NO_ROOM
        self.border.post("forces", np.stack([point.x[places], self._pull, self._room]))

    def check(self, tol: float, effort: Effort, ease: float) -> tuple[Verdict, float]:
        """Take the mean x on the shared entries, and a share of the whole's A'v by room.

        A quick check comes first. Also return how far x varies.
        """
        composite, point = self._composite(), self._summand()
        if effort == "quick":
            self._share_out(point)
        given = point.x, list(point.duals.values()), self._spread((1 - ease) * self._price)
        return pricing.verdict(composite, *given, tol, effort), self._unit

    def _spread(self, shared: Array) -> Array:
        """Values on the shared entries, among zeros for the others."""
        values = np.zeros(self.part.composite.size)
        values[self.border.places] = shared
        return values

    def _share_out(self, point: Point) -> None:
        x, residual, room = self.border.total("forces")
        point.x[self.border.places], self._residual = x / self.border.copies, residual.copy()
        self._price = residual * (self._room / room) - self._pull
        self._pull = self._room = np.zeros(0)

    def knots(self, terms: list[int]) -> Array:
        """For each of the whole's terms, the rows here that are flagged, and those off a kink."""
        flags = [self._summand().off_kink.get(j, np.zeros(0)) for j in terms]
        return np.array([[each.size for each in flags], list(map(np.count_nonzero, flags))])

    def excerpts(self, wanted: list[tuple[list[Entries], dict[int, Entries]]]) -> list[Point]:
        return [self._summand().within(columns, rows) for columns, rows in wanted]

    def share_duals(self) -> None:
        self.border.post_rows("duals", self._summand().duals, {})

    def collect(self, with_duals: bool, sheets: Sheets | None = None) -> Point | list[int]:
        """The answer here, after `share_duals`. If it is written, the terms that had knots."""
        point = self._summand()
        if with_duals:
            point = replace(point, duals=deepcopy(point.duals))
            self.border.add_rows("duals", point.duals)
        else:
            point = replace(point, duals={}, off_kink={})
        return point if sheets is None else sheets.write(point)

    def _export(self, annex: Annex | None) -> Any:
        point = self._point
        assert annex is not None and point is not None
        arrays = {"x": point.x, "duals": point.duals, "off_kink": point.off_kink}
        return annex.keep({"arrays": arrays, "unit": self._unit})

    def restore(self, round: int, annex: Annex, kept: Any) -> None:
        saved = annex.fetch(kept)
        self._point = Point(self.part.columns, self.part.rows, **saved["arrays"])
        self._unit, self._answered = saved["unit"], (round, Reply("optimal", True))
