"""Lay out the splines on a set of knots, and the rows in use among them, for `spline_rows`.

Chains have one length. The rows are points, the knots' bends, and links between ordered chains.
"""

from typing import Any

from tvopt.arrays import Array
from tvopt.kernels.b_splines import FIRST, build, sample
from tvopt.kernels.entering_rows import block_of, linked
from tvopt.kernels.jit import lean_kernel
from tvopt.kernels.spline_pieces import START, Order


@lean_kernel
def lay_pieces(
    order: Order, spline: Any, cut: Any, knots: Array, blocks: Array, sums: Array
) -> None:
    """Fill `spline`, whose basis comes as zeros, and each piece's block. `sums` is scratch."""
    marks, length, chain, k = spline[1], cut[0], -1, 0
    for p in range(len(marks)):
        if k < len(knots) and knots[k] < (chain + 1) * length:
            start, k = knots[k] + 1, k + 1
        else:
            start, chain = (chain + 1) * length, chain + 1
        marks[p, START], marks[p, FIRST] = start, p + (len(order) - 1) * chain
        if p < len(blocks):
            blocks[p] = block_of(cut, start)
    build(order, spline, sums)


@lean_kernel
def lay_rows(order: Order, spline: Any, length: int, in_use: Any, places: Array, rows: Any) -> None:
    """Fill `rows`, and the place that each segment reads, which is -1 for a bend's.

    `in_use` is (the places of all points, the points, the knots, the links, the chains' pairs).
    """
    m, (_, marks, basis), (first, values, count) = len(order), spline, rows
    of_points, points, knots, links, pairs = in_use
    second = len(knots) + len(links)  # From a row's first segment to its second.
    for i in range(len(points)):
        places[i] = of_points[points[i]]
    for k in range(len(knots)):
        for side in range(2):
            i, p = len(points) + k + side * second, k + knots[k] // length + 1 - side
            places[i], first[i] = -1, marks[p, FIRST]
            for b in range(m):
                values[i, b] = basis[p, m - 1, b]
    for k in range(len(links)):
        i = count - len(links) + k
        places[i], places[i + second] = linked(pairs, length, links[k])
    sample(order, spline, places, first, values)


@lean_kernel
def lay_skyline(
    order: Order, rows: Any, length: int, knots: Array, in_time: Array, rank: Array, ends: Array
) -> None:
    """Chains go side by side if `in_time` lists their knots so, and else one after another."""
    m, (first, _, count) = len(order), rows
    for i in range(len(rank)):
        rank[i], ends[i] = i, 1
    if len(in_time):
        heads, k = len(rank) - len(knots), 0
        for i in range(heads):
            while k < len(knots) and knots[k] < i // m * length:
                k += 1
            rank[k + i] = i
        for i in range(len(knots)):
            k = in_time[i]
            rank[k + m * (knots[k] // length + 1)] = heads + i
    for second in range(count, len(first)):  # Each piece is in some pair.
        one, other = first[second + count - len(first)], first[second]
        least = min(rank[one], rank[other])
        for b in range(m):
            for i in (rank[one + b], rank[other + b]):
                ends[i] = max(ends[i], i - least + 1)
    for i in range(1, len(ends)):
        ends[i] += ends[i - 1]
