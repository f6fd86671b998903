"""Discrete B-splines on chains of points at any times. `spline_pieces` has the notation.

A `spline` is (steps, marks, basis), with the pieces of all chains in a row. On piece p, the m
B-splines from number marks[p, FIRST] on have the coefficients basis[p, :, b] in Newton's basis.
Each is the difference of two running sums of B-splines of one degree less, scaled to end at one.
So they are positive and add up to one, however unlike the pieces' lengths.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_kernel, lean_part, small_zeros
from tvopt.kernels.spline_pieces import LENGTH, START, Order, at, shift
from tvopt.kernels.spline_points import load_nodes

FIRST, MARKS = 1, LENGTH + 1


@lean_part
def build(order: Order, spline: Any, sums: Array) -> None:
    """Fill the pieces' lengths, and `basis`, which comes as zeros. `sums` is scratch."""
    m, (steps, marks, basis) = len(order), spline
    for p in range(len(basis)):
        start, stop = int(marks[p, START]), int(marks[p + 1, START])
        length = (stop - start) * steps[0] if len(steps) == 1 else 0.0
        for i in range(start, min(stop, len(steps) * (len(steps) > 1))):
            length += steps[i]
        marks[p, LENGTH], basis[p, m - 1, 0] = length, 1.0
    for level in range(m - 2, -1, -1):
        count = m - 1 - level  # Of the splines that are summed, on each piece.
        for i in range(len(sums)):
            sums[i] = 0.0
        for p in range(len(basis)):
            moved, first = small_zeros(order), int(marks[p, FIRST])
            shift(order, steps, marks, p, moved)
            for b in range(count):
                basis[p, level, b] = total = sums[first + b]
                for a in range(level + 1, m):
                    total += moved[level, a] * basis[p, a, b]
                sums[first + b] = total
        for p in range(len(basis)):
            for b in range(count - 1, -1, -1):
                inverse = 1 / sums[int(marks[p, FIRST]) + b]
                for a in range(level, m):
                    ramp = basis[p, a, b] * inverse
                    basis[p, a, b + 1] += ramp
                    basis[p, a, b] = -ramp
            basis[p, level, 0] += 1.0


@lean_part
def _newton(order: Order, time: float, rows: Array) -> None:
    """Put in row 0 that basis at a time."""
    rows[0, 0] = 1.0
    for a in range(1, len(order)):
        rows[0, a] = rows[0, a - 1] * (time - rows[2, a - 1])


@lean_kernel
def move(order: Order, spline: Any, c: Array, shares: Array, ahead: Array, x: Array) -> None:
    """Add the spline with coefficients c to `ahead`, and move x each piece's share of the way."""
    m, (steps, marks, basis) = len(order), spline
    for p in range(len(basis)):
        start, first, rows = int(marks[p, START]), int(marks[p, FIRST]), small_zeros(order)
        for a in range(m):
            for b in range(m):
                rows[1, a] += basis[p, a, b] * c[first + b]
        load_nodes(order, steps, rows, start)
        time, share = 0.0, shares[p]
        for i in range(np.uint64(start), np.uint64(marks[p + 1, START])):
            value = rows[1, m - 1]
            for a in range(m - 2, -1, -1):
                value = rows[1, a] + (time - rows[2, a]) * value
            ahead[i] = value = ahead[i] + value
            x[i] += share * (value - x[i])
            time += at(steps, np.int64(i))


@lean_part
def sample(order: Order, spline: Any, places: Array, first: Array, values: Array) -> None:
    """At each place but -1, the first B-spline that reaches it and the values of all m."""
    m, (steps, marks, basis) = len(order), spline
    p = row = 0
    while row < len(places):
        if places[row] < 0:
            row += 1
            continue
        p = 0 if places[row] < marks[p, START] else p
        while places[row] >= marks[p + 1, START]:
            p += 1
        i, stop, time, rows = (
            int(marks[p, START]),
            int(marks[p + 1, START]),
            0.0,
            small_zeros(order),
        )
        load_nodes(order, steps, rows, i)
        while row < len(places) and i <= places[row] < stop:
            if len(steps) == 1:
                i, time = places[row], time + (places[row] - i) * steps[0]
            while i < places[row]:
                i, time = i + 1, time + steps[i]
            _newton(order, time, rows)
            for b in range(m):
                value = 0.0
                for a in range(m):
                    value += rows[0, a] * basis[p, a, b]
                values[row, b] = value
            first[row], row = int(marks[p, FIRST]), row + 1


@lean_kernel
def gather(order: Order, spline: Any, forces: Array, pulls: Array, out: Array, sums: Array) -> None:
    """Fill out[p, b] with the force on piece p's B-spline b from there on, and `sums` with all.

    `forces` act on the points, and pulls[p] on the bend at the start of piece p. The first piece
    of a chain has none, and nor has the end.
    """
    m, (steps, marks, basis) = len(order), spline
    for p in range(len(basis) - 1, -1, -1):
        start, stop, rows = int(marks[p, START]), int(marks[p + 1, START]), small_zeros(order)
        for i in range(stop - 1, start - 1, -1):
            span, carried = 0.0, rows[1, 0]
            rows[1, 0] += forces[np.uint64(i)]
            for a in range(1, m):
                span += at(steps, i + a - 1)
                carried, rows[1, a] = rows[1, a], rows[1, a] + span * carried
        rows[1, m - 1] += pulls[p] - pulls[p + 1]
        goes_on = marks[p + 1, FIRST] == marks[p, FIRST] + 1
        for b in range(m):
            total = out[p + 1, b - 1] if b and goes_on else 0.0
            for a in range(m):
                total += basis[p, a, b] * rows[1, a]
            out[p, b] = sums[int(marks[p, FIRST]) + b] = total


@lean_kernel
def balance(
    order: Order, spline: Any, forces: Array, pulls: Array, gathered: Array, shares: Array, v: Array
) -> None:
    """Move v each piece's share of the way to the pulls on all bends that balance the forces.

    Running sums start anew in each piece, with the moments that `gather` has found to lead through
    the next knots' pulls. So an error does not spread.
    """
    m, (steps, marks, basis) = len(order), spline
    for p in range(len(basis)):
        system, sums, pull, share = small_zeros(order), small_zeros(order), pulls[p], shares[p]
        for b in range(m - 1):
            system[b, m] = gathered[p, b]
            for a in range(m - 1):
                system[b, a] = basis[p, a, b]
        for b in range(m - 1):
            for other in range(m - 1):
                ratio = system[other, b] / system[b, b] if other != b else 0.0
                for a in range(m + 1):
                    system[other, a] -= ratio * system[b, a]
        for a in range(m - 1):
            sums[0, a] = system[a, m] / system[a, a]
        for i in range(np.uint64(marks[p, START]), np.uint64(marks[p + 1, START])):
            sums[0, 0] -= forces[i]
            span = 0.0
            for a in range(1, m):
                span += at(steps, np.int64(i) + a - 1)
                sums[0, a] -= span * sums[0, a - 1]
            v[i] += share * (pull - sums[0, m - 1] - v[i])
