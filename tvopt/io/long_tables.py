"""Notice a table whose rows are not one series, such as one with a row for each time and site."""

import re
import shlex

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.io.cells import name_key
from tvopt.io.dates import part_named
from tvopt.io.table import Table
from tvopt.times.grid import Strides
from tvopt.times.moments import is_dated

MOST_CANDIDATES = 60

_KEY_NAME = re.compile(
    r"(site|station|stations|stn|sensor|device|location|city|country|region|ticker|symbol|series"
    r"|subject|patient|variable|parameter|entity|group|item|store|node|unique)(id|no|name|code)?|id"
)


def doubt_one_series(table: Table, values: list[str]) -> None:
    """Warn if the rows are about to be taken for one series in time, and suggest otherwise."""
    doubt = _several_series(table, values)
    if doubt is None and table.settings.time is None:
        times = table.times
        doubt = _unused_axis(table, values) if times is None else _partial_times(table, times)
    if doubt is not None:
        table.doubt(doubt)


def _several_series(table: Table, values: list[str]) -> str | None:
    times, together = table.times, "--by none says that they belong together"
    if keys := series_keys(table, values):
        counted = times is not None and not is_dated(times)
        return (
            f"{table.source} seems to hold a series for each {' and '.join(map(repr, keys))}, and "
            f"they are taken as one; --by {shlex.quote(','.join(keys))} fits each, and {together}"
            + "; if it is a part of the time, give --time none"
            * counted
        )
    if table.seams is not None and (table.seams if times is None else _repeated(times) > 0.2):
        return (
            f"{table.source} repeats its header over what may be another table, and all are taken "
            f"as one series; split the file, or {together}"
        )
    return None


def _partial_times(table: Table, times: pd.Index) -> str | None:
    """A year without its months, or a day that starts again with the year."""
    way_out = "--time takes several columns, or none for the order of the rows"
    coarse = {"year", "month", "day", "doy"} & set(part_named(table.time_columns[-1])[:1])
    midnights = isinstance(times, pd.DatetimeIndex) and times.equals(times.normalize())
    if (midnights or (coarse and not is_dated(times))) and _repeated(times) > 0.4:
        return f"Most rows share their {times.name!r} and so count as simultaneous; {way_out}"
    if is_dated(times) or len(times := times.dropna()) < 10:
        return None
    steps = np.diff(times.to_numpy(float))
    if np.mean(steps < 0) < 0.1 and steps.min() < -0.5 * (times.max() - times.min()):
        return f"{times.name!r} starts again partway, so rows are fitted out of order; {way_out}"
    return None


def _unused_axis(table: Table, values: list[str]) -> str | None:
    first = table.names[0]
    if first in values or first not in table.value_columns:
        return None
    axis = pd.Index(table.numbers(first, quiet=True))
    axis = axis[::-1] if axis.is_monotonic_decreasing else axis
    if len(axis) < 10 or not (axis.is_monotonic_increasing and axis.is_unique):
        return None
    return (
        None
        if Strides.of(axis).even
        else (
            f"The rows count as evenly spaced, but {first!r} runs in uneven steps; "
            f"--time {shlex.quote(first)} follows it, and --time none does not"
        )
    )


def _repeated(times: pd.Index) -> float:
    return float(np.mean(times.duplicated() & times.notna()))


def series_keys(table: Table, values: list[str]) -> list[str]:
    """The columns that tell the series apart, or none if the table seems to hold just one."""
    others = [name for name in table.names if name not in (*values, *table.time_columns)]
    named = [name for name in others if _KEY_NAME.fullmatch(name_key(name))]
    times = table.times
    moments = np.arange(len(table)) if times is None else pd.factorize(times, sort=True)[0]
    repeats = _repeats(moments)
    if repeats < 0.05 * len(table):
        codes = {name: _codes(table, name) for name in named}
        return [n for n, c in codes.items() if c is not None and _overlap(c, moments, times)][:1]

    texts_first = sorted(others[:MOST_CANDIDATES], key=lambda n: table.shape_of(n) != "text")
    candidates = {n: c for n in named + texts_first if (c := _codes(table, n)) is not None}
    most_at_once = np.bincount(moments + 1).max()
    keys: list[str] = []
    for _ in range(3):
        joined = {
            name: pd.factorize(moments * (codes.max() + 1) + codes)[0]
            for name, codes in candidates.items()
            if name in named or codes.max() < 2 * most_at_once
        }
        left = {name: _repeats(codes) for name, codes in joined.items()}
        best = min(left, key=left.__getitem__, default=None)
        if best is None or left[best] == _repeats(moments):
            break
        keys, moments = [*keys, best], joined[best]
        if left[best] <= 0.05 * repeats:
            return keys
    return [key for key in keys if key in named]


def _codes(table: Table, name: str) -> Array | None:
    """A number for each label, if the column has a few that recur."""
    column = table.raw[name]
    if table.sample(name).nunique() == len(table.sample(name)) > 100 and not _KEY_NAME.match(name):
        return None
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return codes if 1 < len(labels) <= len(column) / 2 else None


def _repeats(codes: Array) -> int:
    known = codes[codes >= 0]
    return len(known) - len(pd.unique(known))


def _overlap(codes: Array, moments: Array, times: pd.Index | None) -> bool:
    """Whether the labels run side by side, unlike a sensor that replaced another."""
    if times is None:
        return True
    spans = pd.Series(moments).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool(np.any(spans[1:, 0] < spans[:-1, 1]))
