"""The everyday call: detrend, choose the penalties, solve and label."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from operator import add
from typing import Any, ParamSpec

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.lazy import elementwise, is_large, lazy
from tvopt.arrays.scratch import spooled
from tvopt.errors import InputError, warn
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.graphs import as_given
from tvopt.problems.common.inputs import (
    check_choice,
    check_count,
    check_number,
    is_auto,
    read_array,
)
from tvopt.problems.common.labels import is_unread
from tvopt.problems.common.model import Model
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.volatility import builder, choosing
from tvopt.problems.volatility.builder import build as stock
from tvopt.problems.volatility.detrending import trends_of
from tvopt.problems.volatility.field import LEAST_YEARS, Field
from tvopt.problems.volatility.result import VolatilityFit
from tvopt.runtime.workers import reading_on
from tvopt.times import steps_per_year

WEEKS = 52
NEAR_FLOOR = 1e3  # A variance within this factor of the floor was set by it.
OFF_CENTRE, FEW_STEPS = 0.5, 20

Given = ParamSpec("Given")


def _on_the_cluster(fitting: Callable[Given, VolatilityFit]) -> Callable[Given, VolatilityFit]:
    """With a Dask `executor`, its workers also make the passes over the data and the answer."""

    @wraps(fitting)
    def spread(*arguments: Given.args, **options: Given.kwargs) -> VolatilityFit:
        with reading_on(options.get("executor")):
            return fitting(*arguments, **options)

    return spread


@_on_the_cluster
def fit(
    y: Any,
    lam_time: Any = "auto",
    lam_space: Any = "auto",
    *,
    lam_year: float | str = 0,
    period: int | None = None,
    wrap: bool | str = "auto",
    adjacency: Any = None,
    detrend: bool | float = False,
    criterion: str = "held_out",
    grid: Any = None,
    build: Build | None = None,
    **options: Any,
) -> VolatilityFit:
    """Estimate a variance that changes over time and space. See `volatility.build` for the model.

    Parameters
    ----------
    lam_time, lam_space, lam_year
        Numbers, or `"auto"` to choose them by `criterion`. With fewer than three whole years, an
        automatic `lam_year` is 0.
    period
        The steps in a year: by default from the dates, or 52 without any.
    detrend
        True to first take from each place its own `trend`, with its seasons; or that trend's lam.
    criterion
        `"held_out"` for the likelihood of cells left out of the fit, or `"paper"` for the loss
        plus the unweighted differences, after a `detrend` by five-fold cross-validation.
    grid
        A pair, the values of lam_time and of lam_space, to try in every combination. By default
        a search walks over the powers of two. An automatic `lam_year` needs its values as a third.
    build
        Your own builder, in place of `volatility.build`.
    options
        Passed to `tvopt.solve` for the final fit.
    """
    check_solve_options(options)
    check_choice(criterion, "criterion", choosing.CRITERIA)
    yearly = 0.0 if is_auto(lam_year) else check_number(lam_year, "lam_year")
    progress = options.get("progress")
    field = Field.read(y, wrap, adjacency, may_copy=True)
    if hasattr(field.values, "is_dcp"):
        raise InputError("`y` must hold numbers. A cvxpy parameter belongs to `build`.")
    if period is None:
        period = steps_per_year(field.labels.times) or WEEKS
    period = check_count(period, "period", 1)
    takes = Builder(build, builder.build, stock).takes
    if is_auto(lam_space) and not (field.space.has_neighbours and takes("lam_space")):
        lam_space = 0
    lams = {"lam_time": lam_time, "lam_space": lam_space}
    given = _grids(lams | ({"lam_year": lam_year} if is_auto(lam_year) else {}), grid)
    if is_auto(lam_year) and field.shape[0] >= LEAST_YEARS * period and takes("lam_year"):
        lams["lam_year"], yearly = lam_year, 1.0
    given = {name: given[name] for name in lams}
    field, trend = _detrended(field, detrend, period, criterion == "paper", progress)
    model, selection = model_of(field, build, yearly, period), None
    stated = model.builder

    if any(map(is_auto, lams.values())):
        while True:
            selection = choosing.choose(model, field, given, criterion, grid is not None, progress)
            answer = model.solve({name: float(selection.at[0, name]) for name in lams}, **options)
            if selection.box == field.shape or stated.is_plain or is_large(field.values):
                break
    else:
        answer = model.solve({name: float(lam) for name, lam in lams.items()}, **options)
    h, solution = answer.value, answer.solution
    lam_time_used, lam_space_used = answer.setting["lam_time"], answer.setting["lam_space"]
    yearly = answer.setting.get("lam_year", yearly)
    arguments = {**model.arguments, "lam_year": yearly}
    h = _without_unknown(h, field, lam_time_used, lam_space_used)
    _warn_of_floor(h, field)
    values = field.values
    if not isinstance(values, np.ndarray):
        values = spooled(values) if trend is not None or is_unread(y) else None
    return VolatilityFit(
        log_variance=field.labels.like(h, "log_variance"),
        lam_time=lam_time_used,
        lam_space=lam_space_used,
        lam_year=yearly,
        period=period,
        y=None if values is None else field.labels.like(values),
        trend=None if trend is None else field.labels.like(trend, "trend"),
        selection=selection,
        builder=stated.name,
        criterion=None if selection is None else criterion,
        solution=replace(solution, terms={}),  # The multipliers are several times the data's size.
        _counts=field.counts,
        _labels=field.labels,
        _arguments={name: value for name, value in arguments.items() if name != "y"},
    ).remembering(build)


def model_of(field: Field, build: Build | None, lam_year: float, period: int) -> Model:
    space, stated = field.space, Builder(build, builder.build, stock)
    arguments = {"y": field.values, "lam_time": 1.0, "lam_space": 0.0, "lam_year": lam_year}
    if space.adjacency is not None:
        arguments["adjacency"] = (
            as_given(space.adjacency, space.given) if build else space.adjacency
        )
    if lam_year or stated.takes("period"):
        arguments["period"] = period
    if space.ring or stated.takes("wrap"):
        arguments["wrap"] = "rows" if space.ring == 1 else space.ring == 2
    return Model(
        stated, arguments, "log_variance", field.shape, predict=lambda a: np.exp(a.value / 2)
    )


def _grids(lams: dict[str, Any], grid: Any) -> dict[str, Array | None]:
    """The values to try for each lam: for a number that alone, and None for the usual ones."""
    grids: list[Any] = [None] * len(lams)
    if grid is not None:
        if not any(map(is_auto, lams.values())):
            raise InputError('`grid` is for a lam that is "auto", and both are given. Drop it.')
        parts = grid if isinstance(grid, tuple | list) else ()
        if len(parts) != len(lams) or not all(map(np.iterable, parts)):
            kind = "a triple" if "lam_year" in lams else "a pair"
            raise InputError(f"`grid` must be {kind}: the values of {' and of '.join(lams)}.")
        grids = [np.unique(read_array(part, "grid", ndim=1, missing=False)[0]) for part in grid]
        if not all(values.size and values[0] >= 0 for values in grids):
            raise InputError("Each part of `grid` must hold one or more values from 0 up.")
    return {
        name: values if is_auto(lam) else np.array([check_number(lam, name)])
        for values, (name, lam) in zip(grids, lams.items())
    }


def _detrended(
    field: Field, detrend: Any, period: int, by_paper: bool, progress: Any
) -> tuple[Field, Array | None]:
    is_switch = isinstance(detrend, bool | np.bool_)
    if is_switch and not detrend:
        if field.level_share > OFF_CENTRE and field.shape[0] >= FEW_STEPS:
            warn(
                f"`y` is taken to have mean zero, but its means make up {field.level_share:.0%} of "
                "its squares. Subtract them, or give detrend=True."
            )
        return field, None
    lam = "auto" if is_switch else check_number(detrend, "detrend", positive=True)
    values = field.values if is_large(field.values) else np.asarray(field.values)
    level = trends_of(values, lam, period, by_paper, progress)
    rest = values - (lazy(level) if is_large(level) else level)
    return Field.of(rest, field.space, field.labels), level


def _without_unknown(h: Array, field: Field, lam_time: float, lam_space: float) -> Array:
    """With NaN where neither data nor a penalty says anything."""
    observed = field.counts > 0
    unknown = ~(field.space.reached_from(observed) if lam_space else observed)
    if not (field.complete or lam_time or (lam_space and field.space.has_neighbours)):
        unknown = np.isnan(field.values)
    if not unknown.any():
        return h
    if is_large(h):
        return spooled(elementwise(np.where, unknown, np.nan, lazy(h)))
    return np.where(np.asarray(unknown), np.nan, h)


def _count_below(limit: float, values: Array) -> int:
    return int(np.count_nonzero(values < limit))


def _warn_of_floor(h: Array, field: Field) -> None:
    if count := lazy(h).folded(partial(_count_below, np.log(NEAR_FLOOR * field.floor)), add):
        warn(
            f"Zeros in `y` pulled the variance of {count:,} cells down to its floor of "
            f"{field.floor:.3g}. Mark such values as NaN, or raise lam_time or lam_space."
        )
