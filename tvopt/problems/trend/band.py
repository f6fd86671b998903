"""The band of one series' trend."""

from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.bands import Bootstrap
from tvopt.problems.common.model import Answer, Model
from tvopt.problems.common.observations import Observations
from tvopt.problems.trend.losses import noise_scale, on_data_scale, pull
from tvopt.problems.trend.parts import mean_of, parts_of


def half_width(
    bootstrap: Bootstrap, model: Model, series: Observations, lam: Any, mean: Array
) -> Array:
    """Half the band's width at each row, on the model's scale (for counts, the logarithm).

    `mean` is the fitted trend plus season at each row. Residuals are standardised before they are
    resampled, and scaled back to the weight and the expected count of the row that receives them.
    """
    timeline, loss, rows = series.timeline, model.arguments["loss"], series.rows_in_order
    truth = parts_of(model, timeline, bootstrap.freer(model, {"lam": lam}))
    expected = timeline.at_rows(on_data_scale(loss, truth.trend + truth.season))[rows]

    def spread(mean: Array) -> Array:
        variance = np.maximum(mean, 1e-6 * mean.mean()) if loss == "poisson" else 1.0
        return np.sqrt(variance / series.weights[rows])

    def noise_of(y: Array, mean: Array) -> Array:
        return (y[rows] - mean[rows]) / spread(mean[rows])

    noise = noise_of(series.values, mean)
    scale = noise_scale(noise)

    def simulate(drawn: Array) -> Array:
        y = series.given.copy()
        y[rows] = expected + spread(expected) * noise[drawn]
        return np.maximum(y, 0) if loss == "poisson" else y

    def judge(answer: Answer) -> tuple[Array, Array]:
        left = noise_of(answer.setting["y"], timeline.at_rows(mean_of(model, timeline, answer)))
        return parts_of(model, timeline, answer).trend - truth.trend, pull(loss, left, scale)

    pulls = pull(loss, noise, scale)
    return timeline.at_rows(bootstrap.half_width(model, {"lam": lam}, pulls, simulate, judge))
