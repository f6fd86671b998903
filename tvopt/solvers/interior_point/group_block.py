"""The interior point rule for 2-norms."""

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import GroupNorm
from tvopt.kernels import cone_barrier
from tvopt.solvers.interior_point.blocks import BarrierBlock, Frame, StepForecast


class GroupBlock(BarrierBlock):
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

    def lean(self, r: Array, v: Array, cold: float) -> None:
        r, v = r.reshape(self.r.shape), v.reshape(self.r.shape)
        self.point += (1 - cold) * (np.column_stack([np.linalg.norm(r, axis=1), r]) - self.point)
        super().lean(r, self.function.clip_dual(v), cold)

    def linearise(self) -> tuple[float, float]:
        gap = cone_barrier.linearise(self.state)
        self.theta[:], self.extra_theta[:] = self.eta2[:, None], 2 * self.eta2
        np.negative(self.w[:, 1:], out=self.entries)
        np.negative(self.r, out=self.g)
        return gap, float(np.einsum("ij,ij", self.v, self.r))

    def predict(self) -> StepForecast:
        return StepForecast(*cone_barrier.direction(self.state, self.dv, None))

    limits = predict

    def correct(self, mu: float) -> None:
        cone_barrier.correct(self.state, mu, self.dv, None)
        self.g += self.aim[:, 1:]

    def advance(self, primal: float, dual: float, x: Array) -> None:
        self.r += primal * (self.point[:, 1:] + self.move[:, 1:] - self.r)
        self.point += primal * self.move
        self.v += dual * self.dv

    def looseness(self) -> Array:
        return np.repeat(self.eta2 * self.w[:, 0] ** 2, self.r.shape[1])
