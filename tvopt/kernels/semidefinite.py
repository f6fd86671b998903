"""Factorise a banded matrix that may be singular."""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel


@kernel
def factor_semidefinite(band: Array, tolerance: float) -> Array:
    """Overwrite `band`, where band[i, k] = P[i, i + k], by R of P = R' diag(d) R, and return d.

    A pivot that has cancelled down to `tolerance` times its diagonal entry counts as zero, and
    so does a negative one: the caller checks the product.
    """
    size, width = band.shape
    smallest, pivots = tolerance * np.abs(band[:, 0]), np.zeros(size)
    for i in range(size):
        if band[i, 0] <= smallest[i]:
            continue
        pivots[i] = band[i, 0]
        for k in range(1, min(width, size - i)):
            ratio = band[i, k] / pivots[i]
            for j in range(k, width):
                band[i + k, j - k] -= ratio * band[i, j]
        for k in range(width):
            band[i, k] /= pivots[i]
    return pivots
