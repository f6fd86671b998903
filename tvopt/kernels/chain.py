"""Squares joined in a chain by piecewise linear costs on the steps.

    minimise  sum w[i] (x[i] - y[i])^2 / 2 + sum max(lo[i] d[i], hi[i] d[i]),  d[i] = x[i+1] - x[i]

with w >= 0 and lo <= 0 <= hi. A scan like Condat's (2013) is fastest on noisy data, but can take
quadratic time on smooth data. There it gives way to Johnson's (2013) dynamic programme.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_kernel, lean_part
from tvopt.kernels.spline_pieces import EPS, at

MOST_VISITS = 14  # To each point, by the scan. The dynamic programme costs about as many.


def workspace(length: int) -> Array:
    return np.empty((2 * length + 2, 2))


@lean_part
def _scan(data: Any, start: int, stop: int, middle: float, resolution: float, x: Array) -> bool:
    """Write x a level at a time. Return False if that takes too long.

    Each point bounds the levels that keep its multiplier within [lo, hi]. Once none is left, the
    level ends at the point that set the bound which was passed.
    """
    (y, w, lo, hi), one = data, np.uint64(1)
    first, last = np.uint64(start), np.uint64(stop - 1)
    pull, level, way, credit = 0.0, -np.inf, 1.0, np.int64(stop - start)
    while first <= last:
        base = y[first] if at(w, first) else middle  # So the sums over flat data are exact.
        least, most, lower, upper, total, mass = -np.inf, np.inf, 0.0, 0.0, -pull, 0.0
        i = at_least = at_most = first
        while True:
            weight = at(w, i)
            total, mass = total + weight * (y[i] - base), mass + weight
            low, high = (at(lo, i), at(hi, i)) if i < last else (0.0, 0.0)
            share = 1.0 / mass
            lower, upper = (total + low) * share, (total + high) * share
            if lower > most or upper < least or i == last:
                break
            at_least, at_most = i if lower >= least else at_least, i if upper <= most else at_most
            least, most = lower if lower > least else least, upper if upper < most else most
            i += one
        if lower > most:
            best, end, pull, next_way = most, at_most, at(hi, at_most), 1.0
        elif upper < least:
            best, end, pull, next_way = least, at_least, at(lo, at_least), -1.0
        else:
            best, end, next_way = lower, last, 0.0
        credit += MOST_VISITS * np.int64(end + one - first) - np.int64(i + one - first)
        if credit < 0 or not abs(best) < np.inf:
            return False
        best += base - middle
        level = best if way * (best - level) > resolution else level
        for j in range(first, end + one):
            x[j] = middle + level
        first, way = end + one, next_way
    return True


@lean_part
def _across(data: Any, i: int, stop: int) -> tuple[int, float, float]:
    """The next point that has weight. The steps up to it act as the cheapest of them."""
    _, w, lo, hi = data
    low, high, j = at(lo, i), at(hi, i), i + 1
    while j < stop and not at(w, j):
        low, high, j = max(low, at(lo, j)), min(high, at(hi, j)), j + 1
    return (j, low, high) if j < stop else (j, 0.0, 0.0)


@lean_part
def _forwards(data: Any, start: int, stop: int, scales: Any, deque: Array, out: Any) -> None:
    """Write the least and the most that each x can be, whatever the next one is.

    The least cost of the first i points, as a function of x[i], has an increasing, piecewise
    linear derivative. Its corners stand in a deque, each with the change of slope there. Passing
    a step clips the derivative to [lo, hi], which adds two corners and drops those outside.
    """
    y, w, (middle, strongest), (lower, upper), one = data[0], data[1], scales, out, np.uint64(1)
    first = np.uint64(stop - start + 1)
    last, i = first - one, start
    floor = ceiling = 0.0  # The clipped derivative left of the first corner and right of the last.
    while i < stop:
        after, low, high = _across(data, i, stop)
        low, high = max(low, -strongest), min(high, strongest)
        weight, target = at(w, i), y[np.uint64(i)] - middle

        place, value, slope = target, floor, weight
        while first <= last:
            reached = value + slope * (deque[first, 0] - place)
            if reached > low:
                break
            place, value, slope = deque[first, 0], reached, max(slope + deque[first, 1], weight)
            first += one
        least, left_slope = place + (low - value) / slope, slope

        place, value, slope = target, ceiling, weight
        while first <= last:
            reached = value + slope * (deque[last, 0] - place)
            if reached < high:
                break
            place, value, slope = deque[last, 0], reached, max(slope - deque[last, 1], weight)
            last -= one
        most = max(place + (high - value) / slope, least)

        first, last = first - one, last + one
        deque[first, 0], deque[first, 1], deque[last, 0], deque[last, 1] = (
            least,
            left_slope,
            most,
            -slope,
        )
        lower[np.uint64(i)], upper[np.uint64(i)] = least, most
        floor, ceiling, i = low, high, after


@lean_part
def _backwards(
    data: Any, start: int, stop: int, middle: float, resolution: float, out: Any
) -> None:
    """Turn the ranges into x. A step no larger than `resolution` is rounding, and is not taken."""
    (_, w, lo, hi), (x, upper) = data, out
    level, after = 0.0, stop
    for i in range(stop - 1, start - 1, -1):
        if not at(w, i):
            continue
        best = min(max(level, x[np.uint64(i)]), upper[np.uint64(i)])
        best = best if abs(best - level) > resolution or after == stop else level
        if after > i + 1:  # In a gap, the step is taken at the last place where it is cheapest.
            _, low, high = _across(data, i, stop)
            is_past = after == stop
            for j in range(after - 1, i, -1):
                is_past |= at(hi, j) == high if level > best else at(lo, j) == low
                x[j] = middle + (best if is_past else level)
        x[np.uint64(i)], level, after = middle + best, best, i
    for i in range(start, after):
        x[i] = middle + level


@lean_kernel
def solve(data: Any, spans: Array, deque: Array, x: Array, v: Array) -> None:
    """Fill x, and v with the multiplier of the step after each point. `data` is (y, w, lo, hi)."""
    y, w, lo, hi = data
    for span in range(len(spans)):
        start, stop = spans[span, 0], spans[span, 1]
        first, bottom, top, total, heaviest, widest = stop, np.inf, -np.inf, 0.0, 0.0, 0.0
        for i in range(stop - 1, start - 1, -1):
            weight, widest = at(w, i), max(widest, at(hi, i) - at(lo, i))
            if weight:
                first, total, heaviest = i, total + weight, max(heaviest, weight)
                bottom, top = min(bottom, y[np.uint64(i)]), max(top, y[np.uint64(i)])
        middle, extent = ((bottom + top) / 2, top - bottom) if total else (0.0, 0.0)
        strongest = extent * total  # No multiplier is larger, so this stands for infinity.
        resolution = 8 * EPS * (extent + min(widest, 2 * strongest) / heaviest)
        if not _scan(data, start, stop, middle, resolution, x):
            _forwards(data, first, stop, (middle, strongest), deque, (x, v))
            _backwards(data, start, stop, middle, resolution, (x, v))

        pull = 0.0
        for i in range(start, stop - 1):
            here = x[np.uint64(i)]
            step, low, high = x[np.uint64(i + 1)] - here, at(lo, i), at(hi, i)
            pull += at(w, i) * (here - y[np.uint64(i)])
            if step or not low <= pull <= high:
                pull = high if step > 0 else low if step < 0 else min(max(pull, low), high)
            v[np.uint64(i)] = pull
