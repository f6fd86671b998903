"""What the two trend filters share: their model of one series, and its knots."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Solution, worst
from tvopt.problems.common.builders import Builder
from tvopt.problems.common.model import Answer, Model
from tvopt.problems.common.observations import Observations


def series_model(
    builder: Builder, data: Observations, degree: int, columns: tuple[int, ...] = (), **more: Any
) -> Model:
    """Of the first series that has values. Another is a setting: its `arguments`."""
    first, timeline = data.series(data.observed_series()[0]), data.timeline
    arguments = {**first.arguments(builder, degree), "times": data.times_for(builder), **more}

    def predict(answer: Answer) -> Array:
        return timeline.at_rows(answer.value.reshape(timeline.size, -1).mean(axis=1))

    return Model(builder, arguments, "trend", (timeline.size, *columns), predict=predict)


def knots_of(trend: Array, solution: Solution, degree: int) -> Array | None:
    """Whether a piece begins at each distinct time; None if the solve cannot tell."""
    marks, rows = np.zeros(trend.shape, bool), (len(trend) - degree - 1, *trend.shape[1:])
    if rows[0] > 0:
        state = solution.terms.get("roughness")
        if state is None or state.off_kink is None or state.off_kink.size != prod(rows):
            return None
        # A row of D spans degree + 2 times; its knot is at the middle one, or just after that.
        marks[degree // 2 + 1 :][: rows[0]] = state.off_kink.reshape(rows)
    return marks


def at_first_rows(data: Observations, marks: Array | None) -> Array | None:
    """From a mark at each distinct time to one at its first row."""
    if marks is None:
        return None
    if data.timeline.slots is None:
        return marks
    rows = np.zeros((len(data.values), *marks.shape[1:]), bool)
    rows[data.timeline.first_rows] = marks
    return rows


def total_of(solutions: list[Solution]) -> Solution:
    """The sum of separate problems: optimal only if each is, and with the largest of their gaps."""
    bounds = [solution.bound for solution in solutions if solution.bound is not None]
    return replace(
        worst(solutions),
        objective=sum(solution.objective for solution in solutions),
        bound=sum(bounds) if len(bounds) == len(solutions) else None,
        certified=all(solution.certified for solution in solutions),
        iterations=max(solution.iterations for solution in solutions),
    )
