"""Check a smooth function's formulas against the cvxpy atom that it stands for."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.functions.smooth import SmoothFunction

STEP = 1e-5  # Central differences are then good to about 1e-9.
SOLVER_ACCURACY = 1e-4  # A conic solver finds a minimiser to about the root of its gap.


def check_function(function: SmoothFunction, points: Any = None) -> None:
    """Raise InputError naming the first of `function`'s formulas that disagrees with cvxpy.

    The value is compared with cvxpy's, the derivatives with differences of it, and the prox and
    the conjugate with Clarabel's solutions, at `points` (by default a few inside the domain).
    """
    r = _spread_over(function.domain) if points is None else np.asarray(points, float).ravel()
    z = cp.Variable(len(r))
    atom = function.expression(z)
    if not atom.is_convex():
        raise InputError(
            f"{type(function).__name__}.expression is not convex. Negate a concave atom."
        )

    def compare(name: str, ours: Array, theirs: Array, tolerance: float) -> None:
        ours = np.broadcast_to(ours, r.shape)
        wrong = ~(np.abs(ours - theirs) <= tolerance * (1 + np.abs(theirs)))
        if wrong.any():
            k = int(np.argmax(wrong))
            raise InputError(
                f"{type(function).__name__}.{name} gives {ours[k]:.8g} where cvxpy gives "
                f"{theirs[k]:.8g}, at the point {r[k]:.6g}. Correct `{name}`, or `domain` if the "
                "point lies outside it."
            )

    def value(at: Array) -> Array:
        return np.asarray(function.expression(cp.Constant(at)).value)

    def minimiser(objective: cp.Expression) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(objective)).solve(
                "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
            )
        return z.value

    slope = function.derivative(r)
    compare("value", function.value(r), value(r), 1e-10)
    compare("derivative", slope, (value(r + STEP) - value(r - STEP)) / (2 * STEP), 1e-6)
    bend = (function.derivative(r + STEP) - function.derivative(r - STEP)) / (2 * STEP)
    compare("curvature", function.curvature(r), bend, 1e-6)
    compare("slopes", np.clip(slope, *function.slopes), slope, 1e-12)
    for step in (0.3, 2.0):
        nearest = minimiser(step * cp.sum(atom) + cp.sum_squares(z - (r - 1)) / 2)
        compare("prox", function.prox(r - 1, step), nearest, SOLVER_ACCURACY)
    best = minimiser(cp.sum(atom) - slope @ z)
    compare("conjugate", function.conjugate(slope), slope * best - value(best), SOLVER_ACCURACY)


def _spread_over(domain: tuple[float, float]) -> Array:
    lo, hi = domain
    offsets = np.array([0.2, 0.5, 0.9, 1.4, 2.0, 2.7])
    if np.isfinite(lo) and np.isfinite(hi):
        return lo + (hi - lo) * offsets / 3
    return lo + offsets if np.isfinite(lo) else hi - offsets if np.isfinite(hi) else offsets - 1.2
