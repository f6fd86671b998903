"""Least squares on a panel's lagged values, from sums of products taken a tile at a time."""

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.kernels.gram import EPS, solve_boxed, solve_interior
from tvopt.kernels.lagged_products import sum_products
from tvopt.problems.sparse_ar.segments import Segments
from tvopt.problems.sparse_ar.series import no_complete_rows
from tvopt.problems.sparse_ar.tiles import PanelTile, SeriesPanel


def pooled_gram(panel: SeriesPanel, cuts: Segments, order: int) -> Array:
    """The Gram matrix of x[t], x[t - 1], ..., x[t - order] over all series: equation (11)."""
    falling = np.arange(order, -1, -1)
    pairs = np.column_stack([np.zeros_like(falling), falling])

    def pool_tile(tile: PanelTile) -> tuple[float, Array, Array]:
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


def square_root(gram: Array) -> Array:
    """A few rows with this Gram matrix, which stand for all the rows in the builder."""
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    safe = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(safe, safe))
    values[values < 16 * EPS * values[-1]] = 0  # Or rounding would decide between tied lags.
    return np.sqrt(values)[:, None] * vectors.T * norms


def fit_each(
    panel: SeriesPanel, cuts: Segments, order: int, lags: Array, limits: tuple[Array, Array]
) -> tuple[Array, float, int]:
    """Equation (15): the weights, their sum of squared errors, and how many series have any."""
    size, columns = len(lags), np.append(lags, 0)
    pairs, layout = _distinct_pairs(columns)
    box = [np.ascontiguousarray(limit[None, lags - 1]) for limit in limits]
    lower, upper = float(box[0].max(initial=-np.inf)), float(box[1].min(initial=np.inf))
    coef, allowed = np.empty((len(cuts.starts), *panel.shape, size)), np.ones(size, bool)

    def fit_tile(tile: PanelTile) -> tuple[float, int]:
        x, begin, end, place = tile
        count, total = end - begin, 0.0
        sums, rows, unwanted = np.empty((count, len(layout))), np.empty(count), np.empty((0, 0))
        moments = sums.reshape(count, size + 1, size + 1)
        fitted = np.zeros(count, bool)
        for g, span in enumerate(cuts.spans):
            sum_products(x[span], begin, end, order, pairs, layout, sums, rows, unwanted)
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
    base = lags.max() + 1
    entries = base * np.minimum.outer(lags, lags) + np.maximum.outer(lags, lags)
    pairs, layout = np.unique(entries, return_inverse=True)
    return np.column_stack(divmod(pairs, base)), layout.ravel()
