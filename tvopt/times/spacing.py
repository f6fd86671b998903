"""Lay a file's rows along time, for a model that may need them evenly spaced."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.times.grid import SLACK, Strides
from tvopt.times.moments import is_cftime, is_dated, seconds_since, ticks

MOST_PERIODS = 20  # For each row; more means a mistaken step, not a few gaps.


@dataclass(frozen=True, eq=False)
class Spacing:
    """The times that a model sees, and where among them each row of the file is (-1: nowhere)."""

    index: pd.Index
    places: Array
    averaged: bool = False

    def arrange(self, values: Array) -> Array:
        placed = self.places >= 0
        known = placed & ~np.isnan(values)
        sums = np.bincount(self.places[known], values[known], len(self.index))
        counts = np.bincount(self.places[known], minlength=len(self.index))
        return sums / np.where(counts > 0, counts, np.nan)


def lay_out(
    times: pd.Index, even: bool, resample: str | None, source: str, note: Callable[[str], None]
) -> Spacing:
    """Leave the times as they are, or put them on an even grid, or average them into periods."""
    dated = ~times.isna()
    if not dated.any():
        raise InputError(f"No row of {source} has a time. Choose another --time, or --time none.")
    if not dated.all():
        note(f"{np.sum(~dated):,} rows have no time; they stay in the output, without a result")
    times = times[dated]
    if resample is not None:
        index, where = _periods(times, resample)
        note(f"averaged {len(times):,} rows into {len(index):,} periods of {resample}")
    elif even:
        index, where = on_grid(times, source, note)
    else:
        index, where = times, np.arange(len(times))
    if not times.is_monotonic_increasing:
        note(
            "newest first" if times.is_monotonic_decreasing else "the rows are not in order of time"
        )
    if not even and resample is None and (repeats := int(times.duplicated().sum())):
        note(f"{repeats:,} rows repeat the time of another")
    places = np.full(len(dated), -1)
    places[dated] = where
    return Spacing(index, places, resample is not None)


def on_grid(times: pd.Index, source: str, note: Callable[[str], None]) -> tuple[pd.Index, Array]:
    """Even times that include the given ones, and where each of those is among them."""
    order = times.argsort()
    ordered = times[order]
    strides = Strides.of(ordered)
    counts, places = strides.counts, strides.places
    if not counts.all() or counts.sum(dtype=float) > MOST_PERIODS * len(times):
        at = int(np.argmax(counts) if counts.all() else np.argmin(counts))
        example = "1min" if is_dated(times) else f"{np.median(np.diff(ticks(ordered))) or 1:g}"
        raise InputError(
            f"This model needs evenly spaced times, and in {source} {ordered[at]} "
            f"precedes {ordered[at + 1]}. Average into periods with --resample, such as --resample "
            f"{example}, or take the rows as they come with --time none."
        )
    if strides.trading_days:
        note("trading days, so weekends and holidays are no gaps; --resample 1D makes them gaps")
    if strides.jitter > SLACK:
        note(f"steps that differ by up to {strides.jitter:.0%} count as even")
    where = np.empty(len(times), int)
    where[order] = places
    if absent := places[-1] + 1 - len(times):
        note(f"{absent:,} absent times count as missing values; --time none closes the gaps")
        ordered = _filled(ordered, strides)
    return ordered.rename(times.name), where


def _filled(times: pd.Index, strides: Strides) -> pd.Index:
    """The times, with a label for each step between them."""
    places = strides.places
    every = np.arange(places[-1] + 1)
    before = np.searchsorted(places, every, "right") - 1
    if strides.trading_days:
        days = times.tz_localize(None).to_numpy().astype("M8[D]")[before]
        return times[before] + (np.busday_offset(days, every - places[before]) - days)
    if is_cftime(times):
        seconds = seconds_since(times, times[0])
        later = np.interp(every, places, seconds) - seconds[before]
        return type(times)([t + dt.timedelta(seconds=s) for t, s in zip(times[before], later)])
    return pd.Index(pd.Series(times, places).reindex(every).interpolate())


def _periods(times: pd.Index, rule: str) -> tuple[pd.Index, Array]:
    order, where = times.argsort(), np.empty(len(times), int)
    try:
        dated = times.dtype.kind in "Mm"
        step = pd.tseries.frequencies.to_offset(rule) if dated else float(rule)
        first = times.min()
        if not first + step > first or (times.max() - first) / (
            first + 2 * step - (first + step)
        ) > MOST_PERIODS * len(times):
            raise ValueError("nearly every period would be empty")
        if not dated:
            where = np.floor((times.to_numpy() - first) / step + 1e-9).astype(int)
            return pd.Index(first + step * np.arange(where.max() + 1), name=times.name), where
        counts = pd.Series(0, times[order]).resample(step).size()
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--resample {rule} does not fit these times ({str(error).splitlines()[0][:80]}). Give "
            "a period such as 10s, 5min, 1h, 1D or MS for dates, and a number for numbers."
        ) from error
    where[order] = np.repeat(np.arange(len(counts)), counts.to_numpy())
    return counts.index.rename(times.name), where
