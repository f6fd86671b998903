"""The search for the cheapest repair of the multipliers that closes the gap."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from tvopt.arrays import Array, inner
from tvopt.certificate.duals import DualPoint
from tvopt.certificate.primal import PrimalPoint
from tvopt.certificate.projection import Projection
from tvopt.certificate.verdict import Verdict

Effort = Literal["quick", "own", "usual", "utmost"]
"""When to solve a linear system for a bound: never, if the gap may then close, or always.

"own" is as "usual", but only with the method's own factors.
"""

Corrector = Callable[[Array], Sequence[Array | None]]
"""A method's own way to find changes of the multipliers whose A'dv cancels a residual."""

MARGIN = 0.95  # Leaves room for the user's own objective to round differently.
CORRECTIONS = 4
SLIGHT = 10  # Times the tolerance: a shrink by more is unlikely to close the gap.
NEARLY_BALANCED = (
    1e-10  # Of a column. A flatter direction is too long for floating point to follow.
)
ZERO_LIKE = 1e-3
LARGE = 10_000


@dataclass(frozen=True, eq=False)
class Judgement:
    verdict: Verdict
    x: Array
    """The point that was judged: the one given, or that one moved onto its bounds."""

    duals: list[Array]
    """The multipliers behind the verdict."""

    @property
    def is_optimal(self) -> bool:
        return self.verdict.error <= MARGIN * self.verdict.tol


class Trial:
    def __init__(
        self, primal: PrimalPoint, duals: Sequence[Array | None], effort: Effort, unit: float | None
    ) -> None:
        self.primal, self.effort, self.unit = primal, effort, unit
        self.composite, self.tol = primal.composite, primal.tol
        self.given = self.raw = DualPoint.inside(self.composite, duals)
        terms = zip(self.composite.terms, duals, self.given.v)
        raw = [inside if v is None or term.is_linear else v for term, v, inside in terms]
        if any(v is not inside for v, inside in zip(raw, self.given.v)):
            self.raw = DualPoint(self.composite, raw)
        self.best: Judgement | None = None
        self.is_decisive = False

    @cached_property
    def anchor(self) -> DualPoint:
        """Zero wherever it is allowed, with the entrywise terms balancing any linear cost."""
        return DualPoint.at_rest(self.composite).absorbed()

    @cached_property
    def absorbed(self) -> DualPoint:
        return self.given.absorbed()

    @cached_property
    def hope(self) -> Judgement:
        """What the verdict would be if the multipliers could be balanced for nothing."""
        return self._weigh(self.given)

    def repairs(self, correct: Corrector | None) -> Iterator[DualPoint | None]:
        """Points that may be balanced, the cheapest first."""
        given, absorbed, slight = self.given, self.absorbed, min(SLIGHT * self.tol, 1.0)
        if absorbed.is_balanced:
            yield absorbed
        elif self._is_near(absorbed):
            yield self._shrunk(self.raw, slight)
        was_balanced = absorbed.is_balanced and given.is_balanced
        if absorbed is not given and was_balanced:
            yield given
        hope = self.hope.verdict
        if self.anchor_may_prove(hope) and self._weigh(self.anchor).is_optimal:
            yield self.anchor
        is_zero = hope.is_zero and hope.violation <= self.tol
        promising = (hope.forecast <= self.tol or is_zero) and self.effort != "quick"
        if not was_balanced and (promising or self.effort == "utmost"):
            if correct is not None:
                yield from self._corrected(correct, slight)
            if self.effort != "own":
                whole = self.effort == "utmost" or correct is None or is_zero
                yield from self._projected(slight, whole)

    def _corrected(self, correct: Corrector, slight: float) -> Iterator[DualPoint | None]:
        point = self.raw
        for _ in range(CORRECTIONS):
            moved = [v if dv is None else v + dv for v, dv in zip(point.v, correct(point.residual))]
            point = DualPoint(self.composite, moved)
            inside = DualPoint.inside(self.composite, moved)
            if inside.is_balanced:
                yield inside
                return
            absorbed = inside.absorbed()
            yield absorbed if absorbed.is_balanced else inside.swept().absorbed()
            yield self._shrunk(point, slight)

    def _projected(self, slight: float, whole: bool) -> Iterator[DualPoint | None]:
        hope, absorbed = self.hope.verdict, self.absorbed
        energy = max(hope.size, abs(hope.objective - self.composite.constant))
        projection = Projection(self.composite, self.primal.x, energy, self.tol)
        if not (np.isfinite(energy) and projection.is_affordable):
            return
        few_fail = 0 < absorbed.failing.mean() < 0.5 and (absorbed is not self.given or not whole)
        for local in [True] * bool(few_fail) + [False] * whole:
            for stepped, inside in projection.rounds(absorbed if local else self.given, local):
                if inside.is_balanced:
                    yield inside
                elif not local or self._is_near(inside):
                    yield self._shrunk(stepped, slight)
            # A method can iterate for less than a large system costs.
            if self.best and self.effort == "usual" and self.composite.size > LARGE:
                break
        self.is_decisive = projection.is_decisive or not whole

    def _is_near(self, point: DualPoint) -> bool:
        """Whether a slight shrink could be enough, which takes several passes to find out."""
        return bool(np.all(np.abs(point.residual) <= self.tol * point.size))

    def anchor_may_prove(self, verdict: Verdict) -> bool:
        """Whether the objective may be at the least that its terms allow one by one."""
        above = verdict.objective - self.composite.constant
        return (
            above <= 2 * verdict.noise + self.tol * abs(verdict.objective)
            and self.anchor.is_balanced
        )

    def _shrunk(self, point: DualPoint, most: float) -> DualPoint | None:
        if not self.anchor.is_balanced:
            return None
        point = point.absorbed(overflow=True)
        return point.shrunk(self.anchor, most) if point.is_balanced else None

    def consider(self, point: DualPoint) -> bool:
        """Keep a balanced point if its bound is the best so far, and say if that is enough."""
        found = self.hope if point is self.given else self._weigh(point)
        if self.best is None or found.is_optimal or found.verdict.lower > self.best.verdict.lower:
            self.best = found
        return found.is_optimal or (self.effort == "utmost" and self._loses_little(found.verdict))

    def _loses_little(self, verdict: Verdict) -> bool:
        return verdict.lower >= self.hope.verdict.lower - (1 - MARGIN) / 2 * self.tol * verdict.size

    def _weigh(self, point: DualPoint) -> Judgement:
        found = self._at(self.primal, point)
        verdict = found.verdict
        is_zero = abs(verdict.lower) <= ZERO_LIKE * abs(verdict.objective)
        if (
            self.unit is not None
            and not found.is_optimal
            and (verdict.violation > MARGIN * self.tol or is_zero)
        ):
            tidy = self.primal.tidied(self.unit)
            if not np.array_equal(tidy.x, self.primal.x):
                return min(found, self._at(tidy, point), key=lambda j: j.verdict.forecast)
        return found

    def _at(self, primal: PrimalPoint, point: DualPoint) -> Judgement:
        verdict = primal.measure(point.v)
        if not verdict.observations and (verdict.gap > ZERO_LIKE or not verdict.objective):
            verdict = primal.with_rounding(verdict, point.v)
        return Judgement(verdict, primal.x, point.v)

    def fall_back(self, relaxed: bool) -> None:
        """With no proof that closes the gap, go by the residual, column by column.

        It is charged as if x* were as far from x as x varies. A nearly flat direction can hide
        more, so this counts only where a linear system could not have shown one.
        """
        is_final = self.effort in ("usual", "utmost")
        if self.best is not None and (self.given.is_balanced or (is_final and not relaxed)):
            return
        point = self.given if self.absorbed.is_balanced else self.absorbed
        found = self.hope if point is self.given else self._weigh(point)
        left, size = np.abs(point.residual), point.size
        lower = found.verdict.lower - inner(left, self.primal.spread) / 2
        if not is_final or found.verdict.forecast > self.tol:
            trusted = False
        elif self.is_decisive and not relaxed:
            trusted = bool(np.all(left <= NEARLY_BALANCED * size))
        else:
            typical = np.where(self.anchor.size > 0, 0.0, np.median(size))
            trusted = bool(np.all(left <= 0.1 * self.tol * (size + typical)))
        verdict = replace(found.verdict, lower=lower, certified=False, trusted=trusted)
        guess = replace(found, verdict=verdict)
        if self.best is None and is_final and not guess.is_optimal:
            poor = self._shrunk(self.raw, 1.0)
            if poor is not None and poor.is_balanced:
                self.consider(poor)
        is_nearer = self.best is None or verdict.forecast < self.best.verdict.forecast
        if self.best is None or guess.is_optimal or (is_nearer and not is_final):
            self.best = guess
