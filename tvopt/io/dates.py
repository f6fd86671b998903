"""Dates and times as people write them. One format must fit a whole column."""

import datetime as dt
import re
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from tvopt.times.moments import compact_dates

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_ZONE = r"(?:\s*(?:z|[a-z]{3,4})?(?:[-+]\d\d(?::?\d\d)?)?)"
_DAY = (
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.]) ?\d\d?\2 ?(?:\d{4}|\d\d)|\d{4}[-/]\d\d|\d\d?/\d{4}"
    rf"|(?:[a-z]+,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?"
    r"(?:\d\d?(?:st|nd|rd|th)?,? )?(?:\d{4}|\d\d)"
    rf"|\d{{4}}[- ]{_MONTH}(?:[- ]\d\d?)?|\d{{4}}[- ]?q[1-4]|q[1-4][- ]\d{{4}}"
    r"|\d{4}-?[mw]\d\d|\d\d:\d\d:\d{4})"
)
_TIME = re.compile(
    rf"{_DAY}(?:(?:t|,? +|_)(?:{_CLOCK}|\d\d){_ZONE})?(?: - [-\d./: ]{{5,19}})?|{_CLOCK}{_ZONE}"
    rf"|\d{{8}}[t_ -](?:\d{{4,6}}|{_CLOCK}){_ZONE}",
    re.IGNORECASE,
)
CLOCK = re.compile(_CLOCK + _ZONE, re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(t|times?|date|date ?time|time ?stamp|ts|epoch|unix|seconds|year|day|datum|fecha|zeit"
    r"|yyyy ?mm(?: ?dd)?(?:hh)?(?:mm)?|yymmdd|yearmoda|yr|yy|yyyy)( .*)?"
    r"|.* (time|date|timestamp|datum)|decimal ?year"
)
PART_NAMES = {
    "year": "year|yr|yy|yyyy|jahr|jaar|ann[eé]e|a[nñ]o|anno",
    "month": "month|mon?|mm|mn|mth|monat|maand|mois|m[eê]s|mese|period",
    "doy": "doy|dayofyear|[jy]day|julian(day)?|ddd",
    "day": "day|date|dy|d[da]|dom|dayofmonth|tag|dag|jour|d[ií]a|giorno",
    "week": "(iso)?week|wk",
    "quarter": "quarter|qtr|period",
    "hour": "hour(ending|beginning|ofday|minute)?|hr|hh|he|hhmm(ss)?|hrmn|time|stunde|heure|hora",
    "minute": "minute|min?|mm|mn",
    "second": "second|sec|ss",
}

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


def part_named(name: str) -> list[str]:
    """The parts of a time that a column's name may stand for."""
    key = re.sub(r"\(.*\)|\[.*\]|\b(utc|gmt|lst)$|[\W_]+", "", name[:60].casefold())
    return [part for part, pattern in PART_NAMES.items() if re.fullmatch(pattern, key)]


def looks_like_time(text: str) -> bool:
    return len(text) < 100 and bool(_TIME.fullmatch(text))


def readings(texts: pd.Series, dates: str | None) -> dict[str, pd.DatetimeIndex]:
    """The ways to read texts, by name. What a way cannot read is NaT in it."""
    if dates and "%" in dates:
        return {dates: _convert(texts, dates)}
    if " - " in texts.iloc[0]:  # Of a period, its start.
        texts = texts.str.replace(" - .*", "", regex=True)
    found = _readings(texts, dates)
    if all(times.hasnans for times in found.values()):
        early = texts.str.replace(r"([ T_])24(:00(?::00)?(?![:\d])|$)", r"\g<1>00\2", regex=True)
        if (late := (early != texts).to_numpy(bool)).any():  # 24:00 ends the day.
            days = pd.to_timedelta(late.astype(int), "D")
            return {order: times + days for order, times in _readings(early, dates).items()}
    return found


def _readings(texts: pd.Series, dates: str | None) -> dict[str, pd.DatetimeIndex]:
    if re.fullmatch(r"\d{4}-?W\d\d", texts.iloc[0]):
        return {"ISO 8601": _convert(texts.str.replace("-", "") + "1", "%GW%V%u")}
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", texts.iloc[0]):
        found = _convert(texts, "ISO8601")
        if not found.hasnans:
            return {"ISO 8601": found}
    if re.fullmatch(rf"(?i){_MONTH} \d\d", texts.iloc[0]):
        return {}  # Jan 29 is a day or a year.
    codes, distinct = pd.factorize(texts)
    uniform = _uniform(pd.Series(distinct))
    has_century = bool(
        re.search(r"(?<![-+.\d])\d{4}|[-/. ]\d{4}( |$)", uniform.iloc[0].partition(":")[0])
    )
    found_by_order = {}
    for order in _DAYS:
        if dates and order.endswith("-first") and order not in (dates, "year-first"):
            continue
        if (read := _read_in_order(uniform, order)) is not None:
            found_by_order[order] = (read if has_century else _in_one_century(read))[codes]
    return found_by_order


def full_years(short: np.ndarray) -> np.ndarray:
    """Years from their last two digits: unbroken if they are in order, and not far ahead of now."""
    horizon = dt.date.today().year + 10
    unbroken = np.unwrap(short, period=100).astype(int)
    if np.all(np.diff(unbroken) >= 0) or np.all(np.diff(unbroken) <= 0):
        return unbroken + (horizon - unbroken.max()) // 100 * 100
    return horizon - (horizon - short) % 100


def _in_one_century(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """pandas turns from 2068 to 1969, which would cut a series of the 1960s in two."""
    known = ~times.isna()
    years, shifts = times.year[known].to_numpy(int), np.zeros(len(times), int)
    shifts[known] = full_years(years % 100) - years
    for shift in np.unique(shifts[shifts != 0]):
        if -300 < shift < 300:
            times = times.where(shifts != shift, times + pd.DateOffset(years=int(shift)))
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
        (r"^([qQ][1-4])[- ](\d{4})$", r"\2\1"),
        (r"^(\d{4})-?[mM](\d\d)$", r"\1-\2"),
        (r"^(\d{4})[- ]?[qQ]([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2}"),
        (
            r"^(\d{4})(\d\d)(\d\d)[Tt_ -](\d\d):?(\d\d):?(\d\d)?",
            lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4]}:{m[5]}:{m[6] or '00'}",
        ),
        (r"^(\d+)[/.] ?(\d+)[/.] ?(\d+)", r"\1-\2-\3"),
        (r"^(\d\d):(\d\d):(\d{4})", r"\1-\2-\3"),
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
    """Dates for numbers that spell them, with the name of the spelling. A mistyped one is NaT."""
    if not len(values):
        return None
    times = compact_dates(values, name, least=0.9)
    if times is not None:
        return times, "compact dates"
    low, high = values.min(), values.max()
    for unit, per_second in _EPOCHS.items():
        if low / per_second >= 3e8 and high / per_second < 4.2e9:
            times = pd.DatetimeIndex(pd.to_datetime(values, unit=unit, utc=True))
            return times.round("us"), f"{unit} since 1970"
    if not re.search("(?i)date|datum|yy", name):
        return None
    if low >= 101 and high < 1e6 and not np.any(values % 1):
        short, rest = np.divmod(values.astype(int), 10_000)
        times = compact_dates(full_years(short) * 10_000 + rest, name)
        in_order = times is not None and (times.is_monotonic_increasing or low >= 80_000)
        # Day numbers can spell dates too, but not across the end of a month.
        if times is not None and in_order and (low >= 80_000 or np.ptp(values) > 69):
            return times, "compact dates with years of two digits"
    if low >= 10_000 and high < 80_000:
        times = pd.DatetimeIndex(pd.to_datetime(values, unit="D", origin="1899-12-30"))
        return times.round("s"), "spreadsheet day numbers"
    return None
