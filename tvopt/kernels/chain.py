"""Squares joined in a chain by piecewise linear costs on the steps.

    minimise  sum w[i] (x[i] - y[i])^2 / 2 + sum max(lo[i] d[i], hi[i] d[i]),  d[i] = x[i+1] - x[i]

with w > 0 and finite lo <= 0 <= hi. The method is Johnson's (2013) dynamic programme.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel


@kernel
def minimise(y: Array, w: Array, lo: Array, hi: Array, resolution: float, x: Array) -> None:
    """Fill x. A step no larger than `resolution` is rounding, and is not taken.

    The least cost of the first i points, as a function of x[i], has an increasing, piecewise
    linear derivative. Its corners stand in a deque, each with the change of slope there. Passing
    a step clips the derivative to [lo, hi], which adds two corners and drops those outside.
    """
    n = len(y)
    corner, bend = np.empty(2 * n), np.empty(2 * n)
    upper = np.empty(n)
    first, last = n, n - 1
    floor = ceiling = 0.0  # The clipped derivative left of the first corner and right of the last.
    for i in range(n):
        low, high = (lo[i], hi[i]) if i < n - 1 else (0.0, 0.0)

        at, value, slope = y[i], floor, w[i]
        while first <= last:
            reached = value + slope * (corner[first] - at)
            if reached > low:
                break
            at, value, slope = corner[first], reached, max(slope + bend[first], w[i])
            first += 1
        x[i], left_slope = at + (low - value) / slope, slope

        at, value, slope = y[i], ceiling, w[i]
        while first <= last:
            reached = value + slope * (corner[last] - at)
            if reached < high:
                break
            at, value, slope = corner[last], reached, max(slope - bend[last], w[i])
            last -= 1
        upper[i] = max(at + (high - value) / slope, x[i])

        first, last = first - 1, last + 1
        corner[first], bend[first] = x[i], left_slope
        corner[last], bend[last] = upper[i], -slope
        floor, ceiling = low, high

    for i in range(n - 2, -1, -1):
        best = min(max(x[i + 1], x[i]), upper[i])
        x[i] = best if abs(best - x[i + 1]) > resolution else x[i + 1]


@kernel
def multipliers(y: Array, w: Array, lo: Array, hi: Array, x: Array, v: Array) -> None:
    """Fill v with multipliers in [lo, hi] for the steps of x, each complementary to its step."""
    before = 0.0
    for i in range(len(y) - 1):
        wanted, step = before + w[i] * (x[i] - y[i]), x[i + 1] - x[i]
        v[i] = before = hi[i] if step > 0 else lo[i] if step < 0 else min(max(wanted, lo[i]), hi[i])
