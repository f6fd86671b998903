"""The interior point rule for smooth functions."""

import numpy as np

from tvopt.arrays import Array
from tvopt.functions import Smooth
from tvopt.solvers.interior_point.blocks import BarrierBlock, Frame

SLIGHT = 1e-6  # A change of slope, in the problem's units, for which no row is held back.
FLATTEST = 1e-26  # The least curvature that a smooth row is given, likewise.


class SmoothBlock(BarrierBlock):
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

    def lean(self, r: Array, v: Array, cold: float) -> None:
        super().lean(r, v, cold)
        self.u += (1 - cold) * (np.clip(r, *self.atom.domain) - self.u)
        self.slope = self.atom.derivative(self.u)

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

    def polish(self, v: Array) -> None:
        """At an open end of its range, as at zero for a logarithm, v has no conjugate."""
        f = self.function
        lost = ~np.isfinite(f.conjugate(f.clip_dual(v)))
        v[lost] = (self.weight * self.slope)[lost]
