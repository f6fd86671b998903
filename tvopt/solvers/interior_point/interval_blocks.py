"""The interior point rule for piecewise linear-quadratic rows."""

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import Piecewise
from tvopt.kernels import interval_barrier
from tvopt.solvers.interior_point.blocks import STIFFEST, BarrierBlock, Frame, StepForecast
from tvopt.solvers.interior_point.structure import Kind

DISTANT = 100  # Times the data's level.


class IntervalBlock(BarrierBlock):
    """Rows of the piecewise linear-quadratic family."""

    distant = np.zeros(0, int)
    """Bounds far beyond the data, such as x <= 1e20, which must not draw the start to them."""

    def __init__(self, frame: Frame, rows: slice, function: Piecewise, kind: Kind) -> None:
        super().__init__(frame, rows)
        self.function, self.q = function, function.q
        self.curved = bool(function.q.any())
        if kind == Kind.EQUAL:
            self.q = STIFFEST * self.scales.length / self.scales.force * self.unit**2
        self.sign = -1.0 if kind == Kind.FLOORED else 1.0
        count = {Kind.EQUAL: 0, Kind.SQUARE: 0, Kind.BOXED: 2}.get(kind, 1)
        sides = [tuple(np.empty((3, len(self.r)))) for _ in range(count)]
        self.near, self.far = [*sides, None, None][:2]
        self.sides = list(zip((self.sign, -self.sign), sides))
        self.barrier = self.sign, self.near, self.far
        self.degree = count * len(self.r)
        self.hard = count < 2 and function.is_constraint
        self.is_inequality = count == 1 and self.hard
        self.force: Array | float = 0.0
        if self.is_inequality:
            entries = np.diff(self.model.rows_of(rows)[0])
            self.needs_trial = entries.sum() > len(self.r)
            room = -self.sign * self.model.b[rows]
            self.distant = np.flatnonzero(room > DISTANT * self.scales.level * self.unit * entries)

    def guess(self, mu: float) -> None:
        self.theta[:] = self.q
        if self.far is not None:
            self.theta += 8 * mu / (self.function.hi - self.function.lo) ** 2
        elif self.near is not None:
            self.theta += mu / self._first_slack(mu) ** 2
        self.g[:] = self.model.b[self.rows]
        self.theta[self.distant] += self.g[self.distant] ** 2 / mu

    def begin_trial(self) -> None:
        if self.needs_trial:
            self.theta *= 1e-16
            self.theta[self.distant] /= 1e-16
        if self.hard:
            self.g[:] = 0  # Constraints through the origin cannot contradict each other.

    def end_trial(self) -> None:
        if self.needs_trial:
            force = (
                0.3 * np.abs(self.dv)
                + 0.03 * np.sqrt(np.mean((self.dv * self.unit) ** 2)) / self.unit
            )
            force[self.distant] = 0
            self.force = force

    def _first_slack(self, mu: float) -> Array:
        return self.force + mu / (self.scales.length * self.unit)

    def start(self, mu: float) -> None:
        lo, hi, r = self.function.lo, self.function.hi, self.r
        if self.near is None:
            self.v[:] = np.where(self.function.q > 0, r / self.q, 0.0)
            return
        part, slack, _ = self.near
        if self.far is None:
            slack[:] = self._first_slack(mu)
            room = np.maximum(self.sign * r, 0)
            part[:] = room + mu / slack
            slack[:] = np.where(self.force > 0, slack, mu / part)
            self.v[:] = (hi if self.sign > 0 else lo) - self.sign * slack
            return
        # Keep v near zero, where a penalty with a large weight will need it.
        self.v[:] = np.clip(0.0, lo + 0.1 * (hi - lo), hi - 0.1 * (hi - lo))
        slack[:], self.far[1][:] = hi - self.v, self.v - lo
        part[:] = np.maximum(r, 0) + mu / slack
        self.far[0][:] = np.maximum(-r, 0) + mu / self.far[1]

    def lean(self, r: Array, v: Array, cold: float) -> None:
        f = self.function
        v = np.where(f.q > 0, f.slope(r), f.clip_dual(v))
        for sign, (part, slack, _) in self.sides:
            part += (1 - cold) * (np.maximum(sign * (r - f.q * v), 0) - part)
            slack += (1 - cold) * (sign * ((f.hi if sign > 0 else f.lo) - v) - slack)
        super().lean(r, v, cold)

    def linearise(self) -> tuple[float, float]:
        sums = interval_barrier.linearise(*self.barrier, self.q, self.r, self.v, self.theta, self.g)
        if self.q is not self.function.q:  # The stiffness damps dv; it is no part of the problem.
            self.g[:] = self.function.q * self.v - self.r
        return sums

    def predict(self) -> StepForecast:
        if not self.degree:
            return StepForecast()
        primal, dual, gap, first, second = interval_barrier.predict(*self.barrier, self.dv)
        return StepForecast(primal, dual, first - gap, -first, first - second)

    def correct(self, mu: float) -> None:
        if self.degree:
            interval_barrier.correct(*self.barrier, mu, self.dv, self.g)

    def limits(self) -> StepForecast:
        return StepForecast(*interval_barrier.limits(*self.barrier, self.dv) if self.degree else ())

    def advance(self, primal: float, dual: float, x: Array) -> None:
        interval_barrier.advance(
            *self.barrier, primal, dual, self.theta, self.g, self.dv, self.r, self.v
        )

    def is_outside(self) -> bool:
        return self.is_inequality and bool(np.min(self.sign * self.r, initial=0) < 0)

    def polish(self, v: Array) -> None:
        f = self.function
        for sign, (_, slack, _) in self.sides:  # Near an end at zero, the slack has v's digits.
            np.multiply(slack, -sign, out=v, where=(f.hi if sign > 0 else f.lo) == 0)


class DiagonalBlock(IntervalBlock):
    """Squares of single unknowns. Their dv is (a dx - g) / q, and their g stays zero."""

    def __init__(self, frame: Frame, rows: slice, function: Piecewise) -> None:
        super().__init__(frame, rows, function, Kind.SQUARE)
        matrix = frame.model.structure.matrix
        entries = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
        self.columns, self.a = matrix.indices[entries], matrix.data[entries]
        self.dx = frame.system.dx
        self.lagrangian: float | None = None

    def pull_on_columns(self, values: Array, out: Array) -> None:
        interval_barrier.add_squares(self.columns, self.a, self.q, values, out)

    def linearise(self) -> tuple[float, float]:
        return super().linearise() if self.lagrangian is None else (0.0, self.lagrangian)

    def advance(self, primal: float, dual: float, x: Array) -> None:
        self.lagrangian = interval_barrier.advance_squares(
            self.columns, self.a, self.q, self.dx, self.r, self.v
        )
