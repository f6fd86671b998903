"""The l1 trend filter of Kim, Koh, Boyd and Gorinevsky (2009), in cvxpy."""

from typing import Any

import cvxpy as cp

from tvopt.problems.common.inputs import check_count
from tvopt.problems.common.observations import HIGHEST_DEGREE, Observations, read_lam


def build(
    y: Any, lam: Any, *, degree: int = 1, times: Any = None, weights: Any = None
) -> cp.Problem:
    """Minimise `1/2 sum w (y - x)^2 + sum lam |D x|`, with D the differences of order `degree + 1`.

    The trend x is a piecewise polynomial, with fewer knots the larger `lam` is. It is the variable
    `"trend"`, with an entry for each distinct time in ascending order. The terms are labelled
    `"loss"` and `"roughness"`.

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

    `y`, `lam` and `weights` may be `cp.Parameter`s.
    """
    order = check_count(degree, "degree", 0, HIGHEST_DEGREE) + 1
    data = Observations.read(y, times, weights, many=True)
    timeline, series = data.timeline, data.values.shape[1:]
    lam = read_lam(lam, (max(timeline.size - order, 0), *series))

    x = cp.Variable((timeline.size, *series), name="trend")
    squares = cp.square(timeline.at_rows(x) - data.values)
    objective = (cp.sum(cp.multiply(data.weights, squares)) / 2).set_label("loss")
    if timeline.size > order:
        bends = cp.abs(timeline.differences(x, order))
        objective = objective + cp.sum(cp.multiply(lam, bends)).set_label("roughness")
    return cp.Problem(cp.Minimize(objective))
