"""A fitted curve between and beyond its times, and its slope."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.times import Timeline, as_dates, as_times, seconds_since
from tvopt.times.moments import DAY, is_dated


@dataclass(frozen=True, eq=False)
class Clock:
    """Converts between the caller's times and the positions of a Timeline."""

    times: pd.Index
    """Of each row: numbers, dates, durations or periods."""

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.times, len(self.times))

    def read(self, times: Any) -> pd.Index:
        """Other times of the same kind. A date without a zone is in the zone of the data."""
        own, values = self.times, [times] if np.ndim(times) == 0 else times
        if np.ndim(values) != 1:
            raise InputError(f"`times` must be a list of times, not of shape {np.shape(values)}.")
        if not len(values):
            return own[:0]
        index = given = pd.Index(values).infer_objects()
        if not (own.dtype.kind in "iuf" and given.dtype.kind in "iuf"):
            index = as_times(given)
        if isinstance(index, pd.PeriodIndex) and index.dtype != own.dtype:
            index = index.to_timestamp()
        if _kind(index) != _kind(own):
            raise InputError(
                f"The fit's times are {_kind(own)}, such as {own[-1]}, but `times` holds "
                f"{_kind(index)}. Give times of the fit's kind."
            )
        if index.hasnans or (index.dtype.kind == "f" and not np.isfinite(index).all()):
            raise InputError("`times` has a missing or infinite entry. Drop it.")
        if isinstance(index, pd.DatetimeIndex):
            zone = getattr(own, "tz", None)
            if given.inferred_type == "string" and pd.Timestamp(given[0]).tz is None:
                index = index.tz_localize(None)
            if index.tz is not None:
                return index.tz_convert(zone)
            try:
                return index.tz_localize(zone)
            except ValueError as error:
                raise InputError(f"Give `times` with their offsets: {error}") from error
        return index

    def positions(self, times: pd.Index) -> Array:
        """Of times from `read`."""
        known, at = self.timeline.positions, self._elapsed(self.times[self.timeline.first_rows])
        asked = self._elapsed(times)
        inside = np.clip(asked, at[0], at[-1])
        return np.interp(inside, at, known) + (asked - inside) * known[-1] / (np.ptp(at) or 1.0)

    @property
    def step(self) -> float:
        """The length of one position: in days for dates, and else in the times' own unit."""
        ends = self.times[self.timeline.first_rows[[0, -1]]]
        dates = as_dates(ends)
        span = np.ptp(
            self._elapsed(ends) if dates is None else seconds_since(dates, dates[0]) / DAY
        )
        return float(span / self.timeline.positions[-1]) if span else 1.0

    def _elapsed(self, times: pd.Index) -> Array:
        own = self.times
        if isinstance(own, pd.PeriodIndex):  # Periods are equal steps, and a date is a part of one.
            if isinstance(times, pd.PeriodIndex):
                return (times.asi8 - own.asi8[0]).astype(float)
            periods = times.to_period(own.freq)
            start, end = periods.to_timestamp(), (periods + 1).to_timestamp()
            return self._elapsed(periods) + ((times - start) / (end - start)).to_numpy()
        if is_dated(own):
            return seconds_since(times, own[0])
        if own.dtype.kind in "iu" and times.dtype.kind in "iu":  # Exact, even for nanoseconds.
            return (times.to_numpy(np.int64) - int(own[0])).astype(float)
        return times.to_numpy(float) - float(own[0])


def _kind(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex) or times.dtype.kind == "M":
        return "dates"
    if times.dtype.kind in "iufm":
        return "durations" if times.dtype.kind == "m" else "numbers"
    return f"dates of the {times[0].calendar} calendar"


def continued(known: Array, values: Array, degree: int, at: Array) -> tuple[Array, Array]:
    """The value and the derivative at each of `at`, of the polynomial through the nearest values.

    At a knot that is the piece which begins there. Further axes of `values` are separate curves.
    """
    count = min(degree + 1, len(known))
    before = np.searchsorted(known, at, "right") - (count + 1) // 2
    nearest = np.clip(before, 0, len(known) - count) + np.arange(count)[:, None]
    offsets = (at - known[nearest]).reshape(*nearest.shape, *[1] * (values.ndim - 1))
    table = values[nearest]
    slopes = np.where(np.isnan(table), np.nan, 0.0)
    for k in range(1, count):  # Neville's scheme, on every point at once.
        left, width, rise = offsets[:-k], offsets[:-k] - offsets[k:], np.diff(table, axis=0)
        slopes = slopes[:-1] + (np.diff(slopes, axis=0) * left + rise) / width
        table = table[:-1] + rise * left / width
    return table[0], slopes[0]
