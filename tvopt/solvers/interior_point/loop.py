"""Iterate until the gap is proved, a limit is reached, or no step helps."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Effort, Judgement, judge
from tvopt.forms.solution import Status
from tvopt.functions import GroupNorm
from tvopt.solvers.base import Options, Outcome
from tvopt.solvers.interior_point.equilibration import equilibrated, is_uneven
from tvopt.solvers.interior_point.iterate import BarrierIterate
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.scales import measure
from tvopt.solvers.interior_point.snapping import snapped
from tvopt.solvers.interior_point.structure import Kind

MAX_ITER = 500
PATIENCE = 25  # Iterations in which the gap or the residuals must halve.
MOST_CHECKS = 10
SMALL = 2000
PROPOSED = 0.25  # The share of the usual start beside a caller's, which was no answer to anything.
AHEAD = 0.05  # From such a start the residuals lag, and a check that fails costs ten steps.
SPARE_STEPS = 3  # Constraints with no interior would take any number.
RESTARTS = (1e4, 1e8)  # A stall mostly means a first mu too small for how far x had to go.

Diagnosis = Callable[[RowModel], Status | None]


def run(
    model: RowModel,
    tol: float,
    options: Options,
    diagnose: Diagnosis | None,
    earlier: Outcome | None = None,
) -> Outcome:
    with np.errstate(all="ignore"):
        # On a small problem, looking for better units costs less than finding out by a stall.
        better = equilibrated(model) if model.composite.size <= SMALL and is_uneven(model) else None
        first = better or model
        search = _BarrierSearch(BarrierIterate(first, measure(first)), tol, options)
        if earlier and earlier.x is not None and earlier.duals:
            cold = [PROPOSED] if options.start else []
            search.iterate.lean(earlier.x, model.by_row(earlier.duals), *cold)
        ending = search.proceed()
        if ending in ("stalled", "rounding") and (
            other := model if better else equilibrated(model)
        ):
            search.restart(1.0, other)
            ending = search.proceed()
        for boldness in RESTARTS:
            if ending == "stalled":
                search.restart(boldness, better or search.iterate.model)
                ending = search.proceed()
        if ending == "stalled" and diagnose and (verdict := diagnose(model)):
            count = search.iterate.count
            return Outcome(verdict, None, np.nan, None, count, message=_PROOFS[verdict])
        return search.outcome(ending)


_LIMITS: dict[str, Status] = {"iteration_limit": "iteration_limit", "time_limit": "time_limit"}
_PROOFS = {
    "infeasible": "The least total violation of the constraints is provably above zero.",
    "unbounded": "The objective improves without end along a feasible direction.",
}
_ADVICE = {
    "rounding": "Rounding in the largest terms puts a floor under the gap. Subtract a large level "
    "from the data, lower the penalty's weight or order, or accept a larger `tol`.",
    "stalled": "No step makes progress: the optimum may not be attained, or the terms differ too "
    "much in scale. Compare with method='reference'.",
    "iteration_limit": "Raise `max_iter`.",
    "time_limit": "Raise `time_limit`.",
}


@dataclass
class _BarrierSearch:
    iterate: BarrierIterate
    tol: float
    options: Options
    best: Judgement | None = None
    off_kink: Array | None = None
    history: deque[tuple[float, list[Any]]] = field(default_factory=lambda: deque(maxlen=4))
    """The gap and the rows' looseness at each tenfold fall of the gap."""

    def restart(self, boldness: float, model: RowModel) -> None:
        scales, count = measure(model), self.iterate.count
        del self.iterate  # Free its buffers first.
        self.iterate = BarrierIterate(model, scales, boldness)
        self.iterate.count = count
        self.history.clear()

    def proceed(self) -> str:
        point, tol = self.iterate, self.tol
        first_gap = max(point.gap, point.scales.energy)
        record, lowest, since, checks = np.inf, np.inf, 0, 0
        last = np.inf
        while np.isfinite(point.gap + point.estimate):
            wanted = max(tol * abs(point.estimate), point.negligible)
            if self.history and point.gap <= wanted * (AHEAD if self.options.start else 1):
                before = np.inf if self.best is None else self.best.verdict.forecast
                # For a part of a problem, a few more steps cost less than a projection.
                is_early = self.options.rough and point.gap > 1e-2 * wanted
                judged = self._check("utmost" if checks == 1 else "own" if is_early else "usual")
                if judged.is_optimal:
                    self._step_inside()
                    return "optimal"
                # Once the iteration's own gap is far below what is asked, more steps cannot help.
                found = judged.verdict
                asked = tol * max(min(abs(found.objective), abs(point.estimate)), found.floor)
                gaining = found.forecast < 0.8 * before or (
                    found.trusted
                    and found.objective < last - max(asked, 0.01 * (last - found.lower))
                )
                last = found.objective
                checks += point.gap <= 1e-2 * asked and not gaining
                if checks >= 2 and found.trusted and found.gap < 0.1 and found.violation <= tol:
                    return "rounding"
            progress = max(point.gap / first_gap, point.infeasibility)
            record, since = (progress, 0) if progress < record / 2 else (record, since + 1)
            # Newton's method climbs a logarithm by doubling, with a gap that stays the same.
            if point.scales.anchors and point.estimate < lowest - 0.1 * point.gap:
                since = 0
            lowest = min(lowest, point.estimate)
            runaway = progress > 1e12 or abs(point.estimate) > 1e33 * point.negligible
            if since > PATIENCE or checks > MOST_CHECKS or runaway:
                return "stalled"
            if limit := self._limit():
                return limit
            if not self.history or point.gap <= min(1e6 * wanted, self.history[-1][0] / 10):
                self.history.append((point.gap, point.looseness()))
            point.step()
            self.options.report(
                point.count, point.gap / max(abs(point.estimate), point.negligible / tol)
            )
        return "stalled"

    def _limit(self) -> str | None:
        if self.iterate.count >= (self.options.max_iter or MAX_ITER):
            return "iteration_limit"
        return "time_limit" if self.options.seconds_left <= 0 else None

    def _step_inside(self) -> None:
        """The gap can be proved while an inequality is still broken by a sliver. Mend that."""
        point, proved = self.iterate, self.iterate.count
        while point.is_outside() and point.count < proved + SPARE_STEPS and not self._limit():
            point.step(keep_gap=True)
        if point.count > proved and not point.is_outside():
            found = self._judge(point.x.copy(), point.multipliers())
            if found.is_optimal:
                self.best = found

    def _judge(self, x: Array, duals: list[Array], effort: Effort = "usual") -> Judgement:
        given = self.iterate.model.composite, x, duals, self.tol, effort
        return judge(*given, unit=self._unit, correct=self.iterate.balancing)

    @property
    def _unit(self) -> float:
        point = self.iterate
        return point.scales.length * float(point.model.column_unit.min())

    def _check(self, effort: Effort) -> Judgement:
        point = self.iterate
        found = self._judge(point.x.copy(), point.multipliers(), effort)
        verdict = found.verdict
        rounded = abs(verdict.objective - verdict.lower) > 1.5 * point.gap
        if not found.is_optimal and (rounded or verdict.violation > self.tol):
            tries = None if point.gap <= 0.1 * self.tol * abs(point.estimate) else 1
            again: Effort = "own" if effort == "own" else "usual"
            for x in islice(snapped(point), tries):
                found = min(found, self._judge(x, found.duals, again), key=_rank)
                if found.is_optimal or not found.verdict.trusted:
                    break
        if not found.is_optimal:
            point.refresh()
        if self.best is None or _rank(found) <= _rank(self.best):
            self.best, self.off_kink = found, self._loosening()
        return found

    def _loosening(self) -> Array:
        """The rows that are looser than at a hundred times the gap, and not past their peak.

        One step is too short to judge by: its primal and dual lengths can differ widely.
        """
        point = self.iterate
        earlier = (then for wider, then in reversed(self.history) if wider >= 100 * point.gap)
        before, loosening = next(earlier, self.history[0][1]), np.zeros(len(point.r), bool)
        for k, (block, now) in enumerate(zip(point.blocks, point.looseness())):
            if now is not None:
                loosening[block.rows] = now > before[k]
                for _, then in self.history:
                    loosening[block.rows] &= now > 0.7 * then[k]
        return loosening

    def outcome(self, ending: str) -> Outcome:
        point, best = self.iterate, self.best
        if (best is None or not best.verdict.trusted) and np.isfinite(point.x).all():
            effort: Effort = "usual" if ending in _LIMITS else "utmost"
            last = self._judge(point.x, point.multipliers(), effort)
            best = min(last, best or last, key=_rank)
        status, message = _LIMITS.get(ending, "inaccurate"), _ADVICE.get(ending, "")
        if best is None:
            return Outcome(status, None, np.nan, None, point.count, message=message)
        rows: dict[str, Any] = {"duals": best.duals, "off_kink": self._kinks()}
        ended = best.verdict, status, best.x, point.count
        return Outcome.of(*ended, unit=self._unit, message=message, **rows)

    def _kinks(self) -> list[Array] | None:
        """Complementarity: off its kink, a row's slack shrinks faster than its residual."""
        if self.off_kink is None:
            return None
        model = self.iterate.model
        for run in model.runs:
            if run.kind in (Kind.SQUARE, Kind.SMOOTH):
                self.off_kink[run.rows] = True
        terms = model.composite.terms
        masks = model.by_term(self.off_kink, [np.ones((), bool)] * len(terms))
        return [m[..., 0] if isinstance(t.function, GroupNorm) else m for m, t in zip(masks, terms)]


def _rank(found: Judgement) -> tuple[float, float]:
    return found.verdict.error, found.verdict.forecast
