"""The trend's four losses, and what the search for lam and the bands need to know about each."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.ndimage import median_filter
from scipy.special import kl_div

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_choice
from tvopt.problems.common.observations import Observations

LOSSES = ("squared", "huber", "absolute", "poisson")
HUBER = 1.345  # Standard deviations: 95% as efficient as least squares on normal noise.
FLOOR = 1e-9  # Counts are raised to this share of their mean: zeros can have no finite optimum.
OUTLYING, NEARBY = 4, 11  # An outlier is 4 standard deviations from the median of 11 neighbours.


def total_cost(loss: str, mean: Any, data: Observations, periods: tuple[float, ...]) -> Any:
    """The weighted loss. For counts, `mean` is the logarithm of the rate."""
    if loss == "squared" and not np.ndim(data.weights):  # Fewer nodes, for cvxpy and for us.
        return data.weights / 2 * cp.sum_squares(mean - data.values)
    total = cp.sum(cp.multiply(data.weights, _cost(loss, mean, data, periods)))
    return total / 2 if loss in ("squared", "huber") else total


def _cost(loss: str, mean: Any, data: Observations, periods: tuple[float, ...]) -> Any:
    y = data.values
    if check_choice(loss, "loss", LOSSES) == "squared":
        return cp.square(mean - y)
    if loss == "absolute":
        return cp.abs(mean - y)
    if loss == "poisson":
        return cp.exp(mean) - cp.multiply(_floored(y), mean)
    if isinstance(y, cp.Expression):
        raise InputError('loss="huber" takes its threshold from `y`, so give `y` as numbers.')
    counted = data.given
    if not isinstance(data.weights, cp.Expression):
        counted = np.where(data.weights > 0, counted, np.nan)
    order = slice(None) if data.timeline.slots is None else data.timeline.slots.argsort(stable=True)
    limit = HUBER * np.apply_along_axis(noise_scale, 0, counted[order], periods)[None]
    limit = limit if y.ndim > 1 else limit.item()
    return cp.multiply(limit**2, cp.huber(cp.multiply(1 / limit, mean - y)))


def noise_scale(y: Array, periods: tuple[float, ...] = ()) -> float:
    """A robust standard deviation of the noise, from second differences.

    They are taken one step apart and one period apart, and the smallest estimate is returned.
    """
    series = [(y[~np.isnan(y)], 1), *((y, round(period)) for period in periods)]
    scales = []
    for values, lag in series:
        bends = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
        if (bends := bends[~np.isnan(bends)]).any():
            # The median is zero for coarsely rounded or noiseless data; the mean is not.
            scales.append(max(np.median(bends) / 0.6745, bends.mean() / 1e3) / 6**0.5)
    return float(min(scales, default=np.abs(series[0][0]).max(initial=0) or 1.0))


def on_data_scale(loss: str, values: Array) -> Array:
    return np.exp(values) if loss == "poisson" else values


def on_model_scale(loss: str, values: Array) -> Array:
    return np.log(np.maximum(values, np.finfo(float).tiny)) if loss == "poisson" else values


def stabilised(loss: str, values: Array) -> Array:
    """From the data's scale to one on which the noise has about one size (Anscombe's root)."""
    return np.sqrt(values + 3 / 8) if loss == "poisson" else values


def without_outliers(loss: str, y: Array) -> Array:
    """The data as a robust loss sees them: no value is far from its neighbours."""
    if loss not in ("huber", "absolute"):
        return y
    seen, out = ~np.isnan(y), y.copy()
    middle, reach = median_filter(y[seen], NEARBY, mode="mirror"), OUTLYING * noise_scale(y)
    out[seen] = np.clip(y[seen], middle - reach, middle + reach)
    return out


def pull(loss: str, residual: Array, scale: float) -> Array:
    """The derivative of the loss, on noise of that scale."""
    if loss == "huber":
        return np.clip(residual, -HUBER * scale, HUBER * scale)
    return np.sign(residual) if loss == "absolute" else residual


def least_lam(loss: str, series: Observations, periods: tuple[float, ...]) -> float:
    """The lam from which one outlier cannot bend a robust trend: the loss's largest slope."""
    if loss not in ("huber", "absolute"):
        return 0.0
    limit = HUBER * noise_scale(series.given, periods) if loss == "huber" else 1.0
    return limit * float(series.weights[series.seen].mean())


def error(loss: str, y: Array, mean: Array) -> Array:
    """What cross-validation scores: the square, the distance for robust losses, or the deviance."""
    if loss == "poisson":
        return 2 * kl_div(y, mean)
    return (y - mean) ** 2 if loss == "squared" else np.abs(y - mean)


def check_counts(y: Array) -> None:
    if (least := np.nanmin(y)) < 0:
        raise InputError(
            f'loss="poisson" is for counts, but `y` has {least:g}. Put NaN in place of codes for '
            "missing values, or take another loss."
        )


def _floored(y: Any) -> Any:
    if isinstance(y, cp.Expression):
        return y
    check_counts(y)
    level = y.mean(axis=0)
    return np.maximum(y, FLOOR * np.where(level > 0, level, 1))
