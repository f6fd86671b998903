"""Least squares on stretches of a series, by Givens rotations, one row at a time.

A factor holds, for each output, the triangle R of [features, output]. Its last diagonal entry is
the root of the residual sum of squares. Features must be near unit size; NaN in y is missing.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

DEPENDENT = 1e-9  # What is left of a feature below this is rounding, and opens no new direction.


@kernel
def _absorb(triangle: Array, row: Array) -> None:
    n = len(row) - 1
    for i in range(n + 1):
        if not row[i] or (i < n and not triangle[i, i] and abs(row[i]) < DEPENDENT):
            continue
        length = np.sqrt(triangle[i, i] ** 2 + row[i] ** 2)
        cosine, sine = triangle[i, i] / length, row[i] / length
        triangle[i, i] = length
        for k in range(i + 1, n + 1):
            above = triangle[i, k]
            triangle[i, k] = cosine * above + sine * row[k]
            row[k] = cosine * row[k] - sine * above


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
                _absorb(factor[output], row)
            errors[t] += factor[output, n, n] ** 2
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
            _absorb(factor[output], rows[output, i])
        error += factor[output, -1, -1] ** 2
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
