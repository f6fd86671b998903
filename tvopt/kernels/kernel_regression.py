"""Nadaraya-Watson forecasts that use only what was known at each origin."""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import bits_of, from_bits, lean_vector_kernel, lean_vector_part

U = np.uint64
NEGLIGIBLE = 25.0  # A weight below exp(-25) of the largest is left out.
NOWHERE = 1e300


@lean_vector_part
def _decay(x: float) -> float:
    """exp(-x) to 12 digits, up to NEGLIGIBLE. A loop that calls `exp` does not vectorise."""
    value, small = 1.0, x / -256
    for k in range(9, 0, -1):
        value = 1 + value * small * (1 / k)
    for _ in range(8):
        value *= value
    return value


@lean_vector_kernel
def forecast_from_neighbours(
    states: Array, outcomes: Array, known: Array, origins: Array, horizons: Array,
    room: tuple[Array, Array], totals: Array, weights: Array,
) -> None:  # fmt: skip
    """Sum the weights exp(-|state t - state s|^2 / 2), and outcomes[k, s] under them, at [i, k].

    Here t = origins[i], and s runs over as many steps before it as `room` holds, but only up to
    t - horizons[k], which ascend. `states` has a column for each step. A pair counts where `known`
    is 1, and elsewhere its outcome is 0 too. Weights are relative to that of the nearest state, so
    they all vanish only if no pair counts.
    """
    distance, weight = room
    for i in range(len(origins)):
        t = origins[i]
        first = U(max(t - len(distance) + 1, 0))
        for s in range(U(t) - first):
            distance[s] = 0.0
        for a in range(len(states)):
            own = states[a, t]
            for s in range(U(t) - first):
                distance[s] += 0.5 * (own - states[a, first + s]) ** 2
        nearest = -1.0
        for k in range(len(horizons)):
            count, least = U(max(t - horizons[k] + 1 - np.int64(first), 0)), bits_of(NOWHERE)
            for s in range(count):
                least = min(least, bits_of(distance[s] + NOWHERE * (known[k, first + s] == 0)))
            if from_bits(least) != nearest:  # Most horizons share it, and with it the weights.
                nearest = from_bits(least)
                for s in range(count):
                    excess = min(abs(distance[s] - nearest), NEGLIGIBLE)
                    weight[s] = _decay(excess) * (excess < NEGLIGIBLE)
            total, whole = 0.0, 0.0
            for s in range(count):
                total += weight[s] * outcomes[k, first + s]
                whole += weight[s] * known[k, first + s]
            totals[i, k], weights[i, k] = total, whole
