"""Least squares on stretches of a series, by rotations without square roots, one row at a time.

A factor holds, for each output, the triangle R of [features, output]: the squares of its diagonal,
and above them each row over its diagonal entry. The last square is the residual sum of squares.
Features must be near unit size; NaN in y is missing.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel, lean_part

DEPENDENT = 1e-9  # What is left of a feature below this is rounding, and opens no new direction.
CRAMPED, ROOMY, GONE = 0, 1, 2  # The ranks of an edge.


@lean_part
def _absorb(factor: Array, output: int, row: Array, weight: float) -> None:
    n = len(row) - 1
    for i in range(n):
        square, before = weight * row[i] * row[i], factor[output, i, i]
        if not square or (not before and square < DEPENDENT**2):
            continue
        factor[output, i, i], inverse = before + square, 1 / (before + square)
        kept, taken = before * inverse, weight * row[i] * inverse
        for k in range(i + 1, n + 1):
            above = factor[output, i, k]
            factor[output, i, k] = kept * above + taken * row[k]
            row[k] -= row[i] * above
        weight *= kept
    factor[output, n, n] += weight * row[n] * row[n]


@kernel
def _scan(features: Array, y: Array, start: int, stop: int, errors: Array, factor: Array) -> None:
    """Factor the steps from start towards stop, and note the squared error after each."""
    n, outputs = features.shape[1], y.shape[1]
    row = np.empty(n + 1)
    factor.fill(0.0)
    for t in range(start, stop, 1 if stop > start else -1):
        errors[t] = 0.0
        for output in range(outputs):
            if not np.isnan(y[t, output]):
                for i in range(n):
                    row[i] = features[t, i]
                row[n] = y[t, output]
                _absorb(factor, output, row, 1.0)
            errors[t] += factor[output, n, n]


@kernel
def fit_segments(features: Array, y: Array, edges: Array) -> Array:
    """Each segment's coefficients, as (segment, output, feature). A dependent feature gets 0."""
    n, errors = features.shape[1], np.empty(len(y))
    coef = np.zeros((len(edges) - 1, y.shape[1], n))
    factor = np.zeros((y.shape[1], n + 1, n + 1))
    for j in range(len(coef)):
        _scan(features, y, edges[j], edges[j + 1], errors, factor)
        for output in range(y.shape[1]):
            for i in range(n - 1, -1, -1):
                coef[j, output, i] = factor[output, i, n]
                for k in range(i + 1, n):
                    coef[j, output, i] -= factor[output, i, k] * coef[j, output, k]
    return coef


@lean_part
def _join(first: Array, second: Array, joined: Array, row: Array) -> float:
    """Factor two segments as one, which may overwrite the first. Return what the error grows by."""
    growth = 0.0
    for output in range(len(first)):
        for i in range(len(row)):
            for k in range(len(row)):
                joined[output, i, k] = first[output, i, k]
        joined[output, -1, -1], apart = 0.0, first[output, -1, -1] + second[output, -1, -1]
        for i in range(len(row) - 1):
            for k in range(len(row)):
                row[k] = second[output, i, k] if k != i else 1.0
            _absorb(joined, output, row, second[output, i, i])
        growth += joined[output, -1, -1]
        joined[output, -1, -1] += apart
    return growth


@lean_part
def _replay(winners: Array, ranks: Array, costs: Array, edge: int) -> None:
    """Update a tournament in which the edge of the lowest rank, cost and position wins."""
    node = (len(costs) + edge) // 2
    while node:
        a, b = winners[2 * node], winners[2 * node + 1]
        winners[node] = a if (ranks[a], costs[a], a) < (ranks[b], costs[b], b) else b
        node //= 2


@kernel
def merge_segments(
    features: Array, y: Array, edges: Array, seen: Array, shortest: int
) -> tuple[Array, Array]:
    """Drop the cheapest inner edge until none is left. Return the order, and what each drop costs.

    The costs begin with the squared error before any drop. Edges beside a segment of fewer than
    `shortest` observed steps go first: they are not in the order, and count towards that error.
    """
    last, side = len(edges) - 1, features.shape[1] + 1
    factors = np.zeros((last + 1, y.shape[1], side, side))  # The last is for trying a join.
    errors, row = np.empty(len(y)), np.empty(side)
    order, paid, count = np.zeros(last, np.int64), np.zeros(last), 0
    before, after = np.zeros(last + 1, np.int64), np.zeros(last + 1, np.int64)
    ranks, costs = np.zeros(last, np.int64), np.zeros(last)
    winners = np.zeros(2 * last, np.int64)
    for j in range(last):
        before[j + 1], after[j], winners[last + j], ranks[j] = j, j + 1, j, GONE
        _scan(features, y, edges[j], edges[j + 1], errors, factors[j])
        paid[0] += errors[edges[j + 1] - 1]
    j, stop = 1, last
    for _ in range(last - 1):
        while j < min(stop, last):  # Price the edges whose segments are new.
            if j:
                start, middle, end = seen[edges[before[j]]], seen[edges[j]], seen[edges[after[j]]]
                ranks[j] = ROOMY if min(middle - start, end - middle) >= shortest else CRAMPED
                costs[j] = _join(factors[before[j]], factors[j], factors[last], row)
                _replay(winners, ranks, costs, j)
            j = after[j]
        edge = winners[1]
        if ranks[edge] == ROOMY:
            order[count], paid[count + 1] = edges[edge], costs[edge]
            count += 1
        else:
            paid[0] += costs[edge]
        j, stop, ranks[edge] = before[edge], after[edge] + 1, GONE
        after[j], before[after[edge]] = after[edge], j
        _join(factors[j], factors[edge], factors[j], row)
        _replay(winners, ranks, costs, edge)
    return order[:count], paid[: count + 1]


@kernel
def move_edges(
    features: Array, y: Array, edges: Array, seen: Array, shortest: int, settled: Array
) -> None:
    """Move each inner edge in turn to where it best splits the steps between its neighbours.

    seen[t] counts the observed steps before t, and each side keeps `shortest` of them.
    settled[t] remembers, from call to call, the neighbours between which t was last the best.
    """
    before, after = np.empty(len(y)), np.empty(len(y))
    factor = np.zeros((y.shape[1], features.shape[1] + 1, features.shape[1] + 1))
    for j in range(1, len(edges) - 1):
        start, stop = edges[j - 1], edges[j + 1]
        if settled[edges[j], 0] == start and settled[edges[j], 1] == stop:
            continue
        _scan(features, y, start, stop, before, factor)
        _scan(features, y, stop - 1, start, after, factor)
        least = (1 - 1e-10) * (before[edges[j] - 1] + after[edges[j]])
        for t in range(start + 1, stop):
            allowed = min(seen[t] - seen[start], seen[stop] - seen[t]) >= shortest
            if allowed and before[t - 1] + after[t] < least:
                least, edges[j] = before[t - 1] + after[t], t
        settled[edges[j], 0], settled[edges[j], 1] = start, stop
