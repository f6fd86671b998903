"""The step between the times of a dated series, and lags as durations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.problems.common.labels import Labels
from tvopt.problems.common.storage import Stored
from tvopt.times import check_even_steps, steps_in_seconds

DAY = 86_400
MONTH = 365.25 * DAY / 12
UNITS = {"day": DAY, "hour": 3600, "minute": 60}


@dataclass(frozen=True)
class Step(Stored, stored_as="sparse_ar.step"):
    count: float
    unit: str
    """"second", "week", "month" or "business day"."""

    def spell(self, lag: int) -> str:
        """The lag as a duration, in the largest unit that divides it."""
        count, unit = lag * self.count, self.unit
        larger = {"second": UNITS, "month": {"year": 12}}.get(unit, {})
        for name, size in larger.items():
            if count % size == 0:
                count, unit = count / size, name
                break
        return f"{count:.10g} {unit}{'s' * (count != 1)}"

    def offsets(self) -> list[Any]:
        """The ways to take this step on a calendar, with the plainest last."""
        if self.unit == "month":
            return [pd.offsets.MonthEnd(int(self.count)), pd.DateOffset(months=int(self.count))]
        if self.unit == "business day":
            return [pd.offsets.BDay(int(self.count))]
        elapsed = pd.Timedelta(**{f"{self.unit}s": self.count})
        whole_days = elapsed == pd.Timedelta(days=elapsed.days)
        return [pd.DateOffset(days=elapsed.days)] * whole_days + [elapsed]


def read_step(labels: Labels) -> Step | None:
    """The step of a dated input. Months, leap days and daylight saving may vary it a little."""
    check_even_steps(labels, "x")
    if (times := labels.times) is None:
        return None
    steps = steps_in_seconds(times)
    typical = float(np.quantile(steps, 0.5, method="lower"))
    if steps.max() >= 1.5 * typical:  # The only long steps that pass the check are weekends.
        return Step(1, "business day")
    months = round(typical / MONTH)
    if months and abs(typical - months * MONTH) < 3 * DAY and (np.ptp(steps) or len(steps) < 4):
        return Step(months, "month")
    return Step(typical, "second") if typical % (7 * DAY) else Step(typical / (7 * DAY), "week")


def continue_index(index: pd.Index | None, step: Step | None, count: int) -> pd.Index:
    """Labels for the `count` times after `index`, or the horizons 1, 2, ... if there are none."""
    ahead = range(1, count + 1)
    if isinstance(index, pd.PeriodIndex):
        stride = index[-1] - index[-2] if len(index) > 1 else index.freq
        return pd.PeriodIndex([index[-1] + k * stride for k in ahead], name=index.name)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and step is not None:
        *others, plain = step.offsets()
        dated = isinstance(index, pd.DatetimeIndex)
        offset = next((o for o in others if dated and _follows(index[-400:], o)), plain)
        return pd.Index([index[-1] + k * offset for k in ahead], name=index.name)
    if index is not None and index.dtype.kind in "if" and len(index) > 1:
        steps = np.diff(index)
        if np.allclose(steps, steps[0], atol=0):
            return pd.Index(index[-1] + steps[0] * np.array(ahead), name=index.name)
    return pd.Index(ahead, name="horizon")


def _follows(dates: pd.DatetimeIndex, offset: Any) -> bool:
    """Whether each date is the one before plus `offset`, on the local clock."""
    local = dates.tz_localize(None)
    return bool(np.all(local[:-1] + offset == local[1:]))
