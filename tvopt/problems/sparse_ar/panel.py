"""Many series that share their lags: the two stages of sections 6.2 and 6.3 of Chen et al."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.kernels.gram import EPS, solve_boxed, solve_interior
from tvopt.kernels.lagged_products import sum_products
from tvopt.problems.common.labels import Labels
from tvopt.problems.sparse_ar.results import PanelFit
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.problems.sparse_ar.segments import Segments, read_segments
from tvopt.problems.sparse_ar.series import check_order, no_complete_rows
from tvopt.problems.sparse_ar.steps import read_step
from tvopt.problems.sparse_ar.support import Selector, as_heuristic, warn_if_capped
from tvopt.problems.sparse_ar.tiles import SeriesPanel, Tile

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
    **options: Any,
) -> PanelFit:
    """Choose lags for all the series of `x` together, then weights for each series and segment.

    `x` has time first, or is a DataArray with time anywhere. It may be memory-mapped or a Dask
    array, and is read twice, a tile at a time. `mask` is True for the series to fit; series that
    are all NaN need none. The other arguments are `fit`'s; `options` apply to choosing the lags.
    """
    began = time.perf_counter()
    panel = SeriesPanel.read(x, mask)
    order, step = check_order(order, panel.length), read_step(panel.labels)
    cuts = read_segments(segments, panel.labels, panel.length, order)
    rules = Rules.read(order, include, exclude, nonnegative, 0, max_weight)
    selector = Selector(rules, prune, options, began)
    sparsity = selector.check(sparsity)

    pooled = selector.select([_square_root(_pool(panel, cuts, order))], sparsity, segmented=False)
    coef, objective, fitted = _fit_each(panel, cuts, pooled.lags, rules)
    warn_if_capped(coef, rules.max_weight)
    seconds = time.perf_counter() - began
    return PanelFit(
        solution=replace(as_heuristic(pooled.solution, NOTE), objective=objective, seconds=seconds),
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


def _pool(panel: SeriesPanel, cuts: Segments, order: int) -> Array:
    """The Gram matrix of x[t], x[t - 1], ..., x[t - order] over all series: equation (11)."""
    falling = np.arange(order, -1, -1)
    pairs = np.column_stack([np.zeros_like(falling), falling])

    def pool_tile(tile: Tile) -> tuple[float, Array, Array]:
        x, begin, end, _ = tile
        count, first, changes = 0.0, np.zeros(order + 1), np.zeros((order, order))
        sums, rows = np.empty((end - begin, order + 1)), np.empty(end - begin)
        for span in cuts.spans:
            sum_products(x[span], begin, end, order, pairs, falling, sums, rows, changes)
            with np.errstate(invalid="ignore", over="ignore"):
                count, first = count + rows.sum(), first + np.einsum("sk->k", sums)
        return count, first, changes

    gram, rows = np.zeros((order + 1, order + 1)), 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        for count, first, changes in panel.map_tiles(pool_tile, 8 * order**2):
            rows += count
            gram[0] += first
            gram[1:, 1:] += changes
        for i in range(order):
            gram[i + 1, i + 1 :] += gram[i, i:-1]
    if not np.isfinite(gram).all():
        raise InputError("`x` holds an infinite or enormous value. Put NaN there to leave it out.")
    if not rows:
        raise no_complete_rows(order)
    return gram + np.triu(gram, 1).T


def _square_root(gram: Array) -> Array:
    """A few rows with this Gram matrix, which stand for all the rows in the builder."""
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    safe = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(safe, safe))
    values[values < 16 * EPS * values[-1]] = 0  # Or rounding would decide between tied lags.
    return np.sqrt(values)[:, None] * vectors.T * norms


def _fit_each(
    panel: SeriesPanel, cuts: Segments, lags: Array, rules: Rules
) -> tuple[Array, float, int]:
    """Equation (15): the weights, their sum of squared errors, and how many series have any."""
    size, columns = len(lags), np.append(lags, 0)
    pairs, layout = _distinct_pairs(columns)
    upper = rules.max_weight or np.inf
    lower = 0.0 if rules.nonnegative else -upper
    box = np.full((1, size), lower), np.full((1, size), upper)
    coef, allowed = np.empty((len(cuts.starts), *panel.shape, size)), np.ones(size, bool)

    def fit_tile(tile: Tile) -> tuple[float, int]:
        x, begin, end, place = tile
        count, total = end - begin, 0.0
        sums, rows, unwanted = np.empty((count, len(layout))), np.empty(count), np.empty((0, 0))
        moments = sums.reshape(count, size + 1, size + 1)
        fitted = np.zeros(count, bool)
        for g, span in enumerate(cuts.spans):
            sum_products(x[span], begin, end, rules.order, pairs, layout, sums, rows, unwanted)
            weights, errors = np.empty((count, size)), np.empty(count)
            solve_interior(moments, lower, upper, weights, errors)
            solve_boxed(moments, *box, allowed, weights, errors, np.inf)
            solved = (rows > 0) & ~np.isnan(errors)
            weights[~solved] = np.nan
            coef[g][place] = weights.reshape(coef[g][place].shape)
            total += np.maximum(errors[solved], 0).sum()
            fitted |= solved
        return total, int(fitted.sum())

    totals, counts = zip(*panel.map_tiles(fit_tile))
    return coef, float(sum(totals)), sum(counts)


def _distinct_pairs(lags: Array) -> tuple[Array, Array]:
    """Each pair of lags once, and which of them goes in each entry of their Gram matrix."""
    entries = np.sort(np.stack(np.meshgrid(lags, lags), axis=-1).reshape(-1, 2), axis=1)
    pairs, layout = np.unique(entries, axis=0, return_inverse=True)
    return np.ascontiguousarray(pairs), layout.ravel()


def _label(coef: Array, labels: Labels, cuts: Segments, lags: Array) -> Any:
    series_axes, lag_axis = range(1, coef.ndim - 1), pd.Index(lags, name="lag")
    if not cuts.given:
        return labels.wrap(coef[0], [*series_axes, lag_axis], "coef")
    if labels.kind == "pandas" and coef.ndim == 3:
        rows = pd.MultiIndex.from_product([cuts.index, labels.index(1)])
        return labels.wrap(np.concatenate(coef), [rows, lag_axis])
    return labels.wrap(coef, [cuts.index, *series_axes, lag_axis], "coef")
