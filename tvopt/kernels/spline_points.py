"""The passes over the points of a spline's pieces. `spline_pieces` has the notation.

The multiplier of the difference that starts at point s - 1 is the sum of w (y - x) N_k over the
points from s on. It comes from m running sums, which start anew at each knot.
"""

from math import frexp, ldexp
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_part, lean_vector_part, small_zeros
from tvopt.kernels.spline_pieces import LENGTH, START, Order, at, moments

SLACK = 1e-11  # Of its limit. A multiplier that is over by less is scaled back, at no real cost.


@lean_part
def _step_back(order: Order, steps: Array, sums: Array, i: int, force: float) -> None:
    """Take the moments in row 0 from the basis at point i + 1 to that at i."""
    m = len(order)
    for a in range(1, m):
        sums[m, a] = sums[m, a - 1] + at(steps, i + a - 1)
    for a in range(m - 1, 0, -1):
        sums[0, a] += sums[m, a] * sums[0, a - 1]
    sums[0, 0] += force


@lean_part
def load_nodes(order: Order, steps: Array, sums: Array, start: int) -> None:
    """Put in row 2 the nodes of the basis at `start`."""
    for a in range(1, len(order)):
        sums[2, a] = sums[2, a - 1] + at(steps, start + a - 1)


@lean_part
def _value(order: Order, sums: Array, time: float) -> float:
    """The polynomial in row 1, by Horner's rule."""
    value: float = sums[1, len(order) - 1]
    for a in range(len(order) - 2, -1, -1):
        value = sums[1, a] + (time - sums[2, a]) * value
    return value


@lean_part
def scan(order: Order, data: Any, centre: float, work: Any, p: int, count: int, v: Array) -> None:
    """Write piece p's multipliers. What the sums miss at its start goes to shapes[p, 1]."""
    m, (y, w, _, _, steps), (marks, _, _, shapes) = len(order), data, work
    start, stop, time = int(marks[p, START]), int(marks[p + 1, START]), marks[p, LENGTH]
    sums, shape, wanted = small_zeros(order), small_zeros(order), small_zeros(order)
    moments(order, work, p + 1, count, sums)
    load_nodes(order, steps, shape, start)
    for a in range(m):
        shape[1, a] = shapes[p, 0, a]
    for i in range(stop - 1, start - 1, -1):
        v[np.uint64(i)] = sums[0, m - 1]
        time -= at(steps, i)
        miss = y[np.uint64(i)] - centre - _value(order, shape, time)
        _step_back(order, steps, sums, i, at(w, i) * miss)
    moments(order, work, p, count, wanted)
    for a in range(m):
        shapes[p, 1, a] = wanted[0, a] - sums[0, a]


@lean_vector_part
def furthest(v: Array, lo: Array, hi: Array, start: int, stop: int, rounding: float) -> int:
    """The point after the multiplier that is furthest beyond its limits, or 0 if none is."""
    where, wider = -1, 1 + SLACK
    if len(lo) == len(hi) == 1:
        least = most = 0.0
        for i in range(np.uint64(start), np.uint64(stop)):
            least, most = min(least, v[i]), max(most, v[i])
        over, under = most - wider * hi[0], wider * lo[0] - least
        if max(over, under) > rounding:
            where, peak = start, most if over > under else least
            while where < stop - 1 and v[np.uint64(where)] != peak:
                where += 1
        return where + 1
    for j in range(start, stop):
        excess = max(v[j] - wider * at(hi, j), wider * at(lo, j) - v[j])
        if excess > rounding:
            rounding, where = excess, j
    return where + 1


@lean_part
def mend(order: Order, data: Any, work: Any, p: int, least: float, v: Array) -> None:
    """Spread what `scan` missed over the piece, as the forces w q(t) of a polynomial q."""
    m, (_, w, _, _, steps), (marks, own, _, shapes) = len(order), data, work
    start, stop, time = int(marks[p, START]), int(marks[p + 1, START]), marks[p, LENGTH]
    sums, shape = small_zeros(order), small_zeros(order)
    load_nodes(order, steps, shape, start)
    for a in range(m):
        shape[1, a] = shapes[p, 1, a]
    for a in range(m - 1, -1, -1):
        for b in range(a):
            shape[1, b] -= own[p, a, b] * shape[1, a]
    for a in range(m):
        shape[1, a] = shape[1, a] / own[p, a, a] if own[p, a, a] > least else 0.0
        for b in range(a):
            shape[1, a] -= own[p, a, b] * shape[1, b]
    for i in range(stop - 1, start - 1, -1):
        v[np.uint64(i)] += sums[0, m - 1]
        time -= at(steps, i)
        _step_back(order, steps, sums, i, at(w, i) * _value(order, shape, time))


@lean_part
def evaluate(order: Order, steps: Array, work: Any, p: int, centre: float, x: Array) -> None:
    (marks, _, _, shapes), shape, time = work, small_zeros(order), 0.0
    load_nodes(order, steps, shape, int(marks[p, START]))
    for a in range(len(order)):
        shape[1, a] = shapes[p, 0, a]
    for i in range(int(marks[p, START]), int(marks[p + 1, START])):
        x[np.uint64(i)] = centre + _value(order, shape, time)
        time += at(steps, i)


@lean_part
def snap(order: Order, work: Any, count: int, centre: float, extent: float, x: Array) -> None:
    """On even steps, write x from whole multiples of one quantum, which add without rounding.

    Its differences are then exactly zero between knots, however large their cost. Each piece's
    top coefficient is chosen for where the rounded spline is, so no error builds up.
    """
    m, (marks, _, ahead, shapes), state = len(order), work, small_zeros(order)
    for p in range(count):
        extent = max(extent, abs(shapes[p, 0, 0]))
    quantum = ldexp(1.0, frexp(abs(centre) + 1.5 * extent)[1] + m - 54)
    state[1, 0] = 1.0  # Row 0 has the forward differences, and row 1 the factorials.
    for a in range(1, m):
        state[1, a] = a * state[1, a - 1]
    for p in range(count):
        for a in range(m):
            if a == m - 1 or p == 0:
                value = ahead[p, a, m]
                for b in range(a):
                    value -= ahead[p, a, b] * (state[0, b] - centre * (b == 0)) / state[1, b]
                value = value * state[1, a] + centre * (a == 0)
                state[0, a] = np.rint(value / quantum) * quantum
        for i in range(int(marks[p, START]), int(marks[p + 1, START])):
            x[np.uint64(i)] = state[0, 0]
            for a in range(m - 1):
                state[0, a] += state[0, a + 1]
