"""Solve many monotone scalar equations at once."""

from collections.abc import Callable

import numpy as np

from tvopt.arrays import Array

MOST_STEPS = 200  # Enough to bracket and then bisect over the whole range of doubles.
FAR = 1e100


def interior_point(guess: Array, domain: tuple[float, float]) -> Array:
    """Return `guess` where it is inside the open interval, and a point that is elsewhere."""
    lo, hi = domain
    margin = min(1.0, (hi - lo) / 2)
    return np.where(guess <= lo, lo + margin, np.where(guess >= hi, hi - margin, guess))


def increasing_root(
    function: Callable[[Array], Array],
    slope: Callable[[Array], Array],
    guess: Array,
    domain: tuple[float, float],
) -> Array:
    """Find where `function` crosses zero, or the end of the domain where it does not.

    Newton's method, with bisection whenever it leaves the bracket or converges slowly.
    """
    z = interior_point(np.asarray(guess, float), domain)
    lo, hi = np.full_like(z, max(domain[0], -FAR)), np.full_like(z, min(domain[1], FAR))
    last_move = np.full_like(z, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            residual = function(z)
            lo, hi = np.where(residual < 0, z, lo), np.where(residual > 0, z, hi)
            newton = z - residual / slope(z)
            move = np.abs(newton - z)
            done = (residual == 0) | (np.minimum(move, hi - lo) <= 4e-16 * np.abs(z))
            if done.all():
                break
            trusted = (lo < newton) & (newton < hi) & (move < last_move / 2)
            wide = hi - lo > 1
            middle = np.where(wide, np.sinh((np.arcsinh(lo) + np.arcsinh(hi)) / 2), (lo + hi) / 2)
            middle = np.where((lo < middle) & (middle < hi), middle, (lo + hi) / 2)
            following = np.where(done, z, np.where(trusted, newton, middle))
            z, last_move = following, np.abs(following - z)
    return z
