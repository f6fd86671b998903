"""The everyday call."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvopt.errors import InputError
from tvopt.problems.common.builders import Build
from tvopt.problems.common.filters import at_first_rows, knots_of, total_of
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
from tvopt.problems.common.selection import Selection
from tvopt.problems.common.steady_search import STEADINESS, summed_up
from tvopt.problems.quantile_trend.builder import read_quantiles
from tvopt.problems.quantile_trend.choosing import BaselineChooser
from tvopt.problems.quantile_trend.criteria import CRITERIA
from tvopt.problems.quantile_trend.parts import model_of
from tvopt.problems.quantile_trend.result import QuantileTrendFit, by_quantile
from tvopt.runtime.progress import counted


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
    y
        One series, or many along further axes. Each gets its own fit and its own lam.
    quantiles
        The levels, between 0 and 1. A low one, such as 0.05, gives a baseline under peaks.
    lam
        `"auto"`, one number, one for each quantile, or one for each series and quantile.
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
    began = time.perf_counter()
    check_solve_options(options)
    if criterion is None:
        criterion = STEADINESS if scale is None and grid is None else "ebic"
    tau, degree = read_quantiles(quantiles), check_count(degree, "degree", 0, HIGHEST_DEGREE)
    data = Observations.read_numbers(y, times, weights, many=True)
    search = (
        check_choice(criterion, "criterion", (STEADINESS, *CRITERIA)),
        None if scale is None else check_number(scale, "scale", positive=True),
        None if grid is None else read_grid(grid),
        exhaustive,
    )
    shape, indices = (*data.values.shape[1:], len(tau)), data.observed_series()
    lams = np.full((data.count, len(tau)), np.nan)
    if not is_auto(lam):
        require_numbers(lam, "lam")
        # A column with no values has no lam, and `fit.lam` can be given back as it is.
        if np.shape(lam) == shape and len(indices) < data.count:
            lam = np.where(data.weights.any(axis=0)[..., None], lam, 0.0)
        lam = read_lam(lam, shape)
    if len(shape) > 1 and options.get("checkpoint") is not None:
        raise InputError("A `checkpoint` belongs to one solve. Fit one series at a time with it.")
    progress = options.get("progress")
    inner, outer = (progress, None) if len(indices) == 1 else (None, progress)

    trend = np.full((data.timeline.size, *lams.shape), np.nan)
    is_knot, counts_knots, solutions = np.zeros(trend.shape, bool), True, []
    selections: dict[int, Selection] = {}
    for k in counted(indices, len(indices), "fitting", outer):
        series = data.series(k)
        model = model_of(series, tau, degree, build)
        chooser = BaselineChooser(model, series, degree, *search, inner)
        if is_auto(lam):
            answer, selection = chooser.choose_and_solve(options)
            selections |= {} if selection is None else {k: selection}
        else:
            own = np.broadcast_to(lam, shape).reshape(lams.shape)[k] if np.ndim(lam) else lam
            is_shared = np.ndim(lam) > 1 and not np.ptp(own)
            answer = model.solve({"lam": float(own[0]) if is_shared else own}, **options)
        lams[k], trend[:, k] = answer.setting["lam"], answer.value
        if not lams[k].any() and model.builder.is_plain:
            trend[:, k] = np.column_stack([series.bridged(column) for column in answer.value.T])
        knots = knots_of(answer.value, answer.solution, series.supported_degree(degree))
        is_knot[:, k] = False if knots is None else knots
        counts_knots &= knots is not None
        solutions.append(replace(answer.solution, terms={}) if shape[1:] else answer.solution)

    solution, selection = solutions[0], selections.get(0)
    if shape[1:]:
        solution = replace(total_of(solutions), seconds=time.perf_counter() - began)
        selection = _joined(selections) if selections else None
    trend, is_knot = trend.reshape(-1, *shape), is_knot.reshape(-1, *shape)
    return QuantileTrendFit(
        trend=by_quantile(data.labels, data.timeline.at_rows(trend), tau),
        quantiles=tau,
        lam=lams.reshape(shape),
        df=is_knot.sum(axis=0) if counts_knots else None,
        degree=degree,
        selection=selection,
        solution=solution,
        builder=model.builder.name,
        _is_knot=at_first_rows(data, is_knot) if counts_knots else None,
        **QuantileTrendFit._kept(data),
    ).remembering(build)


def read_model(
    y: Any, quantiles: Any, degree: int, times: Any, weights: Any, build: Build | None
) -> tuple[Observations, Model]:
    tau, degree = read_quantiles(quantiles), check_count(degree, "degree", 0, HIGHEST_DEGREE)
    data = Observations.read_numbers(y, times, weights)
    return data, model_of(data, tau, degree, build)


def _joined(selections: dict[int, Selection]) -> Selection:
    """One table for the searches of many series."""
    tables = {k: pd.DataFrame(each) for k, each in selections.items()}
    table = pd.concat(tables, names=["series", "row"])
    taken = [(k, row) for k, each in selections.items() for row in each.chosen]
    chosen, searches = table.index.get_indexer(taken), list(selections.values())
    note = summed_up([each.note for each in searches], "series")
    details = {name: [each.details[name] for each in searches] for name in ("scale", "thinning")}
    table = table.reset_index("series").reset_index(drop=True)
    return Selection.of(table, searches[0].criterion, ["lam"], chosen, note, details)
