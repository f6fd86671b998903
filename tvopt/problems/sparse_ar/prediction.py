"""Apply a sparse autoregression: one step ahead, or forward from the end."""

import numpy as np

from tvopt.arrays import Array


def one_step(values: Array, lags: Array, weights: Array, level: float = 0.0) -> Array:
    """`level` plus the sum of weight * values[t - lag] at every t; NaN where one is missing."""
    longest = int(lags.max(initial=0))
    padded, predicted = np.append(np.full(longest, np.nan), values), np.full(len(values), level)
    for lag, weight in zip(lags, weights):
        predicted += weight * padded[longest - lag : len(padded) - lag]
    return predicted


def run_forward(
    values: Array, lags: Array, weights: Array, steps: int, level: float = 0.0
) -> Array:
    """The `steps` values that follow, after predicting the missing ones in the same way."""
    longest, used = int(lags.max(initial=0)), weights != 0
    lags, weights = lags[used], weights[used]
    whole = np.concatenate([np.full(longest, np.nan), values, np.full(steps, np.nan)])
    for t in np.flatnonzero(np.isnan(whole))[longest:]:
        whole[t] = level + weights @ whole[t - lags]
    return whole[-steps:]
