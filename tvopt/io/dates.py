"""Dates and times as people write them. One format must fit a whole column."""

import re
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from tvopt.times.moments import compact_dates

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_ZONE = r"(?:\s*(?:z|[a-z]{3,4})?(?:[-+]\d\d(?::?\d\d)?)?)"
_DAY = (
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.]) ?\d\d?\2 ?(?:\d{4}|\d\d)|\d{4}[-/]\d\d|\d\d?/\d{4}"
    rf"|(?:[a-z]+,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?"
    r"(?:\d\d?(?:st|nd|rd|th)?,? )?(?:\d{4}|\d\d)"
    rf"|\d{{4}}[- ]{_MONTH}(?:[- ]\d\d?)?|\d{{4}}-?q[1-4])"
)
_TIME = re.compile(
    rf"{_DAY}(?:(?:t|,? +|_)(?:{_CLOCK}|\d\d){_ZONE})?|{_CLOCK}{_ZONE}"
    rf"|\d{{8}}[t_ -](?:\d{{4,6}}|{_CLOCK}){_ZONE}",
    re.IGNORECASE,
)
CLOCK = re.compile(_CLOCK + _ZONE, re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(t|times?|date|date ?time|time ?stamp|ts|epoch|unix|seconds|year|day)( .*)?"
    r"|.* (time|date|timestamp)"
)

# Abbreviations that name one offset. Others (IST, CST, BST) name several, and are refused.
_ZONES = {"UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_EPOCHS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_CLOCKS = (
    "",
    " %H:%M:%S",
    " %H:%M",
    " %H:%M:%S.%f",
    " %I:%M:%S %p",
    " %I:%M %p",
    " %I:%M:%S.%f %p",
    " %H",
)
_DAYS = {
    "year-first": ("%Y-%m-%d", "%Y-%m", "%m-%Y"),
    "day-first": ("%d-%m-%Y", "%d-%m-%y"),
    "month-first": ("%m-%d-%Y", "%m-%d-%y"),
    "named months": (
        "%d %b %Y",
        "%d %b %y",
        "%b %d %Y",
        "%b %d %y",
        "%b %Y",
        "%b %y",
        "%Y %b %d",
        "%Y %b",
    ),
}


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(re.sub(r"[\W_]+", " ", name.casefold()).strip()))


def looks_like_time(text: str) -> bool:
    return bool(_TIME.fullmatch(text))


def readings(texts: pd.Series, dates: str | None) -> dict[str, pd.DatetimeIndex]:
    """The ways to read texts, by name. What a way cannot read is NaT in it."""
    if dates and "%" in dates:
        return {dates: _convert(texts, dates)}
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", texts.iloc[0]):
        found = _convert(texts, "ISO8601")
        if not found.hasnans:
            return {"ISO 8601": found}
    if re.fullmatch(rf"(?i){_MONTH} \d\d", texts.iloc[0]):
        return {}  # Jan 29 is a day or a year.
    codes, distinct = pd.factorize(texts)
    uniform = _uniform(pd.Series(distinct))
    found_by_order = {}
    for order in _DAYS:
        if dates and order.endswith("-first") and order not in (dates, "year-first"):
            continue
        if (read := _read_in_order(uniform, order)) is not None:
            found_by_order[order] = _in_one_century(read)[codes]
    return found_by_order


def _in_one_century(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years turn from 2068 to 1969, which would cut a series of the 1960s in two."""
    years = set(times.year)
    if {2068, 1969} <= years and 2030 not in years:
        return times.where(times.year < 2030, times - pd.DateOffset(years=100))
    return times


def with_short_year_first(texts: pd.Series, times: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """24-01-31 as 2024, if that alone makes the rows follow each other."""
    if not re.match(r"\d\d([-/.])\d\d\1\d\d(?!\d)", texts.iloc[0]):
        return None
    other = next(iter(readings("20" + texts, None).values()), None)
    if other is None or other.hasnans:
        return None
    return other if likelier({"given": times, "other": other}) == "other" else None


def _uniform(texts: pd.Series) -> pd.Series:
    """Bring the many spellings of one order down to a few."""
    steps = [
        (r"^(\d{4})-?[qQ]([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2}"),
        (
            r"^(\d{4})(\d\d)(\d\d)[Tt_ -](\d\d):?(\d\d):?(\d\d)?",
            lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4]}:{m[5]}:{m[6] or '00'}",
        ),
        (r"^(\d+)[/.] ?(\d+)[/.] ?(\d+)", r"\1-\2-\3"),
        (r"^(\d+)/(\d+)$", r"\1-\2"),
        (r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", ""),
        (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
        (r"(?i)\.?[- /]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[- /]?", r" \1 "),
        (r"(:\d\d),(\d)", r"\1.\2"),
        (r"(\d)[Tt_](\d)", r"\1 \2"),
        (r"(?i)(\d)\s*([ap])\.?m\.?", r"\1 \2m"),
        (r"[,\s]+", " "),
        (r" ?(?:UTC|GMT)? ?([-+]\d\d):?(\d\d)$(?<=:\d\d.{5})", r"\1\2"),
        (rf" ?({'|'.join(_ZONES)})$", lambda m: f"{_ZONES[m[1]]:+03d}00"),
        (r"(:\d\d(?:\.\d+)?(?: .m)?) ?(?:UTC|GMT)?([-+Z])", r"\1\2"),
    ]
    # Only what changes a sample is applied to all, which keeps a long column quick.
    for pattern, replacement in steps:
        sample = texts.iloc[:: len(texts) // 500 + 1]
        if any(re.sub(pattern, replacement, text) != text for text in sample):  # type: ignore[call-overload]
            texts = texts.str.replace(re.compile(pattern), replacement, regex=True)
    return texts.str.strip()


def _read_in_order(texts: pd.Series, order: str) -> pd.DatetimeIndex | None:
    """Spreadsheets drop zero seconds and midnight, so the clock may differ from row to row."""
    parts: list[pd.Series] = []
    pending = texts
    for day, clock, zone in _formats(order):
        if (
            len(pending)
            and not _convert(pending.iloc[:: len(pending) // 20 + 1], day + clock + zone)
            .isna()
            .all()
        ):
            read = pd.Series(_convert(pending, day + clock + zone), pending.index).dropna()
            if parts and (read.dt.tz is None) != (parts[0].dt.tz is None):
                continue
            parts.append(read.dt.tz_convert(parts[0].dt.tz) if parts and zone else read)
            pending = pending.drop(read.index)
    return pd.DatetimeIndex(pd.concat(parts).reindex(texts.index)) if parts else None


def _formats(order: str) -> Iterator[tuple[str, str, str]]:
    return (
        parts for parts in product(_DAYS[order], _CLOCKS, ("", "%z")) if parts[1] or not parts[2]
    )


def _convert(texts: pd.Series, form: str) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(pd.to_datetime(texts, format=form, errors="coerce", cache=False))
    except ValueError:  # The offset changes, as at daylight saving.
        found = pd.DatetimeIndex(pd.to_datetime(texts, format=form, errors="coerce", utc=True))
        zoned = texts.str.contains(r"(?:Z|:\d\d.*[-+]\d\d(?::?\d\d)?)$").to_numpy(bool)
        return found.where(zoned)


def likelier(candidates: dict[str, pd.DatetimeIndex]) -> str | None:
    """Of day-first and month-first, the one in which the rows follow each other, if only one is."""
    steady = []
    for order, times in candidates.items():
        steps = np.abs(
            np.diff(times.unique().tz_localize(None).to_numpy()) / np.timedelta64(1, "D")
        )
        if len(steps) > 1 and (steps.max() <= 1 or steps.max() <= 1.2 * steps.min()):
            steady.append(order)
    return steady[0] if len(steady) == 1 else None


def from_numbers(values: np.ndarray, name: str) -> tuple[pd.DatetimeIndex, str] | None:
    """Dates for a column of numbers that spells them, with the name of the spelling."""
    if (times := compact_dates(values, name)) is not None:
        return times, "compact dates"
    low, high = values.min(), values.max()
    for unit, per_second in _EPOCHS.items():
        if low / per_second >= 3e8 and high / per_second < 4.2e9:
            times = pd.DatetimeIndex(pd.to_datetime(values, unit=unit, utc=True))
            return times.round("us"), f"{unit} since 1970"
    if "date" in name.casefold() and low >= 10_000 and high < 80_000:
        times = pd.DatetimeIndex(pd.to_datetime(values, unit="D", origin="1899-12-30"))
        return times.round("s"), "spreadsheet day numbers"
    return None
