"""Fit one series, at a given sparsity or along a path of them."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.problems.common.inputs import check_choice, check_count, is_auto
from tvopt.problems.sparse_ar.results import SparseARFit, SparsityPath
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.problems.sparse_ar.series import LaggedSeries
from tvopt.problems.sparse_ar.support import Selector

CRITERIA = ("bic", "validation")
MOST_AUTOMATIC, PATIENCE = 20, 2
HELD_OUT = 0.2
EXACT = 1e-12  # Of the sum of squares. Smaller errors are rounding, and must not choose.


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
    **options: Any,
) -> SparseARFit:
    """Find the `sparsity` lags up to `order` that best explain `x`, and prove them best.

    Parameters
    ----------
    x
        Evenly spaced values. A time is left out if it or any of the `order` before it is NaN.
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
    options
        Passed to `tvopt.solve`. `time_limit` covers the whole call.
    """
    began = time.perf_counter()
    check_choice(criterion, "criterion", CRITERIA)
    series = LaggedSeries.read(x, order, segments)
    rules = Rules.read(series.order, include, exclude, nonnegative, max_changes, max_weight)
    selector = Selector(rules, prune, options, began)
    if not is_auto(sparsity):
        return _fit(series, selector, selector.check(sparsity))

    least = max(len(rules.include), 1)
    usable = min(series.order - len(rules.exclude), min(map(len, series.samples)) // 2)
    most = least + MOST_AUTOMATIC - 1 if prune is None else check_count(prune, "prune", least)
    best = _path(series, selector, range(least, max(min(usable, most), least) + 1), criterion).best
    if best.sparsity == most < usable:
        warn(f"The chosen sparsity, {most}, is the largest tried. `fit_path` takes larger ones.")
    return best


def fit_path(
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
    **options: Any,
) -> SparsityPath:
    """Fit each of `sparsities`, and score them by `criterion`. The arguments are `fit`'s."""
    began = time.perf_counter()
    check_choice(criterion, "criterion", CRITERIA)
    series = LaggedSeries.read(x, order, segments)
    rules = Rules.read(series.order, include, exclude, nonnegative, max_changes, max_weight)
    selector = Selector(rules, prune, options, began)
    if not np.iterable(sparsities) or not (levels := sorted(set(map(selector.check, sparsities)))):
        raise InputError(f"`sparsities` must list some, such as range(1, 7), not {sparsities!r}.")
    return _path(series, selector, levels, criterion, patience=len(levels))


def _fit(series: LaggedSeries, selector: Selector, sparsity: int) -> SparseARFit:
    fewest = min(map(len, series.samples))
    if fewest < min(sparsity, series.order):
        warn(
            f"A segment has only {fewest} complete row{'s' * (fewest > 1)} for {sparsity} lags, so "
            "its weights say little. Give more data, or lower `order` or `sparsity`."
        )
    lags, fitted, solution = selector.select(series.samples, sparsity, series.segments.given)
    coef = np.full((len(series.filled), len(lags)), np.nan)
    coef[series.filled] = fitted
    lag_axis, cuts = pd.Index(lags, name="lag"), series.segments
    axes = [cuts.index, lag_axis] if cuts.given else [lag_axis]
    return SparseARFit(
        solution=solution,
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
    fits, scores = [], []
    for sparsity in levels:
        if criterion == "validation":
            scores.append(_validation_error(series, selector, sparsity))
        fits.append(_fit(series, selector, sparsity))
        if criterion == "bic":
            scores.append(_bic(series, fits[-1]))
        # The first of scores that differ only by rounding.
        best = int(np.argmax(np.array(scores) <= min(scores) + 1e-9 * abs(min(scores))))
        if len(scores) - 1 - best >= patience:
            break
    solution = replace(fits[best].solution, seconds=time.perf_counter() - selector.began)
    return SparsityPath(
        solution=solution, fits=fits, scores=np.array(scores), criterion=criterion, chosen=best
    )


def _bic(series: LaggedSeries, fitted: SparseARFit) -> float:
    weights = np.count_nonzero(np.nan_to_num(np.asarray(fitted.coef)))
    error = max(fitted.solution.objective, _rounding(series.samples))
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
    training = [sample[:cut] for sample, cut in zip(series.samples, cuts)]
    lags, coef, _ = selector.select(training, sparsity, series.segments.given)
    error = sum(np.sum((s[:, 0] - s[:, lags] @ w) ** 2) for s, w in zip(held, coef))
    return float(max(error, _rounding(held)) / rows)


def _rounding(samples: Sequence[Array]) -> float:
    return EXACT * sum(float(sample[:, 0] @ sample[:, 0]) for sample in samples) or 1.0
