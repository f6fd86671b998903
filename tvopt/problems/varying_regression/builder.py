"""Regression whose coefficients change at a few unknown times (Wytock 2014, equation 10)."""

from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.problems.common.inputs import read_weight
from tvopt.problems.varying_regression.data import read_for_builder


def build(features: Any, y: Any, lam: Any, *, ridge: Any = 0) -> cp.Problem:
    """Minimise  1/2 sum |X_t a_t - y_t|^2 + ridge/2 sum |X_t|^2 + sum lam_t |X_t+1 - X_t|.

    `features` holds the a_t as (T, n), and `y` is (T) or (T, p). The variable "coef" holds the X_t
    as (T, n) or (T, p, n). `lam` is one number or T - 1 of them. An observation that is NaN, or
    has a NaN among its features, is left out of the first sum.
    """
    features, y, observed = read_for_builder(features, y)
    steps, n = features.shape
    lam, ridge = read_weight(lam, "lam", (steps - 1,)), read_weight(ridge, "ridge")

    coef = cp.Variable((*y.shape, n), name="coef")
    inputs = features if y.ndim == 1 else features[:, None, :]
    errors = cp.sum(cp.multiply(inputs, coef), axis=y.ndim) - y
    if not np.all(observed):
        errors = cp.multiply(observed, errors)
    flat = coef if y.ndim == 1 else cp.reshape(coef, (steps, coef.size // steps), order="C")
    jumps = cp.norm(flat[1:] - flat[:-1], 2, axis=1)

    objective = (cp.sum_squares(errors) / 2).set_label("loss")
    cost = cp.sum(cp.multiply(lam, jumps)) if np.ndim(lam) else lam * cp.sum(jumps)
    objective += cost.set_label("changes")
    if isinstance(ridge, cp.Expression) or ridge:
        objective += (ridge / 2 * cp.sum_squares(coef)).set_label("ridge")
    return cp.Problem(cp.Minimize(objective))
