"""The model of a trend, and how its answer divides into the trend and the season."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.filters import series_model
from tvopt.problems.common.inputs import check_choice
from tvopt.problems.common.model import Answer, Model
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.stacks import ColumnStacker
from tvopt.problems.trend import builder
from tvopt.problems.trend.builder import build as stock
from tvopt.problems.trend.losses import LOSSES, check_counts, on_data_scale
from tvopt.problems.trend.seasons import Seasons, read_periods
from tvopt.times import Timeline


class Parts(NamedTuple):
    """A fit's trend and season, on the model's scale, which for counts is the logarithm."""

    trend: Array
    """At the distinct times, as is `season`."""

    season: Array
    phases: Array
    """The season's values at its phases."""


def model_of(
    data: Observations, degree: int, build: Build | None, period: Any = None, loss: str = "squared"
) -> Model:
    periods = Seasons(read_periods(period), data.timeline).periods
    if check_choice(loss, "loss", LOSSES) == "poisson":
        check_counts(data.given)
    period = None
    if periods:  # As a builder would write it: 7, or [7, 365.25].
        plain = [int(p) if p % 1 == 0 else p for p in periods]
        period = plain[0] if len(plain) == 1 else plain
    stated = Builder(build, builder.build, stock)
    model = series_model(stated, data, degree, period=period, loss=loss)
    stacker = ColumnStacker(("y", "lam", "weights"))
    return replace(model, predict=partial(_expected, model, data.timeline), stacker=stacker)


def parts_of(model: Model, timeline: Timeline, answer: Answer) -> Parts:
    trend, seasons = answer.value, Seasons(read_periods(model.arguments["period"]), timeline)
    if not seasons.periods:
        return Parts(trend, np.zeros(len(trend)), np.zeros(0))
    phases = np.array(answer.variables.get("seasonal", []), float).ravel()
    if len(phases) != sum(seasons.sizes):
        raise InputError(
            f"With `period`, the builder {model.builder.name}'s problem must have the variable "
            f"cp.Variable({sum(seasons.sizes)}, name='seasonal'): the season at each phase."
        )
    if model.arguments["loss"] == "poisson":
        # Scale each season's factors to average 1, so that the trend is the mean rate.
        for part in seasons.split(phases):
            level = np.log(np.exp(part).mean())
            part -= level
            trend = trend + level
    return Parts(trend, seasons.basis() @ phases, phases)


def mean_of(model: Model, timeline: Timeline, answer: Answer) -> Array:
    """What the answer expects at each distinct time, on the data's scale."""
    trend, season, _ = parts_of(model, timeline, answer)
    return on_data_scale(model.arguments["loss"], trend + season)


def _expected(model: Model, timeline: Timeline, answer: Answer) -> Array:
    return timeline.at_rows(mean_of(model, timeline, answer))
