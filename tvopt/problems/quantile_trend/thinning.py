"""Trial fits to a part of a series: without some times that are held out, or to a thinned copy."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, islice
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
        """At the distinct times of the whole series, or at one in `stride`."""
        if self.thinning == 1:
            return answer.value[::stride]
        at = self._timeline.positions
        return np.column_stack(
            [np.interp(at[::stride], at[self.times], column) for column in answer.value.T]
        )


class Ladder:
    """Ever denser samples of one series, since a smaller lam needs more points.

    Each lam is fitted on the latest sample whose limit is above it. Fits are cached, so a search
    that starts again after `add` repeats only those below the new limit.
    """

    def __init__(self, stride: int) -> None:
        self._stride, self._rungs = stride, list[tuple[float, Sample]]()
        self._solved: dict[tuple[float, int], Answer] = {}

    def add(self, limit: float, sample: Sample) -> None:
        self._rungs.insert(0, (limit, sample))

    def solve_each(
        self, settings: Iterable[Setting], ahead: int, **options: Any
    ) -> Iterator[Answer]:
        """The answers hold the trend at one in `stride` of the whole series' times."""

        def rung(setting: Setting) -> Sample:
            return next(sample for limit, sample in self._rungs if setting["lam"] < limit)

        pending = iter(settings)
        while batch := list(islice(pending, ahead)):
            for sample, group in groupby(batch, rung):
                keys = [(setting["lam"], sample.thinning) for setting in group]
                new = [key for key in keys if key not in self._solved]
                for key, answer in zip(
                    new, sample.solve_each([{"lam": k[0]} for k in new], **options)
                ):
                    brief = replace(answer.solution, terms={})
                    self._solved[key] = Answer(
                        {}, sample.trend(answer, self._stride).copy(), brief, {}
                    )
                yield from map(self._solved.__getitem__, keys)


def _thin(times: Array, thinning: int) -> Array:
    """One from each run of `thinning`, at a seeded random place, so that no period is aliased."""
    starts = np.arange(0, len(times) - thinning + 1, thinning)
    return times[starts + np.random.default_rng(0).integers(thinning, size=len(starts))]
