"""Nadaraya-Watson forecasts that use only what was known at each origin."""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel

NEGLIGIBLE = 25.0  # A weight below exp(-25) of the largest is left out.


@kernel
def forecast_from_neighbours(
    states: Array, y: Array, origins: Array, horizons: Array, history: int, out: Array
) -> None:
    """out[i, k] is the mean of y[s + h] weighted by exp(-|state t - state s|^2 / 2).

    Here t = origins[i], h = horizons[k], which ascend, and s runs over the last `history` steps
    with s + h <= t. Weights are kept relative to the nearest state so far, so they never all
    vanish. NaN in a state or in y leaves that pair out.
    """
    count = len(horizons)
    totals, weights, nearest = np.empty(count), np.empty(count), np.empty(count)
    for i in range(len(origins)):
        t, loosest = origins[i], np.inf
        for k in range(count):
            totals[k], weights[k], nearest[k] = 0.0, 0.0, np.inf
        # Only a horizon's own pairs may set its scale. Going back in time, they start in turn.
        for s in range(t - horizons[0], max(t - history, -1), -1):
            distance = 0.0
            for a in range(states.shape[1]):
                distance += 0.5 * (states[t, a] - states[s, a]) ** 2
            if not distance < loosest + NEGLIGIBLE:
                continue
            loosest, scale, weight = 0.0, np.nan, 0.0
            for k in range(count):
                if s + horizons[k] <= t and not np.isnan(y[s + horizons[k]]):
                    if distance < nearest[k]:
                        shrink = np.exp(distance - nearest[k])
                        totals[k], weights[k] = totals[k] * shrink, weights[k] * shrink
                        nearest[k] = distance
                    if nearest[k] != scale:
                        scale, weight = nearest[k], np.exp(nearest[k] - distance)
                    totals[k] += weight * y[s + horizons[k]]
                    weights[k] += weight
                loosest = max(loosest, nearest[k])
        for k in range(count):
            out[i, k] = totals[k] / weights[k]
