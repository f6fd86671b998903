"""Search a grid of lam without fitting at every value."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import AccuracyWarning, InputError, warn
from tvopt.problems.common.inputs import read_array

ROUGH_GAP = 1e-3  # A trial fit further than this from its optimum may be ranked wrongly.


def read_grid(grid: Any, argument: str = "grid") -> Array:
    """The values of lam to try, ascending."""
    values = np.unique(read_array(grid, argument, ndim=1, missing=False)[0])
    if not values.size or values[0] <= 0:
        raise InputError(f"`{argument}` must hold one or more values of lam above 0.")
    return values


def halfway(tried: Array, centres: Array) -> Array:
    """For each column, mark the middle of the untried run on either side of its centre.

    `tried` has a row for each value of the grid. A run that reaches the grid's end is left alone.
    """
    rows, columns = np.arange(len(tried))[:, None], np.arange(tried.shape[1])
    below = np.where(tried & (rows < centres), rows, -1).max(axis=0)
    above = np.where(tried & (rows > centres), rows, len(tried)).min(axis=0)
    wanted = np.zeros(tried.shape, bool)
    for neighbour in (below, above):
        inside = (neighbour >= 0) & (neighbour < len(tried))
        wanted[((neighbour + centres) // 2)[inside], columns[inside]] = True
    return wanted & ~tried


def warn_of_rough_trials(gaps: Iterable[float | None]) -> None:
    """One warning for a whole search, in place of one for each of its solves."""
    if count := sum(gap is None or not gap <= ROUGH_GAP for gap in gaps):
        warn(
            f"{count} of the fits that chose lam ended with a gap above {ROUGH_GAP:g}, so the "
            "choice may be off. Lower `degree`, or give `lam` or a `grid` of smaller values.",
            AccuracyWarning,
        )
