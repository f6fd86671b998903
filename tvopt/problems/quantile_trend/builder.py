"""The quantile trend filter of Brantley, Guinness and Chi (2020, equation 3), in cvxpy."""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_count, read_array
from tvopt.problems.common.observations import HIGHEST_DEGREE, Observations, read_lam


def build(
    y: Any, quantiles: Any, lam: Any, *, degree: int = 2, times: Any = None, weights: Any = None
) -> cp.Problem:
    """Minimise `sum_j [sum_t w_t check(y_t - theta_tj, tau_j) + lam_j |D theta_j|_1]`.

    `check(r, tau) = max(tau r, (tau - 1) r)`, D takes differences of order `degree + 1`, and no
    trend crosses that of a higher quantile. theta is the variable `"trend"`, with a row for each
    distinct time in ascending order and a column for each quantile in the order given. The terms
    are labelled `"loss"` and `"roughness"`. `y`, `lam` and `weights` may be `cp.Parameter`s.

    Parameters
    ----------
    y
        The series, with NaN where a value is missing.
    quantiles
        The levels tau, between 0 and 1.
    lam
        One number, or one for each quantile. A larger one gives fewer knots. It has no unit.
    degree
        The degree of the polynomial pieces, from 0 to 3.
    times
        Numbers or datetimes, in any order and with repeats; by default the dates in the index of
        `y`, or else even steps. D then holds divided differences, on times in median steps.
    weights
        One number, or one for each value.
    """
    order = check_count(degree, "degree", 0, HIGHEST_DEGREE) + 1
    tau = read_quantiles(quantiles)
    lam = read_lam(lam, tau.shape)
    data = Observations.read(y, times, weights)
    timeline = data.timeline

    theta = cp.Variable((timeline.size, len(tau)), name="trend")
    residual = _column(data.values) - timeline.at_rows(theta)
    check = cp.maximum(cp.multiply(_row(tau), residual), cp.multiply(_row(tau - 1), residual))
    objective = cp.sum(cp.multiply(_column(data.weights), check)).set_label("loss")
    if timeline.size > order:
        bends = cp.abs(timeline.differences(theta, order))
        objective = objective + cp.sum(cp.multiply(_row(lam), bends)).set_label("roughness")
    ordered = [theta[:, low] <= theta[:, high] for low, high in pairwise(np.argsort(tau).tolist())]
    return cp.Problem(cp.Minimize(objective), ordered)


def read_quantiles(quantiles: Any) -> Array:
    tau = np.atleast_1d(read_array(quantiles, "quantiles", ndim=(0, 1), missing=False)[0])
    if not tau.size or tau.min() <= 0 or tau.max() >= 1:
        raise InputError(
            f"`quantiles` must be one or more levels strictly between 0 and 1, such as 0.05 for "
            f"the 5th percentile, not {tau.tolist()}."
        )
    if len(np.unique(tau)) < len(tau):
        raise InputError(f"`quantiles` repeats a level in {tau.tolist()}. Give each once.")
    return tau.copy()


def _row(values: Any) -> Any:
    return values[None, :] if getattr(values, "ndim", 0) else values


def _column(values: Any) -> Any:
    return values[:, None] if getattr(values, "ndim", 0) else values
