"""What even spacing is, for the models in which a row is a step."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.times.moments import DAY, as_dates, as_times, days_in_year, seconds_since, ticks

SLACK = 0.2  # A gap is a whole number of steps to within this part of one.
LONGEST_CLOSURE = 7  # Weekdays. Exchanges close for a week at the lunar new year.
MOST_HOLIDAYS = 0.12  # Of all weekdays, beyond a first two.


@dataclass(frozen=True, eq=False)
class Strides:
    """How many usual steps lie between each time and the next."""

    counts: Array
    """Zero where the distance is no whole number of steps, or not forwards."""

    jitter: float = 0.0
    """The furthest that a single step is from the usual one, as a part of it."""

    trading_days: bool = False
    """Whether weekends and holidays are left out of the count."""

    @classmethod
    def of(cls, times: pd.Index) -> "Strides":
        """Months, daylight saving and a logger's clock vary a step; a skipped row doubles it."""
        steps = np.diff(ticks(times))
        if not np.any(steps > 0):
            return cls(np.zeros(len(steps), int))
        ratios = steps / np.quantile(steps[steps > 0], 0.5, method="lower")
        counts = np.rint(np.clip(ratios, 0, 1e15)).astype(np.int64)
        error = np.abs(ratios - counts)
        counts[(counts > 1) & (error > np.maximum(SLACK, 0.02 * counts))] = 0
        if counts.max() > 1 and (open_days := _trading_strides(times)) is not None:
            return cls(open_days, trading_days=True)
        return cls(counts, float(error[counts == 1].max()))

    @property
    def even(self) -> bool:
        return bool(np.all(self.counts == 1))

    @property
    def places(self) -> Array:
        return np.append(0, np.cumsum(self.counts))


def _trading_strides(times: pd.Index) -> Array | None:
    """Steps over a row for each weekday, bar holidays. A longer closure is a gap."""
    if not isinstance(times, pd.DatetimeIndex) or times.day_of_week.max() > 4:
        return None
    days = times.tz_localize(None).to_numpy().astype("M8[D]")
    counts = np.busday_count(days[:-1], days[1:])
    closed = (counts > 1) & (counts <= LONGEST_CLOSURE + 1)
    holidays = np.sum(counts[closed] - 1)
    weekends = np.sum(np.diff(days).astype(int) > counts)
    # Holidays need a few weekends as evidence that no day of those is ever there.
    if counts.min() < 1 or weekends < (3 if holidays else 1) or np.median(counts) > 1:
        return None
    return np.where(closed, 1, counts) if holidays <= 2 + MOST_HOLIDAYS * len(days) else None


class Labelled(Protocol):
    """The labels of an input whose first axis is time."""

    @property
    def times(self) -> pd.Index | None: ...

    def index(self, axis: int = 0) -> pd.Index | None: ...


def check_even_steps(labels: Labelled, argument: str, *, refuse: bool = True) -> None:
    """Refuse, or warn of, dates that do not rise evenly. Of other uneven labels, only warn."""
    times = labels.times
    if times is None:
        _warn_of_ignored_index(labels.index(0), argument, "Reindex it to even steps")
    if times is None or len(times) < 2:
        return
    if times.hasnans:
        raise InputError(f"`{argument}` has a missing time. Drop that row or give it a time.")
    if (strides := Strides.of(times)).even:
        return
    at = int(np.argmax(strides.counts != 1))
    message = (
        f"`{argument}` must be evenly spaced, oldest first, because each row counts as one step, "
        f"but {times[at]} is followed by {times[at + 1]}. Use "
        f"{'resample' if times.is_monotonic_increasing else 'sort_index'} first, or pass the bare "
        "values to count rows as they stand."
    )
    if refuse:
        raise InputError(message)
    warn(message.replace("must be", "should be"))


def index_times(labels: Labelled, argument: str) -> pd.Index | None:
    """The times that an input's labels give, for `Timeline.of`. Periods count as equal steps."""
    index = labels.index(0)
    if labels.times is None:
        _warn_of_ignored_index(index, argument, "Give it as `times` to use its spacing")
    return index if isinstance(index, pd.PeriodIndex) else labels.times


def _warn_of_ignored_index(index: pd.Index | None, argument: str, way_out: str) -> None:
    """Numbers and text are only labels, but if they are uneven they were likely meant as times."""
    if index is None or len(index) < 3 or isinstance(index, pd.RangeIndex | pd.MultiIndex):
        return
    with suppress(InputError):
        times = as_times(index)
        if times.hasnans or (times.dtype.kind == "f" and np.isinf(times).any()):
            return
        backwards = times.is_monotonic_decreasing
        if not (strides := Strides.of(times[::-1] if backwards else times)).even:
            at = int(np.argmax(strides.counts[:: -1 if backwards else 1] != 1))
            warn(
                f"The rows of `{argument}` count as evenly spaced, because its index holds no "
                f"dates, but in it {index[at]} is followed by {index[at + 1]}. {way_out}, or pass "
                "the bare values to count rows as they stand."
            )


def steps_per_year(index: pd.Index | None) -> int | None:
    """The usual steps in a year: 12 months, 52 weeks, some 252 trading days. None without dates."""
    dates = as_dates(index)
    if dates is None or len(dates := dates.dropna().unique().sort_values()) < 2:
        return None
    seconds, strides = np.diff(seconds_since(dates, dates[0])), Strides.of(dates)
    whole = strides.counts > 0 if strides.trading_days else strides.counts == 1
    step = seconds[whole].sum() / strides.counts[whole].sum()
    if not strides.trading_days and 28 * DAY <= step <= 31 * DAY:
        return 12
    return max(round(days_in_year(dates) * DAY / step), 1)
