"""Check chains of differences: that rows are divided differences, and that an answer is optimal.

Row j is the sum of taps[j, a] x[j + a], for a up to m = len(order). What belongs to a row stands
at its first point, and an array of length one stands for all.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_kernel, lean_part, small_zeros
from tvopt.kernels.spline_pieces import EPS, Order, at

SETTLING, SWEEPS = 100, 40  # The rows that find a chain's first steps, and the most sweeps.
SLIGHT = 1e-9  # Of its limit: an excess that scales all multipliers back. More is cut off.


@lean_part
def _next_step(m: int, ratio: float, steps: Array, last: int, way: int) -> float:
    """The step h beyond steps[last] for which the product of 1 + h / (earlier spans) is `ratio`."""
    step = (ratio - 1) * steps[last]  # Too long, so Newton's method falls to the root.
    for _ in range(100 * (m > 2)):
        product, slope, span = 1.0, 0.0, 0.0
        for a in range(m - 1):
            span += steps[last - way * a]
            product, slope = product * (1 + step / span), slope + 1 / (span + step)
        change = (1 - ratio / product) / slope
        step -= change
        if not change > 1e-9 * step:
            break
    return step


@lean_kernel
def find_steps(taps: Array, spans: Array, steps: Array, gains: Array) -> float:
    """Fill the steps in time, and each row over its bend. Returns the worst error in a tap.

    A row's last two taps give a step from those before it, and its first two from those after.
    Both recurrences forget a wrong start.
    """
    m, worst = taps.shape[1] - 1, 0.0
    for span in range(len(spans)):
        start, stop = spans[span, 0], spans[span, 1] - m
        sweeps = min(SWEEPS, 1 + 4 * SETTLING // max(stop - start, 1)) if m > 2 else 0
        for sweep in range(sweeps + 1):
            end = stop if sweep == sweeps else min(stop, start + SETTLING)
            for j in range(start, end):
                steps[j + m - 1] = _next_step(m, -taps[j, m - 1] / taps[j, m], steps, j + m - 2, 1)
            for j in range(end - 1, start - 1 if sweep < sweeps else end, -1):
                steps[j] = _next_step(m, -taps[j, 1] / taps[j, 0], steps, j + 1, -1)
        for j in range(start, stop):
            common = 0.0
            for a in range(m, -1, -1):
                product, before, after = taps[j, a], 0.0, 0.0
                for b in range(a - 1, -1, -1):
                    before += steps[j + b]
                    product *= before
                for b in range(a, m):
                    after -= steps[j + b]
                    product *= after
                if a == m:
                    common, gains[j] = product, product / before
                error = abs(product / common - 1)
                worst = max(worst, error if error < 1 and steps[j + min(a, m - 1)] > 0 else 1.0)
    return worst


@lean_part
def _sums(order: Order, data: Any, start: int, stop: int, out: Any, varies: bool) -> Any:
    """One chain's objective, gap, squared rounding of its rows, and imbalance.

    Unless the rows' numbers vary, they are read once.
    """
    m, (y, w, lo, hi, taps, gains), (x, v, forces) = len(order), data, out
    low, high, share, kept = lo[0], hi[0], 1 / gains[0], 1.0
    for j in range(start, stop - m):
        if varies:
            low, high, share = at(lo, j), at(hi, j), 1 / at(gains, j)
        pull = v[np.uint64(j)] = v[np.uint64(j)] * share
        if pull < low or pull > high:
            inside = (high if pull > 0 else low) / pull
            kept = min(kept, inside) if inside > 1 - SLIGHT else kept

    rows = small_zeros(order)  # The shares of D'v and of |D|'|v| in the next points, and the taps.
    for a in range(m + 1):
        rows[2, a] = taps[0, a]
    loss = penalty = gap = noise = imbalance = 0.0
    for i in range(start, stop):
        if i < stop - m:
            if varies:
                low, high = at(lo, i), at(hi, i)
                for a in range(m + 1):
                    rows[2, a] = taps[np.uint64(min(i, len(taps) - 1)), a]
            pull = kept * v[np.uint64(i)]
            pull = v[np.uint64(i)] = low if pull < low else high if pull > high else pull
            value = size = 0.0
            for a in range(m + 1):
                tap, entry = rows[2, a], x[np.uint64(i + a)]
                value, size = value + tap * entry, size + abs(tap * entry)
                rows[0, a] += tap * pull
                rows[1, a] += abs(tap * pull)
            noise += (pull * size) * (pull * size)
            if value:
                cost = value * (high if value > 0 else low)
                penalty, gap = penalty + cost, gap + (cost - pull * value)
        weight, force = at(w, i), -rows[0, 0]
        if weight:
            miss = x[np.uint64(i)] - y[np.uint64(i)]
            loss += weight * miss * miss
            off = abs(weight * miss - force) + EPS * rows[1, 0]
            gap += off / weight * off / 2
        elif force:
            imbalance, force = max(imbalance, abs(force) / rows[1, 0]), 0.0
        forces[np.uint64(i)] = force
        for a in range(m + 1):
            rows[0, a], rows[1, a] = rows[0, a + 1], rows[1, a + 1]
    return loss / 2 + penalty, gap, noise, imbalance


@lean_kernel
def certify(order: Order, data: Any, is_exact: bool, spans: Array, out: Any, sums: Array) -> None:
    """Write each chain's objective, gap and imbalance to `sums`.

    `data` is (y, w, lo, hi, taps, gains) and `out` is (x, v, forces). v comes as the multipliers
    of the bends, and leaves as those of the rows, within their limits. The squares' multipliers,
    `forces`, balance them; where a square has no weight, they must balance by themselves.
    """
    varies = len(data[2]) + len(data[3]) + len(data[4]) + len(data[5]) > 4
    for span in range(len(spans)):
        start, stop = spans[span, 0], spans[span, 1]
        objective, gap, noise, imbalance = _sums(order, data, start, stop, out, varies)
        # Rounding adds up at random: in the sums, and in rows whose taps are not whole numbers.
        gap += 4 * EPS * (8 + np.sqrt(stop - start)) * objective
        gap += 0.0 if is_exact else EPS / 2 * np.sqrt(noise)
        sums[span, 0], sums[span, 1], sums[span, 2] = objective, min(gap, objective), imbalance
