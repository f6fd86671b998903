"""The everyday calls: one fit, many series, or a path over lam."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import tee
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Solution, worst
from tvopt.frontend.batches import solve_each, sweep
from tvopt.frontend.solving import solve
from tvopt.problems.common.inputs import check_choice, check_count, is_auto
from tvopt.problems.common.observations import (
    HIGHEST_DEGREE,
    Observations,
    read_lam,
    require_numbers,
)
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.common.search import read_grid
from tvopt.problems.common.solves import knots_of, solved_trend
from tvopt.problems.trend.builder import build
from tvopt.problems.trend.polynomial import JUST_ABOVE, largest_lam
from tvopt.problems.trend.result import TrendFit
from tvopt.problems.trend.validation import RULES, CrossValidation, Validator
from tvopt.runtime.progress import counted

PATH_LENGTH, PATH_RANGE = 15, 1e-5


def fit(
    y: Any,
    lam: Any = "auto",
    *,
    degree: int = 1,
    times: Any = None,
    weights: Any = None,
    folds: int = 5,
    fold_length: int = 1,
    rule: str = "min",
    grid: Any = None,
    **options: Any,
) -> TrendFit:
    """Fit a piecewise polynomial trend. See `build` for the model and the data's arguments.

    Parameters
    ----------
    y
        One series, or many along further axes. Each gets its own fit, on all cores.
    lam
        `"auto"` for cross-validation, or a number. For one series it may hold a value for each
        row of D; for many, a value for each series.
    folds, fold_length
        Runs of `fold_length` times are dealt to the folds in turn. Noise that is correlated in
        time needs runs longer than its memory.
    rule
        `"min"` takes the lam with the least error, `"1se"` the largest within one standard error.
    grid
        The values of lam to try, in place of a search from interpolation up to `largest_lam`.
    options
        Passed to `tvopt.solve` for the final fit.
    """
    began = time.perf_counter()
    check_solve_options(options)
    validator = Validator(
        check_count(degree, "degree", 0, HIGHEST_DEGREE),
        check_count(folds, "folds", 2),
        check_count(fold_length, "fold_length", 1),
        check_choice(rule, "rule", RULES),
        None if grid is None else read_grid(grid),
        options.get("progress"),
    )
    data = Observations.read_numbers(y, times, weights, many=True)
    shape, selection = data.values.shape[1:], None
    if is_auto(lam):
        chosen, selection = validator.choose(data)
        lam = chosen.reshape(shape) if shape else float(chosen[0])
    else:
        require_numbers(lam, "lam")
        lam = read_lam(lam, shape or (max(data.timeline.size - degree - 1, 0),))

    if not shape:
        problem = _problem(data, lam, degree)
        return _single(data, lam, degree, problem, solve(problem, **options), selection)

    lams = np.broadcast_to(lam, shape).ravel()
    trend, is_knot, solution = _solve_many(data, lams, degree, options)
    solution = replace(solution, seconds=time.perf_counter() - began)
    return TrendFit.of(
        data, data.per_series(lams.copy(), "lam"), degree, trend, is_knot, solution, selection
    )


def path(
    y: Any,
    lams: Any = None,
    *,
    degree: int = 1,
    times: Any = None,
    weights: Any = None,
    **options: Any,
) -> list[TrendFit]:
    """Fit one series at each of `lams`, in that order, on all cores.

    By default they are 15 values from just above `largest_lam` to a hundred-thousandth of it.
    """
    check_solve_options(options)
    degree = check_count(degree, "degree", 0, HIGHEST_DEGREE)
    data = Observations.read_numbers(y, times, weights)
    if lams is None:
        largest = largest_lam(data.values, degree=degree, **data.keywords())
        lams = largest * np.geomspace(JUST_ABOVE, PATH_RANGE, PATH_LENGTH)
    else:
        read_grid(lams, "lams")
    values = np.asarray(lams, float).ravel().tolist()
    lam = cp.Parameter(nonneg=True)
    problem = _problem(data, lam, degree)
    solutions = sweep(problem, ({lam: value} for value in values), **options)
    results = counted(zip(values, solutions), len(values), "fitting", options.get("progress"))
    return [_single(data, value, degree, problem, solution) for value, solution in results]


def _problem(series: Observations, lam: Any, degree: int) -> cp.Problem:
    supported = series.supported_degree(degree)
    if supported < degree and isinstance(lam, np.ndarray):
        lam = lam.max()  # The points are interpolated whatever it is.
    return build(series.values, lam, degree=supported, **series.keywords())


def _answer(
    series: Observations, lam: Any, degree: int, problem: cp.Problem, solution: Solution
) -> tuple[Array, Array | None]:
    """The trend at each distinct time, and whether it has a knot there."""
    trend, degree = solved_trend(problem, solution), series.supported_degree(degree)
    rows = knots_of(solution, (len(trend) - degree - 1,))
    # A row of D spans degree + 2 times; its knot is at the middle one, or just after the middle.
    is_knot = None if rows is None else np.pad(rows, (degree // 2 + 1, (degree + 1) // 2))
    return trend if np.any(lam) else series.bridged(trend), is_knot


def _single(
    data: Observations,
    lam: Any,
    degree: int,
    problem: cp.Problem,
    solution: Solution,
    selection: CrossValidation | None = None,
) -> TrendFit:
    trend, is_knot = _answer(data, lam, degree, problem, solution)
    return TrendFit.of(data, lam, degree, trend, is_knot, solution, selection)


def _solve_many(
    data: Observations, lams: Array, degree: int, options: dict[str, Any]
) -> tuple[Array, Array | None, Solution]:
    """Solve each series by itself, so that each has its own proof. One without values stays NaN."""
    indices = data.observed_series()
    problems, solving = tee(_problem(data.series(k), lams[k], degree) for k in indices)
    results: Iterator[Any] = zip(indices, problems, solve_each(solving, **options))
    trend = np.full((data.timeline.size, data.count), np.nan)
    is_knot, counts_knots, solutions = np.zeros(trend.shape, bool), True, []
    for k, problem, solution in counted(results, len(indices), "fitting", options.get("progress")):
        trend[:, k], knots = _answer(data.series(k), lams[k], degree, problem, solution)
        is_knot[:, k] = False if knots is None else knots
        counts_knots &= knots is not None
        solutions.append(replace(solution, terms={}))
    shape = (-1, *data.values.shape[1:])
    return trend.reshape(shape), is_knot.reshape(shape) if counts_knots else None, _total(solutions)


def _total(solutions: list[Solution]) -> Solution:
    """The sum of separate problems: optimal only if each is, and with the largest of their gaps."""
    bounds = [solution.bound for solution in solutions if solution.bound is not None]
    return replace(
        worst(solutions),
        objective=sum(solution.objective for solution in solutions),
        bound=sum(bounds) if len(bounds) == len(solutions) else None,
        iterations=max(solution.iterations for solution in solutions),
    )
