"""The bands of one series' quantile trends."""

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.bands import Bootstrap
from tvopt.problems.common.model import Answer, Model
from tvopt.problems.common.observations import Observations


def half_width(
    bootstrap: Bootstrap, model: Model, series: Observations, lam: Array, trend: Array
) -> Array:
    """Half the band's width, for each row and quantile.

    A resampled value keeps its position relative to the trends: one that lay a third of the way
    between two of them does so at its new time too. One set of refits then serves all quantiles.
    """
    timeline, rows, tau = series.timeline, series.rows_in_order, model.arguments["quantiles"]
    setting, rising = {"lam": lam if np.ptp(lam) else float(lam[0])}, np.argsort(tau)
    truth = bootstrap.freer(model, setting).value
    y, fitted = series.values[rows], trend[rows][:, rising]
    target = timeline.at_rows(truth)[rows][:, rising]
    beyond = np.minimum(y - fitted[:, 0], 0) + np.maximum(y - fitted[:, -1], 0)
    apart = np.maximum(np.diff(fitted), 1e-12 * np.ptp(y) or 1.0)
    shares = np.clip((y[:, None] - fitted[:, :-1]) / apart, 0, 1)

    def simulate(drawn: Array) -> Array:
        values = series.given.copy()
        values[rows] = target[:, 0] + (shares[drawn] * np.diff(target)).sum(axis=1) + beyond[drawn]
        return values

    def pulls(values: Array, trend: Array) -> Array:
        residual = values[rows, None] - trend[rows]
        touched = np.abs(residual) <= 1e-5 * np.median(np.abs(residual), axis=0)
        signs = np.where(touched, 0.5, residual > 0)
        return (signs - signs.mean(axis=0)) / np.sqrt(tau * (1 - tau))

    def judge(answer: Answer) -> tuple[Array, Array]:
        return answer.value - truth, pulls(answer.setting["y"], timeline.at_rows(answer.value))

    own = pulls(series.values, trend)
    return timeline.at_rows(bootstrap.half_width(model, setting, own, simulate, judge))
