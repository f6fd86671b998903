"""Plan a sparse factorisation from the pattern alone: its tree, its fronts and their rows.

A front is a dense triangle on a few columns that it eliminates, its pivots, and on the later
columns that they are tied to. It hands the rows of those later columns to its parent. Columns are
numbered in the order of elimination, and a child front comes before its parent.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

Pattern = tuple[Array, Array]
"""indptr and indices."""

TOGETHER = 4  # Rows that are rotated in one pass over a front.


@kernel
def column_tree(by_column: Pattern, first: Array, most: float) -> tuple[Array, Array]:
    """Each column's parent and how many later columns it is tied to, given each row's `first`.

    Both are empty if the ties number more than `most`.
    """
    indptr, rows = by_column
    size, total = len(indptr) - 1, 0
    parent, seen = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    ties = np.zeros(size, np.int32)
    for j in range(size):
        seen[j] = j
        for k in range(indptr[j], indptr[j + 1]):
            node = first[rows[k]]
            while seen[node] != j:
                seen[node], total = j, total + 1
                ties[node] += 1
                if parent[node] < 0:
                    parent[node] = j
                node = parent[node]
        if total > most:
            return parent[:0], ties[:0]
    return parent, ties


@kernel
def front_cost(size: Any, rows: Any, handed: Any) -> Any:
    """Nanoseconds, roughly. A handed row is rotated only if another has its column already."""
    passes = (rows + np.maximum(handed - size, 0.0) + TOGETHER / 2) / TOGETHER
    return 30.0 + size * (8.0 + 0.4 * size) + passes * size * (25.0 + 0.3 * size)


@kernel
def gather_fronts(parent: Array, ties: Array, rows_at: Array) -> Array:
    """Each column's front, which is its parent's where that is cheaper. Fronts are in postorder."""
    size = len(parent)
    pivots, rows, handed = np.ones(size), rows_at.astype(np.float64), np.zeros(size)
    merged, below = np.zeros(size, np.bool_), np.ones(size, np.int64)
    for j in range(size):
        if parent[j] >= 0:
            handed[parent[j]] += ties[j]
    count = size
    for j in range(size):
        p = parent[j]
        if p < 0:
            continue
        apart = front_cost(pivots[j] + ties[j], rows[j], handed[j])
        apart += front_cost(pivots[p] + ties[p], rows[p], handed[p])
        all_handed = handed[p] - ties[j] + handed[j]
        if front_cost(pivots[j] + pivots[p] + ties[p], rows[j] + rows[p], all_handed) <= apart:
            merged[j], handed[p], count = True, all_handed, count - 1
            pivots[p] += pivots[j]
            rows[p] += rows[j]
        below[p] += below[j] - merged[j]

    front, free = np.empty(size, np.int64), np.empty(count, np.int64)
    last_root = count - 1
    for j in range(size - 1, -1, -1):
        if merged[j]:
            front[j] = front[parent[j]]
            continue
        if parent[j] < 0:
            front[j], last_root = last_root, last_root - below[j]
        else:
            front[j] = free[front[parent[j]]]
            free[front[parent[j]]] -= below[j]
        free[front[j]] = front[j] - 1
    return front


@kernel
def list_columns(
    by_column: Pattern, host: Array, front: Array, above: Array, end: Array, columns: Array
) -> None:
    """Append each front's columns at its `end`, or only count them there if `columns` is empty.

    A row begins in the front `host`, and carries each of its columns up to that column's own.
    """
    indptr, rows = by_column
    seen = np.full(len(above), -1)
    for j in range(len(front)):
        seen[front[j]] = j
        if len(columns):
            columns[end[front[j]]] = j
        end[front[j]] += 1
        for k in range(indptr[j], indptr[j + 1]):
            f = host[rows[k]]
            while seen[f] != j:
                if len(columns):
                    columns[end[f]] = j
                end[f], seen[f], f = end[f] + 1, j, above[f]


@kernel
def sink_rows(by_row: Pattern, fronts: Pattern, children: Pattern, size: int, host: Array) -> None:
    """Move each row down to the smallest front that has all its columns, where it costs least."""
    indptr, indices = by_row
    start, columns = fronts
    head, following = np.full(len(start) - 1, -1), np.full(len(host), -1)
    for i in range(len(host)):
        if host[i] >= 0:
            following[i], head[host[i]] = head[host[i]], i
    seen = np.full(size, -1)
    for f in range(len(head) - 1, -1, -1):
        for child in children[1][children[0][f] : children[0][f + 1]]:
            for slot in range(start[child], start[child + 1]):
                seen[columns[slot]] = child
            i, head[f] = head[f], -1
            while i >= 0:
                k = indptr[i]
                while k < indptr[i + 1] and seen[indices[k]] == child:
                    k += 1
                row, i = i, following[i]
                host[row] = child if k == indptr[row + 1] else f
                following[row], head[host[row]] = head[host[row]], row


@kernel
def assemble(
    by_row: Pattern, hosted: Pattern, fronts: Pattern, pivots: Array, children: Pattern, size: int
) -> tuple[Array, Array, Array, Array]:
    """Decide which rows start each front's triangle, and which are rotated into it.

    A row's number is its own in the matrix, or else the matrix's height plus its slot among the
    fronts' columns. Returns, as `front_givens` describes them: `local`, `heir`, where each front's
    passes start, and for each pass its rows, its first column and one past its last.
    """
    indptr, indices = by_row
    start, columns = fronts
    height, entries, slots = len(indptr) - 1, len(indices), len(columns)
    local, heir = np.zeros(entries + slots, np.int32), np.full(slots, -1, np.int32)
    passes = np.empty(((height + slots) // TOGETHER + len(pivots), TOGETHER + 2), np.int32)
    first_pass, count = np.zeros(len(start), np.int64), 0
    position, head, extent = np.zeros(size, np.int32), np.full(size, -1), np.zeros(size, np.int32)
    following, stop = np.empty(height + slots, np.int32), np.empty(height + slots, np.int32)
    for f in range(len(pivots)):
        width = start[f + 1] - start[f]
        for j in range(width):
            position[columns[start[f] + j]], extent[j] = j, j + 1
        for i in hosted[1][hosted[0][f] : hosted[0][f + 1]]:
            low, stop[i] = width, 0
            for k in range(indptr[i], indptr[i + 1]):
                local[k] = position[indices[k]]
                low, stop[i] = min(low, local[k]), max(stop[i], local[k] + 1)
            following[i], head[low] = head[low], i
        for child in children[1][children[0][f] : children[0][f + 1]]:
            last = position[columns[start[child + 1] - 1]] + 1
            for slot in range(start[child] + pivots[child], start[child + 1]):
                j, i = position[columns[slot]], height + slot
                local[entries + slot], stop[i] = j, last
                if heir[start[f] + j] < 0:
                    heir[start[f] + j], extent[j] = i, last
                else:
                    following[i], head[j] = head[j], i

        filled = TOGETHER
        for j in range(width):
            while head[j] >= 0:
                if filled == TOGETHER:
                    passes[count, :TOGETHER] = height + slots  # A row of weight zero.
                    passes[count, TOGETHER:] = j
                    count, filled = count + 1, 0
                i, head[j] = head[j], following[head[j]]
                passes[count - 1, filled], filled = i, filled + 1
                passes[count - 1, -1] = max(passes[count - 1, -1], stop[i])
        for p in range(first_pass[f], count):
            j = passes[p, -2]
            while j < passes[p, -1]:
                passes[p, -1], j = max(passes[p, -1], extent[j]), j + 1
            extent[passes[p, -2] : j] = j
        first_pass[f + 1] = count
    return local, heir, first_pass, passes[:count].copy()


@kernel
def stack_up(above: Array, lane: Array, need: Array) -> tuple[Array, int]:
    """Where each front keeps what it hands on, and the room for all. Parents free their children's.

    Each lane has a stack for even depths and one for odd, so a front never lies on its children.
    """
    count = len(above)
    stack, at = np.zeros(count, np.int64), np.empty(count, np.int64)
    for f in range(count - 1, -1, -1):
        stack[f] = 2 * lane[f] + (above[f] >= 0 and stack[above[f]] % 2 == 0)
    top, peak, freed = np.zeros(6, np.int64), np.zeros(7, np.int64), np.zeros(count, np.int64)
    for f in range(count):
        at[f] = top[stack[f]]
        top[stack[f]] += need[f]
        peak[stack[f] + 1] = max(peak[stack[f] + 1], top[stack[f]])
        top[stack[f] ^ 1] -= freed[f]
        if above[f] >= 0 and lane[above[f]] == lane[f]:
            freed[above[f]] += need[f]
    for k in range(6):
        peak[k + 1] += peak[k]
    for f in range(count):
        at[f] += peak[stack[f]]
    return at, peak[-1]
