"""Iterate until the gap is proved, a limit is reached, or no step helps."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import GroupNorm
from tvopt.solution import Status
from tvopt.solvers.base import Options, Outcome
from tvopt.solvers.interior_point.certificate import Certificate, certify
from tvopt.solvers.interior_point.iterate import Iterate
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.scales import Scales, measure
from tvopt.solvers.interior_point.snapping import snapped
from tvopt.solvers.interior_point.structure import Kind

MAX_ITER = 500
PATIENCE = 25  # Iterations in which the gap or the residuals must halve.
MOST_CHECKS = 10
RESTARTS = (1e4, 1e8)  # A stall mostly means a first mu too small for how far x had to go.
MARGIN = 0.9  # Leaves room for the user's own objective to round differently.

Diagnosis = Callable[[RowModel, Scales], Status | None]


def run(model: RowModel, tol: float, options: Options, diagnose: Diagnosis | None) -> Outcome:
    with np.errstate(all="ignore"):
        scales = measure(model)
        search = _Search(Iterate(model, scales), tol, options)
        ending = search.proceed()
        if ending == "stalled" and diagnose and (verdict := diagnose(model, scales)):
            return Outcome(
                verdict, None, np.nan, None, search.iterate.count, message=_PROOFS[verdict]
            )
        for boldness in RESTARTS:
            if ending == "stalled":
                search.restart(boldness)
                ending = search.proceed()
        return search.outcome(ending)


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
class _Search:
    iterate: Iterate
    tol: float
    options: Options
    best: Certificate | None = None
    off_kink: Array | None = None
    history: deque[tuple[float, Array]] = field(default_factory=lambda: deque(maxlen=4))
    """The gap and the rows' looseness at each tenfold fall of the gap."""

    @property
    def floor(self) -> float:
        return self.iterate.floor

    def restart(self, boldness: float) -> None:
        model, scales, count = self.iterate.model, self.iterate.scales, self.iterate.count
        del self.iterate  # Free its buffers first.
        self.iterate = Iterate(model, scales, boldness)
        self.iterate.count = count
        self.history.clear()

    def proceed(self) -> str:
        point, tol = self.iterate, self.tol
        first_gap = max(point.gap, self.floor)
        record, since, checks = np.inf, 0, 0
        while np.isfinite(point.gap + point.estimate):
            size = abs(point.estimate)
            wanted = tol * max(size, self.floor)
            if self.history and point.gap <= wanted:
                gap = self._check()
                if gap <= MARGIN * tol:
                    return "optimal"
                # Go on while iterating can still narrow the gap that was measured.
                exhausted = point.gap <= 1e-5 * max(gap * size, 1e-4 * tol * self.floor)
                if gap < np.inf and exhausted and (self._is_rounding() or not point.gap):
                    return "rounding"
                checks += point.gap <= tol * size
            progress = max(point.gap / first_gap, point.infeasibility)
            record, since = (progress, 0) if progress < record / 2 else (record, since + 1)
            if since > PATIENCE or checks > MOST_CHECKS or progress > 1e12:
                return "stalled"
            if point.count >= (self.options.max_iter or MAX_ITER):
                return "iteration_limit"
            if self.options.seconds_left <= 0:
                return "time_limit"
            if not self.history or point.gap <= min(1e6 * wanted, self.history[-1][0] / 10):
                self.history.append((point.gap, point.looseness()))
            point.step()
            self.options.report(point.count, point.gap / max(abs(point.estimate), self.floor))
        return "stalled"

    def _check(self) -> float:
        point = self.iterate
        found = certify(point, point.x, self.tol)
        gap = found.gap()
        if gap > MARGIN * self.tol and found.bound is not None:
            drifted = abs(found.objective - point.estimate) > 1.5 * point.gap or not found.feasible
            # Snapping gains from stiffer rows, so every try is made only once the gap is far down.
            tries = None if point.gap <= 1e-2 * self.tol * abs(point.estimate) else 1
            for x in islice(snapped(point), tries if drifted else 0):
                found = min(found, certify(point, x, self.tol), key=Certificate.gap)
                if found.gap() <= MARGIN * self.tol:
                    break
        if found.bound is None or found.gap() > MARGIN * self.tol:
            point.refresh()
        self._last = found
        if self.best is None or found.gap(self.floor) <= self.best.gap(self.floor):
            # One step is too short to judge by: its primal and dual lengths can differ widely.
            earlier = (then for gap, then in reversed(self.history) if gap >= 100 * point.gap)
            self.best, self.off_kink = found, point.looseness() > next(earlier, self.history[0][1])
        return found.gap()

    def _is_rounding(self) -> bool:
        """Whether the bound has arrived, so that the rest of the gap is the point's rounding."""
        found, point = self._last, self.iterate
        assert found.bound is not None
        distance = abs(found.objective - found.bound)
        return (
            abs(point.estimate - found.bound) <= 0.1 * distance
            or distance <= 1e-3 * self.tol * self.floor
        )

    def outcome(self, ending: str) -> Outcome:
        point, model = self.iterate, self.iterate.model
        best = self.best
        if (best is None or best.gap(self.floor) == np.inf) and np.isfinite(point.x).all():
            best = certify(point, point.x, self.tol)
        status: Status = ending if ending in ("iteration_limit", "time_limit") else "inaccurate"  # type: ignore[assignment]
        if best is None:
            return Outcome(status, None, np.nan, None, point.count, message=_ADVICE[ending])
        floor = self.floor if ending in ("rounding", "stalled") else 0.0
        at_level = self.floor * point.scales.level / point.scales.length
        if abs(best.objective) <= 1e-9 * at_level:  # Zero, to a few ulps of the data a row.
            floor = at_level
        if best.gap(floor) <= self.tol:
            status = "optimal"
        terms = range(len(model.composite.terms))
        duals = model.by_term(best.v, [model.known_multipliers(j) for j in terms])
        unit = point.scales.length * float(model.structure.column_unit.min())
        message = "" if status == "optimal" else _ADVICE[ending]
        return Outcome(
            status,
            best.x,
            best.objective,
            best.bound,
            point.count,
            floor,
            unit,
            duals,
            self._kinks(best),
            message,
        )

    def _kinks(self, best: Certificate) -> list[Array] | None:
        """Complementarity: off its kink, a row's slack shrinks faster than its residual."""
        if self.off_kink is None:
            return None
        model = self.iterate.model
        for run in model.runs:
            if run.kind in (Kind.FREE, Kind.SMOOTH):
                self.off_kink[run.rows] = not model.composite.terms[run.term].is_constraint
        terms = model.composite.terms
        masks = model.by_term(self.off_kink, [np.ones((), bool)] * len(terms))
        return [m[..., 0] if isinstance(t.function, GroupNorm) else m for m, t in zip(masks, terms)]
