"""The everyday call."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.frontend.solving import solve
from tvopt.problems.common.inputs import check_choice, check_count, check_number, is_auto
from tvopt.problems.common.observations import (
    HIGHEST_DEGREE,
    Observations,
    read_lam,
    require_numbers,
)
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.common.search import read_grid
from tvopt.problems.common.solves import knots_of, solved_trend
from tvopt.problems.quantile_trend.builder import build, read_quantiles
from tvopt.problems.quantile_trend.criteria import CRITERIA
from tvopt.problems.quantile_trend.result import QuantileTrendFit
from tvopt.problems.quantile_trend.selection import choose


def fit(
    y: Any,
    quantiles: Any,
    lam: Any = "auto",
    *,
    degree: int = 2,
    times: Any = None,
    weights: Any = None,
    criterion: str = "ebic",
    scale: float | None = None,
    grid: Any = None,
    exhaustive: bool = False,
    **options: Any,
) -> QuantileTrendFit:
    """Fit non-crossing quantile trends. See `build` for the model and the data's arguments.

    Parameters
    ----------
    lam
        `"auto"`, one number, or one for each quantile.
    criterion
        What chooses lam: `"ebic"`, `"bic"`, `"sic"`, or `"validation"` on every fifth point.
    scale
        The unit in which eBIC and BIC measure the loss; a larger one gives a smoother trend. By
        default 1.5 standard deviations of `y`, so that its units do not matter. The paper has 1.
    grid
        The values of lam to choose from. By default the powers of e from 1 up.
    exhaustive
        Fit the whole series at every value of the grid, as the paper does. By default values that
        cannot win are skipped, and a long series is searched on thinned copies.
    options
        Passed to `tvopt.solve` for the final fit.
    """
    check_solve_options(options)
    tau, degree = read_quantiles(quantiles), check_count(degree, "degree", 0, HIGHEST_DEGREE)
    search: dict[str, Any] = {
        "criterion": check_choice(criterion, "criterion", CRITERIA),
        "scale": None if scale is None else check_number(scale, "scale", positive=True),
        "grid": None if grid is None else read_grid(grid),
        "exhaustive": exhaustive,
        "progress": options.get("progress"),
    }
    data = Observations.read_numbers(y, times, weights)
    selection = None
    if is_auto(lam):
        lam, selection = choose(data, tau, degree, **search)
    else:
        require_numbers(lam, "lam")
        lam = np.full(tau.shape, read_lam(lam, tau.shape))

    supported = data.supported_degree(degree)
    problem = build(data.values, tau, lam, degree=supported, **data.keywords())
    solution = solve(problem, **options)
    trend = solved_trend(problem, solution)
    if not lam.any():
        trend = np.column_stack([data.bridged(column) for column in trend.T])
    knots = knots_of(solution, (len(trend) - supported - 1, len(tau)))
    return QuantileTrendFit(
        trend=data.labels.wrap(data.timeline.at_rows(trend), (0, pd.Index(tau, name="quantile"))),
        quantiles=tau,
        lam=lam,
        df=None if knots is None else knots.sum(axis=0),
        degree=degree,
        y=data.labels.like(data.given.copy()),
        selection=selection,
        solution=solution,
        _labels=data.labels,
        _times=data.times,
    )
