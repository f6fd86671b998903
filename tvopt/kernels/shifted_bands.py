"""Solve (B + shift I + W' W) z = g for many shifts at once: B is a band and W has few rows.

Systems lie side by side in the columns of g, so every loop vectorises across them. A tile of them
is factored as L D L' on the spot: that costs less than reading a stored factor from memory.

One flat array holds, for each step t, `TILE` lanes of each of: the solution, a copy kept
aside, 1 / D[t], and (L D)[t, t - k] for each lag k. `lags` is a tuple, so that its length
and all distances in that array are known at compile time and the loops over k unroll.
"""

import numpy as np
from numba import uint64

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

Csr = tuple[Array, Array, Array]
Lags = tuple[int, ...]

TILE = 64
KEPT, PIVOT = TILE, 2 * TILE


@kernel
def solve(
    band: Array,
    lags: Lags,
    shifts: Array,
    woodbury: tuple[Csr, Array, Array],
    g: Array,
    part: Array,
) -> None:
    """Overwrite the columns `part[0]:part[1]` of g. `band[t, k]` is B[t, t - k].

    With `wide, inverses, which = woodbury`, `inverses[which[c]]` is the inverse of
    I + W (B + shifts[c] I)^-1 W'.
    """
    wide, inverses, which = woodbury
    length, step = len(band), (len(lags) + 3) * TILE
    margin = len(lags) * step  # Steps of zeros at both ends spare the loops their edge cases.
    state = np.empty(length * step + 2 * margin)
    state[:margin], state[-margin:] = 0.0, 0.0
    for first in range(part[0], part[1], TILE):
        count = min(TILE, part[1] - first)
        for t in range(length):
            for c in range(count):
                state[uint64(margin + t * step + c)] = g[t, uint64(first + c)]
        _factor(band, lags, shifts[first : first + count], state)
        _substitute(lags, state, length, count)
        if len(inverses):
            _correct(lags, wide, inverses, which[first : first + count], state, length)
        for t in range(length):
            for c in range(count):
                g[t, uint64(first + c)] = state[uint64(margin + t * step + c)]


@kernel
def _factor(band: Array, lags: Lags, shifts: Array, state: Array) -> None:
    width, step = len(lags), (len(lags) + 3) * TILE
    for t in range(len(band)):
        for c in range(len(shifts)):
            at = (t + width) * step + PIVOT + c
            pivot = band[t, 0] + shifts[c]
            for back in range(width):
                k = width - back
                entry = band[t, k]
                for m in range(1, width + 1):
                    if m > k:
                        lower = state[uint64(at + m * TILE)] * state[uint64(at - m * step)]
                        entry -= lower * state[uint64(at - k * step + (m - k) * TILE)]
                state[uint64(at + k * TILE)] = entry
                pivot -= entry * entry * state[uint64(at - k * step)]
            state[uint64(at)] = 1.0 / pivot


@kernel
def _substitute(lags: Lags, state: Array, length: int, count: int) -> None:
    width, step = len(lags), (len(lags) + 3) * TILE
    for t in range(width, width + length):
        for c in range(count):
            at = t * step + c
            value = state[uint64(at)]
            for k in range(1, width + 1):
                value -= state[uint64(at + PIVOT + k * TILE)] * state[uint64(at - k * step)]
            state[uint64(at)] = value * state[uint64(at + PIVOT)]
    for t in range(width + length - 1, width - 1, -1):
        for c in range(count):
            at, total = t * step + c, 0.0
            for k in range(1, width + 1):
                later = at + k * step
                total += state[uint64(later + PIVOT + k * TILE)] * state[uint64(later)]
            state[uint64(at)] -= total * state[uint64(at + PIVOT)]


@kernel
def _correct(
    lags: Lags, wide: Csr, inverses: Array, which: Array, state: Array, length: int
) -> None:
    """z -= (B + shift I)^-1 W' inverse W z, column by column."""
    starts, columns, values = wide
    width, step = len(lags), (len(lags) + 3) * TILE
    rank, count = len(starts) - 1, len(which)
    image, weights = np.zeros((rank, count)), np.zeros((rank, count))
    for r in range(rank):
        for k in range(starts[r], starts[r + 1]):
            at, value = (columns[k] + width) * step, values[k]
            for c in range(count):
                image[r, c] += value * state[uint64(at + c)]
    for c in range(count):
        for r in range(rank):
            total = 0.0
            for m in range(rank):
                total += inverses[which[c], r, m] * image[m, c]
            weights[r, c] = total
    for t in range(width, width + length):
        for c in range(count):
            state[uint64(t * step + KEPT + c)] = state[uint64(t * step + c)]
            state[uint64(t * step + c)] = 0.0
    for r in range(rank):
        for k in range(starts[r], starts[r + 1]):
            at, value = (columns[k] + width) * step, values[k]
            for c in range(count):
                state[uint64(at + c)] -= value * weights[r, c]
    _substitute(lags, state, length, count)
    for t in range(width, width + length):
        for c in range(count):
            state[uint64(t * step + c)] += state[uint64(t * step + KEPT + c)]
