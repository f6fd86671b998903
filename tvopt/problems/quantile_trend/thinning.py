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

STRETCHES = 12


class Sample:
    """Fits to one in `thinning` of the distinct times `kept`, within their `stretches`.

    Keeping one time in m divides the loss by m and multiplies the penalty by m^degree, so the
    thinned problem at lam / m^(degree + 1) has nearly the trend of the whole one at lam. That holds
    for the stock problem only, so the caller thins only while the builder `is_plain`.
    """

    def __init__(
        self,
        model: Model,
        data: Observations,
        degree: int,
        kept: Array,
        thinning: int,
        parts: int = 1,
    ) -> None:
        self.thinning, self.parts, self._timeline, self._scale = thinning, parts, data.timeline, 1.0
        self.times = _thin(stretches(kept, parts), thinning)
        timeline = data.timeline
        self.rows = timeline.at_rows(np.isin(np.arange(timeline.size), self.times))
        """Whether each row of the series is fitted."""

        arguments = {**model.arguments, "y": np.where(self.rows, data.given, np.nan)}
        self._model = replace(model, arguments=arguments)
        if self.one_in > 1:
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

    @property
    def one_in(self) -> int:
        return self.thinning * self.parts

    def solve_each(self, settings: Iterable[Setting], **options: Any) -> Iterator[Answer]:
        """The settings hold lam for the whole series."""
        scaled = ({"lam": setting["lam"] / self._scale} for setting in settings)
        return self._model.solve_each(scaled, thinning=self.one_in, **options)

    def trend(self, fitted: Array, times: Array | slice = slice(None)) -> Array:
        """At these of the whole series' distinct times."""
        if self.one_in == 1:
            return self._level + fitted[times]
        at = self._timeline.positions
        return self._level + np.column_stack(
            [np.interp(at[times], at[self.times], column) for column in fitted.T]
        )


class Ladder:
    """Ever denser samples of one series, since a smaller lam needs more points.

    Each lam is fitted on the latest sample whose limit is above it. Fits are cached, so a search
    that starts again after `add` repeats only those below the new limit.
    """

    def __init__(self) -> None:
        self._rungs = list[tuple[float, Sample]]()
        self._solved: dict[tuple[float, Sample], Answer] = {}

    def add(self, limit: float, sample: Sample) -> None:
        self._rungs.insert(0, (limit, sample))

    def solve_each(
        self, times: Array, settings: Iterable[Setting], ahead: int, **options: Any
    ) -> Iterator[Answer]:
        """The answers hold the trend at these `times`, which all the samples must span."""
        lams = [setting["lam"] for setting in settings]
        pending: Iterator[tuple[float, Answer]] = iter(())
        for k, lam in enumerate(lams):
            rung = next(j for j, (limit, _) in enumerate(self._rungs) if lam < limit)
            sample = self._rungs[rung][1]
            while (lam, sample) not in self._solved:
                if (found := next(pending, None)) is None:
                    batch = self._worth_trying(lams[k:], rung, ahead)
                    wanted = ({"lam": own} for own in batch)
                    pending = zip(batch, sample.solve_each(wanted, ahead=len(batch), **options))
                    continue
                own, answer = found
                brief = replace(answer.solution, terms={})
                self._solved[own, sample] = Answer({}, answer.value, brief, {})
            answer = self._solved[lam, sample]
            yield answer._replace(value=sample.trend(answer.value, times))

    def _worth_trying(self, lams: list[float], rung: int, ahead: int) -> list[float]:
        """Those to fit side by side. On a dense sample, one too many can cost as much as all."""
        sample, *thinner = (sample for _, sample in self._rungs[rung:])
        if not thinner or any(sample is own for _, own in self._solved):
            return lams[: 1 if thinner else ahead]
        # Each step doubles the turns, so twice the points allow one more. The slowest starts first.
        return lams[: 1 + round(log2(thinner[0].thinning / sample.thinning))][::-1]


def stretches(times: Array, parts: int) -> Array:
    """One of so many parts of the times, spread over the record. More parts give a subset."""
    pieces = np.array_split(times, STRETCHES)
    margins = ((len(piece) - len(piece) // parts) // 2 for piece in pieces)
    return np.concatenate([piece[k : len(piece) - k] for piece, k in zip(pieces, margins)])


def _thin(times: Array, thinning: int) -> Array:
    """One from each run of `thinning`, at a seeded random place, so that no period is aliased."""
    starts = np.arange(0, len(times) - thinning + 1, thinning)
    return times[starts + np.random.default_rng(0).integers(thinning, size=len(starts))]
