"""How far to go along a Newton step."""

import numpy as np

from tvopt.arrays import Array
from tvopt.solvers.newton.objective import NewtonPoint, Objective, value_and_slope

MOST_TRIALS = 60
FLAT_ENOUGH = 0.1
LONGEST = 1e3


def step_length(objective: Objective, point: NewtonPoint, step: Array) -> float:
    """A length at which the slope has mostly gone, and the objective has not risen.

    It searches on the slope, which stays accurate long after the value is lost in rounding.
    """
    first = float(point.gradient @ step)
    if not first < 0:
        return 0.0
    # The squares and the cost make a parabola. The other terms are evaluated row by row.
    tilt, bend, base, rows = first, 0.0, 0.0, []
    for term, square, r in zip(objective.terms, objective.squares, point.residuals):
        move = term.operator.apply(step)
        if r is None:
            move *= move
            move *= square
            bend += float(move.sum())
        else:
            value, v = value_and_slope(term.function, r)
            tilt, base = tilt - float(np.vdot(v, move)), base + value
            rows.append((term.function, r, move))
        del move

    def change_and_slope(t: float) -> tuple[float, float]:
        change, slope = t * (tilt + t * bend / 2) - base, tilt + t * bend
        for f, r, move in rows:
            value, v = value_and_slope(f, r + t * move)
            change, slope = change + value, slope + float(np.vdot(v, move))
        return change, slope

    short, long, t = 0.0, np.inf, 1.0
    for _ in range(MOST_TRIALS):
        with np.errstate(all="ignore"):
            change, slope = change_and_slope(t)
        lower = change <= 1e-13 * point.size
        if lower and (abs(slope) <= -FLAT_ENOUGH * first or (slope < 0 and t >= LONGEST)):
            return t
        short, long = (t, long) if lower and slope < 0 else (short, t)
        t = 2.5 * t if np.isinf(long) else np.sqrt(short * long) if short else t * min(t, 0.25)
        t = max(t, 1e-6 * long) if np.isfinite(long) else t
    return short
