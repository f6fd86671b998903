"""Fit all quantiles at one lam after another, on a series or on a thinned copy of it."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.batches import sweep
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.timeline import Timeline
from tvopt.problems.common.trend_solves import knots_of, solved_trend
from tvopt.problems.quantile_trend.builder import build
from tvopt.problems.quantile_trend.criteria import Criterion, check_loss
from tvopt.progress import counted

HOLD_OUT_EVERY = 5
# The last doubtful knot is settled only at a small gap, and an estimate has no use for that.
WHOLE_TOL, THINNED_TOL = 1e-9, 1e-6


class Trials:
    """The scores of the values of a grid that have been tried so far, with NaN for the others.

    Keeping one time in m divides the loss by m and multiplies the penalty by m^degree, so the
    thinned problem at lam / m^(degree + 1) has nearly the trend of the whole one at lam.
    """

    def __init__(
        self, data: Observations, criterion: Criterion, grid: Array, degree: int, thinning: int
    ) -> None:
        self.grid, self.thinning = grid, thinning
        self.score, self.df, self.least_later = np.full((3, len(grid), len(criterion.tau)), np.nan)
        self.gaps: list[float | None] = []
        self._data, self._criterion, self._order = data, criterion, degree + 1

        timeline, training = data.timeline, data.seen
        if criterion.name == "validation":
            training[np.flatnonzero(training)[HOLD_OUT_EVERY - 1 :: HOLD_OUT_EVERY]] = False
        self._held_out = data.weights * ~timeline.at_rows(training)
        self._kept = _thin(np.flatnonzero(training), thinning) if thinning > 1 else None
        values, weights = data.values, data.weights - self._held_out
        if self._kept is not None:
            slot = np.full(timeline.size, -1)
            slot[self._kept] = np.arange(len(self._kept))
            slots = timeline.at_rows(slot)
            weights = weights * (slots >= 0)
            rows = np.flatnonzero(slots >= 0)
            positions = timeline.positions[self._kept] / thinning
            timeline = Timeline(
                len(positions), positions, None if timeline.slots is None else slots[rows]
            )
            fitted = Observations(values[rows], weights[rows], timeline)
        else:
            fitted = Observations(values, weights, timeline)
        self._training = weights
        self._lam = cp.Parameter(nonneg=True)
        self._problem = build(
            fitted.values, criterion.tau, self._lam, degree=degree, **fitted.keywords()
        )

    @property
    def tried(self) -> Array:
        return ~np.isnan(self.score[:, 0])

    @property
    def best(self) -> Array:
        """For each quantile, the step of the grid with the least score."""
        return np.nanargmin(self.score, axis=0)

    def run(self, steps: Iterable[int], progress: Any) -> None:
        """Fit at these steps of the grid, on all cores."""
        steps = list(steps)
        settings = ({self._lam: self.grid[k] / self.thinning**self._order} for k in steps)
        tol = THINNED_TOL if self.thinning > 1 else WHOLE_TOL
        results = zip(steps, sweep(self._problem, settings, tol=tol, quiet=True))
        text = "choosing lam" + (f" on 1 point in {self.thinning}" if self.thinning > 1 else "")
        for k, solution in counted(results, len(steps), text, progress):
            trend = solved_trend(self._problem, solution)
            knots = knots_of(solution, (len(trend) - self._order, trend.shape[1]))
            self.gaps.append(solution.gap)
            # A solve that broke down counts no knots, and must not win by that.
            self.df[k] = self._criterion.places if knots is None else knots.sum(axis=0)
            self._record(k, trend)

    def _record(self, step: int, trend: Array) -> None:
        data, criterion, m = self._data, self._criterion, self.thinning
        if self._kept is not None:
            at = data.timeline.positions
            trend = np.column_stack([np.interp(at, at[self._kept], column) for column in trend.T])
        residual = data.values[:, None] - data.timeline.at_rows(trend)

        def loss(weights: Array) -> Array:
            return check_loss(residual, weights, criterion.tau) * data.weights.sum() / weights.sum()

        fitted = loss(self._training)
        if criterion.name == "validation":
            judged = loss(self._held_out)
        elif m > 1:
            # The points that were fitted flatter a fit as much as the others fault it, and m
            # times as much as all the points would flatter a fit to the whole series.
            judged = ((m + 1) * fitted + (m - 1) * loss(data.weights - self._training)) / (2 * m)
        else:
            judged = fitted
        self.score[step] = criterion(judged, self.df[step])
        # The loss only grows with lam, so no larger lam scores less than this one without knots.
        self.least_later[step] = criterion(fitted, np.zeros(len(fitted)))


def _thin(times: Array, thinning: int) -> Array:
    """One from each run of `thinning`, at a seeded random place, so that no period is aliased."""
    starts = np.arange(0, len(times) - thinning + 1, thinning)
    return times[starts + np.random.default_rng(0).integers(thinning, size=len(starts))]
