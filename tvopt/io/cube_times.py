"""The times of a cube that xarray leaves as numbers or text."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.io import dates
from tvopt.times.moments import as_dates

_MONTHS_SINCE = re.compile(r"(?i)\s*(month|year)s? +since +(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?")
_STANDARD = ("standard", "gregorian", "proleptic_gregorian")


def with_dates(dataset: Any, source: str, note: Callable[[str], None]) -> Any:
    """The dataset with each line of times as a coordinate of dates, where it spells any."""
    for name, variable in dict(dataset.variables).items():
        declared = str(variable.attrs.get("axis")) == "T" or "since" in str(
            variable.attrs.get("units")
        )
        named = dates.is_time_name(str(name)) or re.search("(?i)time|date", str(name))
        if variable.ndim != 1 or not variable.size or not (declared or named):
            continue
        if as_dates(pd.Index(variable[:1].values)) is not None:
            dataset = dataset.set_coords(name)
        elif (found := _read(variable, str(name))) is not None:
            if found[0].hasnans and name in dataset.dims and variable.dtype.kind != "f":
                value = variable.values[np.argmax(found[0].isna())]
                raise InputError(
                    f"{value} in {name!r} of {source} is not a date like the others. Mend it, or "
                    "take the steps as they come with --time none."
                )
            note(f"{name!r} read as {found[1]}")
            kept = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
            dataset = dataset.assign_coords({name: (variable.dims, np.asarray(found[0]), kept)})
    return dataset


def _read(variable: Any, name: str) -> tuple[pd.Index, str] | None:
    values, units = variable.values, str(variable.attrs.get("units", ""))
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    calendar = {"360": "360_day", "365": "noleap"}.get(calendar, calendar)
    if values.dtype.kind in "OSUT":
        texts = pd.Series([x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in values])
        found = dates.readings(texts.str.strip(), None) if dates.looks_like_time(texts[0]) else {}
        whole = [times for times in found.values() if not times.hasnans]
        return (whole[0].tz_localize(None), "dates") if len(whole) == 1 else None
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    with suppress(ValueError, OverflowError, KeyError):  # With no calendar, they stay numbers.
        if since := _MONTHS_SINCE.match(units):
            year, month, day = (int(part or 1) for part in since.groups()[1:])
            months = values * (12.0 if since[1].lower() == "year" else 1.0) + 12 * year + month - 1
            return _months(np.round(months, 4), day, calendar), units.strip()
        if units and not re.search("(?i)yy|%Y|date", units):
            return None
        if (
            values.min() >= 1e7
            and values.max() < 1e8
            and (calendar not in _STANDARD or "%f" in units)
        ):
            days, part = np.divmod(values, 1)
            fields = (days // 10_000, days // 100 % 100, days % 100)
            return _on_calendar(*fields, calendar) + _days(part), "compact dates"
        spelled = dates.from_numbers(values, f"{name} {units}")
        if spelled is not None and spelled[1].startswith("compact"):
            return spelled
    return None


def _months(months: Array, day: int, calendar: str) -> pd.Index:
    """Months since the year 0 as calendar months, with any fraction as that part of one."""
    whole, part = np.divmod(months, 1)
    start, end = (
        _on_calendar(m // 12, m % 12 + 1, np.full(len(m), min(day, 28)), calendar)
        for m in (whole, whole + 1)
    )
    return start + _days(part * np.array([(b - a).days for a, b in zip(start, end)]))


def _on_calendar(years: Array, months: Array, days: Array, calendar: str) -> pd.Index:
    fields = np.array([years, months, days], np.int64).T.tolist()
    if calendar in _STANDARD and years.min() > 1677 and years.max() < 2262:
        return pd.DatetimeIndex([pd.Timestamp(*date) for date in fields])
    import cftime
    from xarray import CFTimeIndex

    kind: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return CFTimeIndex([kind(*date, has_year_zero=True) for date in fields])


def _days(counts: Array) -> pd.TimedeltaIndex:
    return pd.to_timedelta(np.rint(86_400 * counts), "s")
