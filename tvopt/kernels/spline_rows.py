"""Weighted least squares on rows that read one or two pieces of splines.

`rows` is (first, values, count). Segment i is values[i] on the m B-splines from first[i] on. Each
of the `count` rows has the segment of its own number, and the last rows also subtract one each of
the remaining segments.

The normal equations are factorised within their skyline, with B-spline i at place rank[i]. Row i
of the factor stops at ends[i], so its column j is at ends[i] - 1 - i + j.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_kernel, lean_part
from tvopt.kernels.spline_pieces import Order

LOST = 1e-15  # Of its diagonal entry: the least pivot, since a smaller one is rounding.


@lean_part
def _apply(order: Order, rows: Any, c: Array, out: Array) -> None:
    first, values, count = rows
    for i in range(len(first)):
        total = 0.0
        for b in range(len(order)):
            total += values[i, b] * c[np.uint64(first[i] + b)]
        if i < count:
            out[i] = total
        else:
            out[np.uint64(i + count - len(first))] -= total


@lean_part
def _add_adjoint(order: Order, rows: Any, v: Array, out: Array) -> None:
    first, values, count = rows
    for i in range(len(first)):
        force, start = v[i] if i < count else -v[np.uint64(i + count - len(first))], first[i]
        for b in range(len(order)):
            out[np.uint64(start + b)] += values[i, b] * force


@lean_kernel
def add_forces(places: Array, pulls: Array, forces: Array) -> None:
    """Add the rows' pulls to the forces on the places that their segments read, if any."""
    for i in range(len(places)):
        if places[i] >= 0:
            pull = pulls[i] if i < len(pulls) else -pulls[i + len(pulls) - len(places)]
            forces[np.uint64(places[i])] += pull


@lean_part
def _entry(rank: Array, ends: Array, one: int, other: int) -> Any:
    i, j = rank[np.uint64(one)], rank[np.uint64(other)]
    return np.uint64(ends[np.uint64(max(i, j))] - 1 - abs(i - j))


@lean_kernel
def factor(order: Order, rows: Any, weights: Array, band: Array, skyline: Any) -> None:
    """Factorise A' W A as L D L', keeping 1 / D. The factor and `band` come as zeros."""
    m, (first, values, count), (rank, ends, lower) = len(order), rows, skyline
    for i in range(len(first)):
        row, start = i if i < count else i + count - len(first), first[i]
        for a in range(m):
            weighted = weights[np.uint64(row)] * values[i, a]
            for b in range(a + 1):
                band[np.uint64(start + a), a - b] += weighted * values[i, b]
            for b in range(m * (i >= count)):
                times = 2 if start + a == first[row] + b else 1
                at = _entry(rank, ends, start + a, first[row] + b)
                lower[at] -= times * weighted * values[row, b]
    for i in range(len(band)):
        for b in range(m):
            if band[i, b]:
                lower[_entry(rank, ends, i, i - b)] += band[i, b]

    for i in range(len(ends)):
        base, begin = ends[i] - 1 - i, ends[i - 1] if i else 0
        for j in range(begin - base + 1, i):
            other, total = ends[j] - 1 - j, lower[np.uint64(base + j)]
            for k in range(max(begin - base, ends[j - 1] - other), j):
                total -= lower[np.uint64(base + k)] * lower[np.uint64(other + k)]
            lower[np.uint64(base + j)] = total
        pivot = lower[base + i]
        for j in range(begin - base, i):
            ratio = lower[np.uint64(base + j)] * lower[np.uint64(ends[j] - 1)]
            pivot -= ratio * lower[np.uint64(base + j)]
            lower[np.uint64(base + j)] = ratio
        lower[base + i] = 1 / max(abs(pivot), LOST * lower[base + i])


@lean_part
def _substitute(ends: Array, lower: Array, x: Array) -> None:
    for i in range(1, len(ends)):
        base, total = ends[i] - 1 - i, x[i]
        for j in range(ends[i - 1] - base, i):
            total -= lower[np.uint64(base + j)] * x[np.uint64(j)]
        x[i] = total
    for i in range(len(ends)):
        x[i] *= lower[np.uint64(ends[i] - 1)]
    for i in range(len(ends) - 1, 0, -1):
        base, value = ends[i] - 1 - i, x[i]
        for j in range(i - 1, ends[i - 1] - base - 1, -1):
            x[np.uint64(j)] -= lower[np.uint64(base + j)] * value


@lean_kernel
def solve(order: Order, rows: Any, skyline: Any, loads: Array, forces: Array, out: Any) -> None:
    """A' W A c = A' loads - forces. `out` is (c, A c, scratch as long as c)."""
    (rank, ends, lower), (c, changes, ranked) = skyline, out
    for i in range(len(c)):
        c[i] = -forces[i]
    _add_adjoint(order, rows, loads, c)
    for i in range(len(c)):
        ranked[rank[i]] = c[i]
    _substitute(ends, lower, ranked)
    for i in range(len(c)):
        c[i] = ranked[rank[i]]
    _apply(order, rows, c, changes)
