"""Pick the middle one of the splines that are equally good in a gap.

If a trend turns inside a gap, it may do so early, late or gradually at the same cost. An
active-set method ends at one of the extremes, which depends on its start and predicts badly.
The analytic centre, where the product of the bends is largest, is the same from any start.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tvopt.arrays import Array
from tvopt.solvers.chains.structure import Chains

AT_LIMIT, SETTLED, MOST_STEPS = 1 - 1e-9, 1e-5, 40
BALANCE = 1e-6  # Between the blocks of the augmented system, as its least singular value wants.


def centre_gaps(chains: Chains, points: slice, x: Array, v: Array, bends: Array) -> None:
    """Move each point without weight whose rows all have their multiplier v at a limit."""
    order, (lo, hi) = len(chains.order), chains.limits_of_bends
    free = points.start + np.flatnonzero(chains.w[points] == 0)
    free = free[free >= points.start + order]
    for a in range(order + 1):
        pull = v[free - a]
        limit = np.where(pull > 0, hi.take(free - a, mode="clip"), lo.take(free - a, mode="clip"))
        free = free[(pull != 0) & (np.abs(pull) >= AT_LIMIT * np.abs(limit))]
    if not len(free):
        return
    reach = np.arange(order + 1)
    rows, at = np.unique(free[:, None] - reach, return_inverse=True)
    at, signs = at.reshape(len(free), -1), np.sign(v[rows])
    taps = chains.taps.take(rows, 0, mode="clip")
    taps *= (signs / chains.gains.take(rows, mode="clip"))[:, None]

    def sizes() -> Array:
        return np.einsum("ja,ja->j", taps, x[rows[:, None] + reach])

    is_first = np.diff(free, prepend=-order - 1) > order  # Of the points that rows tie together.
    starts, group = at[is_first, order], is_first.cumsum() - 1
    lengths, before = np.diff(starts, append=len(rows)), x[free]
    with np.errstate(all="ignore"):
        unit = np.add.reduceat(np.abs(sizes()), starts) / lengths
        unit[unit == 0] = 1.0
        scaled = sizes() / unit.repeat(lengths)
        x[free] += unit[group] * _newton(taps[at, reach], at, scaled, starts, group)
    is_inside = np.minimum.reduceat(sizes(), starts) > 0
    x[free] = np.where(is_inside[group], x[free], before)
    moved = is_inside.repeat(lengths)
    bends[rows[moved]] = (signs * sizes())[moved]


def _newton(entries: Array, at: Array, given: Array, starts: Array, group: Array) -> Array:
    """The z that maximises the sum of log(given + G z), where G[at[i], i] = entries[i].

    The slacks s start at one, and each group takes its own steps towards s = given + G z.
    """
    rows, size = len(given), len(given) + len(at)
    columns, diagonal = np.repeat(np.arange(rows, size), at.shape[1]), np.arange(rows)
    places = np.r_[diagonal, at.ravel(), columns], np.r_[diagonal, columns, at.ravel()]
    z, slacks, miss = np.zeros(len(at)), np.ones(rows), given - 1
    for _ in range(MOST_STEPS):
        scaled = (entries / slacks[at]).ravel()
        system = sp.csc_array((np.r_[np.full(rows, BALANCE), scaled, scaled], places))
        try:
            step = splu(system).solve(np.append(1 - miss / slacks, np.zeros(len(at))))
        except RuntimeError:  # A group with no room at all.
            break
        growth = 1 - BALANCE * step[:rows]
        share = 0.8 / np.maximum(np.maximum.reduceat(-growth, starts), 0.8)
        z += share[group] * step[rows:]
        share = share.repeat(np.diff(starts, append=rows))
        slacks, miss = slacks * (1 + share * growth), miss * (1 - share)
        if np.abs(growth).max() < SETTLED:
            break
    return z
