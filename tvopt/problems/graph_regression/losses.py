"""The loss V of each family, in cvxpy. A missing response has weight zero."""

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import gammaln

from tvopt.arrays import Array, collapse
from tvopt.errors import InputError
from tvopt.problems.graph_regression.data import NodePanel


def loss(data: NodePanel, eta: cp.Expression) -> cp.Expression:
    """The squared Mahalanobis distance, with no 1/2, or else the negative log-likelihood."""
    seen = data.observed
    y = np.where(seen, data.y, 0.0)
    if data.family == "gaussian":
        return _mahalanobis(eta - y, seen, data.covariance)
    if data.family == "poisson":
        return _total(cp.exp(eta), seen) - _total(eta, y) + gammaln(y + 1).sum()
    if data.family == "binomial":
        n = np.where(seen, data.covariates.multiplier, 0.0)
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return _total(cp.logistic(eta), n) - _total(eta, y) - ways.sum()
    # Gamma with shape 1. Another shape only multiplies the loss, as the penalties' weights do.
    return _total(cp.exp(np.log(np.where(seen, y, 1.0)) - eta), seen) + _total(eta, seen)


def weighted_squares(values: cp.Expression, weights: Array) -> cp.Expression:
    return cp.sum_squares(values) if np.all(weights == 1) else _total(cp.square(values), weights)


def _total(values: cp.Expression, weights: Array) -> cp.Expression:
    if np.all(weights == 1):
        return cp.sum(values)
    return cp.sum(cp.multiply(collapse(weights).astype(float), values))


def _mahalanobis(residual: cp.Expression, seen: Array, covariance: Array | None) -> cp.Expression:
    """Where responses are missing, the others keep their own marginal covariance."""
    if covariance is None or covariance.ndim == 1:
        return weighted_squares(residual, seen if covariance is None else seen / covariance)
    if len(covariance) == seen.size:
        return cp.sum_squares(_whitener(covariance, seen.ravel()) @ residual[np.nonzero(seen)])

    whole = np.asarray(seen.all(axis=1, keepdims=True))
    total = weighted_squares(
        residual @ _whitener(covariance, np.ones(seen.shape[1], bool)).T, whole
    )
    partial = seen & ~whole
    if partial.any():
        patterns, which = np.unique(partial[partial.any(axis=1)], axis=0, return_inverse=True)
        blocks = [_whitener(covariance, pattern) for pattern in patterns]
        whitener = sp.block_diag([sp.coo_array(blocks[k]) for k in which], "csr")
        total += cp.sum_squares(whitener @ residual[np.nonzero(partial)])
    return total


def _whitener(covariance: Array, kept: Array) -> Array:
    """W with W' W the inverse of the covariance among the `kept` entries."""
    try:
        factor = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
    except np.linalg.LinAlgError:
        raise InputError(
            "`covariance` is not positive definite. Add a little to its diagonal."
        ) from None
    return la.solve_triangular(factor, np.eye(len(factor)), lower=True)
