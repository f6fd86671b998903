"""The interior point rule for each kind of row, behind one interface.

Every block states its rows' Newton equation as  a.dx - theta dv = g.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import GroupNorm, Piecewise, Smooth
from tvopt.kernels import cone_barrier, interval_barrier
from tvopt.solvers.interior_point.band import NewtonSystem
from tvopt.solvers.interior_point.model import RowModel
from tvopt.solvers.interior_point.scales import Scales
from tvopt.solvers.interior_point.structure import Kind

STIFFEST = 1e-22  # theta of an equality, in the problem's units. Zero fails on repeated rows.
SLIGHT = 1e-6  # A change of slope, likewise, for which no row is held back.
FLATTEST = 1e-26  # The least curvature that a smooth row is given, likewise.


class Frame(NamedTuple):
    """What all blocks share: each works on its own rows of these."""

    model: RowModel
    scales: Scales
    system: NewtonSystem
    r: Array
    v: Array


class Forecast(NamedTuple):
    """A direction's inverse step limits, and how the complementarity changes along it."""

    primal: float = 0.0
    dual: float = 0.0
    by_primal: float = 0.0
    by_dual: float = 0.0
    by_both: float = 0.0


class Block(ABC):
    degree = 0
    """The number of complementary pairs."""

    curved = False
    """Whether r and v are tied by an equation, so that they must take equal steps."""

    needs_trial = False
    """Whether its multipliers can be far larger than the data's pull, as under monotonicity."""

    def __init__(self, frame: Frame, rows: slice) -> None:
        self.model, self.scales, self.rows = frame.model, frame.scales, rows
        self.r, self.v, self.unit = frame.r[rows], frame.v[rows], frame.model.row_unit[rows]
        system = frame.system
        self.theta, self.g, self.dv = system.theta[rows], system.g[rows], system.dv[rows]

    @abstractmethod
    def guess(self, mu: float) -> None:
        """Fill theta and g with a least-squares stand-in for the rows, at x = 0."""

    def begin_trial(self) -> None:  # noqa: B027
        """Change the guess so that it holds inequalities as equalities."""

    def end_trial(self) -> None:  # noqa: B027
        """Learn from dv what force that took."""

    @abstractmethod
    def start(self, mu: float) -> None:
        """Choose v and the slacks near the central path, given r."""

    @abstractmethod
    def linearise(self) -> tuple[float, float]:
        """Fill theta and the predictor's g. Return the gap and v.r - f*(v)."""

    def predict(self) -> list[Forecast]:
        return []

    def correct(self, mu: float) -> None:  # noqa: B027
        """Turn the predictor's g into the corrector's."""

    def limits(self) -> list[Forecast]:
        return []

    @abstractmethod
    def advance(self, primal: float, dual: float, x: Array) -> None:
        """Take the step. x has already moved."""

    @abstractmethod
    def evaluate(self, r: Array, v: Array) -> tuple[float, float, float]:
        """Move v into the conjugate's domain. Return f(r), v.r - f*(v) and the violation."""

    def looseness(self) -> Array:
        """A number for each row that grows with every step if the row ends off its kink."""
        return self.theta


class IntervalBlock(Block):
    """Rows of the piecewise linear-quadratic family."""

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
        self.degree = count * len(self.r)
        self.hard = count < 2 and function.is_constraint
        entries = np.diff(self.model.structure.matrix.indptr[[rows.start, rows.stop]])[0]
        self.needs_trial = count == 1 and self.hard and entries > len(self.r)
        self.force: Array | float = 0.0

    def guess(self, mu: float) -> None:
        self.theta[:] = self.q
        if self.far is not None:
            self.theta += 8 * mu / (self.function.hi - self.function.lo) ** 2
        elif self.near is not None:
            self.theta += mu / self._first_slack(mu) ** 2
        self.g[:] = self.model.b[self.rows]

    def begin_trial(self) -> None:
        if self.needs_trial:
            self.theta *= 1e-16
        if self.hard:
            self.g[:] = 0  # Constraints through the origin cannot contradict each other.

    def end_trial(self) -> None:
        if self.needs_trial:
            self.force = 0.3 * np.abs(self.dv) + 0.03 * np.sqrt(np.mean(self.dv**2))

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
        self.v[:] = np.clip(0.0, lo + 0.25 * (hi - lo), hi - 0.25 * (hi - lo))
        slack[:], self.far[1][:] = hi - self.v, self.v - lo
        part[:] = np.maximum(r, 0) + mu / slack
        self.far[0][:] = np.maximum(-r, 0) + mu / self.far[1]

    def linearise(self) -> tuple[float, float]:
        sums = interval_barrier.linearise(
            self.sign, self.near, self.far, self.q, self.r, self.v, self.theta, self.g
        )
        if self.q is not self.function.q:  # The stiffness damps dv; it is no part of the problem.
            self.g[:] = self.function.q * self.v - self.r
        return sums

    def predict(self) -> list[Forecast]:
        forecasts = []
        for sign, (part, slack, _) in self.sides:
            primal, dual, gap, first, second = interval_barrier.predict(sign, part, slack, self.dv)
            forecasts.append(Forecast(primal, dual, first - gap, -first, first - second))
        return forecasts

    def correct(self, mu: float) -> None:
        for sign, side in self.sides:
            interval_barrier.correct(sign, side, mu, self.dv, self.g)

    def limits(self) -> list[Forecast]:
        return [
            Forecast(*interval_barrier.limits(sign, side, self.dv)) for sign, side in self.sides
        ]

    def advance(self, primal: float, dual: float, x: Array) -> None:
        interval_barrier.advance(
            self.sign,
            self.near,
            self.far,
            primal,
            dual,
            self.theta,
            self.g,
            self.dv,
            self.r,
            self.v,
        )

    def evaluate(self, r: Array, v: Array) -> tuple[float, float, float]:
        f = self.function
        for sign, (_, slack, _) in self.sides:  # Near an end at zero, the slack has v's digits.
            np.multiply(slack, -sign, out=v, where=(f.hi if sign > 0 else f.lo) == 0)
        return interval_barrier.evaluate(f.lo, f.hi, f.q, r, v, self.unit)


class DiagonalBlock(IntervalBlock):
    """Squares of single unknowns. Their dv is (a dx - g) / q, and their g stays zero."""

    def __init__(self, frame: Frame, rows: slice, function: Piecewise) -> None:
        super().__init__(frame, rows, function, Kind.SQUARE)
        matrix = frame.model.structure.matrix
        entries = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
        self.columns, self.a = matrix.indices[entries], matrix.data[entries]
        self.dx = frame.system.dx
        self.lagrangian: float | None = None

    def pull_on_columns(self, values: Array) -> Array:
        """A' (values / q)."""
        return np.bincount(self.columns, self.a * values / self.q, len(self.dx))

    def linearise(self) -> tuple[float, float]:
        return super().linearise() if self.lagrangian is None else (0.0, self.lagrangian)

    def advance(self, primal: float, dual: float, x: Array) -> None:
        self.lagrangian = interval_barrier.advance_squares(
            self.columns, self.a, self.q, self.dx, self.r, self.v
        )


class GroupBlock(Block):
    """Groups of rows under a 2-norm."""

    def __init__(
        self, frame: Frame, rows: slice, function: GroupNorm, extra_rows: slice, entries: slice
    ) -> None:
        super().__init__(frame, rows)
        self.function, self.degree = function, len(function.weight)
        self.weight = function.weight.ravel()
        shape = (self.degree, -1)
        self.r, self.v, self.theta, self.g, self.dv = (
            array.reshape(shape) for array in (self.r, self.v, self.theta, self.g, self.dv)
        )
        self.extra_theta = frame.system.theta[extra_rows]
        self.entries = frame.system.entries[entries].reshape(shape)
        self.point, self.w, self.aim, self.move = np.zeros((4, self.degree, self.r.shape[1] + 1))
        self.eta2 = np.zeros(self.degree)
        self.state = self.weight, self.v, self.point, self.w, self.eta2, self.aim, self.move

    def guess(self, mu: float) -> None:
        self.extra_theta[:] = mu / self.weight**2
        self.theta[:] = self.extra_theta[:, None]
        self.g[:] = self.model.b[self.rows].reshape(self.g.shape)

    def start(self, mu: float) -> None:
        self.point[:, 1:] = self.r
        self.point[:, 0] = 1.1 * np.linalg.norm(self.r, axis=1) + mu / self.weight

    def linearise(self) -> tuple[float, float]:
        gap = cone_barrier.linearise(self.state)
        self.theta[:], self.extra_theta[:] = self.eta2[:, None], 2 * self.eta2
        np.negative(self.w[:, 1:], out=self.entries)
        np.negative(self.r, out=self.g)
        return gap, float(np.einsum("ij,ij", self.v, self.r))

    def predict(self) -> list[Forecast]:
        return [Forecast(*cone_barrier.direction(self.state, self.dv))]

    limits = predict

    def correct(self, mu: float) -> None:
        cone_barrier.correct(self.state, mu, self.dv)
        self.g += self.aim[:, 1:]

    def advance(self, primal: float, dual: float, x: Array) -> None:
        self.r += primal * (self.point[:, 1:] + self.move[:, 1:] - self.r)
        self.point += primal * self.move
        self.v += dual * self.dv

    def evaluate(self, r: Array, v: Array) -> tuple[float, float, float]:
        r, v = r.reshape(self.r.shape), v.reshape(self.r.shape)
        v[:] = self.function.clip_dual(v)
        return float(self.function.value(r).sum()), float(np.einsum("ij,ij", v, r)), 0.0

    def looseness(self) -> Array:
        return np.repeat(self.eta2 * self.w[:, 0] ** 2, self.r.shape[1])


class SmoothBlock(Block):
    """Newton's method on v = f'(u), at a point u that follows r as far as the model of f holds.

    Holding back single rows, and not the whole step, keeps u in the domain while r is outside it.
    """

    curved = True

    def __init__(self, frame: Frame, rows: slice, function: Smooth, anchor: float) -> None:
        super().__init__(frame, rows)
        self.atom, self.weight, self.function = function.atom, function.weight, function
        self.u = np.full(len(self.r), anchor)
        self.flattest = (
            FLATTEST * self.scales.force / self.scales.length / self.unit**2 / self.weight
        )
        self.slight = SLIGHT * self.scales.force / self.unit / self.weight
        self.slope = self.atom.derivative(self.u)

    def guess(self, mu: float) -> None:
        self.theta[:] = self.scales.length / self.scales.force * self.unit**2
        self.g[:] = self.model.b[self.rows] + self.u

    def start(self, mu: float) -> None:
        self.v[:] = self.weight * self.slope

    def linearise(self) -> tuple[float, float]:
        self.curvature = np.maximum(self.atom.curvature(self.u), self.flattest)
        np.reciprocal(self.weight * self.curvature, out=self.theta)
        excess, lag = self.v - self.weight * self.slope, self.r - self.u
        self.g[:] = self.theta * excess - lag
        # The Fenchel gap of the quadratic model, capped where f is too flat to believe it.
        reach = np.minimum(np.abs(self.g), self.scales.length * self.unit + np.abs(self.u))
        gap = 0.5 * float(np.sum(np.abs(self.g) * reach / self.theta))
        return gap, float(np.sum(self.weight * self.atom.value(self.u) + self.v * lag))

    def advance(self, primal: float, dual: float, x: Array) -> None:
        move = primal * (self.r - self.u) - self.r
        self.model.residual(x, self.rows, self.r)
        move += self.r
        self.v += dual * self.dv

        lo, hi = self.atom.domain
        move = np.clip(move, 0.99 * (lo - self.u), 0.99 * (hi - self.u))
        before, pending = self.slope.copy(), np.arange(len(move))
        for _ in range(200):
            slope = self.slope[pending] = self.atom.derivative(self.u[pending] + move[pending])
            actual, modelled = (
                np.abs(slope - before[pending]),
                np.abs(self.curvature * move)[pending],
            )
            noise = 1e-12 * np.abs(before[pending]) + self.slight[pending]
            pending = pending[
                ~((actual <= 4 * modelled + noise) & (actual + noise >= modelled / 4))
            ]
            if not len(pending):
                break
            move[pending] /= 2
        self.u += move

    def evaluate(self, r: Array, v: Array) -> tuple[float, float, float]:
        f = self.function
        v[:] = f.clip_dual(v)
        conjugate = f.conjugate(v)
        lost = ~np.isfinite(conjugate)
        if lost.any():
            v[lost] = (self.weight * self.slope)[lost]
            conjugate = f.conjugate(v)
        violation = np.inf if f.violation(r).any() else 0.0  # Outside its domain, f has no value.
        return float(f.value(r).sum()), float(np.sum(v * r - conjugate)), violation
