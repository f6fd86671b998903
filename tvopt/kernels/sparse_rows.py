"""Passes over the rows of a CSR matrix: products, sizes, and packing into a band."""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

U = np.uint64
Csr = tuple[Array, Array, Array]
"""indptr, indices, data."""


@kernel
def residual(matrix: Csr, x: Array, b: Array, out: Array) -> None:
    """out = A x - b."""
    indptr, indices, data = matrix
    for i in range(len(out)):
        total = 0.0
        for k in range(U(indptr[i]), U(indptr[i + 1])):
            total += data[k] * x[U(indices[k])]
        out[i] = total - b[i]


@kernel
def multiply_lines(matrix: Csr, lines: Array, out: Array) -> None:
    """out = lines A'. Four lines share each reading of A, and the last may stand for several."""
    indptr, indices, data = matrix
    last = len(lines) - 1
    for a in range(0, len(lines), 4):
        b, c, d = U(min(a + 1, last)), U(min(a + 2, last)), U(min(a + 3, last))
        for i in range(out.shape[1]):
            first = second = third = fourth = 0.0
            for k in range(U(indptr[i]), U(indptr[i + 1])):
                j = U(indices[k])
                first += data[k] * lines[U(a), j]
                second += data[k] * lines[b, j]
                third += data[k] * lines[c, j]
                fourth += data[k] * lines[d, j]
            out[U(a), i], out[b, i], out[c, i], out[d, i] = first, second, third, fourth


@kernel
def subtract_adjoint(matrix: Csr, v: Array, out: Array, size: Array | None) -> None:
    """out -= A' v, and size += |A|' |v|."""
    indptr, indices, data = matrix
    for i in range(len(indptr) - 1):
        for k in range(U(indptr[i]), U(indptr[i + 1])):
            out[U(indices[k])] -= data[k] * v[i]
            if size is not None:
                size[U(indices[k])] += abs(data[k] * v[i])


@kernel
def largest_in_rows(matrix: Csr, column_unit: Array) -> Array:
    indptr, indices, data = matrix
    out = np.zeros(len(indptr) - 1)
    for i in range(len(out)):
        for k in range(U(indptr[i]), U(indptr[i + 1])):
            out[i] = max(out[i], abs(data[k]) * column_unit[U(indices[k])])
    return out


@kernel
def row_ranges(matrix: Csr, place: Array, columns: int) -> tuple[Array, Array]:
    """Each row's first place in the band and one past its last; (0, 0) if it has none there."""
    indptr, indices, _ = matrix
    first, stop = np.zeros(len(indptr) - 1, np.int32), np.zeros(len(indptr) - 1, np.int32)
    for i in range(len(first)):
        low, high = columns, 0
        for k in range(U(indptr[i]), U(indptr[i + 1])):
            at = place[U(indices[k])]
            if at < columns:
                low, high = min(low, at), max(high, at + 1)
        first[i], stop[i] = min(low, high), high
    return first, stop


@kernel
def _accumulate(counts: Array) -> None:
    for k in range(1, len(counts)):
        counts[k] += counts[k - 1]


@kernel
def arrange(
    first: Array, stop: Array, cut: int, mirrored: bool, columns: int, dense: int
) -> tuple[tuple[Array, Array, Array], Array]:
    """Lay out the rows that begin before `cut`, or in mirror image those that do not.

    A row whose `first` is negative is left out. `columns` is the band's length if mirrored.
    Returns the rows and R's counts for `givens`.
    """
    length = columns - cut if mirrored else columns
    position = np.zeros(length + 2, np.int64)
    for i in range(len(first)):
        if first[i] >= 0 and (first[i] >= cut) == mirrored:
            position[(columns - first[i] if mirrored else stop[i]) + 1] += 1
    _accumulate(position)

    source, begin = np.empty(position[-1], np.uint32), np.empty(position[-1], np.uint32)
    start, reach = np.zeros(position[-1] + 1, np.int64), np.zeros(length + 1, np.int64)
    for i in range(len(first)):
        if first[i] < 0 or (first[i] >= cut) != mirrored:
            continue
        low, high = (columns - stop[i], columns - first[i]) if mirrored else (first[i], stop[i])
        at = position[high]
        position[high] += 1
        source[at], begin[at], start[at + 1] = i, low, high - low + dense
        reach[low] = max(reach[low], high)

    count, farthest = np.zeros(length, np.int32), 0
    for j in range(length):
        farthest = max(farthest, reach[j], j + 1)
        count[j] = farthest - j - 1
    _accumulate(start)
    return (source, begin, start), count


@kernel
def pack(
    matrix: Csr,
    rows: tuple[Array, Array, Array],
    local: Array,
    length: int,
    dense: int,
    values: Array,
) -> None:
    """Add the rows' entries to `values`, laid out for `givens`, with column j at local[j]."""
    indptr, indices, data = matrix
    source, first, start = rows
    for i in range(len(source)):
        row = np.int64(source[i])
        for k in range(U(indptr[row]), U(indptr[row + 1])):
            at = local[U(indices[k])]
            if at < length:
                values[start[i] + at - np.int64(first[i])] += data[k]
            else:
                values[start[i + 1] - dense + at - length] += data[k]
