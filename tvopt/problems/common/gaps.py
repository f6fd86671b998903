"""Fill the gaps in the data, for a builder that cannot leave them out."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import AccuracyWarning, warn

MOST_ROUNDS, MEMORY = 100, 8

Result = TypeVar("Result")


def has_gaps(values: Any) -> bool:
    return bool(np.isnan(values.min()))


def bridged(values: Any) -> Array:
    """Straight lines across the gaps in time, and the mean where a series has no value."""
    array = np.asarray(values)
    lines = pd.DataFrame(array.reshape(len(array), -1)).interpolate(limit_direction="both")
    return lines.fillna(np.nanmean(array)).to_numpy().reshape(array.shape)


def refill(values: Any, solve: Callable[[Array], tuple[Array, Result]], tol: float) -> Result:
    """Find the filling that its own fit predicts, by Anderson's acceleration.

    `solve` takes complete data, and returns its fit's predictions and its result. A gap of
    `tol` in it leaves errors of about the root of that, which is as far as the filling can settle.
    """
    absent, filled = np.isnan(np.asarray(values)), bridged(values).copy()
    spread, guesses, errors = np.nanstd(np.asarray(values)), list[Array](), list[Array]()
    for _ in range(MOST_ROUNDS):
        predicted, result = solve(filled.copy())
        guesses, errors = guesses[-MEMORY:], errors[-MEMORY:]
        guesses.append(predicted[absent])
        errors.append(predicted[absent] - filled[absent])
        if np.abs(errors[-1]).max() <= tol**0.5 / 3 * spread:
            return result
        if len(errors) > 1 and np.linalg.norm(errors[-1]) > 2 * np.linalg.norm(errors[-2]):
            guesses, errors = guesses[-1:], errors[-1:]  # Past a kink the old steps mislead.
        mixture = np.linalg.lstsq(np.diff(errors, axis=0).T, errors[-1], rcond=1e-6)[0]
        filled[absent] = guesses[-1] - mixture @ np.diff(guesses, axis=0)
    warn(
        f"The values put in the gaps had not settled after {MOST_ROUNDS} solves. Have the builder "
        "leave out the entries that are NaN.",
        AccuracyWarning,
    )
    return result
