"""The smooth weights with which overlapping answers are blended."""

import numpy as np

from tvopt.arrays import Array

STEEPNESS = 3  # The weight leaves zero as this power, so a cut's own disturbance hardly counts.


def tile_weight(interval: tuple[Array, Array], own: int, first: Array, last: Array) -> Array:
    """One tile's weight for what lies from `first` to `last` on an axis. The tiles' add up to 1."""
    starts, stops = interval
    widest = int(np.max(stops[:-1] - starts[1:]))

    def depth(k: int) -> Array:
        after = first - (starts[k] - 1.0) if starts[k] else np.inf
        before = float(stops[k]) - last if stops[k] < stops[-1] else np.inf
        return np.clip(np.minimum(after, before), 0, np.full(first.shape, widest)) ** STEEPNESS

    # A row that reads nothing on this axis is in every tile, however far.
    near = (starts < stops[own]) & (starts[own] < stops) | np.any(first > last)
    return depth(own) / sum(map(depth, np.flatnonzero(near).tolist()))


def rise(share: Array) -> Array:
    """From 0 to 1 as `share` does, with two derivatives that vanish at both ends."""
    t = np.clip(share, 0, 1)
    return t**3 * (10 - 15 * t + 6 * t**2)
