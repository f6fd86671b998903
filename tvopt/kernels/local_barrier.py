"""An interior point step in which each block of rows has its own mu and its own lengths.

A row's residual is r = p - m + q v, with slacks s = hi - v and t = v - lo, and on the central path
p s = m t = mass * mu. `table` has a line for every row of the problem, and `ids` lists those in
use. R is the residual at the point from which dx is measured. A step has dr = g + theta dv.
"""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.interval_barrier import MOST_SECOND_ORDER
from tvopt.kernels.jit import lean_kernel

P, M, S, T, V, R, Q, BLOCK = range(8)
COLUMNS = 8


@lean_kernel
def linearise(table: Array, ids: Array, weights: Array, loads: Array) -> None:
    """Fill 1 / theta, and the predictor's g / theta - v."""
    for i in range(len(ids)):
        row = table[np.uint64(ids[i])]
        weights[i] = 1 / (row[Q] + row[P] / row[S] + row[M] / row[T])
        loads[i] = (row[Q] * row[V] - row[R]) * weights[i] - row[V]


@lean_kernel
def correct(table: Array, step: Any, mu: Array) -> None:
    """From the predictor's dr, fill the aims of p and m, and add their share to the loads."""
    ids, masses, weights, loads, dr, aims = step
    for i in range(len(ids)):
        row = table[np.uint64(ids[i])]
        dv, target = dr[i] * weights[i] - loads[i] - row[V], masses[i] * mu[np.uint64(row[BLOCK])]
        near, far = 1 / row[S], 1 / row[T]
        a, b = dv * near, -dv * far
        aims[i, 0] = target * near + row[P] * min(a * (a - 1), MOST_SECOND_ORDER)
        aims[i, 1] = target * far + row[M] * min(b * (b - 1), MOST_SECOND_ORDER)
        loads[i] += (aims[i, 0] - aims[i, 1]) * weights[i]


@lean_kernel
def limit(table: Array, step: Any, inverses: Array) -> None:
    """Turn the loads into dv and the aims into dp and dm. Raise each block's inverse lengths."""
    ids, _, weights, loads, dr, aims = step
    for i in range(len(ids)):
        row = table[np.uint64(ids[i])]
        loads[i] = dv = dr[i] * weights[i] - loads[i] - row[V]
        a, b, block = dv / row[S], -dv / row[T], np.uint64(row[BLOCK])
        aims[i, 0] += row[P] * (a - 1)
        aims[i, 1] += row[M] * (b - 1)
        inverses[0, block] = max(inverses[0, block], -aims[i, 0] / row[P], -aims[i, 1] / row[M])
        inverses[1, block] = max(inverses[1, block], a, b)


@lean_kernel
def advance(table: Array, step: Any, lengths: Array, sums: Array) -> float:
    """Step, and turn dv into v + dv. Add up each block's products and masses, and the costs."""
    (ids, masses, _, changes, dr, parts), cost = step, 0.0
    for i in range(len(ids)):
        row = table[np.uint64(ids[i])]
        block = np.uint64(row[BLOCK])
        primal, dv = lengths[0, block], lengths[1, block] * changes[i]
        changes[i] += row[V]
        row[P], row[M] = row[P] + primal * parts[i, 0], row[M] + primal * parts[i, 1]
        row[S], row[T], row[V], row[R] = row[S] - dv, row[T] + dv, row[V] + dv, row[R] + dr[i]
        sums[0, block] += row[P] * row[S] + row[M] * row[T]
        sums[1, block] += 2 * masses[i]
        cost += row[V] * (row[P] - row[M] + row[Q] * row[V] / 2)
    return cost
