"""A time that is spread over several columns, such as YEAR and DOY, or a date and an hour."""

import re

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.io.cells import Cells
from tvopt.io.dates import MONTHS, PART_NAMES, full_years, part_named
from tvopt.times.grid import Strides

_RANGES = {"month": (1, 12), "day": (1, 31), "doy": (0, 367), "week": (0, 53), "quarter": (1, 4)}
_RANGES |= {"year": (0, 9999), "hour": (0, 24), "minute": (0, 59), "second": (0, 61)}
_FINER = {
    "": ("year", "month"),
    "year": ("month", "doy", "day", "week", "quarter"),
    "month": ("day", "doy"),
    "day": ("hour",),
    "doy": ("hour",),
    "hour": ("minute",),
    "minute": ("second",),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def named_parts(table: Cells, date: str | None = None) -> list[str]:
    """The columns whose names are those of a year, a month and so on, or of what follows a date.

    DD may be a wind's direction and MIN a temperature, so a short name counts only if its values
    fit and the coarser parts repeat.
    """
    found, part = ([], "") if date is None else ([date], "day")
    unused = {name: parts for name in table.names if (parts := part_named(name))}

    def fits(name: str, part: str) -> bool:
        if table.shape_of(name) not in ("number", "text") or name in found:
            return False
        if len(unused[name]) > 1 and "quarter" in unused[name] and table.shape_of(name) != "text":
            return False  # Only M01 or Q1 says what kind of period it is.
        values = _numbers(table.sample(name), part)
        if np.isnan(values).mean() > 0.5:
            return False
        if date is None and name.strip().casefold() == part:
            return True
        low, high = _RANGES["doy" if part == "day" and len(found) == 1 else part]
        within = np.all((values >= low) & (values <= high))
        within |= part == "hour" and _packed_clock(values) is not None
        repeats = not found or table.raw.duplicated(found).any()
        regular = part in ("doy", "second") or _whole(
            np.round(values * (12 if part == "hour" else 1), 1)
        )
        return bool(within and repeats and regular)

    while True:
        options = ((n, p) for p in _FINER.get(part, ()) for n in unused if p in unused[n])
        name, part = next(((n, p) for n, p in options if fits(n, p)), ("", ""))
        if not name:
            return found
        found.append(name)


def unnamed_parts(table: Cells) -> list[str]:
    """Leading columns without names that hold a year, a month and perhaps more, in order."""
    found: list[str] = []
    for name, part in zip(table.names[:-1], ("year", "month", "day", "hour", "minute")):
        column = table.raw[name]
        low, high = (1700, 2200) if part == "year" else _RANGES[part]
        if not name.isdecimal() or column.dtype.kind not in "iu" + "OT" * (part != "year"):
            break
        values = pd.to_numeric(column, errors="coerce").to_numpy(float)
        if not (_whole(values) and low <= values.min() and values.max() <= high):
            break
        found.append(name)
        if not table.raw.duplicated(found).any():
            rows = pd.MultiIndex.from_frame(table.raw[found].astype(int))
            if len(found) < 2 or not rows.is_monotonic_increasing:
                break
            # Months of 28 to 31 days would bend a trend that the rows' order leaves straight.
            return [] if len(found) == 2 and Strides.of(from_parts(table, found)).even else found
    return []


def from_parts(table: Cells, names: list[str]) -> pd.DatetimeIndex:
    """Dates from columns of numbers. Without telling names they are year, month, day and so on."""
    columns = _assign(names, ("year", "month", "doy", "day", "week", "quarter"))
    if "month" in columns and table.sample(columns["month"]).astype(str).str.match("Q").any():
        columns["quarter"] = columns.pop("month")
    rest = [name for name in names if name not in columns.values()]
    for part in ("year", "month", "day"):
        done = part != "year" and {"doy", "week", "quarter"} & set(columns)
        if part not in columns and not done and rest and not part_named(rest[0]):
            many = part == "month" and np.nanmax(_column(table, rest[0], part), initial=0) > 13
            columns["doy" if many else part] = rest.pop(0)
    values = {part: _column(table, name, part) for part, name in columns.items()}
    known = ~pd.DataFrame(values).isna().any(axis=1).to_numpy()
    if not known.any() or not {"year", "month"} & set(values):
        raise InputError("--time takes one column, a date and a clock, or year,month,day.")
    values = {part: column[known] for part, column in values.items()}
    if set(values) == {"year", "day"}:
        values["doy"], columns["doy"] = values.pop("day"), columns.pop("day")
    for part, column in values.items():
        low, high = _RANGES[part]
        bad = (column < low) | (column > high) | (column % 1 != 0) * (part != "doy")
        table.refuse_rows(columns[part], _spread(bad, known, False), "does not make a date")
    dates, valid = _dates(table, values)
    table.refuse_rows(list(columns.values())[-1], _spread(~valid, known, False), "makes no date")
    return add_clock(table, pd.DatetimeIndex(_spread(dates, known, np.datetime64("NaT"))), rest)


def add_clock(table: Cells, dates: pd.DatetimeIndex, names: list[str]) -> pd.DatetimeIndex:
    """Add an hour, or a clock like 1305, and any minute and second. Hour 24 ends the day."""
    columns = _assign(names, tuple(_SECONDS))
    rest = [name for name in names if name not in columns.values()]
    columns |= dict(zip((part for part in _SECONDS if part not in columns), rest))
    if len(columns) < len(names):
        raise InputError("--time takes one column, a date and a clock, or year,month,day.")
    for part, name in columns.items():
        values = table.numbers(name, quiet=True)
        seconds = _packed_clock(values) if part == "hour" else None
        if seconds is None:
            bad = (values < 0) | (values > _RANGES[part][1])
            table.refuse_rows(name, bad, f"is no {part}. Mend it, or choose another --time")
            seconds = _SECONDS[part] * values
        dates = dates + pd.to_timedelta(seconds, "s").round("us").as_unit("us")
    return dates


def _assign(names: list[str], parts: tuple[str, ...]) -> dict[str, str]:
    """The column for each part that has one by name. MM is the month first, and then the minute."""
    columns: dict[str, str] = {}
    for part in (part for part in PART_NAMES if part in parts):
        named = (n for n in names if part in part_named(n) and n not in columns.values())
        if (name := next(named, None)) is not None:
            columns[part] = name
    return columns


def _dates(table: Cells, values: dict[str, Array]) -> tuple[Array, Array]:
    """The dates, and which of them exist."""
    if "year" not in values:
        table.note("no year is given, so the dates count from 2001, or 2000 with a 29 February")
        leap = np.any((values["month"] == 2) & (values.get("day", 1) == 29))
        values["year"] = 2001 - leap + np.append(0, np.cumsum(np.diff(values["month"]) == -11))
    years = values["year"].astype(int)
    if years.max() < 100:
        years = full_years(years)
        table.note(f"years of two digits read as {years.min()} to {years.max()}")
    start = (years - 1970).astype("M8[Y]")
    if "week" in values:  # ISO 8601: the first week holds 4 January.
        monday = np.busday_offset(start + np.timedelta64(3, "D"), 0, "backward", "Mon")
        return (monday + 7 * (values["week"].astype(int) - 1)).astype("M8[us]"), years == years
    if "doy" not in values:
        months = (
            values["month"] if "month" in values else 3 * values.get("quarter", years * 0 + 1) - 2
        )
        start = start.astype("M8[M]") + (months.astype(int) - 1)
    days = values.get("doy", values.get("day", np.ones(len(years))))
    days = days - (days.min() >= 1)  # Some count the days of a year from zero.
    dates = start.astype("M8[us]") + np.rint(days * 86_400).astype("m8[s]")
    return dates, dates.astype(start.dtype) == start


def _packed_clock(values: Array) -> Array | None:
    """The seconds in clocks such as 930 or 93000, if that is what the numbers are."""
    known = values[~np.isnan(values)]
    if not len(known) or known.max() < 30 or known.min() < 0 or not _whole(known):
        return None
    hour, rest = np.divmod(values * (100 if known.max() <= 2400 else 1), 10_000)
    minute, second = np.divmod(rest, 100)
    seconds = 3600 * hour + 60 * minute + second
    return None if np.any((minute > 59) | (second > 59) | (seconds > 86_400)) else seconds


def _column(table: Cells, name: str, part: str) -> Array:
    if table.shape_of(name) != "text":
        return table.numbers(name, quiet=True)
    texts = table.text(name)
    values = _numbers(texts, part)
    table.refuse_rows(name, np.isnan(values) & texts.notna().to_numpy(), f"is no {part}")
    return values


def _numbers(texts: pd.Series, part: str) -> Array:
    """Also from January, M01, Q1 and W01."""
    if texts.dtype.kind not in "iuf":
        texts = texts.astype(str).str.replace(rf"(?i)^{re.escape(part[0])}(?=\d)", "", regex=True)
        if part == "month":
            named = texts.str[:3].str.lower().map({m: str(k + 1) for k, m in enumerate(MONTHS)})
            texts = named.where(named.notna(), texts)
    return pd.to_numeric(texts, errors="coerce").to_numpy(float, na_value=np.nan)


def _whole(values: Array) -> bool:
    return bool(np.all(values % 1 == 0))


def _spread(values: Array, known: Array, blank: object) -> Array:
    spread = np.full(len(known), blank, values.dtype)
    spread[known] = values
    return spread
