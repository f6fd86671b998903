"""The interior point rule for bounds on 2-norms."""

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import SecondOrderCone
from tvopt.kernels import cone_barrier
from tvopt.solvers.interior_point.blocks import BarrierBlock, Frame, StepForecast


class ConeBlock(BarrierBlock):
    """Rows with |tail| <= head: a `GroupBlock` whose weight, minus the head's v, can move.

    The cone's scaling is not diagonal plus rank one, as the tail's alone is. So the Newton system
    holds the head less its regression on the tail, `mix` . tail, whose noise is independent of it.
    """

    def __init__(self, frame: Frame, rows: slice, extra_rows: slice, entries: slice) -> None:
        super().__init__(frame, rows)
        system, count = frame.system, extra_rows.stop - extra_rows.start
        self.r, self.v, self.theta, self.g, self.dv, self.unit = (
            array.reshape(count, -1)
            for array in (self.r, self.v, self.theta, self.g, self.dv, self.unit)
        )
        self.extra_theta = system.theta[extra_rows]
        self.entries = system.entries[entries].reshape(count, -1)
        structure = frame.model.structure
        heads = slice(*np.searchsorted(structure.head_entries[0], [rows.start, rows.stop]))
        self.head_entries = system.entries[len(structure.group_entries[0]) :][heads]
        self.mixing = structure.mixing[heads, rows]
        self.point, self.w, self.aim, self.move, self.mix = np.zeros((5, *self.r.shape))
        self.weight, self.eta2 = np.zeros((2, count))
        self.state = self.weight, self.v[:, 1:], self.point, self.w, self.eta2, self.aim, self.move
        self.degree = count
        self.mix[:, 0] = 1

    def guess(self, mu: float) -> None:
        self.theta[:] = (self.scales.length * self.unit) ** 2 / mu
        self.extra_theta[:] = self.theta[:, 0]
        self.g[:] = self.model.b[self.rows].reshape(self.g.shape)
        self.theta[:, 0] += self.g[:, 0] ** 2 / mu  # A distant bound must not draw the start to it.
        self.head_entries[:] = self.mixing @ self.mix.ravel()

    def start(self, mu: float) -> None:
        margin, tails = self.scales.length * self.unit[:, 0], self._tails()
        self.point[:] = self.r
        self.point[:, 0] = np.maximum(self.r[:, 0], 1.1 * tails) + margin
        self.weight[:] = mu / (margin + np.maximum(self.r[:, 0] - tails, 0))
        self.v[:, 0] = -self.weight

    def linearise(self) -> tuple[float, float]:
        gap, head = cone_barrier.linearise(self.state), self.w[:, 0]
        narrowing = 1 / (2 * head**2 - 1)
        self.theta[:], self.extra_theta[:] = self.eta2[:, None], 2 * self.eta2
        self.theta[:, 0] *= narrowing
        np.negative(self.w[:, 1:], out=self.entries)
        np.multiply(self.entries, (2 * head * narrowing)[:, None], out=self.mix[:, 1:])
        self.head_entries[:] = self.mixing @ self.mix.ravel()
        self._aim_at(-self.r)
        return gap, float(np.einsum("ij,ij", self.v, self.r))

    def predict(self) -> StepForecast:
        return StepForecast(*cone_barrier.direction(self.state, self.dv[:, 1:], self.dv[:, 0]))

    limits = predict

    def correct(self, mu: float) -> None:
        cone_barrier.correct(self.state, mu, self.dv[:, 1:], self.dv[:, 0])
        self._aim_at(self.aim - self.r)

    def advance(self, primal: float, dual: float, x: Array) -> None:
        self.r += primal * (self.point + self.move - self.r)
        self.point += primal * self.move
        self.v += dual * self.dv
        np.negative(self.v[:, 0], out=self.weight)

    def lean(self, r: Array, v: Array, cold: float) -> None:
        r = r.reshape(self.r.shape)
        self.point += (1 - cold) * (SecondOrderCone().prox(r, 1.0) - self.point)
        super().lean(r, v.reshape(r.shape), cold)
        np.negative(self.v[:, 0], out=self.weight)

    def unmix(self, dv: Array) -> None:
        """Turn the multipliers of the Newton system's rows into those of the cone's own."""
        dv = dv.reshape(self.r.shape)
        dv[:, 1:] += self.mix[:, 1:] * dv[:, :1]

    def is_outside(self) -> bool:
        return bool(np.any(self._tails() > self.r[:, 0]))

    def looseness(self) -> Array:
        return np.repeat(self.eta2 / self.w[:, 0] ** 2, self.r.shape[1])

    def _tails(self) -> Array:
        return np.linalg.norm(self.r[:, 1:], axis=1)

    def _aim_at(self, g: Array) -> None:
        self.g[:] = g
        self.g[:, 0] = np.einsum("ij,ij->i", self.mix, g)
