"""The l1 trend filter of Kim, Koh, Boyd and Gorinevsky (2009), in cvxpy."""

from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.problems.common.inputs import check_count
from tvopt.problems.common.observations import HIGHEST_DEGREE, Observations, read_lam
from tvopt.problems.trend.losses import total_cost
from tvopt.problems.trend.seasons import Seasons, read_periods


def build(
    y: Any,
    lam: Any,
    *,
    degree: int = 1,
    times: Any = None,
    weights: Any = None,
    period: Any = None,
    loss: str = "squared",
) -> cp.Problem:
    """Minimise `1/2 sum w (y - x)^2 + sum lam |D x|`, with D the differences of order `degree + 1`.

    The trend x is a piecewise polynomial, with fewer knots the larger `lam` is. It is the variable
    `"trend"`, with an entry for each distinct time in ascending order. The terms are labelled
    `"loss"` and `"roughness"`. `y`, `lam` and `weights` may be `cp.Parameter`s.

    Parameters
    ----------
    y
        The values, with NaN where one is missing. Further axes hold separate series.
    lam
        One number, or one for each row of D.
    degree
        0 for steps, 1 for lines, 2 or 3 for smooth curves.
    times
        Numbers or datetimes, in any order and with repeats; by default the dates in the index of
        `y`, or else even steps. D then holds divided differences, on times in median steps.
    weights
        One number, or one for each value.
    period
        The steps in a season, or a list for several. The season s is added to x in the loss. It
        is the variable `"seasonal"`: each period's values at its phases, from the first time on.
    loss
        `"squared"`, `"huber"`, `"absolute"` for `sum w |y - x|`, or `"poisson"` for
        `sum w (exp(x) - y x)`, in which x is the logarithm of the rate.
    """
    order = check_count(degree, "degree", 0, HIGHEST_DEGREE) + 1
    data = Observations.read(y, times, weights, many=True)
    timeline, series = data.timeline, data.values.shape[1:]
    lam = read_lam(lam, (max(timeline.size - order, 0), *series))

    x = cp.Variable((timeline.size, *series), name="trend")
    mean, conditions, seasons = x, [], Seasons(read_periods(period), timeline)
    if seasons.periods:
        s = cp.Variable((sum(seasons.sizes), *series), name="seasonal")
        by_series = cp.reshape(s, (s.shape[0], data.count), order="C")
        mean = x + cp.reshape(seasons.basis() @ by_series, x.shape, order="C")
        conditions = [seasons.conditions(at) @ by_series[:, k] == 0 for k, at in _observed(data)]
    objective = total_cost(loss, timeline.at_rows(mean), data, seasons.periods).set_label("loss")
    if timeline.size > order:
        bends = timeline.differences(x, order)
        cost = cp.sum(cp.multiply(lam, cp.abs(bends))) if np.ndim(lam) else lam * cp.norm1(bends)
        objective = objective + cost.set_label("roughness")
    return cp.Problem(cp.Minimize(objective), conditions)


def _observed(data: Observations) -> Any:
    """Each series' number, and whether it has a value at each distinct time."""
    weights = 1.0 if isinstance(data.weights, cp.Expression) else data.weights
    totals = data.timeline.totals(np.broadcast_to(weights, data.values.shape))
    return enumerate(totals.reshape(len(totals), -1).T > 0)
