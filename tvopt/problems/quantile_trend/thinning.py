"""Trial fits to a part of a series: without some times that are held out, or to a thinned copy."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.model import Answer, Model, Setting
from tvopt.problems.common.observations import Observations
from tvopt.times import Timeline


class Sample:
    """Fits to the distinct times `kept`, or to one in `thinning` of them.

    Keeping one time in m divides the loss by m and multiplies the penalty by m^degree, so the
    thinned problem at lam / m^(degree + 1) has nearly the trend of the whole one at lam. That holds
    for the stock problem only, so the caller thins only while the builder `is_plain`.
    """

    def __init__(
        self, model: Model, data: Observations, degree: int, kept: Array, thinning: int
    ) -> None:
        self.thinning, self._timeline, self._scale = thinning, data.timeline, 1.0
        self.times = _thin(kept, thinning) if thinning > 1 else kept
        timeline = data.timeline
        self.rows = timeline.at_rows(np.isin(np.arange(timeline.size), self.times))
        """Whether each row of the series is fitted."""

        arguments = {**model.arguments, "y": np.where(self.rows, data.given, np.nan)}
        self._model = replace(model, arguments=arguments)
        if thinning > 1:
            slots = timeline.slots
            places = None if slots is None else np.searchsorted(self.times, slots[self.rows])
            thinned = Timeline(len(self.times), timeline.positions[self.times] / thinning, places)
            arguments |= {"y": data.given[self.rows], "weights": data.weights[self.rows]}
            shape = len(self.times), *model.shape[1:]
            self._model = replace(
                model.as_stock(), arguments={**arguments, "times": thinned}, shape=shape
            )
            self._scale = model.builder.units["lam"] * thinning ** (degree + 1)

    def solve_each(self, settings: Iterable[Setting], **options: Any) -> Iterator[Answer]:
        """The settings hold lam for the whole series."""
        scaled = ({"lam": setting["lam"] / self._scale} for setting in settings)
        return self._model.solve_each(scaled, **options)

    def trend(self, answer: Answer, stride: int = 1) -> Array:
        """At the distinct times of the whole series, or if it is thinned at one in `stride`."""
        if self.thinning == 1:
            return answer.value
        at = self._timeline.positions
        return np.column_stack(
            [np.interp(at[::stride], at[self.times], column) for column in answer.value.T]
        )


def _thin(times: Array, thinning: int) -> Array:
    """One from each run of `thinning`, at a seeded random place, so that no period is aliased."""
    starts = np.arange(0, len(times) - thinning + 1, thinning)
    return times[starts + np.random.default_rng(0).integers(thinning, size=len(starts))]
