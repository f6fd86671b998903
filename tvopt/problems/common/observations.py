"""A series with its weights and times, as the two trend filters read it."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from tvopt.arrays import Array, compact
from tvopt.errors import InputError, warn
from tvopt.problems.common.builders import Builder
from tvopt.problems.common.inputs import (
    check_same_times,
    read_array,
    read_weight,
)
from tvopt.problems.common.labels import Labels
from tvopt.times import Timeline, as_times, index_times

HIGHEST_DEGREE = 3
NEARLY_EVEN = 1.2  # The longest step over the shortest, as among months.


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

    asked: frozenset[str] = frozenset()
    """Which of `times` and `weights` the caller gave."""

    clock: pd.Index | None = None
    """The time of each row, if the timeline came from any."""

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
        if isinstance(times, Timeline):  # It stands for the numbers in the index, if any.
            index = labels.index(0)
            clock = index if index is not None and index.dtype.kind in "iuf" else None
        else:
            clock = index_times(labels, "y") if times is None else times
            times = Timeline.of(clock, values.shape[0])
        weights = _read_weights(weights, values.shape, labels)
        given = values
        if isinstance(values, np.ndarray) and (absent := np.isnan(values)).any():
            values = np.where(absent, 0.0, values)
            multiply = cp.multiply if isinstance(weights, cp.Expression) else np.multiply
            weights = multiply(weights, 1.0 - absent)
        if not isinstance(weights, cp.Expression) and not np.count_nonzero(weights):
            raise InputError(
                "`weights` is zero wherever `y` has a value, so nothing can be fitted."
            )
        return cls(
            values, weights, times, labels, given, clock=None if clock is None else as_times(clock)
        )

    @classmethod
    def read_numbers(
        cls, y: Any, times: Any, weights: Any, *, many: bool = False
    ) -> "Observations":
        """As `read`, for a fit, with a weight for every value."""
        for name, value in (("y", y), ("weights", weights)):
            require_numbers(value, name)
        data = cls.read(y, times, weights, many=many)
        given = {"times": None if isinstance(times, Timeline) else times, "weights": weights}
        return replace(
            data,
            weights=np.broadcast_to(data.weights, data.values.shape),
            times=_axis_times(times, data.labels),
            asked=frozenset(name for name, value in given.items() if value is not None),
        )

    @property
    def count(self) -> int:
        """The number of series."""
        return prod(self.values.shape[1:])

    def observed_series(self) -> list[int]:
        """The series, counted in C order, that have a value that counts."""
        return np.flatnonzero(self.seen.any(axis=0)).tolist() if self.values.ndim > 1 else [0]

    def series(self, index: int) -> "Observations":
        if self.values.ndim == 1:
            return self
        at = (slice(None), *np.unravel_index(index, self.values.shape[1:]))
        return replace(self, values=self.values[at], weights=self.weights[at], given=self.given[at])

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
        given = np.where(weights > 0, means, np.nan)
        return Observations(means, weights, replace(timeline, slots=None), given=given)

    def arguments(self, builder: Builder, degree: int) -> dict[str, Any]:
        """One series as a builder takes it: plain arrays, with NaN where a value is missing."""
        weights = None
        if "weights" in self.asked or builder.needs("weights"):
            weights = np.array(self.weights)
        degree = self.supported_degree(degree) if builder.takes("degree") else degree
        return {"y": self.given, "weights": weights, "degree": degree}

    def times_for(self, builder: Builder) -> Array | None:
        """Numbers as they were given, dates in median steps, and None for even steps."""
        timeline = self.timeline
        if "times" in self.asked:
            builder.require("times")
            if self.times is not None and self.times.dtype.kind in "iuf":
                return self.times.to_numpy()
        if timeline.uneven is None and timeline.slots is None and not builder.needs("times"):
            return None
        if not builder.takes("times") and timeline.slots is None:
            if (steps := np.diff(timeline.positions)).max() > NEARLY_EVEN * steps.min():
                warn(
                    f"The dates are uneven, but the builder {builder.name} does not take `times`, "
                    "so each row is one step. Give it that argument, or pass the bare values."
                )
            return None
        return timeline.at_rows(timeline.positions)

    @property
    def seen(self) -> Array:
        """Whether each distinct time has a value that counts."""
        totals = self.timeline.totals(self.weights)
        return np.full(totals.shape, compact(totals) > 0)

    @property
    def rows_in_order(self) -> Array:
        """The rows of one series that count, by time."""
        rows, slots = np.flatnonzero(self.weights), self.timeline.slots
        return rows if slots is None else rows[np.argsort(slots[rows], kind="stable")]

    def supported_degree(self, degree: int) -> int:
        """Too few points leave a polynomial open. Of all that fit, take the lowest degree."""
        return min(degree, int(np.count_nonzero(self.seen)) - 1)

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
