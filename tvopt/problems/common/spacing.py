"""Whether dated rows are evenly spaced, for the models in which a row is a step."""

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.problems.common.labels import Labels


def steps_in_seconds(times: pd.Index) -> Array:
    return (times[1:] - times[:-1]).to_numpy() / np.timedelta64(1, "s")


def _is_business_days(times: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex):
        return False
    local = times.tz_localize(None)
    return bool(np.all(local[:-1] + pd.offsets.BDay() == local[1:]))


def check_even_steps(labels: Labels, argument: str, *, refuse: bool = True) -> None:
    """Refuse, or warn of, dates that do not rise evenly.

    Months, leap days and daylight saving vary a step a little, while a skipped row doubles it.
    """
    times = labels.times
    if times is None or len(times) < 2:
        return
    if times.hasnans:
        raise InputError(f"`{argument}` has a missing time. Drop that row or give it a time.")
    steps = steps_in_seconds(times)
    typical = float(np.quantile(steps, 0.5, method="lower"))
    odd = np.flatnonzero(np.abs(steps - typical) >= typical / 2)
    if not odd.size or _is_business_days(times):
        return
    message = (
        f"`{argument}` must be evenly spaced, oldest first, because each row counts as one step, "
        f"but {times[odd[0]]} is followed by {times[odd[0] + 1]}. Use "
        f"{'sort_index' if steps.min() < 0 else 'resample'} first, or pass the bare values to "
        "count rows as they stand."
    )
    if refuse:
        raise InputError(message)
    warn(message.replace("must be", "should be"))
