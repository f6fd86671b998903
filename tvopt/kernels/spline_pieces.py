"""The least-squares spline on given knots, in time linear in their number.

Differences of order m = len(order) vanish on polynomials of degree k = m - 1. A piece that starts
at point s is written in Newton's basis, N_a(t) = (t - t[s]) ... (t - t[s + a - 1]). Its lower k
coefficients continue the piece before it, and the jump of the top one is the knot's *bend*. That
is a control problem, solved by Riccati's recursion: backwards for the cost of what lies ahead,
then forwards. `order` is a tuple so that m is known at compile time.

A quadratic is kept as a factor F, for the sum of F[a, a] (c_a + F[a, :a] . c[:a] - F[a, m])^2 / 2.
Factors are joined by Gentleman's (1973) rotations: beside a long piece, the normal equations of
a short one would be lost in rounding.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_part, small_zeros

Order = tuple[int, ...]

# The columns of `marks`, which has a row for each piece and one more for the chain's end.
START, SIGN, PULL, VALID, LENGTH, FRESH, BEND, NEXT = range(8)
MARKS = 8
EPS = float(np.finfo(float).eps)
DEPENDENT = 1e-13  # Of a Gram matrix's diagonal: a smaller pivot is rounding.


@lean_part
def at(values: Array, i: int) -> Any:
    """Beyond the end the last value goes on, so that one value can stand for all."""
    return values[np.uint64(min(i, len(values) - 1))]


@lean_part
def measure(order: Order, data: Any, centre: float, marks: Array, own: Array, p: int) -> None:
    """Fill piece p's length in time, and the factor of its squares."""
    m, (y, w, _, _, steps) = len(order), data
    start, stop = int(marks[p, START]), int(marks[p + 1, START])
    gram, time = small_zeros(order), 0.0
    nodes, basis = m, m + 1  # The rows below the Gram matrix.
    for a in range(1, m):
        gram[nodes, a] = gram[nodes, a - 1] + at(steps, start + a - 1)
    gram[basis, 0] = 1.0
    for i in range(start, stop):
        for a in range(1, m):
            gram[basis, a] = gram[basis, a - 1] * (time - gram[nodes, a - 1])
        weight, value = at(w, i), y[np.uint64(i)] - centre
        for a in range(m):
            weighted = weight * gram[basis, a]
            gram[a, m] += weighted * value
            for b in range(a + 1):
                gram[a, b] += weighted * gram[basis, b]
        time += at(steps, i)
    marks[p, LENGTH] = time

    for a in range(m):
        gram[a, m + 1] = DEPENDENT * gram[a, a]
    for a in range(m - 1, -1, -1):
        inverse = 1 / gram[a, a] if gram[a, a] > gram[a, m + 1] else 0.0
        own[p, a, a], own[p, a, m] = gram[a, a] if inverse else 0.0, gram[a, m] * inverse
        for b in range(a):
            own[p, a, b] = ratio = gram[a, b] * inverse
            gram[b, m] -= ratio * gram[a, m]
            for c in range(b + 1):
                gram[b, c] -= ratio * gram[a, c]


@lean_part
def shift(order: Order, steps: Array, marks: Array, p: int, matrix: Array) -> None:
    """Turn zeros into the matrix that takes piece p's polynomial to the next piece's basis."""
    m = len(order)
    start, stop = int(marks[p, START]), int(marks[p + 1, START])
    matrix[0, 0], behind = 1.0, marks[p, LENGTH]
    for a in range(m - 1):
        distance = behind
        for b in range(a + 1):
            matrix[b, a + 1] += matrix[b, a] * distance
            matrix[b + 1, a + 1] = matrix[b, a]
            distance += at(steps, stop + b)
        behind -= at(steps, start + a)


@lean_part
def absorb(order: Order, factor: Array, weight: float) -> None:
    """Add the square of the row that stands below the factor, with this weight."""
    m = len(order)
    for a in range(m - 1, -1, -1):
        entry = factor[m, a]
        pivot = factor[a, a] + weight * entry * entry
        if pivot > 0:
            inverse = 1 / pivot
            kept, taken = factor[a, a] * inverse, weight * entry * inverse
            factor[a, a], weight = pivot, weight * kept
            for column in range(a + 1):
                b = m if column == a else column
                value = factor[m, b]
                factor[m, b] = value - entry * factor[a, b]
                factor[a, b] = kept * factor[a, b] + taken * value


@lean_part
def join(
    order: Order, own: Array, p: int, moved: Array, later: Array, rows: int, factor: Array
) -> None:
    """Fill `factor` with piece p's and the first `rows` of later[p + 1]. `moved` is p's `shift`."""
    m = len(order)
    for a in range(m):
        factor[a, m] = own[p, a, m]
        for b in range(a + 1):
            factor[a, b] = own[p, a, b]
    for a in range(m):
        if a < rows:
            for c in range(m):
                factor[m, c] = moved[a, c]
                for b in range(a):
                    factor[m, c] += later[p + 1, a, b] * moved[b, c]
            factor[m, m] = later[p + 1, a, m]
            absorb(order, factor, later[p + 1, a, a])


@lean_part
def store(order: Order, factor: Array, factors: Array, p: int) -> None:
    m = len(order)
    for a in range(m):
        factors[p, a, m] = factor[a, m]
        for b in range(a + 1):
            factors[p, a, b] = factor[a, b]


@lean_part
def look_ahead(order: Order, steps: Array, work: Any, count: int, least: float) -> None:
    """Fill `ahead` with the cost from each piece on: a factor, and a linear part in column m + 1.

    Each bend costs its PULL times itself. A coefficient that no data decide gets the pivot `least`.
    """
    m, (marks, own, ahead, _) = len(order), work
    for p in range(count - 1, -1, -1):
        moved, factor, is_last = small_zeros(order), small_zeros(order), p == count - 1
        shift(order, steps, marks, p, moved)
        join(order, own, p, moved, ahead, 0 if is_last else m - 1, factor)
        factor[m - 1, m + 1] = marks[p, PULL] - marks[p + 1, PULL]
        if not is_last:
            for a in range(m):
                for b in range(m - 1):
                    factor[a, m + 1] += moved[b, a] * ahead[p + 1, b, m + 1]
        for a in range(m - 1, -1, -1):
            if a == m - 1 or p == 0:  # The first piece continues nothing.
                if factor[a, a] < least:
                    for b in range(m + 1):
                        factor[m, b] = b == a
                    absorb(order, factor, least)
                for b in range(a):
                    factor[b, m + 1] -= factor[a, m + 1] * factor[a, b]
                factor[a, m] -= factor[a, m + 1] / factor[a, a]
            ahead[p, a, m + 1] = factor[a, m + 1]
        store(order, factor, ahead, p)


@lean_part
def follow(order: Order, steps: Array, work: Any, count: int) -> None:
    """Fill each piece's polynomial, shapes[p, 0], and its bend."""
    m, (marks, _, ahead, shapes) = len(order), work
    for p in range(count):
        for a in range(m):
            if a == m - 1 or p == 0:
                value = ahead[p, a, m]
                for b in range(a):
                    value -= ahead[p, a, b] * shapes[p, 0, b]
                shapes[p, 0, a] = value
        marks[p, BEND] = shapes[p, 0, m - 1] - shapes[p - 1, 0, m - 1] if p else 0.0
        moved = small_zeros(order)
        shift(order, steps, marks, p, moved)
        for b in range(m - 1):
            value = 0.0
            for a in range(b, m):
                value += moved[b, a] * shapes[p, 0, a]
            shapes[p + 1, 0, b] = value


@lean_part
def moments(order: Order, work: Any, p: int, count: int, sums: Array) -> None:
    """Add to row 0 the sums of w (y - x) N_a from piece p on, as the optimum has them."""
    m, (marks, _, ahead, shapes) = len(order), work
    if 0 < p < count:
        for a in range(m - 1):
            miss = ahead[p, a, m] - shapes[p, 0, a]
            for b in range(a):
                miss -= ahead[p, a, b] * shapes[p, 0, b]
            sums[0, a] += ahead[p, a, a] * miss - ahead[p, a, m + 1]
            for b in range(a):
                sums[0, b] += ahead[p, a, a] * miss * ahead[p, a, b]
        sums[0, m - 1] += marks[p, PULL]
