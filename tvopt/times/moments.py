"""What a time is: a date in any library's type or calendar, a duration, or a number."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError

DAY = 86_400
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d"}  # With 10, 12 or 14 digits a clock follows.


def as_dates(index: pd.Index | None) -> pd.Index | None:
    """An index of dates or durations as pandas' own, and None for any other.

    Dates of a model's calendar, such as one with a 30 February, stay cftime objects.
    """
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index is None or isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or is_cftime(index):
        return index
    if isinstance(index, pd.CategoricalIndex):
        return as_dates(pd.Index(np.asarray(index), name=index.name))
    kind = index.inferred_type if index.dtype == object else index.dtype.kind
    if kind in ("m", "timedelta", "timedelta64"):
        return pd.TimedeltaIndex(index.astype(object))
    if kind == "period":
        return pd.PeriodIndex(index).to_timestamp()
    if kind not in ("M", "date", "datetime", "datetime64"):
        return None
    try:
        return pd.DatetimeIndex(index.astype(object))
    except (ValueError, TypeError):  # The offset changes, as at daylight saving.
        return pd.to_datetime(index.astype(object), utc=True)


def as_times(values: Any) -> pd.Index:
    """What a caller gives as times: dates as in `as_dates`, periods, ISO text or numbers."""
    try:
        index = pd.Index(values).infer_objects()
        if isinstance(index, pd.PeriodIndex):
            return index
        if (dates := as_dates(index)) is not None:
            return dates
        if index.dtype.kind in "iuf":
            numbers = index.to_numpy(float, na_value=np.nan) if index.hasnans else index.to_numpy()
            spelled = compact_dates(numbers, str(index.name))
            return pd.Index(numbers if spelled is None else spelled, name=index.name)
        return pd.to_datetime(index, utc=True, format="ISO8601")
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            "`times` must hold numbers or datetimes, or ISO 8601 text. Convert other text with "
            "pandas.to_datetime first."
        ) from error


def compact_dates(values: Array, name: str, least: float = 1.0) -> pd.DatetimeIndex | None:
    """The dates that whole numbers such as 20240131 spell, if the share `least` of them do."""
    if not len(values) or not np.isfinite([values.min(), values.max()]).all():
        return None
    middle = int(np.median(values))
    digits = len(str(middle))
    named = re.search("date|datum|day|month|yy|time", name, re.IGNORECASE) is not None
    if not (digits in (8, 10, 12, 14) or (named and digits in _COMPACT)):
        return None
    century = 10 ** (digits - 4)
    first = 1800 if digits == 10 else 1600  # Seconds since 1970 are at 17... now.
    within = (values >= first * century) & (values < 2301 * century) & (values % 1 == 0)
    if within.mean() < least:
        return None
    whole = np.where(within, values, middle).astype(np.int64)
    days, clock = np.divmod(whole, 10 ** max(digits - 8, 0))
    hour, rest = np.divmod(clock * 10 ** (14 - digits), 10_000)
    minute, second = np.divmod(rest, 100)
    seconds = 3600 * hour + 60 * minute + second
    within &= (seconds <= DAY) & (minute < 60) & (second < 60)  # Hours may run from 1 to 24.
    distinct, codes = np.unique(days, return_inverse=True)
    form = _COMPACT[min(digits, 8)]
    dates = pd.to_datetime(distinct.astype(str), format=form, errors="coerce")
    dates = dates.where(dates.strftime(form) == distinct.astype(str))[codes]
    dates = (dates + pd.to_timedelta(seconds, "s")).where(within)
    return dates if dates.notna().mean() >= (least if digits > 7 else 1) else None


def is_cftime(index: pd.Index) -> bool:
    return index.dtype == object and len(index) > 0 and hasattr(index[0], "calendar")


def is_dated(times: pd.Index) -> bool:
    return times.dtype.kind in "Mm" or is_cftime(times)


def days_in_year(times: pd.Index) -> float:
    return _YEAR_DAYS.get(times[0].calendar if is_cftime(times) else "", 365.25)


def ticks(times: pd.Index) -> Array:
    """The time since the earliest, in the index's own unit. None of them may be missing."""
    if is_cftime(times):
        return np.rint(1e6 * seconds_since(times, times.min()))
    if times.dtype.kind == "f":
        return times.to_numpy(float) - float(times.min())
    whole = times.to_numpy().astype(np.int64) if times.dtype.kind in "iu" else times.asi8
    # Subtracting whole numbers first keeps nanoseconds exact.
    return (whole - whole.min()).astype(np.uint64).astype(float)


def seconds_since(dates: pd.Index, origin: Any) -> Array:
    """For an index from `as_dates`, and an origin of the same kind."""
    if is_cftime(dates):
        return np.array([(date - origin).total_seconds() for date in dates])
    return (dates - origin).to_numpy() / np.timedelta64(1, "s")


def steps_in_seconds(dates: pd.Index) -> Array:
    if is_cftime(dates):
        return np.diff(seconds_since(dates, dates[0]))
    return (dates[1:] - dates[:-1]).to_numpy() / np.timedelta64(1, "s")
