"""Iterate until the gap is proved or a limit is reached, from a cold, warm or saved start."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Judgement, judge
from tvopt.forms.composite import Composite
from tvopt.forms.solution import Status
from tvopt.runtime.blas import serial_blas
from tvopt.runtime.machine import exceeds_memory
from tvopt.solvers.base import FIRST_ORDER_TOL, Memory, Options, Outcome, Plan
from tvopt.solvers.checkpoint import Checkpoint
from tvopt.solvers.first_order import penalties, start
from tvopt.solvers.first_order.balancing import balanced
from tvopt.solvers.first_order.forecast import forecast
from tvopt.solvers.first_order.iterate import AdmmIterate, Metric
from tvopt.solvers.first_order.rows import Rows

RELAX = 1.8
STRIDE = 10  # The fewest iterations between two measurements of the gap.
LOOK_GROWTH = 1.3
FAR = 50
CAUTIOUS = 1.25  # The forecast tends to overstate the gap by more than this.
RETRIAL = 0.25  # After a failed certificate, wait this share of the iterations since the first.
MAX_ITER = {"admm": 20_000, "linearized_admm": 100_000}
EVALUATION_ARRAYS = 4  # The temporaries with which cvxpy evaluates a term at the answer.

_ADVICE = {
    "iteration_limit": "Raise `max_iter` or `tol`. If the gap does not fall, the problem may be "
    "infeasible or unbounded, which method='interior_point' can prove.",
    "time_limit": "Raise `time_limit`, and give a `checkpoint` to continue where a solve stopped.",
    "inaccurate": "The iterates overflowed: the problem may be infeasible or unbounded, which "
    "method='interior_point' can prove.",
}


def peak_memory(composite: Composite) -> float:
    """The bytes of a solve with its data and its checks, as measured on cubes. It reads nothing."""
    return 100.0 * composite.size + 33.0 * composite.rows


def offer(
    method: str,
    composite: Composite,
    terms: list[Rows],
    metric: Metric,
    options: Options,
    memory: Memory,
) -> Plan:
    """The plan of running the iteration with one kind of x step."""
    tol = options.tol or FIRST_ORDER_TOL

    def run() -> Outcome:
        with np.errstate(all="ignore"), serial_blas():
            # The copy takes this run's factors and buffers away with it.
            return _AdmmSearch(
                method, AdmmIterate(composite, terms), copy(metric), options, tol
            ).run(memory)

    counts = [rows.count for rows in terms]
    unfused = sum(rows.count + composite.size for rows in terms if not rows.runs)
    running = 8.0 * (composite.size + unfused) + metric.memory
    checking = 8.0 * EVALUATION_ARRAYS * max(counts, default=0)
    needed = 8.0 * composite.size + 9.0 * sum(counts) + max(running, checking)
    return Plan(run, tol, metric.reason, needed, warm_starts=True)


@dataclass
class _AdmmSearch:
    method: str
    point: AdmmIterate
    metric: Metric
    options: Options
    tol: float
    count: int = 0
    age: int = 0
    """The iterations that the penalties have had to settle, over every run that they served."""

    next_look: int = 0
    last_look: penalties.Look = field(default_factory=list)
    may_balance: bool = True
    is_measured: bool = False

    def run(self, memory: Memory) -> Outcome:
        point = self.point
        options = self.options
        checkpoint = Checkpoint(
            options.checkpoint, point.composite, self.method, "", options.digest
        )
        self.scales = memory.get("scales") or start.measure(point)
        if options.keeps_scales:
            memory["scales"] = self.scales
        if (saved := checkpoint.load()) is not None:
            if checkpoint.places is None:
                self._restore(saved)
            else:
                self._salvage(saved, checkpoint.places)
            self.count = saved["count"]
        elif options.start is not None:
            self._go_on(*options.start, memory.get("penalties"))
        elif "state" in memory and memory["state"]["sizes"] == self._sizes:
            self._restore(memory.pop("state"))
        else:
            start.start(point, self.scales)
        status, found = self._iterate(checkpoint)
        if status == "inaccurate":
            return Outcome(status, None, np.nan, None, self.count, message=_ADVICE[status])
        checkpoint.save(state := self._state())
        if options.keeps_scales:
            memory["penalties"] = state | {"x": None, "y": None}
        else:
            memory["state"] = state
        return self._outcome(status, found)

    def _iterate(self, checkpoint: Checkpoint) -> tuple[Status, Judgement | None]:
        point, options = self.point, self.options
        first_trial, next_trial = None, 0.0
        objective, gap, is_idle = 0.0, 0.0, False
        limit = self.count + (options.max_iter or MAX_ITER[self.method])
        self.metric.update(point.rho)
        while True:
            due = min(self.count + max(STRIDE, int(np.sqrt(2 * self.count))), limit)
            while self.count < due - 1 and options.seconds_left > 0:
                self._step(RELAX)
            self._step(1.0)
            # Far from the end, every other forecast is enough unless somebody is watching.
            is_idle = not is_idle and gap > FAR * self.tol and options.progress is None
            if options.rough and self.count >= limit:  # No forecast could change what follows.
                objective, gap = np.nan, np.inf
            elif not is_idle:
                (objective, gap), self.is_measured = forecast(point, self.scales), True
            options.report(self.count, gap)
            if gap <= CAUTIOUS * self.tol and self.count >= next_trial:
                if options.rough:
                    return "feasible", None
                if (found := self._prove()).is_optimal:
                    return "optimal", found
                del found
                first_trial = first_trial or self.count
                next_trial = self.count + RETRIAL * (self.count - first_trial)
            if not np.isfinite(objective) and not np.isfinite(point.x).all():
                return "inaccurate", None
            if self.age >= self.next_look:
                self._adapt()
            if self.count >= limit:
                return "iteration_limit", None
            if options.seconds_left <= 0:
                return "time_limit", None
            checkpoint.save_if_due(self._state)

    def _prove(self) -> Judgement:
        duals = None
        needed = 4.0 * sum(y.nbytes for y in self.point.y)  # Two copies, and the looks at them.
        if self.metric.is_separable and self.may_balance and not exceeds_memory(needed):
            duals = balanced(
                self.point, self.metric, self.age // 2, lambda: self.options.seconds_left > 0
            )
            self.may_balance = duals is not None
        return self._judge(duals)

    def _judge(self, duals: list[Array] | None = None) -> Judgement:
        point = self.point
        given = point.composite, point.x, duals or point.by_term(point.y), self.tol
        return judge(*given, unit=self.scales.length, per_observation=True)

    def _step(self, relax: float) -> None:
        self.point.step(self.metric, relax)
        self.count, self.age = self.count + 1, self.age + 1

    def _adapt(self) -> None:
        point, before = self.point, self.last_look
        self.last_look, self.next_look = penalties.look(point), int(LOOK_GROWTH * self.age)
        if before:
            rho = penalties.adapted(point, self.metric, self.scales.rho, before, self.last_look)
            if rho is not point.rho:
                point.rho = rho
                self.metric.update(rho)

    @property
    def _sizes(self) -> list[list[int]]:
        return [[len(self.point.x)], *([rows.index, rows.count] for rows in self.point.terms)]

    def _state(self) -> dict[str, Any]:
        """Penalties are kept relative to their first values, and so follow a change of weight."""
        point = self.point
        arrays = {"x": point.x, "y": point.y, "rho": point.rho / self.scales.rho}
        clock = {"count": self.count, "age": self.age, "next_look": self.next_look}
        return {"sizes": self._sizes, "look": self.last_look, **arrays, **clock}

    def _restore(self, state: dict[str, Any]) -> None:
        """Copy, since the arrays of an earlier solve belong to its answer."""
        point = self.point
        point.x[:], point.rho = state.pop("x"), state["rho"] * self.scales.rho
        for y in point.y:
            y[:] = state["y"].pop(0)
        self.age, self.next_look, self.last_look = state["age"], state["next_look"], state["look"]

    def _go_on(self, x: Array, duals: Sequence[Array | None], last: dict[str, Any] | None) -> None:
        """Take the caller's point, and the last run's penalties. Terms may have been appended."""
        point = self.point
        point.x, point.rho = np.require(x, float, ["C", "W"]), self.scales.rho.copy()
        for j, rows in enumerate(point.terms):
            if (v := duals[rows.index]) is not None:
                point.y[j] = np.require(v, float, ["C", "W"]).reshape(-1)
        if last is not None and last["sizes"] == self._sizes[: len(last["sizes"])]:
            point.rho[: len(last["rho"])] *= last["rho"]
            self.age = last["age"]
            if last["sizes"] == self._sizes:
                self.next_look, self.last_look = last["next_look"], last["look"]

    def _salvage(self, state: dict[str, Any], places: dict[int, int]) -> None:
        """Keep x, which begins with the user's variables, and the terms that are still the same."""
        point = self.point
        start.start(point, self.scales)
        shared = min(len(point.x), len(state["x"]))
        point.x[:shared] = state["x"][:shared]
        position = {rows.index: j for j, rows in enumerate(point.terms)}
        for (index, _), y, rho in zip(state["sizes"][1:], state["y"], state["rho"]):
            if index in places:
                j = position[places[index]]
                point.y[j][:], point.rho[j] = y, rho * self.scales.rho[j]

    def _outcome(self, status: Status, found: Judgement | None) -> Outcome:
        point, duals = self.point, self.point.by_term(self.point.y)
        off_kink = [np.broadcast_to(True, v.shape) for v in duals]
        for rows, y in zip(point.terms, point.y):
            off_kink[rows.index] = rows.off_kink(y)
        more: dict[str, Any] = {"unit": self.scales.length, "duals": duals, "off_kink": off_kink}
        if self.options.rough:
            # A few steps for a block are not worth the cost of measuring them.
            objective, gap = forecast(point, self.scales) if self.is_measured else (np.nan, np.nan)
            more["estimate"] = objective - gap * abs(objective)
            return Outcome(status, point.x, objective, None, self.count, **more)
        found = found or self._judge()
        message = _ADVICE.get(status, "")
        return Outcome.of(found.verdict, status, found.x, self.count, message=message, **more)
