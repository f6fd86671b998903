"""Tell real changes from spurious ones, by least squares on the segments between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.segment_fits import fit_segments, merge_segments, move_edges
from tvopt.problems.varying_regression.data import Regression

EXACT = 1e-22  # Of the sum of y^2: a squared error below this is rounding.
MOST_SWEEPS = 5
HIGHEST_CORRELATION, STRUCTURE = 0.9, 0.4
MANY = 4  # Times the changes found at first. Fewer only cut the same drift into finer steps.


@dataclass(frozen=True, eq=False)
class Segmentation:
    changes: Array
    score: float
    """The information criterion: lower is better."""

    variance: float
    """Of the noise, as estimated with these changes."""

    exact: bool
    """Whether the segments leave no error, so that no further change can help."""


class Pruner:
    """Scores k changes by N log(variance) + k (d + 2) log T, with d coefficients at each step.

    That is the BIC with a change's position counted twice, because it is the best of T tries.
    Every segment keeps `min_length` observed steps: by default twice the features and one more,
    since shorter ones are fitted almost exactly whatever they hold.
    """

    def __init__(self, data: Regression, min_length: int | None) -> None:
        self._sizes, self._features = data.feature_sizes, data.with_feature_size(1).features
        self._y = np.array(data.outputs, order="C")
        self._observed = int(np.isfinite(self._y).sum())
        self._seen = np.append(0, np.cumsum(np.isfinite(self._y).any(axis=1)))
        used = max(int(self._features.any(axis=0).sum()), 1)
        self._width = self._y.shape[1] * used
        self.expects_many = False
        """With many changes, k of them, each is the best of only e T / k tries."""

        self.min_length = min_length or max(min(2 * used + 1, int(self._seen[-1]) // 4), 1)
        self._settled = np.zeros((data.steps, 2), np.int64)
        self._floor = EXACT * float(np.nansum(self._y**2)) or 1.0

    def __call__(self, candidates: Array, count: int | None) -> Segmentation:
        """Keep the best `count` candidates, or as many as pay, and move each to its best step."""
        kept = self._eliminate(candidates, count)
        for _ in range(MOST_SWEEPS):
            edges = self._edges(kept.changes)
            move_edges(self._features, self._y, edges, self._seen, self.min_length, self._settled)
            if np.array_equal(edges[1:-1], kept.changes):
                break
            kept = self._eliminate(edges[1:-1], count)
        return kept

    def allow_for_correlation(self, kept: Segmentation, pooled: bool = False) -> Segmentation:
        """Drop the changes that correlated errors explain.

        A lag-one correlation r multiplies the gain of a false change by (1 + r) / (1 - r). False
        changes hide some of r, so it is measured again after each drop.
        """
        while len(kept.changes) and not kept.exact:
            r = min(self._correlation(kept.changes, pooled), HIGHEST_CORRELATION)
            if r < 2 / np.sqrt(self._seen[-1]):
                break
            errors = self._removals(kept.changes)[1][::-1]
            costs = self._cost(np.arange(len(errors))) * kept.variance * (1 + r) / (1 - r)
            count = int(np.argmin(errors + costs))
            if count == len(kept.changes):
                break
            kept = self(kept.changes, count)
        return kept

    def leaves_structure(self, kept: Segmentation) -> bool:
        """Whether the errors are correlated, as they are if many brief regimes were missed."""
        return self._correlation(kept.changes) > max(STRUCTURE, 3 / np.sqrt(self._seen[-1]))

    def prefers(self, many: Segmentation, few: Segmentation) -> bool:
        """Whether many brief regimes remove the errors' correlation, and fit better than it."""
        if self.leaves_structure(many):
            return False
        many, few = self.allow_for_correlation(many), self.allow_for_correlation(few)
        is_better = self._beside_correlation(many) < self._beside_correlation(few)
        return is_better and len(many.changes) > MANY * len(few.changes)

    def least_gain(self, changes: Array) -> float:
        """How much the squared error grows if the weakest change is dropped."""
        errors = self._removals(changes)[1]
        return float(errors[1] - errors[0])

    def jumps(self, changes: Array) -> Array:
        """The size of each, in the features' own units."""
        coef = fit_segments(self._features, self._y, self._edges(changes)) / self._sizes
        return np.linalg.norm(np.diff(coef, axis=0), axis=(1, 2))

    def _beside_correlation(self, kept: Segmentation) -> float:
        """The score if the errors are an autoregression.

        The changes have paid their price once, and have only to do better than the correlation.
        """
        r = np.clip(self._correlation(kept.changes), 0, 0.999)
        fit = self._observed * np.log(kept.variance * (1 - r**2))
        return float(fit + self._cost(len(kept.changes)) / 2)

    def _cost(self, counts: Any) -> Any:
        tries = len(self._y) / (np.maximum(counts / np.e, 1) if self.expects_many else 1)
        return (self._width + 2) * counts * np.log(tries)

    def _correlation(self, changes: Array, pooled: bool = False) -> float:
        """Between the gradients of consecutive observed steps, at each segment's own fit.

        Brief segments hide it: a few badly fitted ones drown the rest, each edge counts against it,
        and a fit takes 1 / length from it. Unless `pooled`, each is measured alone and corrected.
        """
        edges = self._edges(changes)
        segments = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        coef = fit_segments(self._features, self._y, edges)[segments]
        products, squares = np.zeros((2, len(edges) - 1))
        for errors in (np.einsum("tpn,tn->tp", coef, self._features) - self._y).T:
            seen = np.isfinite(errors)
            gradients, at = (self._features * errors[:, None])[seen], segments[seen]
            lagged = np.einsum("tn,tn->t", gradients[1:], gradients[:-1])
            products += np.bincount(at[1:], lagged * (pooled | (at[1:] == at[:-1])), len(products))
            squares += np.bincount(at, np.einsum("tn,tn->t", gradients, gradients), len(squares))
        if pooled:
            return float(products.sum() / (squares.sum() or 1.0))
        noisy = squares > self._floor
        lengths, correlations = np.diff(self._seen[edges])[noisy], products[noisy] / squares[noisy]
        return float(np.sum(lengths * correlations + 1) / max(np.sum(lengths - 1), 1))

    def _edges(self, changes: Array) -> Array:
        return np.concatenate([[0], changes, [len(self._y)]]).astype(np.int64)

    def _eliminate(self, candidates: Array, count: int | None) -> Segmentation:
        order, errors = self._removals(candidates)
        counts = np.arange(len(order), -1, -1)
        freedom = np.maximum(self._observed - (counts + 1) * self._width - counts, 1)
        variances = np.maximum(errors, self._floor) / freedom
        scores = self._observed * np.log(variances) + self._cost(counts)
        if count is None:
            # Near one parameter an observation the variance means nothing, and every score falls.
            trusted = (2 * freedom >= self._observed) | (counts == 0)
            removed = int(np.argmin(np.where(trusted, scores, np.inf)))
        else:
            removed = max(len(order) - count, 0)
        exact = bool(errors[removed] <= self._floor)
        return Segmentation(np.sort(order[removed:]), scores[removed], variances[removed], exact)

    def _removals(self, candidates: Array) -> tuple[Array, Array]:
        """The order in which to drop these changes, and the squared errors on the way."""
        edges = self._edges(candidates)
        order, costs = merge_segments(self._features, self._y, edges, self._seen, self.min_length)
        return order, np.cumsum(costs)
