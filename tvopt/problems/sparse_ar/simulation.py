"""Series with known lags, to try the model on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_count, check_number


def simulate(
    length: int,
    weights: Mapping[int, Any],
    *,
    noise: float = 1.0,
    level: float = 0.0,
    seed: int | np.random.Generator | None = None,
    dtype: Any = np.float64,
) -> Array:
    """Draw x[t] = the sum of weights[lag] * x[t - lag] + normal noise, and add `level`.

    Weights that are arrays give a panel of shape (length, *their shape). The values before the
    start are drawn as noise too.
    """
    length, noise = check_count(length, "length", 1), check_number(noise, "noise")
    if not isinstance(weights, Mapping) or not weights:
        raise InputError("`weights` must map lags to their weights, such as {1: 0.3, 24: 0.6}.")
    by_lag = {check_count(lag, "weights", 1): np.asarray(w, dtype) for lag, w in weights.items()}
    shape, longest = np.broadcast_shapes(*(w.shape for w in by_lag.values())), max(by_lag)
    x = np.random.default_rng(seed).standard_normal((longest + length, *shape), dtype)
    x *= noise
    for t in range(longest, len(x)):
        for lag, weight in by_lag.items():
            x[t] += weight * x[t - lag]
    x += level
    return x[longest:]
