"""The everyday call."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.filters import at_first_rows, knots_of, series_model
from tvopt.problems.common.inputs import check_choice, check_count, check_number, is_auto
from tvopt.problems.common.model import Model
from tvopt.problems.common.observations import (
    HIGHEST_DEGREE,
    Observations,
    read_lam,
    require_numbers,
)
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.common.search import read_grid
from tvopt.problems.common.steady_search import STEADINESS
from tvopt.problems.quantile_trend import builder
from tvopt.problems.quantile_trend.builder import build as stock
from tvopt.problems.quantile_trend.builder import read_quantiles
from tvopt.problems.quantile_trend.choosing import BaselineChooser
from tvopt.problems.quantile_trend.criteria import CRITERIA
from tvopt.problems.quantile_trend.result import QuantileTrendFit


def fit(
    y: Any,
    quantiles: Any,
    lam: Any = "auto",
    *,
    degree: int = 2,
    times: Any = None,
    weights: Any = None,
    criterion: str | None = None,
    scale: float | None = None,
    grid: Any = None,
    exhaustive: bool = False,
    build: Build | None = None,
    **options: Any,
) -> QuantileTrendFit:
    """Fit non-crossing quantile trends. See `quantile_trend.build` for the model and the data.

    Parameters
    ----------
    lam
        `"auto"`, one number, or one for each quantile.
    criterion
        What chooses lam: `"steadiness"`, or the paper's `"ebic"`, `"bic"`, `"sic"` or
        `"validation"` on every fifth point. By default the first, or eBIC with `scale` or `grid`.
    scale
        The unit in which eBIC and BIC measure the loss; a larger one gives a smoother trend. By
        default 1.5 standard deviations of `y`, so that its units do not matter. The paper has 1.
    grid
        The values of lam among which the paper's criteria choose. By default the powers of e.
    exhaustive
        Fit the whole series at every value, as the paper does. By default values that cannot win
        are skipped, and a long series is searched on thinned copies.
    build
        Your own builder, in place of `quantile_trend.build`.
    options
        Passed to `tvopt.solve` for the final fit.
    """
    check_solve_options(options)
    if criterion is None:
        criterion = STEADINESS if scale is None and grid is None else "ebic"
    data, model = read_model(y, quantiles, degree, times, weights, build)
    tau, selection = model.arguments["quantiles"], None
    chooser = BaselineChooser(
        model,
        data,
        degree,
        check_choice(criterion, "criterion", (STEADINESS, *CRITERIA)),
        None if scale is None else check_number(scale, "scale", positive=True),
        None if grid is None else read_grid(grid),
        exhaustive,
        options.get("progress"),
    )
    if is_auto(lam):
        answer, selection = chooser.choose_and_solve(options)
    else:
        require_numbers(lam, "lam")
        answer = model.solve({"lam": read_lam(lam, tau.shape)}, **options)

    lam = np.full(tau.shape, answer.setting["lam"])
    trend, knots = answer.value, knots_of(answer, data.supported_degree(degree))
    if not lam.any() and model.builder.is_plain:
        trend = np.column_stack([data.bridged(column) for column in trend.T])
    return QuantileTrendFit(
        trend=data.labels.wrap(data.timeline.at_rows(trend), (0, pd.Index(tau, name="quantile"))),
        quantiles=tau,
        lam=lam,
        df=None if knots is None else knots.sum(axis=0),
        degree=degree,
        y=data.labels.like(data.given.copy()),
        selection=selection,
        solution=answer.solution,
        builder=model.builder.name,
        _labels=data.labels,
        _times=data.times,
        _is_knot=at_first_rows(data, knots),
    )


def read_model(
    y: Any, quantiles: Any, degree: int, times: Any, weights: Any, build: Build | None
) -> tuple[Observations, Model]:
    tau, degree = read_quantiles(quantiles), check_count(degree, "degree", 0, HIGHEST_DEGREE)
    data, stated = (
        Observations.read_numbers(y, times, weights),
        Builder(build, builder.build, stock),
    )
    return data, series_model(stated, data, degree, tau.shape, quantiles=tau)
