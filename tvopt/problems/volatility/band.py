"""The band of a log-variance."""

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.bands import Bootstrap
from tvopt.problems.common.model import Answer, Model, Setting


def half_width(bootstrap: Bootstrap, model: Model, setting: Setting, h: Array) -> Array:
    """Whole steps are moved, so that places go on sharing their weather."""
    y = model.arguments["y"]
    rows = np.flatnonzero(~np.isnan(y).reshape(len(y), -1).all(axis=1))
    truth = bootstrap.freer(model, setting).value
    noise = (y * np.exp(-h / 2))[rows]

    def simulate(drawn: Array) -> Array:
        values, moved = y.copy(), noise[drawn]
        # A gap stays where it is, and a cell that draws one keeps its own noise.
        values[rows] = np.where(np.isnan(moved + noise), noise, moved) * np.exp(truth[rows] / 2)
        return values

    def pulls(values: Array, h: Array) -> Array:
        return np.nan_to_num(values**2 * np.exp(-h) - 1)[rows]

    def judge(answer: Answer) -> tuple[Array, Array]:
        return answer.value - truth, pulls(answer.setting["y"], answer.value)

    return bootstrap.half_width(model, setting, pulls(y, h), simulate, judge)
