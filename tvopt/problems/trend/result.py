"""A fitted trend."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.problems.common import plots
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.results import Fit

MOST_SERIES_DRAWN, MOST_KNOTS_DRAWN = 6, 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrendFit(Fit, stored_as="trend.fit"):
    """What `trend.fit` returns. `trend` and `y` have the input's shape, order and labels."""

    trend: Any
    lam: Any
    """As given or chosen; for many series, one for each."""

    degree: int
    y: Any

    _is_knot: Array | None
    _labels: Labels
    _times: pd.Index | None

    @classmethod
    def of(
        cls,
        data: Observations,
        lam: Any,
        degree: int,
        trend: Array,
        is_knot: Array | None,
        **origin: Any,
    ) -> "TrendFit":
        """Label a trend, which is given at the distinct times, with the rows that are knots."""
        return cls(
            trend=data.labels.like(data.timeline.at_rows(trend)),
            lam=lam,
            degree=degree,
            y=data.labels.like(data.given.copy()),
            _is_knot=is_knot,
            _labels=data.labels,
            _times=data.times,
            **origin,
        )

    @property
    def knots(self) -> Any:
        """The rows at which a new piece begins; for many series, a list of such arrays in C order.

        None after a method that cannot tell a knot from rounding, such as the reference path.
        """
        marks = self._is_knot
        if marks is None:
            return None
        rows = [np.flatnonzero(column) for column in marks.reshape(len(marks), -1).T]
        return rows if marks.ndim > 1 else rows[0]

    @property
    def df(self) -> Any:
        """The number of `knots`; for many series, one for each."""
        if self._is_knot is None:
            return None
        counts = self._is_knot.sum(axis=0)
        return (
            self._labels.wrap(counts, range(1, counts.ndim + 1), "df")
            if counts.ndim
            else int(counts)
        )

    @property
    def residual(self) -> Any:
        """The data minus the trend."""
        return self._labels.like(self._labels.unwrap(self.y) - self._labels.unwrap(self.trend))

    def facts(self) -> dict[str, Any]:
        y, lam = self._labels.unwrap(self.y), np.asarray(self.lam)
        facts: dict[str, Any] = {"points": len(y)}
        if y.ndim > 1:
            facts["series"] = y[0].size
        facts |= {"missing": int(np.isnan(y).sum()), "degree": self.degree}
        if lam.ndim:
            facts["lam_range"] = [float(np.nanmin(lam)), float(np.nanmax(lam))]
        else:
            facts["lam"] = float(lam)
        facts |= self._origin()
        if self._is_knot is not None:
            facts["knots"] = int(self._is_knot.sum())
        return facts

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the trend and the knots if they are few. Of many series, the first six."""
        ax = plots.axes(ax)
        y, trend = (self._labels.unwrap(values) for values in (self.y, self.trend))
        y, trend = y.reshape(len(y), -1), trend.reshape(len(y), -1)
        x = plots.time_axis(ax, self._times, len(y))
        order, names = np.argsort(x, kind="stable"), self._labels.index(1)
        if names is None or len(names) != y.shape[1]:
            names = pd.Index([f"series {k}" for k in range(y.shape[1])])
        drawn = np.flatnonzero(~np.isnan(trend[0]))[:MOST_SERIES_DRAWN]
        for k in drawn:
            plots.draw_data(ax, x, y[:, k], "data" if k == drawn[0] else "_data")
            label = "trend" if y.shape[1] == 1 else str(names[k])
            style = "steps-post" if self.degree == 0 else "default"
            ax.plot(x[order], trend[order, k], lw=1.6, drawstyle=style, label=label)
        knots = self.knots
        if isinstance(knots, np.ndarray) and 0 < len(knots) <= MOST_KNOTS_DRAWN:
            ax.plot(x[knots], trend[knots, 0], "o", ms=3.5, color="C3", label="knots")
        ax.set_ylabel("value" if self._labels.name is None else str(self._labels.name))
        plots.legend(ax)
        return ax
