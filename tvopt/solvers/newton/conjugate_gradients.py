"""Preconditioned conjugate gradients."""

from typing import Protocol

import numpy as np

from tvopt.arrays import Array
from tvopt.solvers.base import Options

MOST_ITERATIONS = 2_000
LONGEST_STEP = 1e12  # A direction that asks for more has no curvature beyond rounding.


class System(Protocol):
    """A positive semidefinite H, and a positive definite M that resembles it."""

    def product(self, direction: Array) -> Array:
        """H direction."""

    def precondition(self, residual: Array) -> Array:
        """M^-1 residual."""


def conjugate_gradients(
    system: System, rhs: Array, direction: Array, target: float, options: Options
) -> Array:
    """Solve H x = rhs until r' M^-1 r <= target, given direction = M^-1 rhs."""
    x, residual = np.zeros_like(rhs), rhs.copy()
    energy = float(np.vdot(residual, direction))
    for _ in range(MOST_ITERATIONS):
        pushed = system.product(direction)
        curvature = float(np.vdot(direction, pushed))
        if not curvature * LONGEST_STEP > energy:
            # The objective is linear this way: follow it, and let the gradient there decide.
            x += direction
            break
        length = energy / curvature
        x += length * direction
        residual -= length * pushed
        preconditioned = system.precondition(residual)
        energy, before = float(np.vdot(residual, preconditioned)), energy
        if energy <= target or not options.seconds_left:
            break
        direction = preconditioned + energy / before * direction
    return x
