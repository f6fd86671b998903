"""The features of the paper's section 4.1, and the split that keeps the test part out of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_choice, check_count, check_number, read_array
from tvopt.times import check_even_steps

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
CALENDAR = ("week", "weekday", "hour", "trend")


class Split(NamedTuple):
    train: slice
    validation: slice
    test: slice


def split(steps: int, train: float = 0.7) -> Split:
    """The first share `train` of the steps, and the rest in two halves."""
    if check_number(train, "train", positive=True) >= 1:
        raise InputError(f"`train` is the share of steps to train on, such as 0.7, not {train}.")
    first = int(train * steps + 1e-9)
    second = (first + steps + 1) // 2
    if not 0 < first < second < steps:
        raise InputError(
            f"With train={train:g}, {steps} steps leave a part empty. Training, validation and "
            "test need at least one step each."
        )
    return Split(slice(0, first), slice(first, second), slice(second, steps))


def lagged(y: Any, lags: int | Iterable[int]) -> Any:
    """Node features (T, N, len(lags)): each node's own response that many steps earlier.

    A missing response is replaced by the last one before it. The first rows are NaN, so `fit`
    leaves them out. The result is an array with the nodes in the order of `y`, or an xarray.
    """
    values, labels = read_array(y, "y", ndim=2)
    check_even_steps(labels, "y", refuse=False)
    steps = [
        check_count(lag, "lags", 1) for lag in (lags if isinstance(lags, Iterable) else [lags])
    ]
    if max(steps, default=0) >= len(values):
        raise InputError(
            f"A lag of {max(steps):,} needs at least {max(steps) + 1:,} steps, and `y` has "
            f"{len(values):,}. Shorten `lags`."
        )
    carried = pd.DataFrame(values).ffill().to_numpy()
    table = np.full((*values.shape, len(steps)), np.nan)
    for column, lag in enumerate(steps):
        table[lag:, :, column] = carried[:-lag]
    return labels.wrap(table, [0, 1, pd.Index([f"lag {lag}" for lag in steps], name="feature")])


def calendar(times: Any, parts: Iterable[str] = ("week", "weekday", "trend")) -> pd.DataFrame:
    """Shared features from dates: indicators of the "week" of the year, the "weekday" or the
    "hour", and a "trend" in years since 2000.

    A row depends on its own date alone, so future dates get the same columns. Week 53 counts as 52.
    """
    names = [
        check_choice(p, "parts", CALENDAR) for p in ([parts] if isinstance(parts, str) else parts)
    ]
    index = pd.Index(times)
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(dates, pd.DatetimeIndex) or dates.hasnans:
        raise InputError(
            "`times` must hold a date in every row. Convert it with pandas.to_datetime."
        )
    columns: dict[str, Any] = {}
    if "week" in names:
        week = np.minimum(dates.isocalendar().week.to_numpy(int), 52)
        columns |= {f"week {number}": week == number for number in range(1, 53)}
    if "weekday" in names:
        columns |= {name: dates.day_of_week == number for number, name in enumerate(WEEKDAYS)}
    if "hour" in names:
        columns |= {f"hour {number}": dates.hour == number for number in range(24)}
    if "trend" in names:
        columns["trend"] = (dates - pd.Timestamp(2000, 1, 1, tz=dates.tz)) / pd.Timedelta(
            days=365.25
        )
    return pd.DataFrame({name: np.asarray(c, float) for name, c in columns.items()}, index)


def standardize(values: Any, training: Any) -> Any:
    """`values` less the mean of `training`, over its standard deviation, along time.

    A feature that does not vary in `training` is only centred.
    """
    data, labels = read_array(values, "values")
    learnt, learnt_labels = read_array(training, "training")
    names = labels.index(1), learnt_labels.index(1)
    same_names = names[0] is None or names[1] is None or names[0].equals(names[1])
    if not (data.ndim and len(learnt)) or data.shape[1:] != learnt.shape[1:] or not same_names:
        raise InputError(
            f"`training` must be some rows of `values`, with the same columns, but the shapes are "
            f"{learnt.shape} and {data.shape}" + ("." if same_names else " and the names differ.")
        )
    centre = _mean(learnt)
    spread = np.sqrt(_mean((learnt - centre) ** 2))
    return labels.like((data - centre) / np.where(spread > 1e-13 * np.abs(centre), spread, 1.0))


def _mean(values: Array) -> Array:
    return np.nansum(values, axis=0) / np.maximum(np.sum(~np.isnan(values), axis=0), 1)
