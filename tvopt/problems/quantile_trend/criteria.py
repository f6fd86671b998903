"""The scores by which each quantile picks its lam (Brantley, Guinness and Chi 2020, section 3)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from tvopt.arrays import Array

CRITERIA = ("ebic", "bic", "sic", "validation")


def check_loss(residual: Array, weights: Array, tau: Array) -> Array:
    """The weighted sum of the check function, for each quantile's column of residuals."""
    return np.einsum("t,t...", weights, np.maximum(tau * residual, (tau - 1) * residual))


@dataclass(frozen=True, eq=False)
class Criterion:
    """A score to minimise, from each quantile's summed check loss and its number of knots."""

    name: str
    tau: Array
    scale: float
    points: int
    places: int
    """The rows of D, each of which could be a knot."""

    def __call__(self, loss: Array, df: Array) -> Array:
        n = self.points
        if self.name == "validation":
            return loss
        if self.name == "sic":
            return np.log(np.maximum(loss / n, np.finfo(float).tiny)) + df * np.log(n) / (2 * n)
        bic = 2 * loss / (self.scale * np.minimum(self.tau, 1 - self.tau)) + df * np.log(n)
        if self.name == "bic":
            return bic
        subsets = gammaln(self.places + 1) - gammaln(df + 1) - gammaln(self.places - df + 1)
        return bic + 2 * subsets
