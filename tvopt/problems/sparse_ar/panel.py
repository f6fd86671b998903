"""Many series that share their lags: the two stages of sections 6.2 and 6.3 of Chen et al."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.labels import Labels
from tvopt.problems.sparse_ar import builder, streaming
from tvopt.problems.sparse_ar.builder import build as stock
from tvopt.problems.sparse_ar.plain_form import PlainForm, plain_form
from tvopt.problems.sparse_ar.results import PanelFit
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.problems.sparse_ar.segments import Segments, read_segments
from tvopt.problems.sparse_ar.series import LaggedSeries, check_order, no_complete_rows
from tvopt.problems.sparse_ar.steps import read_step
from tvopt.problems.sparse_ar.support import (
    Selected,
    Selector,
    as_heuristic,
    warn_if_capped,
)
from tvopt.problems.sparse_ar.tiles import SeriesPanel

NOTE = "The two stages are a heuristic: the lags were chosen for one set of weights for all series."


def fit_panel(
    x: Any,
    order: int,
    sparsity: int,
    *,
    segments: Any = None,
    mask: Any = None,
    prune: int | None = None,
    include: Sequence[int] = (),
    exclude: Sequence[int] = (),
    nonnegative: bool = True,
    max_weight: float | None = None,
    intercept: bool = False,
    build: Build | None = None,
    **options: Any,
) -> PanelFit:
    """Choose lags for all the series of `x` together, then weights for each series and segment.

    `x` has time first, or is a DataArray with time anywhere. It may be memory-mapped or a Dask
    array, and is read twice, a tile at a time. `mask` is True for the series to fit; series that
    are all NaN need none. The other arguments are `fit`'s; `options` apply to choosing the lags.

    With `intercept`, or a builder that states more than least squares with limits on the weights,
    the panel is read whole and each series is a solve of its own.
    """
    began = time.perf_counter()
    panel = SeriesPanel.read(x, mask)
    order, step = check_order(order, panel.length), read_step(panel.labels)
    cuts = read_segments(segments, panel.labels, panel.length, order)
    rules = Rules.read(order, include, exclude, nonnegative, 0, max_weight)
    selector = Selector(
        Builder(build, builder.build, stock), rules, intercept, prune, options, began
    )
    sparsity = selector.check(sparsity)

    form = plain_form(selector, sparsity, len(cuts.starts) if cuts.given else None)
    levels: Any = 0.0
    if form is None:
        pooled, coef, levels, objective = _fit_by_builder(panel, cuts, selector, sparsity)
        levels = _label(levels[..., None], panel.labels, cuts, None) if intercept else 0.0
        fitted = int((~np.isnan(coef).all(axis=-1)).any(axis=0).sum())
    else:
        pooled = _choose_from_sums(panel, cuts, selector, sparsity, form)
        limits = form.lower, form.upper
        coef, objective, fitted = streaming.fit_each(panel, cuts, order, pooled.lags, limits)
        objective *= float(form.weight)
        warn_if_capped(coef, rules.max_weight)
    seconds = time.perf_counter() - began
    return PanelFit(
        solution=replace(as_heuristic(pooled.solution, NOTE), objective=objective, seconds=seconds),
        builder=selector.builder.name,
        intercept=levels,
        lags=pooled.lags,
        coef=_label(coef, panel.labels, cuts, pooled.lags),
        order=order,
        sparsity=sparsity,
        segments=cuts.index if cuts.given else None,
        starts=cuts.starts,
        step=step,
        labels=panel.labels,
        pooled_coef=pooled.coef[0],
        series=fitted,
    )


def _choose_from_sums(
    panel: SeriesPanel, cuts: Segments, selector: Selector, sparsity: int, form: PlainForm
) -> Selected:
    """Choose the lags on a few rows that have the same Gram matrix as the whole panel."""
    order = selector.rules.order
    rows = streaming.square_root(streaming.pooled_gram(panel, cuts, order))

    def pooled(
        x: Array, order: int, sparsity: int, *, exclude: Sequence[int] = (), **_: Any
    ) -> cp.Problem:
        allowed = form.allowed & ~np.isin(np.arange(1, order + 1), exclude)
        budget = np.array(sparsity if sparsity == selector.prune else form.budget)
        return form._replace(allowed=allowed, budget=budget).problem(rows, selector.rules)

    stand_in = replace(LaggedSeries.read(np.zeros(order + 1), order, None), samples=[rows])
    return replace(selector, builder=Builder(None, pooled, stock)).select(stand_in, sparsity)


def _fit_by_builder(
    panel: SeriesPanel, cuts: Segments, selector: Selector, sparsity: int
) -> tuple[Selected, Array, Array, float]:
    """The pooled fit, the weights, the intercepts, and the sum of the series' objectives."""
    order, values = selector.rules.order, panel.whole()
    pieces = {
        (g, k): values[span, k] for k in range(values.shape[1]) for g, span in enumerate(cuts.spans)
    }
    pieces = {at: x for at, x in pieces.items() if _has_a_row(x, order)}
    if not pieces:
        raise no_complete_rows(order)
    # A gap between the pieces keeps the lags of each within it.
    joined = [np.append(x - selector.intercept * np.nanmean(x), np.nan) for x in pieces.values()]
    pooled = selector.select(LaggedSeries.read(np.concatenate(joined), order, None), sparsity)

    lags, objective = pooled.lags, 0.0
    coef = np.full((len(cuts.starts), values.shape[1], len(lags)), np.nan)
    levels = np.full(coef.shape[:2], np.nan)
    others = tuple(np.setdiff1d(np.arange(1, order + 1), lags if len(lags) else [1]).tolist())
    rules = replace(selector.rules, exclude=others)
    for k in dict.fromkeys(k for _, k in pieces):
        filled = np.array([(g, k) in pieces for g in range(len(cuts.starts))])
        series = LaggedSeries.of(values[:, k], order, cuts)
        answer = selector.model(series, rules).solve({"sparsity": sparsity})
        own = selector.read(answer, series, rules)
        weights = np.zeros((filled.sum(), order))
        weights[:, own.lags - 1] = own.coef
        coef[filled, k], levels[filled, k] = weights[:, lags - 1], own.intercept
        objective += answer.solution.objective
    shape = len(cuts.starts), *panel.shape
    return pooled, coef.reshape(*shape, len(lags)), levels.reshape(shape), objective


def _has_a_row(x: Array, order: int) -> bool:
    gaps = np.flatnonzero(np.isnan(x))
    return bool(np.diff(gaps, prepend=-1, append=len(x)).max() > order + 1)


def _label(coef: Array, labels: Labels, cuts: Segments, lags: Array | None) -> Any:
    """Label an array of segments by series by lags. Without `lags` it holds the intercepts."""
    series_axes = range(1, coef.ndim - 1)
    if lags is None:
        coef, last, name = coef[..., 0], [], "intercept"
    else:
        last, name = [pd.Index(lags, name="lag")], "coef"
    if not cuts.given:
        return labels.wrap(coef[0], [*series_axes, *last], name)
    if labels.kind == "pandas" and coef.ndim == 3 and last:
        rows = pd.MultiIndex.from_product([cuts.index, labels.index(1)])
        return labels.wrap(np.concatenate(coef), [rows, *last])
    return labels.wrap(coef, [cuts.index, *series_axes, *last], name)
