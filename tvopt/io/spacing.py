"""Lay a table's rows along time, for a model that may need them evenly spaced."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.io.table import Table

SLACK = 0.2  # Months, and years of 52 weeks, are even to within this part of a step.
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


def space(table: Table, even: bool, resample: str | None) -> Spacing:
    times = table.times
    if times is None:
        if resample is not None:
            raise InputError(
                f"--resample needs times, and {table.source} has none. Name them with --time."
            )
        return Spacing(pd.RangeIndex(len(table)), np.arange(len(table)))
    dated = ~times.isna()
    if not dated.all():
        table.note(
            f"{np.sum(~dated):,} rows have no time; they stay in the output, without a result"
        )
    times = times[dated]
    if resample is not None:
        index, where = _periods(times, resample)
        table.note(f"averaged {len(times):,} rows into {len(index):,} periods of {resample}")
    elif even:
        index, where = on_grid(times, table.source, table.note)
    else:
        index, where = times, np.arange(len(times))
    if not times.is_monotonic_increasing:
        table.note(
            "newest first" if times.is_monotonic_decreasing else "the rows are not in order of time"
        )
    if not even and resample is None and (repeats := int(times.duplicated().sum())):
        table.note(f"{repeats:,} rows repeat the time of another")
    places = np.full(len(table), -1)
    places[dated] = where
    return Spacing(index, places, resample is not None)


def _as_numbers(times: pd.Index) -> Array:
    return (times.asi8 - times.asi8.min() if times.dtype.kind in "Mm" else times.to_numpy()).astype(
        float
    )


def on_grid(times: pd.Index, source: str, note: Callable[[str], None]) -> tuple[pd.Index, Array]:
    """Even times that include the given ones, and where each of those is among them."""
    order = times.argsort()
    ordered = times[order]
    steps = np.diff(_as_numbers(ordered))
    if not len(steps):
        return times, np.zeros(1, int)
    step = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 1.0
    counts = np.rint(steps / step).astype(int)
    uneven = (counts < 1) | (np.abs(steps / step - counts) > np.maximum(SLACK, 0.02 * counts))
    if uneven.any() or counts.sum() > MOST_PERIODS * len(times):
        at = int(np.argmax(uneven) if uneven.any() else np.argmax(counts))
        example = "1min" if times.dtype.kind in "Mm" else f"{step:g}"
        raise InputError(
            f"This model needs evenly spaced times, and in {source} {ordered[at]} "
            f"precedes {ordered[at + 1]}. Average into periods with --resample, such as --resample "
            f"{example}, or take the rows as they come with --time none."
        )
    position = np.concatenate([[0], np.cumsum(counts)])
    where = np.empty(len(times), int)
    where[order] = position
    if absent := position[-1] + 1 - len(times):
        note(f"{absent:,} absent times count as missing values; --time none closes the gaps")
        ordered = pd.Index(
            pd.Series(ordered, position).reindex(range(position[-1] + 1)).interpolate()
        )
    return ordered.rename(times.name), where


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
