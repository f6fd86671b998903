"""Least squares on stretches of a series, by rotations without square roots, one row at a time.

A factor holds, for each output, the triangle R of [features, output]: the squares of its diagonal,
and above them each row over its diagonal entry. The last square is the residual sum of squares.
Features must be near unit size; NaN in y is missing.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel, lean_part

DEPENDENT = 1e-9  # What is left of a feature below this is rounding, and opens no new direction.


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
def _scan(features: Array, y: Array, start: int, stop: int, errors: Array) -> Array:
    """Factor the steps from start towards stop, and note the squared error after each."""
    n, outputs = features.shape[1], y.shape[1]
    factor, row = np.zeros((outputs, n + 1, n + 1)), np.empty(n + 1)
    for t in range(start, stop, 1 if stop > start else -1):
        errors[t] = 0.0
        for output in range(outputs):
            if not np.isnan(y[t, output]):
                for i in range(n):
                    row[i] = features[t, i]
                row[n] = y[t, output]
                _absorb(factor, output, row, 1.0)
            errors[t] += factor[output, n, n]
    return factor


@kernel
def factor_segment(features: Array, y: Array) -> tuple[Array, float]:
    """The factor and the squared error of one fit to all the rows."""
    errors = np.empty(len(y))
    factor = _scan(features, y, np.int64(0), len(y), errors)
    return factor, errors[-1]


@kernel
def join(first: Array, second: Array) -> tuple[Array, float]:
    """The factor and the squared error of two segments fitted as one."""
    factor, rows, error = first.copy(), second.copy(), 0.0
    for output in range(len(factor)):
        for i in range(rows.shape[1]):
            weight, rows[output, i, i] = rows[output, i, i], 1.0
            _absorb(factor, output, rows[output, i], weight)
        error += factor[output, -1, -1]
    return factor, error


@kernel
def move_edges(features: Array, y: Array, edges: Array, seen: Array, shortest: int) -> None:
    """Move each inner edge in turn to where it best splits the steps between its neighbours.

    seen[t] counts the observed steps before t, and each side keeps `shortest` of them.
    """
    before, after = np.empty(len(y)), np.empty(len(y))
    for j in range(1, len(edges) - 1):
        start, stop = edges[j - 1], edges[j + 1]
        _scan(features, y, start, stop, before)
        _scan(features, y, stop - 1, start, after)
        least = (1 - 1e-10) * (before[edges[j] - 1] + after[edges[j]])
        for t in range(start + 1, stop):
            allowed = min(seen[t] - seen[start], seen[stop] - seen[t]) >= shortest
            if allowed and before[t - 1] + after[t] < least:
                least, edges[j] = before[t - 1] + after[t], t
