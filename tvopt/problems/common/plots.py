"""What every model's pictures share."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import printable
from tvopt.problems.common.labels import Labels, as_utc
from tvopt.times.moments import DAY, as_dates, days_in_year, is_cftime, seconds_since

DATA_COLOUR = "0.7"


def axes(ax: Any = None, rows: int = 1, columns: int = 1, **settings: Any) -> Any:
    """`ax` itself, or else new axes (an array of them for a grid) on a figure of their own."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    settings = {"figsize": (11, 1.5 + 2.7 * rows), "layout": "constrained", **settings}
    return plt.subplots(rows, columns, **settings)[1]


def keep_text_literal(drawn: Any) -> Any:
    """Show the text on these axes' figure as it is written: `$x_$` is a name, and no formula."""
    from matplotlib.text import Text
    from matplotlib.ticker import FixedLocator

    figure = np.ravel(drawn)[0].figure
    computed: set[Any] = set()  # The numbers on an axis, which do use formulas.
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        if not isinstance(axis.get_major_locator(), FixedLocator) and not axis.have_units():
            computed |= set(axis.findobj(Text)) - {axis.label}
    for text in set(figure.findobj(Text)) - computed:
        text.set_parse_math(False)
        text.set_text(printable(text.get_text()))
    return drawn


def time_axis(ax: Any, times: Labels | pd.Index | Array | None, length: int) -> Array:
    """Label the horizontal axis, with real dates where there are any, and return its values."""
    index = times.rows if isinstance(times, Labels) else times
    index = pd.RangeIndex(length) if index is None else pd.Index(index)
    label = index.name
    if is_cftime(index):  # Years with a fraction, which any calendar has.
        first = index[0].replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        years = first.year + seconds_since(index, first) / (DAY * days_in_year(index))
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.set_xlabel(f"year ({first.calendar} calendar)")
        return years
    index = index if (dates := as_dates(index)) is None else dates
    if isinstance(index, pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(tz=index.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=index.tz))
        ax.set_xlabel(f"{label or 'time'} ({index.tz})" if index.tz else label or "time")
        return as_utc(index)
    if isinstance(index, pd.TimedeltaIndex):
        index, label = index.total_seconds(), f"{label or 'time'} (s)"
    elif index.dtype.kind not in "iuf":
        index, label = pd.RangeIndex(length), None
    ax.set_xlabel(label or ("sample" if isinstance(index, pd.RangeIndex) else "time"))
    return index.to_numpy()


def draw_data(ax: Any, x: Array, y: Array, label: str = "data") -> None:
    """The observations in grey behind the fit: dots when few, a thin line when many."""
    order = np.argsort(x, kind="stable")
    style = {"lw": 0.5} if len(x) > 500 else {"ls": "", "marker": ".", "ms": 4}
    ax.plot(x[order], y[order], color=DATA_COLOUR, label=label, zorder=1, **style)
    ax.margins(x=0.01)


def legend(ax: Any) -> None:
    """A legend above the axes, where it hides no data."""
    count = len(ax.get_legend_handles_labels()[0])
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=min(count, 6), frameon=False)
