"""Sums of products of lagged values, for many series at once, in one pass over the data.

x has a row for each time and a column for each series, and those from `begin` to `end` are used.
A time counts for a series if that value and the `order` before it are all there. The latest rows
of LANES series are kept in a ring, in double precision and with zero for NaN, so that every loop
runs across series in the first cache.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel, vector_kernel

LANES = 128
BLOCK = 8  # Times that are added up in registers before a sum goes back to memory.
AHEAD = 6  # Times that are on their way from memory.
ECHO = BLOCK + 2  # Rows that the ring repeats past its end, so that a block lies in one piece.


@kernel
def sum_products(
    x: Array,
    begin: int,
    end: int,
    order: int,
    pairs: Array,
    layout: Array,
    sums: Array,
    rows: Array,
    changes: Array,
) -> None:
    """For series s, sum x[t - i] x[t - j] over the rows[s] times that count.

    sums[s, e] gets the sum for (i, j) = pairs[layout[e]]. Unless it is empty, changes[i, j] gains
    G[i + 1, j + 1] - G[i, j] for i <= j, where G holds those sums over all the series. Shifting
    both lags moves each run of times that count by one, so only the ends of runs enter there.
    """
    depth, length = order + ECHO, len(x)
    for start in range(begin, end, LANES):
        ring, counts, run_starts = _rows(depth + ECHO), _rows(BLOCK), _rows(1)
        totals, lanes = _rows(len(pairs) + 1), min(LANES, end - start)
        first, latest_gap, slot, place = np.uint64(start), -1, 0, 0
        # At least one blank time follows the data, to end every run and fill the last block.
        for t in range(order + (max(length - order, 0) // BLOCK + 1) * BLOCK):
            gaps = t >= length
            if not gaps:
                # The rows are too many and too far apart for the processor to foresee.
                row, column = t + AHEAD, start
                if row >= length:
                    row, column = row - length, start + LANES
                ahead = np.int64(x.ctypes.data) + row * x.strides[0] + column * x.itemsize
                for line in range(0, LANES * x.itemsize, 64):
                    _prefetch(ahead + line)
                for s in range(lanes):
                    value = np.float64(x[t, first + np.uint64(s)])
                    ring[slot, s] = value
                    gaps |= value != value
            if gaps:
                latest_gap = t
                for s in range(lanes):
                    missing = (ring[slot, s] != ring[slot, s]) | (t >= length)
                    ring[slot, s] = 0.0 if missing else ring[slot, s]
                    run_starts[0, s] = t + 1 if missing else run_starts[0, s]
            if slot < ECHO:
                for s in range(lanes):
                    ring[depth + slot, s] = ring[slot, s]
            if t >= order:
                if t - latest_gap <= order + BLOCK:  # Otherwise all of `counts` is 1 already.
                    changed = False
                    for s in range(lanes):
                        counts[place, s] = 1.0 if t - run_starts[0, s] >= order else 0.0
                        changed |= counts[place, s] != counts[place - 1, s]
                    if changed and len(changes):
                        _add_ends(ring, depth, slot, counts, place, changes)
                place += 1
                if place == BLOCK:
                    whole, place = t - latest_gap >= order + BLOCK, 0
                    _add_block(ring, depth, slot + 1 - BLOCK, counts, whole, pairs, totals)
            slot = slot + 1 if slot < depth - 1 else 0
        for s in range(lanes):
            rows[start - begin + s] = totals[-1, s]
            for e in range(len(layout)):
                sums[start - begin + s, e] = totals[layout[e], s]


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    """Start loading an address into the cache. It need not be a valid one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = builder.inttoptr(arguments[0], cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [pointer, word(0), word(3), word(1)])

    return types.void(types.int64), emit


@kernel
def _rows(count: int) -> Array:
    """Zeros, with each row starting on a cache line."""
    spare = np.zeros(count * LANES + 8)
    skip = -np.int64(spare.ctypes.data) % 64 // 8
    return spare[skip : skip + count * LANES].reshape(count, LANES)


@vector_kernel
def _add_block(
    ring: Array, depth: int, slot: int, counts: Array, whole: bool, pairs: Array, totals: Array
) -> None:
    """Add BLOCK times from `slot` on. `whole` says that every one of them counts.

    Flat, unsigned indices a constant apart let the compiler see that the loops vectorise.
    """
    values, weights, sums = ring.reshape(-1), counts.reshape(-1), totals.reshape(-1)
    lanes, pair, row = totals.shape[1], 0, np.uint64(LANES)
    while pair < len(pairs):
        # Loads set the pace, and four neighbouring lags share most of theirs.
        together = whole and pair + 3 < len(pairs)
        for k in range(1, 4 if together else 1):
            together &= pairs[pair + k, 0] == pairs[pair, 0]
            together &= pairs[pair + k, 1] == pairs[pair, 1] - k
        i, j = slot - pairs[pair, 0], slot - pairs[pair, 1]
        one, other = np.uint64(i + depth * (i < 0)) * row, np.uint64(j + depth * (j < 0)) * row
        own = np.uint64(pair) * row
        if together:
            for s in range(lanes):
                a = b = c = d = 0.0
                for u in range(BLOCK):
                    at = np.uint64(u * LANES + s)
                    a += values[one + at] * values[other + at]
                    b += values[one + at] * values[other + at + row]
                    c += values[one + at] * values[other + at + row + row]
                    d += values[one + at] * values[other + at + row + row + row]
                at = own + np.uint64(s)
                sums[at] += a
                sums[at + row] += b
                sums[at + row + row] += c
                sums[at + row + row + row] += d
        elif whole:
            for s in range(lanes):
                a = 0.0
                for u in range(BLOCK):
                    at = np.uint64(u * LANES + s)
                    a += values[one + at] * values[other + at]
                sums[own + np.uint64(s)] += a
        else:
            for s in range(lanes):
                a = 0.0
                for u in range(BLOCK):
                    at = np.uint64(u * LANES + s)
                    a += weights[at] * values[one + at] * values[other + at]
                sums[own + np.uint64(s)] += a
        pair += 4 if together else 1
    for u in range(BLOCK):
        for s in range(lanes):
            totals[-1, s] += counts[u, s]


@vector_kernel
def _add_ends(
    ring: Array, depth: int, slot: int, counts: Array, place: int, changes: Array
) -> None:
    """Add the lagged values of the series whose run starts here, less those whose run has ended."""
    order, found = len(changes), 0
    lanes, signs, ends = np.empty(LANES, np.uint64), np.empty(LANES), _rows(len(changes))
    for s in range(LANES):
        lanes[found], signs[found] = s, counts[place, s] - counts[place - 1, s]
        found += signs[found] != 0
    for i in range(order):
        row = slot - 1 - i + depth * (slot <= i)
        for s in range(found):
            ends[i, s] = ring[row, lanes[s]]
        for j in range(i + 1):
            total = 0.0
            for s in range(found):
                total += signs[s] * ends[i, s] * ends[j, s]
            changes[j, i] += total
