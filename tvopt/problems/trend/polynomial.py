"""The end of the path, where the trend is one polynomial."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.inputs import check_count
from tvopt.problems.common.observations import HIGHEST_DEGREE, Observations
from tvopt.problems.trend.losses import noise_scale, pull

ROUNDING = 64 * np.finfo(float).eps
JUST_ABOVE = 1.02  # At the largest lam itself, one row is on the verge of being a knot.


def largest_lam(y: Any, *, degree: int = 1, times: Any = None, weights: Any = None) -> Any:
    """The lam from which the trend is the least-squares polynomial: one for each series in `y`."""
    degree = check_count(degree, "degree", 0, HIGHEST_DEGREE)
    data = Observations.read_numbers(y, times, weights, many=True)
    values = np.full(data.count, np.nan)
    for index in data.observed_series():
        series = data.series(index).merged()
        values[index] = largest_multiplier(series, residuals(series, degree), degree)
    return data.per_series(values, "lam")


def residuals(series: Observations, degree: int) -> Array:
    """What the weighted least-squares polynomial leaves; exactly zero if that is only rounding."""
    seen, out = series.seen, np.zeros(series.timeline.size)
    if seen.sum() <= degree + 1:
        return out
    t, y, root = series.timeline.positions[seen], series.values[seen], series.weights[seen] ** 0.5
    basis = np.polynomial.legendre.legvander(2 * (t - t[0]) / (t[-1] - t[0]) - 1, degree)
    left = y
    for _ in range(2):  # The sums in `largest_multiplier` magnify what a single pass leaves.
        left = left - basis @ np.linalg.lstsq(root[:, None] * basis, root * left)[0]
    if np.abs(left).max() > ROUNDING * np.abs(y).max():
        out[seen] = left
    return out


def stiff_lam(series: Observations, residual: Array, degree: int, loss: str) -> float:
    """The lam from which the trend is one polynomial: exactly for squares, and else roughly."""
    if loss in ("huber", "absolute") and residual.any():
        pulls = pull(loss, residual, noise_scale(residual[series.seen]))
        left = residuals(replace(series, values=pulls), degree)
        residual = left if left.any() else pulls
    return largest_multiplier(series, residual, degree)


def largest_multiplier(series: Observations, residual: Array, degree: int) -> float:
    """The largest entry of the v with D'v = w * residual. Running sums undo the differences."""
    if not residual.any():
        return 0.0
    v = np.cumsum(series.weights * residual)[:-1]
    for order in range(1, degree + 1):
        v = np.cumsum(v * series.timeline.spans(order))[:-1]
    return float(np.abs(v).max())
