"""The interior point rule for |r|^p, whose curvature at zero is infinite or nothing."""

import numpy as np

from tvopt.arrays import Array
from tvopt.functions.powers import AbsolutePower
from tvopt.solvers.interior_point.blocks import STIFFEST
from tvopt.solvers.interior_point.smooth_block import SmoothBlock


class PowerBlock(SmoothBlock):
    """Follows the chord of f' between r and the point u at which the slope is v.

    Newton's tangent sends r to -r and back for p = 1.5. The chord becomes the tangent as the two
    points meet, and is never flat or upright while they differ.
    """

    atom: AbsolutePower

    def start(self, mu: float) -> None:
        self.v[:] = 0
        self.stiffest = STIFFEST * self.theta

    def linearise(self) -> tuple[float, float]:
        p, r, slope = self.atom.p, self.r, self.v / self.weight
        far = 10 * (np.abs(r) + self.scales.length * self.unit)  # For p near 1, u could overflow.
        slope = np.copysign(np.minimum(np.abs(slope), self.atom.derivative(far)), slope)
        u = np.copysign(np.abs(slope / p) ** (1 / (p - 1)), slope)
        own_slope, apart = self.atom.derivative(r), r - u
        near = np.abs(apart) <= 1e-6 * np.abs(r)
        chord = np.where(near, (p - 1) * own_slope / r, (own_slope - slope) / apart)
        theta = 1 / (self.weight * np.maximum(chord, self.flattest))
        # Where r and v are both zero there is no chord yet, and the row stays as it was.
        np.maximum(theta, self.stiffest, out=self.theta, where=np.isfinite(chord))
        excess = self.v - self.weight * own_slope
        np.multiply(self.theta, excess, out=self.g)
        gap = 0.5 * float(np.sum(np.abs(excess * apart)))
        return gap, float(np.sum(self.weight * own_slope * r)) / p - gap

    def advance(self, primal: float, dual: float, x: Array) -> None:
        self.model.residual(x, self.rows, self.r)
        self.v += dual * self.dv
