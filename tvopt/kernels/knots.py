"""An active-set method in the space of a spline's knots.

    minimise  sum w[i] (x[i] - y[i])^2 / 2 + sum max(lo[j] b[j], hi[j] b[j]),  lo <= 0 <= hi

where b[j] is the bend between points j and j + m. A round solves for the spline on the present
knots, drops those that bend the wrong way, and adds to each piece the multiplier that is furthest
beyond its limits. Knots are dropped as by Lawson and Hanson (1974), the first to cross zero on the
way from the last valid spline, but in every neighbourhood at once. If the search goes in circles,
the neighbourhoods grow until it is theirs, which cannot.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_kernel, lean_part, small_zeros
from tvopt.kernels.spline_pieces import (
    BEND,
    EPS,
    FRESH,
    LENGTH,
    MARKS,
    NEXT,
    PULL,
    SIGN,
    START,
    VALID,
    Order,
    at,
    follow,
    join,
    look_ahead,
    measure,
    shift,
    store,
)
from tvopt.kernels.spline_points import evaluate, furthest, mend, scan, snap

CYCLE = 6  # Rounds: the longest circle that is looked for.
# Pieces solved for, for each point and in all, that take as long as an interior point method.
PASSES, SPARE = 50, 100_000
UNDECIDED = 1e-10  # Of the least weight: the pivot of a coefficient that no data decide.


def workspace(order: Order, length: int) -> tuple[Array, ...]:
    """For chains up to this length. Only the rows of pieces that exist are ever touched."""
    m = len(order)
    return tuple(np.empty((length + 1, *row)) for row in ((MARKS,), (m, m + 1), (m, m + 2), (2, m)))


@lean_part
def _scales(order: Order, data: Any) -> tuple[float, float, float, float]:
    """The data's mean, their largest distance from it and force on it, and the least pivot."""
    y, w, _, _, steps = data
    total = moment = heaviest = 0.0
    lightest, low, high, shortest = np.inf, np.inf, -np.inf, 1.0
    for i in range(len(y)):
        weight, value = at(w, i), y[i]
        if weight > 0:
            total, moment = total + weight, moment + weight * value
            lightest, heaviest = min(lightest, weight), max(heaviest, weight)
            low, high = min(low, value), max(high, value)
    if not total:
        return 0.0, 0.0, 0.0, 1.0
    for step in steps:
        shortest = min(shortest, step)
    for _ in range(len(order) - 1):
        lightest *= shortest * shortest
    centre = min(max(moment / total, low), high)
    extent = max(high - centre, centre - low)
    return centre, extent, heaviest * extent, UNDECIDED * lightest


@lean_part
def _open(data: Any, marks: Array, p: int, start: int, sign: float, valid: float) -> None:
    """Start piece p at a knot. One that costs the same either way has no sign to keep."""
    low, high = at(data[2], max(start - 1, 0)), at(data[3], max(start - 1, 0))
    marks[p, START], marks[p, SIGN], marks[p, VALID] = start, sign * (low < high), valid
    marks[p, PULL] = high if sign > 0 else low if sign < 0 else 0.0
    marks[p, LENGTH], marks[p, FRESH] = 0.0, 1.0


@lean_part
def _move(order: Order, marks: Array, own: Array, source: int, target: int) -> None:
    for column in range(MARKS):
        marks[target, column] = marks[source, column]
    for a in range(len(order)):
        for b in range(len(order) + 1):
            own[target, a, b] = own[source, a, b]


@lean_part
def _drop(order: Order, steps: Array, work: Any, count: int, reach: int) -> int:
    """Merge away the wrong knots that cross zero first within `reach`. Returns the pieces left."""
    m, (marks, own, _, shapes) = len(order), work
    for p in range(count):
        shapes[p, 1, 0] = 1.0
    is_valid = True
    for p in range(1, count):
        bend = marks[p, SIGN] * marks[p, BEND]
        if bend < 0:
            marks[p, NEXT] = crossing = marks[p, VALID] / (marks[p, VALID] - bend)
            for near in range(max(p - reach, 1), min(p + reach + 1, count)):
                shapes[near, 1, 0] = min(shapes[near, 1, 0], crossing)
            is_valid = False
    if is_valid:
        for p in range(1, count):
            marks[p, VALID] = abs(marks[p, BEND])
        return count
    kept = 1
    for p in range(1, count + 1):
        if p > kept:
            _move(order, marks, own, p, kept)
        if p < count:
            bend, first = marks[kept, SIGN] * marks[kept, BEND], shapes[p, 1, 0]
            if bend < 0 and marks[kept, NEXT] <= first:
                moved, factor = small_zeros(order), small_zeros(order)
                shift(order, steps, marks, kept - 1, moved)
                join(order, own, kept - 1, moved, own, m, factor)
                store(order, factor, own, kept - 1)
                marks[kept - 1, LENGTH] += marks[kept, LENGTH]
                marks[kept - 1, FRESH] = 1.0
            else:
                step = first * (bend - marks[kept, VALID])
                marks[kept, VALID] = max(marks[kept, VALID] + step, 0.0)
                kept += 1
    return kept


@lean_part
def _split(order: Order, data: Any, work: Any, count: int, added: int, v: Array) -> None:
    marks, own, _, _ = work
    _move(order, marks, own, count, count + added)
    for p in range(count - 1, -1, -1):
        if not added:
            break
        start = int(marks[p, NEXT])
        if start:
            _open(data, marks, p + added, start, 1.0 if v[start - 1] > 0 else -1.0, 0.0)
            marks[p, LENGTH], marks[p, FRESH] = 0.0, 1.0
            added -= 1
        _move(order, marks, own, p, p + added)


@lean_part
def _search(
    order: Order, data: Any, scales: Any, work: Any, count: int, most: int | None, v: Array
) -> Any:
    """Returns the pieces and the rounds, which are negative if a limit ended the search.

    Only pieces near a change are scanned, until those are right; then all are.
    """
    m, marks, (y, _, lo, hi, steps), (centre, _, force, least) = len(order), work[0], data, scales
    before = saved = -1.0
    rounds, reach, budget = 0, m, PASSES * len(y) + SPARE
    while True:
        rounds += 1
        for p in range(count):
            if not marks[p, LENGTH]:
                measure(order, data, centre, marks, work[1], p)
        pieces = 0
        while pieces != count:
            pieces, budget = count, budget - count
            look_ahead(order, steps, work, count, least)
            follow(order, steps, work, count)
            if most is not None:
                count = _drop(order, steps, work, count, reach)

        checksum = 0.0
        for p in range(count):
            checksum += np.sqrt(marks[p, START]) * (2 + marks[p, SIGN])
            marks[p, NEXT] = 0.0
        is_back, is_cut = checksum in (before, saved), rounds == most or budget < 0
        is_stuck = is_back and reach >= count  # Then only rounding can be at fault.
        if is_back or rounds % (8 * CYCLE) == 0:
            reach = min(4 * reach, len(y))
        before, saved = checksum, checksum if rounds % CYCLE == 1 else saved

        added = 0
        for far in range(2):
            for p in range(count):
                changes = marks[max(p - 1, 0), FRESH] + marks[p, FRESH] + marks[p + 1, FRESH]
                if (changes == 0) == far:
                    scan(order, data, centre, work, p, count, v)
                    if most is None:
                        continue
                    start, stop = int(marks[p, START]), int(marks[p + 1, START])
                    rounding = 4 * EPS * force * (stop - start + m)
                    for _ in range(m - 1):
                        rounding *= marks[p, LENGTH] / 2
                    marks[p, NEXT] = furthest(v, lo, hi, start, min(stop - 1, len(y) - m), rounding)
                    added += marks[p, NEXT] > 0
            if added and not (is_back or is_cut):
                break
        if is_stuck or is_cut or not added:
            return count, -rounds if added and not is_stuck else rounds
        for p in range(count):
            marks[p, FRESH] = 0.0
        if most is not None:
            _split(order, data, work, count, added, v)
        count += added


@lean_kernel
def solve(
    order: Order, data: Any, spans: Array, most: int | None, start: Array, work: Any, out: Any
) -> None:
    """Solve each of the `spans` by itself, from the knots of the bends in `start`.

    `data` is (y, w, lo, hi, the steps in time) and `out` is (x, v, bends, rounds). What belongs
    to a difference stands at its first point. A span is (start, stop, first, last): the bends
    are written from first to last. If x is empty, only bends are wanted, and v is scratch.
    With None for the `most` rounds the knots stay as they are, and the search is not compiled.
    """
    m, marks, (y, w, lo, hi, steps) = len(order), work[0], data
    for span in range(len(spans)):
        begin, end, first, last = spans[span, 0], spans[span, 1], spans[span, 2], spans[span, 3]
        chain = (
            y[begin:end],
            w[min(begin, len(w) - 1) : end],
            lo[min(begin, len(lo) - 1) : end],
            hi[min(begin, len(hi) - 1) : end],
            steps[min(begin, len(steps) - 1) : end],
        )
        is_window, size = not len(out[0]), end - begin
        x, v = out[0][0 if is_window else begin :], out[1][0 if is_window else begin :]

        _open(chain, marks, 0, 0, 0.0, 0.0)
        count = 1
        for j in range(min(size - m, len(start) - begin)):
            bend = start[begin + j]
            if bend:
                _open(chain, marks, count, j + 1, 1.0 if bend > 0 else -1.0, abs(bend))
                count += abs(marks[count, PULL]) < np.inf
        _open(chain, marks, count, size, 0.0, 0.0)
        marks[count, FRESH] = 0.0
        scales = _scales(order, chain)
        count, out[3][span] = _search(order, chain, scales, work, count, most, v)

        for p in range(1, count):
            j = begin + int(marks[p, START]) - 1
            if first <= j < last:
                out[2][j] = marks[p, BEND]
        if is_window:
            continue
        for p in range(count):
            mend(order, chain, work, p, scales[3], v)
            if len(steps) > 1:
                evaluate(order, chain[4], work, p, scales[0], x)
        for i in range(size):  # No force acts before the first value.
            if at(w, begin + i) > 0:
                break
            v[i] = 0.0
        if len(steps) == 1:
            snap(order, work, count, scales[0], scales[1], x)
