"""The everyday calls: one fit, many series, or a path over lam."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Solution, worst
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.filters import at_first_rows, knots_of, series_model
from tvopt.problems.common.inputs import check_choice, check_count, is_auto
from tvopt.problems.common.model import Answer, Model
from tvopt.problems.common.observations import (
    HIGHEST_DEGREE,
    Observations,
    read_lam,
    require_numbers,
)
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.common.search import read_grid
from tvopt.problems.common.steady_search import unit_of
from tvopt.problems.trend import builder
from tvopt.problems.trend.builder import build as stock
from tvopt.problems.trend.choosing import RULES, TrendChooser
from tvopt.problems.trend.polynomial import JUST_ABOVE, largest_multiplier, residuals
from tvopt.problems.trend.result import TrendFit
from tvopt.runtime.progress import counted

PATH_LENGTH, PATH_RANGE = 15, 1e-5


def fit(
    y: Any,
    lam: Any = "auto",
    *,
    degree: int = 1,
    times: Any = None,
    weights: Any = None,
    folds: int | None = None,
    fold_length: int | None = None,
    rule: str | None = None,
    grid: Any = None,
    build: Build | None = None,
    **options: Any,
) -> TrendFit:
    """Fit a piecewise polynomial trend. See `trend.build` for the model and the data's arguments.

    Parameters
    ----------
    y
        One series, or many along further axes. Each gets its own fit, on all cores.
    lam
        `"auto"` for the value at which the trend is steadiest, or a number. For one series it may
        hold a value for each row of D; for many, a value for each series.
    folds, fold_length, rule, grid
        Any of these asks for cross-validation instead. Runs of `fold_length` times (1) are dealt
        to the `folds` (5) in turn. `rule="min"` takes the lam with the least error, and `"1se"`
        the largest within one standard error. `grid` lists the values to try.
    build
        Your own builder, in place of `trend.build`.
    options
        Passed to `tvopt.solve` for the final fit.
    """
    began = time.perf_counter()
    check_solve_options(options)
    validation: dict[str, Any] = {}
    if any(setting is not None for setting in (folds, fold_length, rule, grid)):
        validation = {
            "folds": 5 if folds is None else check_count(folds, "folds", 2),
            "fold_length": 1 if fold_length is None else check_count(fold_length, "fold_length", 1),
            "rule": "min" if rule is None else check_choice(rule, "rule", RULES),
            "grid": None if grid is None else read_grid(grid),
        }
    data, model = read_model(y, degree, times, weights, build, many=True)
    shape, selection = data.values.shape[1:], None
    if is_auto(lam):
        chosen, selection = TrendChooser(model, degree, **validation).choose(
            data, options.get("progress")
        )
        lam = chosen.reshape(shape) if shape else float(chosen[0])
    else:
        require_numbers(lam, "lam")
        lam = read_lam(lam, shape or (max(data.timeline.size - degree - 1, 0),))

    if shape:
        lams = np.broadcast_to(lam, shape).ravel()
        trend, is_knot, solution = _solve_many(model, data, lams, degree, options)
        solution = replace(solution, seconds=time.perf_counter() - began)
        lam = data.per_series(lams.copy(), "lam")
    else:
        interpolates = isinstance(lam, np.ndarray) and data.supported_degree(degree) < degree
        answer = model.solve({"lam": lam.max() if interpolates else lam}, **options)
        (trend, is_knot), solution = _read(answer, data, degree, model), answer.solution
    origin = {"solution": solution, "selection": selection, "builder": model.builder.name}
    return TrendFit.of(data, lam, degree, trend, at_first_rows(data, is_knot), **origin)


def path(
    y: Any,
    lams: Any = None,
    *,
    degree: int = 1,
    times: Any = None,
    weights: Any = None,
    build: Build | None = None,
    **options: Any,
) -> list[TrendFit]:
    """Fit one series at each of `lams`, in that order, on all cores.

    By default they are 15 values from just above `largest_lam` to a hundred-thousandth of it, on
    the scale of the builder's own lam.
    """
    check_solve_options(options)
    data, model = read_model(y, degree, times, weights, build)
    if lams is None:
        residual = residuals(merged := data.merged(), degree)
        largest = largest_multiplier(merged, residual, degree)
        unit = unit_of(model, float(residual.std()), lam=largest) if largest else 0.0
        lams = unit * largest * np.geomspace(JUST_ABOVE, PATH_RANGE, PATH_LENGTH)
    else:
        read_grid(lams, "lams")
    values, fits = np.asarray(lams, float).ravel().tolist(), []
    answers = model.solve_each(({"lam": value} for value in values), **options)
    for answer in counted(answers, len(values), "fitting", options.get("progress")):
        trend, is_knot = _read(answer, data, degree, model)
        origin = {"solution": answer.solution, "builder": model.builder.name}
        marks = at_first_rows(data, is_knot)
        fits.append(TrendFit.of(data, answer.setting["lam"], degree, trend, marks, **origin))
    return fits


def read_model(
    y: Any, degree: int, times: Any, weights: Any, build: Build | None, many: bool = False
) -> tuple[Observations, Model]:
    degree = check_count(degree, "degree", 0, HIGHEST_DEGREE)
    data = Observations.read_numbers(y, times, weights, many=many)
    return data, series_model(Builder(build, builder.build, stock), data, degree)


def _read(
    answer: Answer, series: Observations, degree: int, model: Model
) -> tuple[Array, Array | None]:
    """The trend at each distinct time, and whether it has a knot there."""
    is_open = not np.any(answer.setting["lam"]) and model.builder.is_plain
    trend = series.bridged(answer.value) if is_open else answer.value
    return trend, knots_of(answer, series.supported_degree(degree))


def _solve_many(
    model: Model, data: Observations, lams: Array, degree: int, options: dict[str, Any]
) -> tuple[Array, Array | None, Solution]:
    """Solve each series by itself, so that each has its own proof. One without values stays NaN."""
    indices = data.observed_series()
    settings = (
        {**data.series(k).arguments(model.builder, degree), "lam": float(lams[k])} for k in indices
    )
    results = zip(indices, model.solve_each(settings, **options))
    trend = np.full((data.timeline.size, data.count), np.nan)
    is_knot, counts_knots, solutions = np.zeros(trend.shape, bool), True, []
    for k, answer in counted(results, len(indices), "fitting", options.get("progress")):
        trend[:, k], knots = _read(answer, data.series(k), degree, model)
        is_knot[:, k] = False if knots is None else knots
        counts_knots &= knots is not None
        solutions.append(replace(answer.solution, terms={}))
    shape = (-1, *data.values.shape[1:])
    return trend.reshape(shape), is_knot.reshape(shape) if counts_knots else None, _total(solutions)


def _total(solutions: list[Solution]) -> Solution:
    """The sum of separate problems: optimal only if each is, and with the largest of their gaps."""
    bounds = [solution.bound for solution in solutions if solution.bound is not None]
    return replace(
        worst(solutions),
        objective=sum(solution.objective for solution in solutions),
        bound=sum(bounds) if len(bounds) == len(solutions) else None,
        certified=all(solution.certified for solution in solutions),
        iterations=max(solution.iterations for solution in solutions),
    )
