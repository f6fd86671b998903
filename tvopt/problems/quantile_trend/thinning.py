"""Trial fits to a part of a series: without some times that are held out, or to a thinned copy."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import log2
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
        self._model, self._level = self._model.centred(
            lam=self._model.builder.units.get("lam", 1.0)
        )

    def solve_each(self, settings: Iterable[Setting], **options: Any) -> Iterator[Answer]:
        """The settings hold lam for the whole series."""
        scaled = ({"lam": setting["lam"] / self._scale} for setting in settings)
        return self._model.solve_each(scaled, thinning=self.thinning, **options)

    def trend(self, answer: Answer, stride: int = 1) -> Array:
        """At the distinct times of the whole series, or at one in `stride`."""
        if self.thinning == 1:
            return self._level + answer.value[::stride]
        at = self._timeline.positions
        return self._level + np.column_stack(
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

        lams = [setting["lam"] for setting in settings]
        pending: Iterator[tuple[float, Answer]] = iter(())
        for k, lam in enumerate(lams):
            rung = next(j for j, (limit, _) in enumerate(self._rungs) if lam < limit)
            sample = self._rungs[rung][1]
            while (lam, sample.thinning) not in self._solved:
                if (found := next(pending, None)) is None:
                    batch = self._worth_trying(lams[k:], rung, ahead)
                    wanted = ({"lam": own} for own in batch)
                    pending = zip(batch, sample.solve_each(wanted, ahead=len(batch), **options))
                    continue
                own, answer = found
                trend, brief = (
                    sample.trend(answer, self._stride),
                    replace(answer.solution, terms={}),
                )
                self._solved[own, sample.thinning] = Answer({}, trend, brief, {})
            yield self._solved[lam, sample.thinning]

    def _worth_trying(self, lams: list[float], rung: int, ahead: int) -> list[float]:
        """Those to fit side by side. On a dense sample, one too many can cost as much as all."""
        thinning, *thinner = (sample.thinning for _, sample in self._rungs[rung:])
        if not thinner or any(thinning == own for _, own in self._solved):
            return lams[: 1 if thinner else ahead]
        # Each step doubles the turns, so twice the points allow one more. The slowest starts first.
        return lams[: 1 + round(log2(thinner[0] / thinning))][::-1]


def _thin(times: Array, thinning: int) -> Array:
    """One from each run of `thinning`, at a seeded random place, so that no period is aliased."""
    starts = np.arange(0, len(times) - thinning + 1, thinning)
    return times[starts + np.random.default_rng(0).integers(thinning, size=len(starts))]
