"""Decide which columns of a table give its times, and read them."""

import re

import numpy as np
import pandas as pd

from tvopt.errors import InputError, listed
from tvopt.io import dates
from tvopt.io.cells import Cells
from tvopt.io.time_parts import add_clock, from_parts, named_parts, unnamed_parts
from tvopt.times.moments import compact_dates

_POINTED_CLOCK = r"([01]?\d|2[0-4])[.h][0-5]\d(\.[0-5]\d)?"


def time_columns(table: Cells) -> list[str]:
    """The one column, or the date and the clock, or the year, the month and so on."""
    given = table.settings.time
    if given is not None:
        if given.casefold() == "none" and not table.has(given):
            return []
        return table.find_all(given)
    days = [name for name in table.names if table.shape_of(name) == "date"]
    clocks = [name for name in table.names if _is_clock(table, name, bool(set(days[:2]) - {name}))]
    days = [name for name in days if name not in clocks]
    named = [n for n in table.names if table.shape_of(n) == "number" and _counts_time(table, n)]
    if not days:
        unnamed = [name for name in table.names[:-1][:3] if name.isdecimal()]
        days = [name for name in named + unnamed if _spells_dates(table, name)]
    if not days and len(table.names) > 2:
        parts = named_parts(table) or unnamed_parts(table)
        if 1 < len(parts) < len(table.names):
            timed = any("hour" in dates.part_named(name) for name in parts)
            return parts + clocks[:1] * (not timed)
    if not (days or named):  # Times in a form that we do not know: ask, never ignore.
        days = [
            n for n in table.names if table.shape_of(n) == "text" and _spelled(table, n, clocks)
        ]
    if clocks and not days:
        days = [name for name in named if "date" in name.casefold()]
    found = days or clocks or (named if len(table.names) > 1 else [])
    if len(found) == 2 and re.sub("(?i)start|begin", "end", found[0]).lower() == found[1].lower():
        table.note(f"times from {found[0]!r}")
        return found[:1]
    if len(days) == 1:
        texts = table.sample(days[0]).astype(str).str.replace(r"^\d\d:\d\d:\d{4}", "", regex=True)
        if len(clocks) == 1 and not texts.str.contains(r":(?!00)").any():
            return days + clocks
        if not texts.str.contains(r":(?!00)|[1-9]0?:|\d{10}").any():
            return named_parts(table, days[0])
    if not found:
        table.note("no times found, so the rows count as evenly spaced")
    if len(found) > 1:
        raise InputError(
            f"{table.source} has several columns of times: {listed(found)}. Choose "
            "one with --time, or use the order of the rows with --time none."
        )
    return found


def _is_clock(table: Cells, name: str, beside_date: bool) -> bool:
    """18.00.00 is a clock if it has the name of one, and a date beside it."""
    shape = table.shape_of(name)
    if shape not in ("date", "text") or not beside_date or "hour" not in dates.part_named(name):
        return shape == "clock"
    return bool(table.sample(name).astype(str).str.fullmatch(_POINTED_CLOCK).all())


def _counts_time(table: Cells, name: str) -> bool:
    """T is a temperature and a response time is a value, unless they mostly run one way."""
    if not dates.is_time_name(name):
        return False
    if not re.fullmatch(r"T|[Tt][Ss]|[Tt][Ss]?[\W_].*|.+[\W_][Tt]ime", name):
        return True
    values = pd.to_numeric(table.raw[name].iloc[:2000], errors="coerce").dropna().to_numpy(float)
    rises, falls = np.sum(np.diff(values) > 0), np.sum(np.diff(values) < 0)
    return bool(min(rises, falls) <= 0.1 * (rises + falls) or abs(np.median(values)) >= 3e8)


def _spells_dates(table: Cells, name: str) -> bool:
    values = pd.to_numeric(table.sample(name), errors="coerce").to_numpy(float)
    return len(table.names) > 1 and compact_dates(values, name, least=0.9) is not None


def _spelled(table: Cells, name: str, clocks: list[str]) -> bool:
    named = dates.is_time_name(name) and (not clocks or "date" in name.casefold())
    return named and bool(table.sample(name).str.contains(r"\d").all())


def read_times(table: Cells, names: list[str]) -> pd.Index:
    """A time for each row, NaT or NaN where it is blank."""
    clocks = [name for name in names if _is_clock(table, name, True)][:1] * (len(names) > 1)
    first, *rest = parts = [name for name in names if name not in clocks] or names[:1]
    if rest and table.shape_of(first) != "date" and not _spells_dates(table, first):
        times = from_parts(table, parts)
    else:
        times = _read_column(table, first)
        if len(names) > 1 and not isinstance(times, pd.DatetimeIndex):
            raise InputError("--time takes one column, a date and a clock, or year,month,day.")
        times = add_clock(table, times.normalize(), rest) if rest else times
    for name in clocks:
        times = times.normalize() + _clock(table, name)
    if len(names) > 1:
        table.note(f"times joined from {' and '.join(map(repr, names))}")
    return _in_zone(table, times).rename(" ".join(names))


def _read_column(table: Cells, name: str) -> pd.Index:
    column, shape = table.raw[name], table.shape_of(name)
    if column.dtype.kind in "Mm":
        return pd.Index(column)
    if shape == "clock":
        clock = _clock(table, name)
        midnights = (pd.Series(clock).ffill().diff() < -pd.Timedelta(hours=12)).cumsum().to_numpy()
        if midnights[-1]:
            table.note(f"the clock in {name!r} passes midnight {midnights[-1]} times")
        return clock + pd.to_timedelta(midnights, "D")
    if shape == "number" and "%" not in (table.settings.dates or ""):
        return _read_numbers(table, name)
    return _read_dates(table, name)


def _read_numbers(table: Cells, name: str) -> pd.Index:
    column, values = table.raw[name], table.numbers(name, quiet=True)
    known = np.flatnonzero(~np.isnan(values))
    exact = column.to_numpy() if column.dtype.kind == "i" and len(known) == len(values) else values
    way_out = "Mend it, give --dates a format (%d%m%Y), or --time none"
    if (spelled := dates.from_numbers(exact[known], name)) is not None:
        bad = np.isin(np.arange(len(values)), known[spelled[0].isna()])
        table.refuse_rows(name, bad, f"is not a date like the others. {way_out}")
        table.note(f"{name!r} read as {spelled[1]}")
        return pd.Index(pd.Series(spelled[0], known).reindex(range(len(values))))
    if len(known) < 2 or np.any(values[known] % 1) or values[known].min() < 0:
        return pd.Index(exact)
    dated = re.search("(?i)date|datum", name) and 1e5 < values[known].max() < 1e8
    steps = np.diff(pd.unique(values[known]))
    if dated and len(steps) and np.abs(steps).max() > 25 * np.median(np.abs(steps)):
        table.refuse_rows(name, ~np.isnan(values), f"is a date in an unknown form. {way_out}")
    wraps = values[known].max() < 100 and np.abs(np.diff(values[known])).max() > 50
    if wraps and "year" in dates.part_named(name):
        table.note(f"{name!r} read as years of two digits")
        values[known] = dates.full_years(values[known].astype(int))
        return pd.Index(values)
    return pd.Index(exact)


def _read_dates(table: Cells, name: str) -> pd.DatetimeIndex:
    texts = table.text(name).dropna()
    if texts.empty:
        raise InputError(f"The column {name!r} of {table.source} is empty. Choose another --time.")
    found = dates.readings(texts, table.settings.dates)
    whole = {order: times for order, times in found.items() if not times.hasnans}
    if not whole:
        failed = min(
            (times.isna() for times in found.values()),
            key=np.sum,
            default=np.ones(len(texts), bool),
        )
        reason = (
            "is not a time that fits. Mend it, give --dates a format (%d.%m.%Y), or --time none"
        )
        table.refuse_rows(name, np.isin(np.arange(len(table.raw)), texts.index[failed]), reason)
    order = next(iter(whole)) if len(whole) == 1 else _settle(table, name, whole)
    if (
        changed := dates.with_short_year_first(texts, whole[order])
    ) is not None and not table.settings.dates:
        whole[order := "two-digit years first"] = changed
    if (
        str(whole[order].tz) == "UTC"
        and texts.iloc[[0, -1]].str.contains(r"[-+](?!00:?00)\d\d:?\d\d$").any()
    ):
        table.note("the offset changes, so times are in UTC; --timezone gives local ones")
    if order not in ("ISO 8601", "year-first", table.settings.dates):
        table.note(f"dates in {name!r} read as {order}")
    if len(texts) == len(table.raw):
        return whole[order]
    return pd.DatetimeIndex(pd.Series(whole[order], texts.index).reindex(range(len(table.raw))))


def _settle(table: Cells, name: str, whole: dict[str, pd.DatetimeIndex]) -> str:
    """Day or month first? Ask this column's steps, then the other columns of dates."""
    texts = table.text(name).dropna()
    first, second = list(whole.values())[:2]
    if first.equals(second) or re.match(r"\d\d?\.\d\d?\.", texts.iloc[0]):
        return "day-first" if "day-first" in whole else next(iter(whole))  # Points mean day first.
    if order := dates.likelier(whole):
        return order
    for other in (n for n in table.names if n != name and table.shape_of(n) == "date"):
        found = dates.readings(table.text(other).dropna(), None)
        found = {
            order: times for order, times in found.items() if order in whole and not times.hasnans
        }
        if order := next(iter(found)) if len(found) == 1 else dates.likelier(found):
            return order
    if first.normalize().nunique() == 1:
        table.note("all rows are of one day, which could be day-first too; --dates settles it")
        return "month-first"
    example = texts.iloc[int(np.argmax(first != second))]
    raise InputError(
        f"The dates in {name!r} of {table.source}, such as {example!r}, could have the day or the "
        "month first. Say which with --dates day-first or --dates month-first."
    )


def _clock(table: Cells, name: str) -> pd.TimedeltaIndex:
    pattern = r"(?i)^(\d{1,6})[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?"
    pattern += r"\s*(?:([ap])\.?m\.?)?\s*(?:Z|UTC|GMT)?$"
    codes, distinct = pd.factorize(table.text(name))
    fields = pd.Series(distinct, dtype=str).str.extract(pattern)
    hour, minute = fields[0].astype(float), fields[1].astype(float)
    second = fields[2].fillna("0").str.replace(",", ".").astype(float)
    half = fields[3].fillna("").str.casefold()
    hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
    seconds = (3600 * hour + 60 * minute + second).where((minute < 60) & (second < 61))
    seconds = np.append(seconds, np.nan)[codes]
    table.refuse_rows(
        name,
        np.isnan(seconds) & (codes >= 0),
        "is not a time of day. Mend it, or choose another --time",
    )
    return pd.to_timedelta(seconds, "s").round("us").as_unit("us")


def _in_zone(table: Cells, times: pd.Index) -> pd.Index:
    zone = table.settings.timezone
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if zone is None:
        steps = np.diff(times.dropna().tz_localize(None).to_numpy()) / np.timedelta64(1, "h")
        back = steps[steps < 0]
        if times.tz is None and 0 < len(back) <= len(steps) / 20 and back.min() >= -1:
            table.note(
                "the clock goes back, as when daylight saving ends; --timezone places those rows"
            )
        return times
    try:
        if times.tz is not None:
            return times.tz_convert(zone)
        step = -1 if times[0] > times[-1] else 1
        return times[::step].tz_localize(zone, ambiguous="infer")[::step]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"The times of {table.source} cannot be placed in --timezone {zone} ({error}). Give "
            "the zone of the file's clock, such as Europe/Paris, or UTC if it never changes."
        ) from error
