"""The one time axis, for files and for Python alike.

`moments` says what a time is, `grid` what even spacing is, `spacing` lays rows on such a grid, and
`timeline` takes differences over any times.
"""

from tvopt.times.grid import check_even_steps, index_times, steps_per_year
from tvopt.times.moments import as_dates, as_times, seconds_since, steps_in_seconds
from tvopt.times.timeline import Timeline

__all__ = [
    "Timeline",
    "as_dates",
    "as_times",
    "check_even_steps",
    "index_times",
    "seconds_since",
    "steps_in_seconds",
    "steps_per_year",
]
