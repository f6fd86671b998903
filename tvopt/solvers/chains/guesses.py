"""Guess the knots where most points have one.

A search that starts from none needs a round to double them, and each round solves for them all.
But short pieces hardly feel each other, so a few projected gradient steps on the dual nearly find
them. These are accelerated as by Beck and Teboulle (2009).
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.solvers.chains.structure import Chains

SWEEPS = 20


def guess_bends(chains: Chains) -> Array:
    order, size = len(chains.order), chains.composite.size
    count, (lo, hi) = size - order, chains.limits_of_bends
    taps, windows = (chains.taps.T / chains.gains)[:, :count], range(order + 1)
    give = np.divide(1, chains.w, out=np.zeros(len(chains.w)), where=chains.w > 0)
    gives = np.broadcast_to(give, size)
    curvature, is_row = np.zeros(count), np.ones(size, bool)
    for a in windows:
        curvature += (order + 1) * taps[a] ** 2 * gives[a : a + count]
        is_row[:count] &= gives[a : a + count] > 0
    is_row[(chains.spans[:, 1:] - 1 - np.arange(order)).clip(0)] = False
    step = np.divide(1, curvature, out=np.zeros(count), where=is_row[:count])

    v = ahead = wanted = np.zeros(count)
    for sweep in range(SWEEPS):
        forces = np.zeros(size)
        for a in windows:
            forces[a : a + count] += taps[a] * ahead
        x = chains.y - give * forces
        wanted = ahead + step * sum(taps[a] * x[a : a + count] for a in windows)
        before, v = v, np.clip(wanted, lo[:count], hi[:count])
        ahead = v + sweep / (sweep + 3) * (v - before)
    return np.pad((wanted - v) * curvature, (0, order))
