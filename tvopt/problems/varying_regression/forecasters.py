"""Ways to forecast a standardised series from each origin, using nothing later than the origin."""

from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.kernels.kernel_regression import forecast_from_neighbours
from tvopt.problems.common.selection import Selection
from tvopt.runtime.threads import parallel_map

BANDWIDTHS = np.geomspace(3, 0.003, 10)  # In standard deviations. A tie goes to the widest.
# Of what may join the state. A tie goes to the least.
WEIGHTS = {"recent": (0.0, 1.0, 10.0), "covariates": (0.0, 1.0, 5.0, 30.0)}
HISTORY = 20_000  # The steps searched for neighbours, which keeps a long series linear in time.
MEMORY, FAR_WORSE = 200, 1.3  # The steps over which errors are compared, and the ratio that counts.
MOST_VALIDATION_ORIGINS, ORIGINS_A_TASK = 1000, 500


def outcomes(y: Array, origins: Array, horizons: Array) -> Array:
    """What each forecast should have been: NaN past the end."""
    return np.append(y, np.nan)[np.minimum(origins[:, None] + horizons, len(y))]


def choose_bandwidths(states: Array, y: Array, horizons: Array) -> tuple[Array, Selection]:
    """For each horizon, the bandwidth that forecasts the second half of y best from its past."""
    origins = np.arange(len(y) // 2, len(y) - 1)
    if len(origins) > MOST_VALIDATION_ORIGINS:  # At random: a stride could lock onto a cycle.
        origins = np.random.default_rng(0).choice(origins, MOST_VALIDATION_ORIGINS, replace=False)
    truth = outcomes(y, origins, horizons)
    forecasts = (_smooth(states / width, y, origins, horizons) for width in BANDWIDTHS)
    errors = np.array([np.nansum((made - truth) ** 2, axis=0) for made in forecasts])
    best = np.argmax(errors <= (1 + 1e-6) * errors.min(axis=0), axis=0)
    tried = pd.MultiIndex.from_product([BANDWIDTHS, horizons], names=["bandwidth", "horizon"])
    table = pd.DataFrame({"score": errors.ravel() / len(origins)}, tried).reset_index()
    chosen = best * len(horizons) + np.arange(len(horizons))
    return BANDWIDTHS[best], Selection.of(table, "validation", ["bandwidth"], chosen)


def choose_weights(
    states: Array, more: Mapping[str, Array], y: Array, horizons: Array
) -> tuple[Array, Array, Selection]:
    """For each horizon, the bandwidth and the weights of `more` that forecast best together."""
    tables = []
    for weights in product(*(WEIGHTS[name] for name in more)):
        tried = choose_bandwidths(joined(states, more, weights)[: len(y)], y, horizons)[1]
        tables.append(pd.DataFrame(tried).assign(**dict(zip(more, weights))))
    table = pd.concat(tables, ignore_index=True)
    least = table.groupby("horizon")["score"].transform("min")
    chosen = (table["score"] <= (1 + 1e-6) * least).groupby(table["horizon"]).idxmax().tolist()
    best = table.loc[chosen, settings := ["bandwidth", *more]].to_numpy()
    return best[:, 0], best[:, 1:], Selection.of(table, "validation", settings, chosen)


def joined(states: Array, more: Mapping[str, Array], weights: Iterable[float]) -> Array:
    return np.hstack([states, *(w * part for w, part in zip(weights, more.values()) if w)])


def guarded(forecasts: Array, y: Array, last: Array, origins: Array, horizons: Array) -> Array:
    """The forecasts, but the last value wherever they have of late been far worse than that,
    or would be a larger change than any so far.
    """
    from scipy.signal import lfilter  # Here, since it takes half a second to import.

    truth, persistence = outcomes(y, origins, horizons), last[origins, None]
    records = []
    for made in (forecasts, persistence):
        squares = np.nan_to_num((made - truth) ** 2)
        recent = lfilter([1], [1, 1 / MEMORY - 1], squares, axis=0)
        # An error is known only once its horizon has passed.
        known = [
            np.append(np.zeros(h), column)[: len(origins)] for h, column in zip(horizons, recent.T)
        ]
        records.append(np.column_stack(known))
    changes = (np.abs(np.append(np.zeros(h), y[h:] - y[:-h])) for h in horizons)
    largest = np.column_stack([np.fmax.accumulate(change)[origins] for change in changes])
    is_unheard_of = np.abs(forecasts - persistence) > largest
    return np.where(
        (records[0] > FAR_WORSE**2 * records[1]) | is_unheard_of, persistence, forecasts
    )


def by_kernel(states: Array, y: Array, origins: Array, horizons: Array, widths: Array) -> Array:
    """What followed similar states before (Wytock 2014, equation 29, normalised)."""
    forecasts = np.empty((len(origins), len(horizons)))
    for width in np.unique(widths):
        chosen = widths == width
        forecasts[:, chosen] = _smooth(states / width, y, origins, horizons[chosen])
    return forecasts


def by_iteration(coef: Array, recent: Array, horizons: Array) -> Array:
    """Run an autoregression forward. `coef` ends with the intercept; `recent` is newest first."""
    forecasts = np.empty((len(recent), len(horizons)))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(1, horizons[-1] + 1):
            value = np.sum(coef[..., :-1] * recent, axis=1) + coef[..., -1]
            recent = np.column_stack([value, recent[:, :-1]])
            forecasts[:, horizons == step] = value[:, None]
    return forecasts


def by_regression(inputs: Array, y: Array, count: int, origins: Array, horizons: Array) -> Array:
    """For each horizon, least squares of y on the earlier `inputs`, up to step `count`."""
    design, columns = np.column_stack([inputs, np.ones(len(y))]), []
    for horizon in horizons:
        before, after = design[: count - horizon], y[horizon:count]
        known = np.isfinite(before.sum(axis=1) + after)
        columns.append(design[origins] @ np.linalg.lstsq(before[known], after[known])[0])
    return np.column_stack(columns)


def first_order_fit(y: Array) -> Array:
    """The least-squares slope and intercept of y on its previous value."""
    known = np.isfinite(y[1:] + y[:-1])
    return np.linalg.lstsq(np.column_stack([y[:-1], np.ones(len(known))])[known], y[1:][known])[0]


def _smooth(states: Array, y: Array, origins: Array, horizons: Array) -> Array:
    """NaN in a state or in y leaves that pair out."""
    later = outcomes(y, np.arange(len(states)), horizons)
    has_state = np.isfinite(states.sum(axis=1))
    known = has_state[:, None] & ~np.isnan(later)
    given = np.nan_to_num(states), np.where(known, later, 0.0), known
    by_step = [np.ascontiguousarray(each.T, float) for each in given]
    totals, weights = np.empty((2, len(origins), len(horizons)))

    def run(start: int) -> None:
        part, room = slice(start, start + ORIGINS_A_TASK), tuple(np.empty((2, HISTORY)))
        forecast_from_neighbours(
            *by_step, origins[part], horizons, room, totals[part], weights[part]
        )

    parallel_map(run, range(0, len(origins), ORIGINS_A_TASK))
    return totals / np.where((weights > 0) & has_state[origins, None], weights, np.nan)
