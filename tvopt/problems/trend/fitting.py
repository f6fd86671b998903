"""The everyday calls: one fit, many series, or a path over lam."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Solution
from tvopt.frontend.columns import SolvedColumns
from tvopt.problems.common.builders import Build
from tvopt.problems.common.filters import knots_of, total_of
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
from tvopt.problems.common.stacks import FEWEST
from tvopt.problems.trend.choosing import RULES, TrendChooser, top_lam
from tvopt.problems.trend.parts import Parts, model_of, parts_of
from tvopt.problems.trend.polynomial import JUST_ABOVE, residuals
from tvopt.problems.trend.result import TrendFit
from tvopt.problems.trend.seasons import Seasons, read_periods
from tvopt.runtime.progress import counted

PATH_LENGTH, PATH_RANGE = 15, 1e-5


def fit(
    y: Any,
    lam: Any = "auto",
    *,
    degree: int = 1,
    times: Any = None,
    weights: Any = None,
    period: Any = None,
    loss: str = "squared",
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
    period
        The steps in a season, such as 7 or 365.25 for daily data, or a list for several.
    loss
        `"squared"`; `"huber"` or `"absolute"` against outliers; `"poisson"` for counts.
    folds, fold_length, rule, grid
        Any of these asks for cross-validation instead. Runs of `fold_length` times (by default 1)
        are dealt to the `folds` (by default 5) in turn. `rule="min"` takes the lam with the least
        error, and `"1se"` the largest within one standard error. `grid` lists the values to try.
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
    data, model = read_model(y, degree, times, weights, build, True, period, loss)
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
        trend, phases, is_knot, solution = _solve_many(model, data, lams, degree, options)
        solution = replace(solution, seconds=time.perf_counter() - began)
        lam = data.per_series(lams.copy(), "lam")
    else:
        interpolates = isinstance(lam, np.ndarray) and data.supported_degree(degree) < degree
        answer = model.solve({"lam": lam.max() if interpolates else lam}, **options)
        ((trend, _, phases), is_knot), solution = (
            _read(answer, data, degree, model),
            answer.solution,
        )
    origin = {"solution": solution, "selection": selection}
    return TrendFit.of(data, model, lam, degree, trend, phases, is_knot, **origin)


def path(
    y: Any,
    lams: Any = None,
    *,
    degree: int = 1,
    times: Any = None,
    weights: Any = None,
    period: Any = None,
    loss: str = "squared",
    build: Build | None = None,
    **options: Any,
) -> list[TrendFit]:
    """Fit one series at each of `lams`, in that order, on all cores.

    By default they are 15 values from just above `largest_lam` to a hundred-thousandth of it, on
    the scale of the builder's own lam. The other arguments are `fit`'s.
    """
    check_solve_options(options)
    data, model = read_model(y, degree, times, weights, build, False, period, loss)
    if lams is None:
        merged = data.merged()
        lams = top_lam(model, merged, residuals(merged, degree), degree) * np.geomspace(
            JUST_ABOVE, PATH_RANGE, PATH_LENGTH
        )
    else:
        read_grid(lams, "lams")
    values, fits = np.asarray(lams, float).ravel().tolist(), []
    answers = model.solve_each(({"lam": value} for value in values), **options)
    for answer in counted(answers, len(values), "fitting", options.get("progress")):
        (trend, _, phases), is_knot = _read(answer, data, degree, model)
        lam, solution = answer.setting["lam"], answer.solution
        fits.append(
            TrendFit.of(data, model, lam, degree, trend, phases, is_knot, solution=solution)
        )
    return fits


def read_model(
    y: Any,
    degree: int,
    times: Any,
    weights: Any,
    build: Build | None,
    many: bool = False,
    period: Any = None,
    loss: str = "squared",
) -> tuple[Observations, Model]:
    degree = check_count(degree, "degree", 0, HIGHEST_DEGREE)
    data = Observations.read_numbers(y, times, weights, many=many)
    return data, model_of(data, degree, build, period, loss)


def _read(
    answer: Answer, series: Observations, degree: int, model: Model
) -> tuple[Parts, Array | None]:
    """The answer's parts, and whether the trend has a knot at each distinct time."""
    parts = parts_of(model, series.timeline, answer)
    if not np.count_nonzero(answer.setting["lam"]) and model.builder.is_plain:
        parts = parts._replace(trend=series.bridged(parts.trend))
    return parts, knots_of(answer.value, answer.solution, series.supported_degree(degree))


def _solve_many(
    model: Model, data: Observations, lams: Array, degree: int, options: dict[str, Any]
) -> tuple[Array, Array, Array | None, Solution]:
    """Fit every series: together in stacks where possible, and the rest one at a time.

    Returns the trends, the seasons' phases, the knots and the combined solution. A series without
    values stays NaN.
    """
    trend = np.full((data.timeline.size, data.count), np.nan)
    size = sum(Seasons(read_periods(model.arguments["period"]), data.timeline).sizes)
    phases = np.full((size, data.count), np.nan)
    is_knot, counts_knots, solutions = np.zeros(trend.shape, bool), True, []
    is_left, progress = data.seen.any(axis=0).ravel(), options.get("progress")

    for columns, found in _stacks(model, data, lams, degree, options):
        if (closed := np.isfinite(found.gaps)).any():
            knots = knots_of(found.x, found.common, degree)
            is_run = columns[-1] - columns[0] < len(columns)  # A slice is copied much faster.
            at = slice(columns[0], columns[-1] + 1) if is_run else columns
            trend[:, at], is_knot[:, at] = found.x, False if knots is None else knots
            counts_knots &= knots is not None
            is_left[columns[closed]] = False
            solutions.append(found.solution(closed))

    indices = np.flatnonzero(is_left).tolist()
    settings = (
        {**data.series(k).arguments(model.builder, degree), "lam": float(lams[k])} for k in indices
    )
    results = zip(indices, replace(model, stacker=None).solve_each(settings, **options))
    for k, answer in counted(results, len(indices), "fitting", progress if indices else None):
        (trend[:, k], _, phases[:, k]), knots = _read(answer, data.series(k), degree, model)
        is_knot[:, k] = False if knots is None else knots
        counts_knots &= knots is not None
        solutions.append(replace(answer.solution, terms={}))
    trend, phases, is_knot = (
        a.reshape(len(a), *data.values.shape[1:]) for a in (trend, phases, is_knot)
    )
    return trend, phases, is_knot if counts_knots else None, total_of(solutions)


def _stacks(
    model: Model, data: Observations, lams: Array, degree: int, options: dict[str, Any]
) -> Iterator[tuple[Array, SolvedColumns]]:
    """The series that can be solved as the columns of one problem, a stack at a time."""
    is_usual = (data.seen.sum(axis=0).ravel() > degree) & (lams > 0)
    usual, room = np.flatnonzero(is_usual), model.room(options)
    if not room or len(usual) < FEWEST:
        return
    arrays = {
        "y": data.given,
        "weights": None if model.arguments["weights"] is None else data.weights,
    }
    starts = range(0, len(usual), room)
    for start in counted(starts, len(starts), "fitting", options.get("progress")):
        columns = usual[start : start + room]
        at = slice(None) if len(columns) == data.count else columns
        joint = {k: v if v is None else v.reshape(len(v), -1)[:, at] for k, v in arrays.items()}
        joint |= {"lam": lams[None, at], "degree": degree}
        if found := model.solve_columns(joint, options.get("tol")):
            yield columns, found
        elif not model.room(options):
            return
