"""Choose lam by k-fold cross-validation, for many series at once."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import tee
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.frontend.batches import solve_each
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.search import halfway, warn_of_rough_trials
from tvopt.problems.common.storage import Stored
from tvopt.problems.trend.builder import build
from tvopt.problems.trend.polynomial import JUST_ABOVE, largest_multiplier, residuals
from tvopt.runtime.progress import counted
from tvopt.times import Timeline

RULES = ("min", "1se")
GRID_SIZE, FIRST_STRIDE = 33, 4
ROUNDS = (4, 5, 6, 7)  # After this many values of the first pass, look whether it can stop.
STACK = 20_000  # Unknowns in a problem made of short ones; fewer would spend the time in Python.
TRIAL_TOL = 1e-5  # Moves a score by about as much; neighbours on the grid differ by 1e-4 or more.


@dataclass(frozen=True, eq=False)
class CrossValidation(Stored, stored_as="trend.cross_validation"):
    """The curve behind a choice of lam. Arrays have a row for each lam, then the series' axes."""

    folds: int
    rule: str
    lams: Array
    score: Array
    """The weighted mean squared error on held-out points; NaN where the search did not go."""

    standard_error: Array


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A series without its polynomial and in its own units, which changes no error but rounding."""

    values: Array
    weights: Array
    fold: Array
    """The fold that holds out each time, or -1."""

    lams: Array
    value_unit: float
    weight_unit: float
    largest: float

    def errors(self, trend: Array, fold: int) -> list[float]:
        """The mean squared error on this fold's points, and on those of the other folds."""
        squares = self.weights * (self.value_unit * (self.values - trend)) ** 2
        held = self.fold == fold
        parts = held, ~held & (self.fold >= 0)
        return [squares[at].sum() / (self.weights[at].sum() or 1.0) for at in parts]


@dataclass(frozen=True, eq=False)
class Validator:
    degree: int
    folds: int
    fold_length: int
    rule: str
    grid: Array | None
    progress: Any = None
    _gaps: list[float | None] = field(default_factory=list)

    def choose(self, data: Observations) -> tuple[Array, CrossValidation]:
        """A lam for each series in C order, NaN for one without values, and the curves."""
        if self.fold_length > (longest := max(data.timeline.size // self.folds, 1)):
            raise InputError(
                f"`fold_length` can be at most {longest:,} for {self.folds} folds of "
                f"{data.timeline.size:,} times, not {self.fold_length:,}. Lower it, or `folds`."
            )
        chosen, size = (
            np.full(data.count, np.nan),
            GRID_SIZE if self.grid is None else len(self.grid),
        )
        lams, score, error = np.full((3, size, data.count), np.nan)
        candidates: dict[int, _Candidate] = {}
        for index in data.observed_series():
            series = data.series(index).merged()
            seen, residual = series.seen, residuals(series, self.degree)
            if seen.sum() < 3:
                chosen[index] = 0.0
            elif not residual.any():  # Every lam gives the same polynomial.
                magnitude = np.ptp(series.values[seen]) or abs(series.values[seen][0]) or 1.0
                chosen[index] = magnitude * series.weights[seen].mean()
            else:
                candidates[index] = self._prepare(series, residual)
                lams[:, index] = candidates[index].lams

        if at := list(candidates):
            score[:, at], error[:, at] = self._search(list(candidates.values()), data.timeline)
            picks = self._pick(score[:, at], error[:, at])
            chosen[at] = lams[picks, at]
            largest = np.array([candidate.largest for candidate in candidates.values()])
            self._warn_at_ends(picks == 0, (picks == size - 1) & (chosen[at] < largest))
            warn_of_rough_trials(self._gaps)
        shape = (size, *data.values.shape[1:])
        curves = (values.reshape(shape) for values in (lams, score, error))
        return chosen, CrossValidation(self.folds, self.rule, *curves)

    def _prepare(self, series: Observations, residual: Array) -> _Candidate:
        seen = np.flatnonzero(series.seen)
        fold = np.full(len(residual), -1)
        fold[seen[1:-1]] = np.arange(len(seen) - 2) // self.fold_length % self.folds
        weight_unit = float(series.weights[seen].mean())
        value_unit = float(np.sqrt(np.average(residual**2, weights=series.weights)))
        largest, lams = largest_multiplier(series, residual, self.degree), self.grid
        if lams is None:
            # At a lam of the size of the noise, about every other point is a knot.
            bends = np.abs(np.diff(residual[seen], self.degree + 1))
            noise = max(np.median(bends), bends.mean() / 100) / 2**self.degree
            least = np.clip(weight_unit * noise, 1e-30 * largest, 1e-2 * largest)
            lams = np.geomspace(least, JUST_ABOVE * largest, GRID_SIZE)
        scaled = residual / value_unit, series.weights / weight_unit
        return _Candidate(*scaled, fold, lams, value_unit, weight_unit, largest)

    def _search(self, candidates: list[_Candidate], timeline: Timeline) -> tuple[Array, Array]:
        """Up the default grid in strides, then bisection around what the rule picks."""
        score, error, fitted = np.full((3, len(candidates[0].lams), len(candidates)), np.nan)

        def run(wanted: Array) -> None:
            pairs = [(candidates[s], step) for step, s in np.argwhere(wanted)]
            score[wanted], error[wanted], fitted[wanted] = self._score(pairs, timeline)

        steps, going = np.arange(len(score)), np.ones(len(candidates), bool)
        for batch in [steps] if self.grid is not None else np.split(steps[::FIRST_STRIDE], ROUNDS):
            if going.any():
                run(np.isin(steps, batch)[:, None] & going)
                # The error on the fitted points grows with lam, and flatters that on the others.
                going &= fitted[batch[-1]] <= np.nanmin(score + error, axis=0)
        while True:
            tried = ~np.isnan(score)
            wanted = halfway(tried, np.nanargmin(score, axis=0))
            if not wanted.any():
                wanted = halfway(tried, self._pick(score, error))
            if not wanted.any():
                return score, error
            run(wanted)

    def _pick(self, score: Array, error: Array) -> Array:
        """The largest lam whose score is the least, or within one standard error of the least."""
        best = np.nanargmin(score, axis=0), np.arange(score.shape[1])
        good = score <= score[best] + (error[best] if self.rule == "1se" else 0)
        return len(score) - 1 - np.argmax(good[::-1], axis=0)

    def _score(self, pairs: list[tuple[_Candidate, int]], timeline: Timeline) -> tuple[Array, ...]:
        """For each series and lam: the held-out error, its standard error, and the fitted one."""
        trials = [(k, fold) for k, (c, _) in enumerate(pairs) for fold in range(c.fold.max() + 1)]
        stacks = list(_stacks(trials, [pairs[k][1] for k, _ in trials], timeline.size))
        stacks.sort(
            key=lambda stack: stack[0][1]
        )  # Problems of one fold share their band's layout.
        built = (self._stacked([(*pairs[k], f) for k, f in stack], timeline) for stack in stacks)
        problems, solving = tee(built)
        solutions = solve_each(solving, tol=TRIAL_TOL, quiet=True)
        errors, fitted = np.full((2, len(pairs), self.folds), np.nan)
        results = zip(stacks, problems, solutions)
        for stack, problem, solution in counted(
            results, len(stacks), "choosing lam", self.progress
        ):
            self._gaps.append(solution.gap)
            trends = np.split(problem.var_dict["trend"].value, len(stack))
            for (k, fold), trend in zip(stack, trends):
                errors[k, fold], fitted[k, fold] = pairs[k][0].errors(trend, fold)
        spare = np.maximum(np.isfinite(errors).sum(axis=1) - 1, 1)
        return np.nanmean(errors, 1), np.nanstd(errors, 1) / spare**0.5, np.nanmean(fitted, 1)

    def _stacked(self, trials: list[tuple[_Candidate, int, int]], timeline: Timeline) -> cp.Problem:
        """The training sets end to end in one problem, with lam zero across the joins."""
        order = self.degree + 1
        lams = [c.lams[step] / c.value_unit / c.weight_unit for c, step, _ in trials]
        within = np.arange(timeline.size) < timeline.size - order
        return build(
            np.concatenate([c.values for c, _, _ in trials]),
            np.outer(lams, within).ravel()[:-order] if len(trials) > 1 else lams[0],
            degree=self.degree,
            times=timeline.repeated(len(trials)),
            weights=np.concatenate([c.weights * (c.fold != fold) for c, _, fold in trials]),
        )

    def _warn_at_ends(self, at_bottom: Array, at_top: Array) -> None:
        def which(mask: Array) -> str:
            return f" for {mask.sum():,} of {len(mask):,} series" if len(mask) > 1 else ""

        if at_bottom.any():
            warn(
                f"Cross-validation chose the smallest lam, at the end of the grid{which(at_bottom)}"
                ", so the trend may follow the noise. If the noise is correlated in time, "
                "raise `fold_length` to several times its memory; or give `lam` or a wider `grid`."
            )
        if at_top.any():
            warn(
                f"Cross-validation chose the largest lam, at the end of the grid{which(at_top)}. "
                "Extend `grid` upwards, or leave it out."
            )


def _stacks(trials: list[Any], steps: list[int], length: int) -> Iterator[list[Any]]:
    """Trials that may share a problem: at one step of the grid, their objectives are alike."""
    room = max(STACK // length, 1)
    for group in np.split(np.arange(len(trials)), np.flatnonzero(np.diff(steps)) + 1):
        for start in range(0, len(group), room):
            yield [trials[k] for k in group[start : start + room]]
