"""Fit all quantiles at one lam after another, on a series or on a thinned copy of it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.frontend.batches import sweep
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.solves import knots_of, solved_trend
from tvopt.problems.quantile_trend.builder import build
from tvopt.problems.quantile_trend.criteria import Criterion, check_loss
from tvopt.runtime.progress import counted
from tvopt.times import Timeline

HOLD_OUT_EVERY = 5
# The last doubtful knot is settled only at a small gap, and an estimate has no use for that.
WHOLE_TOL, THINNED_TOL = 1e-9, 1e-7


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

        used = np.flatnonzero(data.seen)
        held_out = used[HOLD_OUT_EVERY - 1 :: HOLD_OUT_EVERY]
        if criterion.name == "validation":
            used = np.setdiff1d(used, held_out, assume_unique=True)
        if thinning > 1:
            used = _thin(used, thinning)
        self._used = used
        self._training, self._held_out = _weights_at(data, used), _weights_at(data, held_out)

        series = replace(data, weights=self._training)
        if thinning > 1:
            series = _only_at(series, used, thinning)
        self._lam = cp.Parameter(nonneg=True)
        self._problem = build(
            series.values, criterion.tau, self._lam, degree=degree, **series.keywords()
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
        if m > 1:
            at = data.timeline.positions
            trend = np.column_stack([np.interp(at, at[self._used], column) for column in trend.T])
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


def _weights_at(data: Observations, times: Array) -> Array:
    """The weights of the rows at these distinct times, and zero elsewhere."""
    return data.weights * data.timeline.at_rows(np.isin(np.arange(data.timeline.size), times))


def _only_at(data: Observations, times: Array, step: int) -> Observations:
    """The rows at these distinct times, with `step` as the new unit of time."""
    slots = data.timeline.at_rows(np.arange(data.timeline.size))
    rows = np.flatnonzero(np.isin(slots, times))
    places = None if data.timeline.slots is None else np.searchsorted(times, slots[rows])
    timeline = Timeline(len(times), data.timeline.positions[times] / step, places)
    return Observations(data.values[rows], data.weights[rows], timeline)
