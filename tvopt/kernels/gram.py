"""Least squares on Gram matrices, for many small blocks at once.

A block's `moments` is the Gram matrix of [A y]: G = A'A, with q = A'y in its last row and column
and c = y'y in the corner, so that |A w - y|^2 = c - 2 q'w + w'G w.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel, vector_kernel

EPS = 2.0**-52
DEPENDENT = 16 * EPS  # A pivot below this share of its diagonal entry is rounding.
TOGETHER = 128


@kernel
def solve_boxed(
    moments: Array,
    lower: Array,
    upper: Array,
    allowed: Array,
    weights: Array,
    values: Array,
    cutoff: float,
) -> None:
    """Minimise each block over lower <= w <= upper, with w = 0 outside `allowed`, in place.

    An active set method that starts from `weights`. A block is left alone if it has a value and
    uses only what is allowed, so its value must be NaN to force a solve; it is NaN afterwards only
    if the method cycled. Work stops once the values add up to more than `cutoff`. The bounds hold
    zero, and have one row for each block or one for all.
    """
    blocks, size = weights.shape
    factor, free = np.empty((size, size)), np.empty(size, np.int64)
    step, descent, norms = np.empty(size), np.empty(size), np.empty(size)
    movable = np.empty(size, np.bool_)
    total = 0.0
    for value in values:
        total += value
    for b in range(blocks):
        box, stale = min(b, len(lower) - 1), np.isnan(values[b])
        for j in range(size):
            if not allowed[j] and weights[b, j] != 0:
                weights[b, j], stale = 0.0, True
        if not stale:
            continue
        count = 0
        for j in range(size):
            norms[j] = np.sqrt(moments[b, j, j])
            movable[j] = allowed[j] and norms[j] > 0
            if not movable[j]:
                weights[b, j] = 0.0
            elif weights[b, j] != 0 and lower[box, j] < weights[b, j] < upper[box, j]:
                free[count], movable[j] = j, False
                count += 1

        factored, entered, settled, value = 0, -1, count == 0, np.nan
        for iteration in range(20 * size + 50):
            reach = np.sqrt(moments[b, size, size])
            for j in range(size):
                descent[j] = moments[b, size, j]
            for i in range(size):
                weight = weights[b, i]
                if weight != 0:
                    reach += abs(weight) * norms[i]
                    for j in range(size):
                        descent[j] -= weight * moments[b, i, j]

            if settled:
                steepest, last, entered = 4 * EPS * reach, entered, -1
                for j in range(size if last != -2 else 0):
                    if abs(descent[j]) > steepest * norms[j] and movable[j]:
                        end = upper[box, j] if descent[j] > 0 else lower[box, j]
                        if weights[b, j] != end:
                            steepest, entered = abs(descent[j]) / norms[j], j
                if entered < 0:
                    value = moments[b, size, size]
                    for j in range(size):
                        value -= weights[b, j] * (moments[b, size, j] + descent[j])
                    break
                free[count], movable[entered] = entered, False
                count += 1

            # Extend G = L D L' over the free set, with 1 / D on the diagonal of `factor`.
            dependent = False
            for i in range(factored, count):
                pivot = moments[b, free[i], free[i]]
                least = DEPENDENT * pivot
                for j in range(i):
                    entry = moments[b, free[i], free[j]]
                    for k in range(j):
                        entry -= step[k] * factor[j, k]
                    step[j], factor[i, j] = entry, entry * factor[j, j]
                    pivot -= entry * factor[i, j]
                dependent |= pivot < least
                factor[i, i] = 1 / max(pivot, least)  # A long step, until a bound drops a twin.
            factored = count
            if dependent and iteration == 0:  # From zero, the first of equal columns is taken.
                for i in range(count):
                    weights[b, free[i]], movable[free[i]] = 0.0, True
                count, factored, settled = 0, 0, True
                continue

            for i in range(count):
                entry = descent[free[i]]
                for k in range(i):
                    entry -= factor[i, k] * step[k]
                step[i] = entry
            for i in range(count):
                step[i] *= factor[i, i]
            for i in range(count - 1, 0, -1):
                for k in range(i):
                    step[k] -= factor[i, k] * step[i]

            length, blocking, wall = 1.0, -1, 0.0
            for i in range(count):
                j = free[i]
                end = upper[box, j] if step[i] > 0 else lower[box, j]
                if abs(end - weights[b, j]) < length * abs(step[i]):
                    length, blocking, wall = abs((end - weights[b, j]) / step[i]), i, end
            for i in range(count):
                j = free[i]
                moved = weights[b, j] + length * step[i]
                weights[b, j] = min(max(moved, lower[box, j]), upper[box, j])
            settled = blocking < 0
            if not settled:
                j = free[blocking]
                weights[b, j], movable[j] = wall, True
                count, factored = count - 1, blocking
                for i in range(blocking, count):
                    free[i] = free[i + 1]
                if j == entered and length == 0:  # The steepest slope was only rounding.
                    settled, entered = True, -2

        total += value - values[b]
        values[b] = value
        if total > cutoff:
            return


@kernel
def solve_interior(
    moments: Array, lower: float, upper: float, weights: Array, values: Array
) -> None:
    """Solve the blocks in which no bound binds, and leave the others ready for `solve_boxed`.

    For very many tiny blocks: this eliminates without branches, in loops across the blocks.
    """
    blocks, size = weights.shape
    work = np.empty((size + 1, size + 1, TOGETHER))
    for start in range(0, blocks, TOGETHER):
        count = min(TOGETHER, blocks - start)
        for i in range(size + 1):
            for j in range(i + 1):
                for s in range(count):
                    work[i, j, s] = moments[np.uint64(start + s), i, j]
        for k in range(size):  # L goes above the diagonal, transposed.
            for i in range(k + 1, size + 1):
                for s in range(count):
                    work[k, i, s] = work[i, k, s] / work[k, k, s]
                for j in range(k + 1, i + 1):
                    for s in range(count):
                        work[i, j, s] -= work[k, i, s] * work[j, k, s]
        for k in range(size - 1, 0, -1):
            for i in range(k):
                for s in range(count):
                    work[i, size, s] -= work[i, k, s] * work[k, size, s]
        for s in range(count):
            b, regular, inside = start + s, True, True
            for k in range(size):
                regular &= work[k, k, s] > DEPENDENT * moments[b, k, k]
                inside &= (lower <= work[k, size, s]) & (work[k, size, s] <= upper)
            for k in range(size):
                weights[b, k] = min(max(work[k, size, s], lower), upper) if regular else 0.0
            values[b] = work[size, size, s] if regular & inside else np.nan


@kernel
def bound_additions(moments: Array, lower: Array, upper: Array, chosen: Array) -> Array:
    """For each column j, a lower bound on the sum over blocks of the best fit on `chosen` and j.

    Only the sign of w_j is kept of the bounds, and G's diagonal is shrunk by its rounding error.
    """
    blocks, size = lower.shape
    rows, bounds = np.empty((len(chosen), size + 1)), np.zeros(size)
    pivots, slopes = np.empty(size + 1), np.empty(size + 1)
    for b in range(blocks):
        for j in range(size + 1):
            pivots[j], slopes[j] = (1 - DEPENDENT) * moments[b, j, j], moments[b, size, j]
        count = 0
        for i in chosen:
            if moments[b, i, i] == 0:
                continue
            if pivots[i] <= 0:
                pivots[size] = 0.0
                break
            for j in range(size + 1):
                rows[count, j] = moments[b, i, j]
            for k in range(count):
                overlap = rows[k, i]
                for j in range(size + 1):
                    rows[count, j] -= overlap * rows[k, j]
            scale = 1 / np.sqrt(pivots[i])
            along = slopes[i] * scale
            for j in range(size + 1):
                rows[count, j] *= scale
                pivots[j] -= rows[count, j] ** 2
                slopes[j] -= along * rows[count, j]
            count += 1
        left = max(pivots[size], 0.0)
        for j in range(size):
            useful = upper[b, j] > 0 if slopes[j] > 0 else lower[b, j] < 0
            if pivots[j] > 0:
                bounds[j] += max(left - useful * slopes[j] / pivots[j] * slopes[j], 0.0)
            elif moments[b, j, j] == 0:
                bounds[j] += left
    return bounds


@vector_kernel
def toeplitz_moments(design: Array, target: Array, gram: Array) -> bool:
    """Fill in G and q and return True, if A is tall and constant along its diagonals."""
    rows, size = design.shape
    if rows < 2 * size:
        return False
    for t in range(1, rows):
        here, above, differ = design[t, 1:], design[t - 1], False
        for j in range(size - 1):
            differ |= here[j] != above[j]
        if differ:
            return False
    series = np.empty(rows + size - 1)
    for j in range(size):
        series[size - 1 - j] = design[0, j]
    for t in range(rows):
        series[t + size - 1] = design[t, 0]
    lagged_moments(series, target, gram)
    return True


@vector_kernel
def lagged_moments(series: Array, target: Array, gram: Array) -> None:
    """Fill in G and q for a tall A[t, j] = series[t + size - 1 - j], in a pass for each lag.

    Entries along a diagonal of A'A share all but their first and last terms, and nothing is
    subtracted.
    """
    rows, size = len(target), len(gram) - 1
    for lag in range(size):
        # Entry (i, i + lag) sums series[s] * series[s + lag] over `rows` s, from last - i on.
        last, shared = size - 1 - lag, 0.0
        early, late = series[last:rows], series[last + lag : rows + lag]
        for s in range(rows - last):
            shared += early[s] * late[s]
        column, along = series[last : last + rows], 0.0
        for t in range(rows):
            along += column[t] * target[t]
        gram[size, lag] = gram[lag, size] = along
        for i in range(last + 1):
            gram[i, i + lag] = shared
            if i < last:
                shared += series[last - i - 1] * series[last - i - 1 + lag]
        tail = 0.0
        for i in range(last, -1, -1):
            gram[i, i + lag] += tail
            gram[i + lag, i] = gram[i, i + lag]
            if i > 0:
                tail += series[rows + last - i] * series[rows + last - i + lag]
