"""A series with its weights and times, as the two trend filters read it."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import (
    check_same_times,
    read_array,
    read_weight,
)
from tvopt.problems.common.labels import Labels
from tvopt.times import Timeline

HIGHEST_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Observations:
    """Time is the first axis. A missing value has weight zero, and zero stands in for it."""

    values: Any
    """An array, or for a builder a cvxpy parameter."""

    weights: Any
    """Of the same shape as the values, or one number."""

    timeline: Timeline
    labels: Labels = field(default_factory=Labels)
    given: Any = None
    """The values with their NaNs."""

    times: pd.Index | None = None
    """The time or the label of each row, for a plot's axis."""

    @classmethod
    def read(cls, y: Any, times: Any, weights: Any, *, many: bool = False) -> "Observations":
        """Check the arguments. With `many`, further axes of `y` hold separate series."""
        if isinstance(y, cp.Expression):
            values, labels = y, Labels()
        else:
            values, labels = read_array(y, "y", ndim=None if many else 1)
            values = values[:, 0] if values.shape[1:] == (1,) else values
        if not (values.ndim and values.size) or (values.ndim > 1 and not many):
            raise InputError(f"`y` must be a series of at least 1 value, not shape {values.shape}.")
        if values.ndim == 2 and values.shape[0] == 1:
            raise InputError(
                f"`y` has shape {values.shape}, which is a single time. Time is the first axis, "
                "so transpose it."
            )
        if not isinstance(times, Timeline):
            times = Timeline.of(_index_times(labels) if times is None else times, values.shape[0])
        weights = _read_weights(weights, values.shape, labels)
        given = values
        if isinstance(values, np.ndarray) and (absent := np.isnan(values)).any():
            values = np.where(absent, 0.0, values)
            multiply = cp.multiply if isinstance(weights, cp.Expression) else np.multiply
            weights = multiply(weights, 1.0 - absent)
        if not isinstance(weights, cp.Expression) and not np.any(weights):
            raise InputError(
                "`weights` is zero wherever `y` has a value, so nothing can be fitted."
            )
        return cls(values, weights, times, labels, given)

    @classmethod
    def read_numbers(
        cls, y: Any, times: Any, weights: Any, *, many: bool = False
    ) -> "Observations":
        """As `read`, for a fit, with a weight for every value."""
        for name, value in (("y", y), ("weights", weights)):
            require_numbers(value, name)
        data = cls.read(y, times, weights, many=many)
        weights = np.broadcast_to(data.weights, data.values.shape)
        return replace(data, weights=weights, times=_axis_times(times, data.labels))

    @property
    def count(self) -> int:
        """The number of series."""
        return prod(self.values.shape[1:])

    def observed_series(self) -> list[int]:
        """The series, counted in C order, that have a value that counts."""
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    def series(self, index: int) -> "Observations":
        at = (slice(None), *np.unravel_index(index, self.values.shape[1:]))
        return Observations(self.values[at], self.weights[at], self.timeline)

    def per_series(self, values: Array, name: str) -> Any:
        """Label one number for each series; a float if there is only one."""
        shape = self.values.shape[1:]
        if not shape:
            return float(values[0])
        return self.labels.wrap(values.reshape(shape), range(1, len(shape) + 1), name)

    def merged(self) -> "Observations":
        """One row for each distinct time, with the total weight and the weighted mean."""
        timeline = self.timeline
        if timeline.slots is None:
            return self
        weights = timeline.totals(self.weights)
        means = timeline.totals(self.weights * self.values) / np.where(weights > 0, weights, 1)
        return Observations(means, weights, replace(timeline, slots=None))

    def keywords(self) -> dict[str, Any]:
        """The `times` and `weights` with which a builder reads these values again."""
        first = self.weights.flat[0]
        uniform = np.all(self.weights == first)
        return {"times": self.timeline, "weights": first if uniform else self.weights}

    @property
    def seen(self) -> Array:
        """Whether each distinct time has a value that counts."""
        return self.timeline.totals(self.weights) > 0

    def supported_degree(self, degree: int) -> int:
        """Too few points leave a polynomial open. Of all that fit, take the lowest degree."""
        return min(degree, int(self.seen.sum()) - 1)

    def bridged(self, trend: Array) -> Array:
        """Straight lines across the gaps, where without a penalty any values are optimal."""
        positions, seen = self.timeline.positions, self.seen
        return np.interp(positions, positions[seen], trend[seen])


def require_numbers(value: Any, argument: str) -> None:
    if isinstance(value, cp.Expression):
        raise InputError(f"`{argument}` must be numbers in `fit`. Parameters belong to `build`.")


def read_lam(lam: Any, shape: tuple[int, ...]) -> Any:
    """Numbers from 0 up, or a cvxpy parameter that is declared so, that broadcast to `shape`."""
    lam = read_weight(lam, "lam", shape)
    return _check_parameter(lam, "lam", shape) if isinstance(lam, cp.Expression) else lam


def _axis_times(times: Any, labels: Labels) -> pd.Index | None:
    if times is None or isinstance(times, Timeline):
        return labels.rows
    index = pd.Index(times)
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _index_times(labels: Labels) -> Any:
    """Dates in the index are the times. Periods count as equal steps, whatever their lengths."""
    return None if labels.times is None else labels.index(0)


def _read_weights(weights: Any, shape: tuple[int, ...], labels: Labels) -> Any:
    if weights is None:
        return 1.0
    if isinstance(weights, cp.Expression):
        return _check_parameter(weights, "weights", shape)
    array, own_labels = read_array(weights, "weights", missing=False)
    check_same_times(labels, own_labels, "`y` and `weights`")
    if array.shape in ((shape[0],), (shape[0], 1)):
        array = array.reshape(-1, *[1] * (len(shape) - 1))
    elif array.shape not in ((), shape):
        raise InputError(
            f"`weights` must be one number, one for each time or of the shape of `y`, {shape}, "
            f"but has shape {array.shape}."
        )
    if array.min() < 0:
        raise InputError(
            f"`weights` must not be negative, but has {array.min():g}. Use 0 to leave a value out."
        )
    return array if array.ndim else float(array)


def _check_parameter(value: cp.Expression, argument: str, shape: tuple[int, ...]) -> cp.Expression:
    if not value.is_nonneg():
        raise InputError(f"`{argument}` must be declared as cvxpy.Parameter(..., nonneg=True).")
    if value.shape not in ((), shape):
        raise InputError(f"`{argument}` must be a scalar or of shape {shape}, not {value.shape}.")
    return value
