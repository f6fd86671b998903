"""The rotations of `givens`, on the dense fronts of a sparse matrix and four rows at a time.

Rows carry weights, not variances, so that the four divisions of a column do not wait for each
other. Every row has a number: the matrix's rows come first, then one for each slot, which is a
column of a front with its row of that front's triangle, and last a row of weight zero. `weight`,
`z` (the right side) and `u` (the multiplier) go by that number.

Row i has its entries from `work[home[i]]`, and `local[begin[i]:end[i]]` are their columns in the
front that takes it in. A slot starts as the child's row `heir[slot]`, or as the column's prior if
that is negative. A pass is four more rows, then the first column and one past the last.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import inlined, kernel

U = np.uint64
Tree = tuple[Array, Array, Array, Array, Array, Array, Array]
"""start, pivots, columns, heir, first_pass, passes, and where each pass's rotations start."""

Storage = tuple[Array, Array, Array, Array]
"""home, begin, end, local."""


@inlined
def _turn(x: float, w: float, pivot: float) -> tuple[float, float, float, float]:
    """The cosine, the sine, and the new weights of the row and of the pivot."""
    gain = w * x
    grown = pivot + gain * x
    inverse = 1.0 / grown
    c = pivot * inverse
    return c, gain * inverse, w * c, grown


@kernel
def factor(
    fronts: Array, tree: Tree, storage: Storage, prior: Array, work: Array, weight: Array,
    rotations: Array, leftover: Array, rows: Array,
) -> None:  # fmt: skip
    """`prior` is a weight for each column, and `rows` is room for four rows of any front."""
    start, _, columns, heir, first_pass, passes, turns = tree
    home, begin, end, local = storage
    height = len(home) - len(columns) - 1
    for f in fronts:
        width, base = U(start[f + 1] - start[f]), U(height + start[f])
        for j in range(width):
            slot, at = U(start[f]) + j, U(home[base + j])
            for k in range(width - j):
                work[at + k] = 0.0
            if heir[slot] < 0:
                work[at], weight[base + j] = 1.0, prior[U(columns[slot])]
                continue
            i = U(heir[slot])
            shift, weight[base + j] = U(home[i]) - U(begin[i]), weight[i]
            for k in range(U(begin[i]), U(end[i])):
                work[at - j + U(local[k])] = work[shift + k]

        for p in range(U(first_pass[f]), U(first_pass[f + 1])):
            first, stop, a = U(passes[p, 4]), U(passes[p, 5]), U(turns[p])
            for n in range(4):
                i = U(passes[p, n])
                for k in range(first, stop):
                    rows[n, k] = 0.0
                shift = U(home[i]) - U(begin[i])
                for k in range(U(begin[i]), U(end[i])):
                    rows[n, U(local[k])] = work[shift + k]
            w0, w1 = weight[U(passes[p, 0])], weight[U(passes[p, 1])]
            w2, w3 = weight[U(passes[p, 2])], weight[U(passes[p, 3])]
            for j in range(first, stop):
                x0, x1, x2, x3 = rows[0, j], rows[1, j], rows[2, j], rows[3, j]
                c0, s0, w0, pivot = _turn(x0, w0, weight[base + j])
                c1, s1, w1, pivot = _turn(x1, w1, pivot)
                c2, s2, w2, pivot = _turn(x2, w2, pivot)
                c3, s3, w3, weight[base + j] = _turn(x3, w3, pivot)
                rotations[a, 0, 0], rotations[a, 0, 1], rotations[a, 0, 2] = c0, s0, x0
                rotations[a, 1, 0], rotations[a, 1, 1], rotations[a, 1, 2] = c1, s1, x1
                rotations[a, 2, 0], rotations[a, 2, 1], rotations[a, 2, 2] = c2, s2, x2
                rotations[a, 3, 0], rotations[a, 3, 1], rotations[a, 3, 2] = c3, s3, x3
                a += U(1)
                shift = U(home[base + j]) - j
                for k in range(j + U(1), stop):
                    old = work[shift + k]
                    t0, t1, t2, t3 = rows[0, k], rows[1, k], rows[2, k], rows[3, k]
                    rows[0, k], old = t0 - x0 * old, c0 * old + s0 * t0
                    rows[1, k], old = t1 - x1 * old, c1 * old + s1 * t1
                    rows[2, k], old = t2 - x2 * old, c2 * old + s2 * t2
                    rows[3, k], work[shift + k] = t3 - x3 * old, c3 * old + s3 * t3
            leftover[p, 0], leftover[p, 1], leftover[p, 2], leftover[p, 3] = w0, w1, w2, w3


@inlined
def _forward(rotations: Array, a: int, n: int, z: float, rest: float) -> tuple[float, float]:
    return rotations[a, n, 0] * z + rotations[a, n, 1] * rest, rest - rotations[a, n, 2] * z


@inlined
def _back(rotations: Array, a: int, n: int, u: float, change: float) -> tuple[float, float]:
    return rotations[a, n, 0] * u - rotations[a, n, 2] * change, change + rotations[a, n, 1] * u


@kernel
def rotate(fronts: Array, tree: Tree, rotations: Array, z: Array, rest: Array) -> None:
    """Apply the stored rotations to the right side."""
    start, _, columns, heir, first_pass, passes, turns = tree
    height = len(z) - len(columns) - 1
    for f in fronts:
        for slot in range(U(start[f]), U(start[f + 1])):
            z[U(height) + slot] = z[U(heir[slot])] if heir[slot] >= 0 else 0.0
        base = U(height + start[f])
        for p in range(U(first_pass[f]), U(first_pass[f + 1])):
            r0, r1 = z[U(passes[p, 0])], z[U(passes[p, 1])]
            r2, r3 = z[U(passes[p, 2])], z[U(passes[p, 3])]
            j = base + U(passes[p, 4])
            for a in range(U(turns[p]), U(turns[p + U(1)])):
                value, r0 = _forward(rotations, a, 0, z[j], r0)
                value, r1 = _forward(rotations, a, 1, value, r1)
                value, r2 = _forward(rotations, a, 2, value, r2)
                z[j], r3 = _forward(rotations, a, 3, value, r3)
                j += U(1)
            rest[p, 0], rest[p, 1], rest[p, 2], rest[p, 3] = r0, r1, r2, r3


@kernel
def rotate_back(
    fronts: Array, tree: Tree, rotations: Array, leftover: Array, rest: Array, reduced: Array,
    u: Array,
) -> None:  # fmt: skip
    """Recover the multipliers by undoing the rotations, given those of the pivots' rows."""
    start, pivots, columns, heir, first_pass, passes, turns = tree
    height = len(u) - len(columns) - 1
    for f in fronts[::-1]:
        base = U(height + start[f])
        for k in range(U(pivots[f])):
            u[base + k] = reduced[U(columns[U(start[f]) + k])]
        for back in range(first_pass[f + 1] - 1, first_pass[f] - 1, -1):
            p = U(back)
            d0, d1 = -leftover[p, 0] * rest[p, 0], -leftover[p, 1] * rest[p, 1]
            d2, d3 = -leftover[p, 2] * rest[p, 2], -leftover[p, 3] * rest[p, 3]
            j, a = base + U(passes[p, 5]), U(turns[p + U(1)])
            while a > U(turns[p]):
                j, a = j - U(1), a - U(1)
                value, d3 = _back(rotations, a, 3, u[j], d3)
                value, d2 = _back(rotations, a, 2, value, d2)
                value, d1 = _back(rotations, a, 1, value, d1)
                u[j], d0 = _back(rotations, a, 0, value, d0)
            u[U(passes[p, 0])], u[U(passes[p, 1])] = d0, d1
            u[U(passes[p, 2])], u[U(passes[p, 3])] = d2, d3
        for slot in range(U(start[f]), U(start[f + 1])):
            if heir[slot] >= 0:
                u[U(heir[slot])] = u[U(height) + slot]


@kernel
def substitute_forward(fronts: Array, tree: Tree, home: Array, work: Array, u: Array) -> None:
    """Solve R' u = pull in place on these fronts' pivots, and reduce the later columns."""
    start, pivots, columns = tree[:3]
    height = len(home) - len(columns) - 1
    for f in fronts:
        for slot in range(U(start[f]), U(start[f] + pivots[f])):
            known, shift = u[U(columns[slot])], U(home[U(height) + slot]) - slot
            for k in range(slot + U(1), U(start[f + 1])):
                u[U(columns[k])] -= work[shift + k] * known


@kernel
def substitute_back(
    fronts: Array, tree: Tree, home: Array, work: Array, weight: Array, z: Array, reduced: Array,
    grid: Array, dx: Array,
) -> None:  # fmt: skip
    """Solve R dx = z + u / weight, rounding each entry to `grid` unless that is empty."""
    start, pivots, columns = tree[:3]
    height = len(home) - len(columns) - 1
    for f in fronts[::-1]:
        for back in range(start[f] + pivots[f] - 1, start[f] - 1, -1):
            slot, i, j = U(back), U(height + back), U(columns[back])
            total, shift = z[i] + reduced[j] / weight[i], U(home[i]) - slot
            for k in range(slot + U(1), U(start[f + 1])):
                total -= work[shift + k] * dx[U(columns[k])]
            if len(grid) and grid[j] > 0:
                total = np.rint(total / grid[j]) * grid[j]
            dx[j] = total
