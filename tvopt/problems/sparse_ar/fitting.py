"""Fit one series, at a given sparsity or along a path of them."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.inputs import check_choice, check_count, is_auto
from tvopt.problems.common.model import Setting
from tvopt.problems.common.search import Measures, Search
from tvopt.problems.common.selection import Selection
from tvopt.problems.sparse_ar import builder
from tvopt.problems.sparse_ar.builder import build as stock
from tvopt.problems.sparse_ar.results import SparseARFit, SparsityPath
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.problems.sparse_ar.series import LaggedSeries
from tvopt.problems.sparse_ar.support import Selector, squared_errors

CRITERIA = ("bic", "validation")
MOST_AUTOMATIC, PATIENCE = 20, 2
HELD_OUT = 0.2
# A missing intercept warns if one would save 3% of the squared error, and also more than the
# error of 30 average rows in each segment, which chance does not explain.
COSTLY, BEYOND_CHANCE = 0.03, 30
EXACT = 1e-12  # Errors below this share of the sum of squares are rounding, and count as equal.


def fit(
    x: Any,
    order: int,
    sparsity: int | str,
    *,
    segments: Any = None,
    prune: int | None = None,
    include: Sequence[int] = (),
    exclude: Sequence[int] = (),
    nonnegative: bool = True,
    max_changes: int = 0,
    max_weight: float | None = None,
    criterion: str = "bic",
    intercept: bool = False,
    build: Build | None = None,
    **options: Any,
) -> SparseARFit:
    """Find the `sparsity` lags up to `order` that best explain `x`, and prove them best.

    Parameters
    ----------
    x
        Evenly spaced values. A time is left out if it or any of the `order` before it is NaN.
    order
        The longest lag to consider, in steps.
    sparsity
        The most lags to use, or `"auto"` to raise it until `criterion` stops improving.
    segments
        Weights of their own for each `"day"`, `"week"`, `"month"`, `"quarter"`, `"year"` or
        `"decade"`; or a count of equal segments; or the positions at which they start; or a label
        for each time. They share their lags, and no lag reaches back into the segment before.
    prune
        Search only the lags that subspace pursuit takes at this larger sparsity: a heuristic.
    include, exclude
        Lags to force in, where they count towards `sparsity`, or out.
    nonnegative
        False allows weights of either sign, and makes the search much longer.
    max_changes
        How many lags may enter or leave between neighbouring segments. Above 0 it needs SCIP.
    max_weight
        A limit on the size of the weights. By default one is derived that does not bind.
    criterion
        For `"auto"`: `"bic"`, or `"validation"` on the last fifth of each segment.
    intercept
        Whether each segment has a free constant too, as a series needs whose mean is not zero.
    build
        Your own builder, in place of `sparse_ar.build`.
    options
        Passed to `tvopt.solve`. `time_limit` covers the whole call.
    """
    began = time.perf_counter()
    check_choice(criterion, "criterion", CRITERIA)
    series = LaggedSeries.read(x, order, segments)
    rules = Rules.read(series.order, include, exclude, nonnegative, max_changes, max_weight)
    selector = Selector(
        Builder(build, builder.build, stock), rules, intercept, prune, options, began
    )
    if not is_auto(sparsity):
        return _warned_of_level(_fit(series, selector, selector.check(sparsity)), series, selector)

    least = max(len(rules.include), 1)
    usable = min(series.order - len(rules.exclude), min(map(len, series.samples)) // 2)
    most = least + MOST_AUTOMATIC - 1 if prune is None else check_count(prune, "prune", least)
    found = _path(series, selector, range(least, max(min(usable, most), least) + 1), criterion)
    assert found.selection is not None
    if found.best.sparsity == most < usable:
        found.selection.note = f"the chosen sparsity, {most}, is the largest tried"
        warn(f"The chosen sparsity, {most}, is the largest tried. `path` takes larger ones.")
    return _warned_of_level(replace(found.best, selection=found.selection), series, selector)


def path(
    x: Any,
    order: int,
    sparsities: Iterable[int],
    *,
    criterion: str = "bic",
    segments: Any = None,
    prune: int | None = None,
    include: Sequence[int] = (),
    exclude: Sequence[int] = (),
    nonnegative: bool = True,
    max_changes: int = 0,
    max_weight: float | None = None,
    intercept: bool = False,
    build: Build | None = None,
    **options: Any,
) -> SparsityPath:
    """Fit each of `sparsities`, and score them by `criterion`. The arguments are `fit`'s."""
    began = time.perf_counter()
    check_choice(criterion, "criterion", CRITERIA)
    series = LaggedSeries.read(x, order, segments)
    rules = Rules.read(series.order, include, exclude, nonnegative, max_changes, max_weight)
    selector = Selector(
        Builder(build, builder.build, stock), rules, intercept, prune, options, began
    )
    if not np.iterable(sparsities) or not (levels := sorted(set(map(selector.check, sparsities)))):
        raise InputError(f"`sparsities` must list some, such as range(1, 7), not {sparsities!r}.")
    return _path(series, selector, levels, criterion, patience=len(levels))


def problem_of(
    x: Any,
    order: int,
    sparsity: int,
    build: Build | None,
    segments: Any,
    intercept: bool,
    **rules: Any,
) -> cp.Problem:
    """The problem that `fit` solves when it does not prune."""
    series = LaggedSeries.read(x, order, segments)
    read = Rules.read(order, **{"max_changes": 0, "max_weight": None, **rules})
    selector = Selector(Builder(build, builder.build, stock), read, intercept, None, {})
    return selector.model(series).problem(sparsity=sparsity)


def _fit(series: LaggedSeries, selector: Selector, sparsity: int) -> SparseARFit:
    fewest = min(map(len, series.samples))
    if fewest < min(sparsity, series.order):
        warn(
            f"A segment has only {fewest} complete row{'s' * (fewest > 1)} for {sparsity} lags, so "
            "its weights say little. Give more data, or lower `order` or `sparsity`."
        )
    chosen = selector.select(series, sparsity)
    lags, levels = chosen.lags, np.full(len(series.filled), np.nan)
    coef = np.full((len(series.filled), len(lags)), np.nan)
    coef[series.filled], levels[series.filled] = chosen.coef, chosen.intercept
    lag_axis, cuts = pd.Index(lags, name="lag"), series.segments
    axes = [cuts.index, lag_axis] if cuts.given else [lag_axis]
    return SparseARFit(
        solution=chosen.solution,
        builder=selector.builder.name,
        intercept=series.labels.wrap(levels, axes[:1], "intercept")
        if cuts.given
        else float(levels[0]),
        _squares=squared_errors(series.samples, chosen),
        lags=lags,
        coef=series.labels.wrap(coef if cuts.given else coef[0], axes, "coef"),
        order=series.order,
        sparsity=sparsity,
        segments=cuts.index if cuts.given else None,
        starts=cuts.starts,
        step=series.step,
        labels=series.labels,
        values=series.values.copy(),
        rows=sum(map(len, series.samples)),
    )


def _path(
    series: LaggedSeries,
    selector: Selector,
    levels: Sequence[int],
    criterion: str,
    patience: int = PATIENCE,
) -> SparsityPath:
    def judge(settings: Iterable[Setting]) -> Iterator[Measures]:
        for sparsity in (setting["sparsity"] for setting in settings):
            if criterion == "validation":
                score = _validation_error(series, selector, sparsity)
            fitted = _fit(series, selector, sparsity)
            yield {"fit": fitted, "score": _bic(series, fitted) if criterion == "bic" else score}

    def best() -> int:
        """The first of scores that differ only by rounding."""
        scores = search.along("score")
        return int(np.argmax(scores <= np.nanmin(scores) + 1e-9 * abs(np.nanmin(scores))))

    search = Search({"sparsity": levels}, judge)
    search.scan(
        [(k,) for k in range(len(levels))], lambda _: len(search.trials) > best() + patience
    )
    fits, table = [trial["fit"] for trial in search.trials.values()], search.table("score")
    return SparsityPath(
        solution=replace(fits[best()].solution, seconds=time.perf_counter() - selector.began),
        selection=Selection.of(table, criterion, ["sparsity"], [best()]),
        builder=selector.builder.name,
        fits=fits,
        scores=table["score"].to_numpy(),
        criterion=criterion,
        chosen=best(),
    )


def _warned_of_level(fitted: SparseARFit, series: LaggedSeries, selector: Selector) -> SparseARFit:
    """Warn if least squares on the same lags is clearly better with a constant than without."""
    if selector.intercept or not selector.builder.takes("intercept"):
        return fitted
    errors = np.zeros(2)
    for sample in series.samples:
        columns = sample[:, [*fitted.lags, 0]]
        for k, rows in enumerate((columns, columns - columns.mean(axis=0))):
            errors[k] += np.sum(
                (rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0] - rows[:, -1]) ** 2
            )
    share = 1 - errors[1] / max(errors[0], 1e-300) if errors[0] > _rounding(series.samples) else 0
    if share > max(COSTLY, BEYOND_CHANCE * len(series.samples) / fitted.rows):
        warn(
            f"The model has no intercept, and one would lower the squared error by {share:.0%}. "
            "Lags then stand in for the mean of `x`: give intercept=True, or subtract it."
        )
    return fitted


def _bic(series: LaggedSeries, fitted: SparseARFit) -> float:
    weights = np.count_nonzero(np.nan_to_num(np.asarray(fitted.coef)))
    error = max(fitted.rmse**2 * fitted.rows, _rounding(series.samples))
    return float(fitted.rows * np.log(error / fitted.rows) + weights * np.log(fitted.rows))


def _validation_error(series: LaggedSeries, selector: Selector, sparsity: int) -> float:
    """The mean squared one-step error on the end of each segment, from a fit on the rest."""
    cuts = [len(sample) - int(HELD_OUT * len(sample)) for sample in series.samples]
    held = [sample[cut:] for sample, cut in zip(series.samples, cuts)]
    if not (rows := sum(map(len, held))):
        raise InputError(
            f"criterion='validation' needs {series.order + 5:,} values in a row in a segment. "
            "Give a longer series, or use criterion='bic'."
        )
    error = squared_errors(
        held, selector.select(series.without_ends(list(map(len, held))), sparsity)
    )
    return float(max(error, _rounding(held)) / rows)


def _rounding(samples: Sequence[Array]) -> float:
    return EXACT * sum(float(sample[:, 0] @ sample[:, 0]) for sample in samples) or 1.0
