"""Solve (B + shift I + W' W) z = g for many shifts at once: B is a band and W has few rows.

Systems lie side by side in the columns of g, so every loop vectorises across them. A tile of them
is factored as L D L' on the spot: that costs less than reading a stored factor from memory.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

Csr = tuple[Array, Array, Array]

TILE = 64


@kernel
def solve(
    band: Array, shifts: Array, wide: Csr, inverses: Array, which: Array, g: Array, part: Array
) -> None:
    """Overwrite the columns `part[0]:part[1]` of g. `band[t, k]` is B[t, t - k].

    `inverses[which[c]]` is Woodbury's (I + W (B + shifts[c] I)^-1 W')^-1 for column c.
    """
    length, rank = len(band), len(wide[0]) - 1
    tile = min(TILE, part[1] - part[0])
    factor, z = np.empty((length, band.shape[1], tile)), np.empty((length, tile))
    correction = np.empty((length if rank else 0, tile))
    for first in range(part[0], part[1], tile):
        count = min(tile, part[1] - first)
        for t in range(length):
            row = g[t, first : first + count]
            for c in range(count):
                z[t, c] = row[c]
        _factor(band, shifts[first : first + count], factor)
        _substitute(factor, z, count)
        if rank:
            _pull_back(wide, inverses, which[first : first + count], z, correction)
            _substitute(factor, correction, count)
            for t in range(length):
                for c in range(count):
                    z[t, c] -= correction[t, c]
        for t in range(length):
            row = g[t, first : first + count]
            for c in range(count):
                row[c] = z[t, c]


@kernel
def _factor(band: Array, shifts: Array, factor: Array) -> None:
    """factor[t, 0] = 1 / D[t] and factor[t, k] = L[t, t - k]."""
    count, width = len(shifts), band.shape[1] - 1
    scaled = np.empty((width + 1, count))  # Row t of L D.
    for t in range(len(band)):
        reach, entry = min(width, t), band[t, 0]
        pivot = factor[t, 0]
        for c in range(count):
            pivot[c] = entry + shifts[c]
        for k in range(reach, 0, -1):
            current, entry = scaled[k], band[t, k]
            for c in range(count):
                current[c] = entry
            for m in range(k + 1, reach + 1):
                earlier, above = scaled[m], factor[t - k, m - k]
                for c in range(count):
                    current[c] -= earlier[c] * above[c]
            lower, inverse = factor[t, k], factor[t - k, 0]
            for c in range(count):
                lower[c] = current[c] * inverse[c]
                pivot[c] -= current[c] * lower[c]
        for c in range(count):
            pivot[c] = 1.0 / pivot[c]


@kernel
def _substitute(factor: Array, z: Array, count: int) -> None:
    length, width = len(factor), factor.shape[1] - 1
    for t in range(length):
        for k in range(1, min(width, t) + 1):
            row, lower, known = z[t], factor[t, k], z[t - k]
            for c in range(count):
                row[c] -= lower[c] * known[c]
    for t in range(length - 1, -1, -1):
        row, inverse = z[t], factor[t, 0]
        for c in range(count):
            row[c] *= inverse[c]
        for k in range(1, min(width, length - 1 - t) + 1):
            lower, known = factor[t + k, k], z[t + k]
            for c in range(count):
                row[c] -= lower[c] * known[c]


@kernel
def _pull_back(wide: Csr, inverses: Array, which: Array, z: Array, out: Array) -> None:
    """out = W' inverse W z, column by column."""
    starts, columns, values = wide
    rank, count = len(starts) - 1, len(which)
    image, weights = np.zeros((rank, count)), np.zeros((rank, count))
    for r in range(rank):
        for k in range(starts[r], starts[r + 1]):
            value, target, source = values[k], image[r], z[columns[k]]
            for c in range(count):
                target[c] += value * source[c]
    for c in range(count):
        inverse = inverses[which[c]]
        for r in range(rank):
            total = 0.0
            for m in range(rank):
                total += inverse[r, m] * image[m, c]
            weights[r, c] = total
    out[:] = 0.0
    for r in range(rank):
        for k in range(starts[r], starts[r + 1]):
            value, target, source = values[k], out[columns[k]], weights[r]
            for c in range(count):
                target[c] += value * source[c]
