"""Which steps to leave out of a trial fit, so that the fit cannot tell their noise."""

from typing import NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError

FOLDS = 5
ENOUGH_HELD_OUT = 3_500  # Further folds are fitted only until this many cells have been scored.
FORGOTTEN = 0.3  # A correlation of the values. That of their squares is its square.
RUN = 4  # The steps that are scored together, for each one of memory.


class Fold(NamedTuple):
    scored: Array
    hidden: Array
    """The steps that are scored, and those near enough to share their noise."""


def memory_of(values: Array) -> int:
    """The longest lag at which values of mean zero are still correlated.

    Signs tell that whatever the variance does: their correlation is 2 arcsin(rho) / pi.
    """
    signs = np.nan_to_num(np.sign(values))
    for lag in range(1, len(values) // 60 + 1):
        products = signs[lag:] * signs[:-lag]
        rho = np.sin(np.pi / 2 * products.sum() / max(np.count_nonzero(products), 1))
        if abs(rho) < FORGOTTEN:
            return lag - 1
    return len(values) // 60


def folds_of(values: Array, memory: int) -> list[Fold]:
    """Runs of whole steps, dealt at random. One cell would be given away by its neighbours."""
    seen = ~np.isnan(values)
    steps = np.flatnonzero(seen.reshape(len(seen), -1).any(axis=1))
    if len(steps) < 2 * FOLDS:
        raise InputError(
            f"Choosing lam needs values at {2 * FOLDS} steps, and `y` has them at {len(steps)}. "
            "Give `lam_time` and `lam_space` as numbers."
        )
    runs = np.arange(len(steps)) // np.clip(RUN * memory, 1, len(steps) // (2 * FOLDS))
    # Each fold has one run in every five, so that no two of its runs make a long gap.
    rounds = np.tile(np.arange(FOLDS), (runs[-1] // FOLDS + 1, 1))
    fold = np.full(len(seen), -1)
    fold[steps] = np.random.default_rng(0).permuted(rounds, axis=1).ravel()[runs]
    needed = min(FOLDS, -(-ENOUGH_HELD_OUT * FOLDS // int(seen.sum())))
    reach = np.ones(2 * memory + 1)
    return [Fold(fold == k, np.convolve(fold == k, reach, "same") > 0) for k in range(needed)]
