"""Forecast a series from its present regime and the time it has spent there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.builders import Build, name_of
from tvopt.problems.common.inputs import (
    check_count,
    check_number,
    check_same_times,
    is_auto,
    read_array,
)
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.common.results import Fit
from tvopt.problems.common.selection import Selection
from tvopt.problems.varying_regression import forecasters
from tvopt.problems.varying_regression.features import autoregressive_features
from tvopt.problems.varying_regression.plots import plot_errors
from tvopt.problems.varying_regression.states import causal_states
from tvopt.times import check_even_steps

FEWEST_EXAMPLES = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Fit, stored_as="varying_regression.forecast"):
    """`solution` is the worst of the solves behind the states."""

    future: pd.Series
    """The kernel's forecast from the end of the series, by horizon."""

    predictions: dict[str, Any]
    """For each method, row t holds the forecasts made at t. NaN before the training part ends."""

    rmse: pd.DataFrame
    """Of those forecasts, a row for each method and a column for each horizon."""

    bandwidth: Array
    train: int

    def facts(self) -> dict[str, Any]:
        return {
            "horizons": self.future.index.tolist(),
            "future": self.future.tolist(),
            "bandwidth": self.bandwidth.tolist(),
            **self._origin("bandwidth"),
            "rmse": {method: errors.tolist() for method, errors in self.rmse.iterrows()},
        }

    def plot(self, ax: Any = None) -> Any:
        """Draw each method's error against the horizon."""
        return plot_errors(self.rmse, ax)


def forecast(
    y: Any,
    horizon: Any = 1,
    *,
    covariates: Any = None,
    order: int = 1,
    lam: float = 0.3,
    window: int = 120,
    bandwidth: float | str = "auto",
    train: float = 0.5,
    baselines: bool = True,
    build: Build | None = None,
    **options: Any,
) -> Forecast:
    """Forecast from every step after a training part, by what followed similar states before.

    The state at t is the last coefficients of a time-varying autoregression on the `window` steps
    up to t, and the time since its last change. No forecast depends on anything after its origin.
    Where the past has lately been a far worse guide than the last value, as when a series grows
    beyond it, the forecast is the last value.

    Parameters
    ----------
    horizon
        The steps ahead: one number or several.
    covariates
        (T) or (T, k): what else is known at each step, such as a temperature. Row t joins the
        state at t, with a weight that is validated with the bandwidth, or is 1 if that is given.
    lam
        For y scaled to unit variance, so it does not depend on the units.
    bandwidth
        In standard deviations of the state. `"auto"` validates it forward in the training part,
        together with a weight at which the last value and difference of y join the state.
    train
        The share of y, or the number of steps, that sets the scales and the bandwidth.
    baselines
        Also forecast by the mean, the last value, AR(1), a kernel on the last value, and the
        latest coefficients; with covariates, also by least squares on them and the last value.
    build
        Your own builder, in place of `varying_regression.build`. Each window is then a solve.
    options
        For `tvopt.solve`.
    """
    check_solve_options(options)
    values, labels = read_array(y, "y", ndim=1)
    check_even_steps(labels, "y")
    order, horizons = check_count(order, "order", 1), _read_horizons(horizon)
    lam, window = check_number(lam, "lam", positive=True), check_count(window, "window", 2)
    width = None if is_auto(bandwidth) else check_number(bandwidth, "bandwidth", positive=True)
    count = _read_train(train, values, order, horizons[-1])
    extra = None if covariates is None else _read_covariates(covariates, labels, len(values), count)

    centre, scale = np.nanmean(values[:count]), np.nanstd(values[:count]) or 1.0
    series, origins = (values - centre) / scale, np.arange(count - 1, len(values))
    features = autoregressive_features(series, order)
    coef, age, solution = causal_states(features, series, lam, min(window, count), options, build)
    coef, level = _carried_forward(coef), _carried_forward(series[:, None])

    def scaled(*columns: Array) -> Array:
        states = np.column_stack(columns)
        spread = np.nanstd(states[:count], axis=0)
        return states / np.where(spread > 1e-6, spread, 1)

    def by_kernel(states: Array, at: Array, **more: Array) -> tuple[Array, Array, Selection | None]:
        widths, selection = np.full(len(horizons), width), None
        weights = np.ones((len(horizons), len(more)))
        if width is None:
            widths, weights, selection = forecasters.choose_weights(
                states, more, series[:count], horizons
            )
        ahead = np.empty((len(at), len(horizons)))
        for row in set(map(tuple, weights)):
            joint, own = forecasters.joined(states, more, row), np.all(weights == row, axis=1)
            ahead[:, own] = forecasters.by_kernel(joint, series, at, horizons[own], widths[own])
        return ahead, widths, selection

    more = {}
    if width is None:  # The coefficients say how the series moves, but not where it is.
        more["recent"] = scaled(level, np.diff(level, axis=0, prepend=level[:1]))
    if extra is not None:
        more["covariates"] = extra
    # The guard needs a record, so the forecasts begin before the training part ends.
    early = np.arange(
        max(count // 2, count - 1 - horizons[-1] - 3 * forecasters.MEMORY), len(values)
    )
    unguarded, widths, selection = by_kernel(scaled(coef, age), early, **more)
    guarded = forecasters.guarded(unguarded, series, level[:, 0], early, horizons)
    made: dict[str, Any] = {"kernel": guarded[-len(origins) :]}
    if baselines:
        recent = level[origins[:, None] - np.arange(order), 0]
        static = forecasters.first_order_fit(series[:count])
        made["mean"], made["last value"] = 0.0, level[origins]
        made["AR(1)"] = forecasters.by_iteration(static, level[origins], horizons)
        made["kernel on last value"] = by_kernel(scaled(level), origins)[0]
        made["latest coefficients"] = forecasters.by_iteration(coef[origins], recent, horizons)
        if extra is not None:
            inputs = np.hstack([level, extra])
            made["regression"] = forecasters.by_regression(inputs, series, count, origins, horizons)

    tables = {method: np.full((len(values), len(horizons)), np.nan) for method in made}
    for method, table in tables.items():
        table[origins] = centre + scale * made[method]
    index = pd.Index(horizons, name="horizon")
    truth = forecasters.outcomes(values, np.arange(len(values)), horizons)
    errors = {m: pd.DataFrame(table - truth, columns=index) ** 2 for m, table in tables.items()}
    return Forecast(
        solution=solution,
        selection=selection,
        builder=name_of(build),
        future=pd.Series(tables["kernel"][-1], index, name=labels.name),
        predictions={method: labels.wrap(table, [0, index]) for method, table in tables.items()},
        rmse=pd.DataFrame({method: squares.mean() ** 0.5 for method, squares in errors.items()}).T,
        bandwidth=widths,
        train=count,
    )


def _carried_forward(values: Array) -> Array:
    return pd.DataFrame(values).ffill().to_numpy()


def _read_covariates(covariates: Any, labels: Labels, steps: int, count: int) -> Array:
    """In standard deviations of the training part. A gap holds the last value, or else the mean."""
    values, own = read_array(covariates, "covariates", ndim=(1, 2))
    check_same_times(own, labels, "`covariates` and `y`")
    if len(values) != steps or not values.size:
        raise InputError(
            f"`covariates` must have a row for each of the {steps:,} steps of `y`, and one or more "
            f"columns, but has shape {values.shape}."
        )
    values = _carried_forward(values)
    if np.isnan(values[count - 1]).any():
        raise InputError(
            f"A column of `covariates` has no value in the {count:,} steps to train on. Drop it, "
            "or raise `train`."
        )
    centre, spread = np.nanmean(values[:count], axis=0), np.nanstd(values[:count], axis=0)
    varies = spread > 1e-13 * np.abs(centre)  # The others have no scale, and taught nothing.
    return np.nan_to_num((values - centre) / np.where(varies, spread, np.inf))


def _read_horizons(horizon: Any) -> Array:
    horizons = [
        check_count(h, "horizon", 1) for h in (horizon if np.iterable(horizon) else [horizon])
    ]
    if not horizons:
        raise InputError("`horizon` is empty. Give a number of steps from 1 up, or several.")
    return np.unique(horizons)


def _read_train(train: Any, y: Array, order: int, longest: int) -> int:
    share = check_number(train, "train", positive=True)
    count = round(share * len(y)) if share <= 1 else check_count(train, "train", 2, len(y))
    needed = 2 * (longest + order + FEWEST_EXAMPLES)
    complete = np.convolve(np.isfinite(np.append(y[:count], np.nan)), np.ones(order + 1)) > order
    if (usable := int(complete.sum()) + order) < needed:
        raise InputError(
            f"A `horizon` of {longest} needs at least {needed} observed steps to train on, and "
            f"`train` leaves {min(usable, count)}. Raise `train`, or shorten `horizon`."
        )
    return count
