"""Cut the time axis into segments, by the calendar or by position."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_choice, check_count
from tvopt.problems.common.labels import Labels, or_numbered

MONDAY = pd.Timestamp("2001-01-01")
ONLY = pd.Index([0], name="segment")

# A number that changes exactly where a new period begins.
CALENDAR: dict[str, Callable[[Any], Any]] = {
    "day": lambda dates: dates.day + 31 * (12 * dates.year + dates.month),
    "week": lambda dates: (dates.tz_localize(None).normalize() - MONDAY).days // 7,
    "month": lambda dates: 12 * dates.year + dates.month,
    "quarter": lambda dates: 4 * dates.year + (dates.month - 1) // 3,
    "year": lambda dates: dates.year,
    "decade": lambda dates: dates.year // 10,
}


@dataclass(frozen=True, eq=False)
class Segments:
    starts: Array
    length: int

    index: pd.Index
    """Each segment's own label, or else that of its first time."""

    given: bool = True
    """False if none were asked for. The whole series is then the only segment."""

    @property
    def spans(self) -> list[slice]:
        ends = [*self.starts.tolist(), self.length]
        return list(map(slice, ends, ends[1:]))


def read_segments(segments: Any, labels: Labels, length: int, order: int) -> Segments:
    """Take a calendar period, a count, the positions of the cuts, or a label for each time."""
    if segments is None:
        return Segments(np.zeros(1, int), length, ONLY, given=False)
    names = or_numbered(labels.rows, length)
    if isinstance(segments, str):
        starts = _changes(_periods(segments, names))
    elif isinstance(segments, Integral):
        count = check_count(segments, "segments", 1, length)
        starts = np.arange(count) * length // count
    elif np.asarray(segments, object).shape == (length,):
        names = pd.Index(np.asarray(segments))
        starts = _changes(pd.factorize(names)[0])
    else:
        starts = _cuts(segments, length)

    # The calendar may leave a stub at either end, which is no fault of the caller's.
    lengths = np.diff(starts, append=length)
    if (lengths.max() if isinstance(segments, str) else lengths.min()) <= order:
        raise InputError(
            f"`segments` makes a segment of {lengths[lengths <= order].max():,} times, and "
            f"order={order} needs at least {order + 1:,} in each, since lags stay within their "
            "segment. Use longer segments or lower `order`."
        )
    index = pd.Index(np.asarray(names[starts])) if names.dtype == object else names[starts]
    return Segments(starts, length, index.rename("segment"))


def _periods(period: str, dates: pd.Index) -> Array:
    check_choice(period, "segments", CALENDAR)
    # Dates on a model's calendar, from cftime, have years and months but no weeks.
    if not hasattr(dates, "tz" if period == "week" else "year"):
        raise InputError(
            f"segments={period!r} needs dates: give `x` a DatetimeIndex or a time coordinate, or "
            "give `segments` as the positions at which they start."
        )
    return np.asarray(CALENDAR[period](dates))


def _changes(keys: Array) -> Array:
    return np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))


def _cuts(given: Any, length: int) -> Array:
    whole = np.iterable(given) and all(isinstance(cut, Integral) for cut in given)
    cuts = np.array(list(given) if whole else [], int)
    if not whole or np.any(np.diff(cuts) <= 0) or np.any((cuts < 0) | (cuts > length)):
        raise InputError(
            f"`segments` must be a calendar period such as 'month', a count, rising positions from "
            f"0 to {length:,} at which segments start, or a label for each of the {length:,} times."
        )
    return np.union1d(0, cuts[cuts < length])
