"""What the results of the two trend filters share: their times, slopes and predictions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common import plots
from tvopt.problems.common.bands import Refittable
from tvopt.problems.common.clock import Clock, continued
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.results import Fit
from tvopt.times import as_dates, as_times


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilterFit(Refittable, Fit):
    trend: Any
    """At each row of `y`, gaps included."""

    degree: int
    y: Any
    """The data as they were fitted, with NaN in the gaps."""

    _labels: Labels
    _times: pd.Index | None
    _clock_times: pd.Index | None = None
    _weights: Array | None = None
    _asked: list[str] | None = None
    """As in Observations. None in a fit that was saved without these three."""

    def _degree_fact(self, knots: Array | None) -> dict[str, int]:
        """A builder whose problem shows no knots of this degree may have no use for it."""
        return {} if self.builder and knots is None else {"degree": self.degree}

    @staticmethod
    def _kept(data: Observations) -> dict[str, Any]:
        """The fields that describe the data."""
        return {
            "y": data.labels.like(data.given.copy()),
            "_labels": data.labels,
            "_times": data.times,
            "_clock_times": data.clock,
            "_weights": np.array(data.weights) if "weights" in data.asked else None,
            "_asked": sorted(data.asked),
        }

    def _data(self) -> Observations:
        """The observations as the fit read them."""
        y, timeline = self._labels.unwrap(self.y), self._clock().timeline
        data = Observations.read_numbers(y, timeline, self._weights, many=True)
        return replace(data, times=self._times, asked=frozenset(self._asked or ()))

    def _clock(self, by_label: bool = False) -> Clock:
        """Without times the rows count from 0, or `by_label` as an evenly rising index does."""
        times, index = self._clock_times, self._labels.index(0)
        if self._asked is None and self._times is not None:
            is_label = as_dates(self._times) is None and self._times.equals(index)
            times = None if is_label else as_times(self._times)
        if times is None and by_label and index is not None and index.dtype.kind in "iuf":
            steps = np.diff(index.to_numpy(float))
            times = index if np.all(steps > 0) and np.allclose(steps, steps[:1], atol=0) else None
        return Clock(pd.RangeIndex(len(self._labels.unwrap(self.y))) if times is None else times)

    def _slope_of(self, curves: Array) -> Array:
        clock = self._clock()
        timeline, known = clock.timeline, clock.timeline.positions
        slopes = continued(known, curves[timeline.first_rows], self.degree, known)[1]
        return timeline.at_rows(slopes) / clock.step

    def _continue(self, curves: Array, times: Any) -> tuple[Array, Array, Labels]:
        """The curves at other times, with those times' positions and labels."""
        clock, labels = self._clock(by_label=True), self._labels
        index, timeline = clock.read(times), clock.timeline
        at = clock.positions(index)
        values = continued(timeline.positions, curves[timeline.first_rows], self.degree, at)[0]
        if labels.dims:
            time = labels.dims[0]
            index = index.rename(time)
            coords = {name: c for name, c in labels.coords.items() if time not in c[0]}
            coords[time] = (time,), index, {}
            labels = replace(labels, indexes=(index, *labels.indexes[1:]), coords=coords)
        return values, at, labels

    def _plot_times(self, ax: Any, predict: Any) -> tuple[Array, Array]:
        """Label the time axis, and return where on it the rows and the times `predict` are."""
        count = len(self._labels.unwrap(self.y))
        if predict is None:
            return plots.time_axis(ax, self._times, count), np.zeros(0)
        clock = self._clock(by_label=True)
        parts = clock.times, clock.read(predict)
        own, other = (part if as_dates(part) is None else as_dates(part) for part in parts)
        assert own is not None
        x = plots.time_axis(ax, own.append(other).rename(own.name), 0)
        return x[:count], x[count:]

    def _series_names(self) -> list[str]:
        count, names = self._labels.unwrap(self.y)[0].size, self._labels.index(1)
        if names is None or len(names) != count:
            return [f"series {k}" for k in range(count)]
        return list(map(str, names))


def draw_prediction(ax: Any, x: Array, values: Array, colour: Any, label: str) -> None:
    order = np.argsort(x)
    style = "--" if len(x) > 20 else "D"
    ax.plot(x[order], values[order], style, color=colour, lw=1, ms=4, label=label)


def band_to_draw(fit: Any, band: Any) -> tuple[Array, Array] | None:
    """From a plot's `band`: None, True for 95%, a level, or what `fit.band` returned."""
    if band is None or band is False:
        return None
    if not isinstance(band, tuple | list):
        band = fit.band() if band is True else fit.band(band)
    if len(band) != 2:
        raise InputError("`band` must be a level such as 0.95, or the pair that `band()` returns.")
    return fit._labels.unwrap(band[0]), fit._labels.unwrap(band[1])
