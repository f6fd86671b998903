"""Choose lam_time and lam_space, with each trial starting from the one before."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import AccuracyWarning, InputError, warn
from tvopt.frontend.solving import prepare
from tvopt.problems.common.labels import Labels
from tvopt.problems.volatility.builder import build
from tvopt.problems.volatility.field import Field
from tvopt.problems.volatility.space import fullest
from tvopt.runtime.progress import counted
from tvopt.solvers.base import Options

CRITERIA = ("held_out", "paper")
TIME_GRID = 2.0 ** np.arange(-1, 17)
SPACE_GRID = np.append(0.0, 2.0 ** np.arange(-5, 6))
FIRST_TRIAL, SCAN_STRIDE = (8.0, 0.25), 4

FOLDS = 5
ENOUGH_HELD_OUT = 10_000  # Further folds are fitted only until this many cells have been scored.
MOST_CELLS, LEAST_SIDE = 250_000, 6  # A larger grid is judged on a box of it.
TRIAL_TOL, TRIAL_ITERATIONS, ROUGH_GAP = 1e-3, 1_000, 1e-2
NEGLIGIBLE = 1e-5  # A gain in the score, for each cell, that is not worth another step.
CHANCE = 10.0  # Over the root of the number of cells: a rise in the score that is surely real.
PAPER_WEIGHT = 2.0  # The authors' code doubles the penalty of the rule that the paper prints.

Pair = tuple[float, float]


def select(
    field: Field,
    grids: Sequence[Array],
    criterion: str,
    exhaustive: bool,
    progress: Any,
    **yearly: Any,
) -> pd.DataFrame:
    """The trials, best first, with the columns lam_time, lam_space, score and gap."""
    field = _sample(field)
    masks = _folds(field) if criterion == "held_out" else [None]
    trials = [_Trial(field, mask, yearly) for mask in masks]
    results: dict[Pair, tuple[float, float]] = {}

    def score(pair: Pair) -> float:
        if pair not in results:
            scores, gaps = zip(*(trial.run(*pair) for trial in trials))
            results[pair] = float(np.mean(scores)), max(gaps)
        return results[pair][0]

    if exhaustive:
        # To and fro, so that each trial is next to the last.
        pairs = [(t, s) for k, t in enumerate(grids[0]) for s in grids[1][:: (-1) ** k]]
        for pair in counted(pairs, len(pairs), "choosing lam", progress):
            score(pair)
    else:
        _descend(grids, score, CHANCE / np.sqrt(field.counts.sum()))
    columns = ["lam_time", "lam_space", "score", "gap"]
    table = pd.DataFrame([(*pair, *result) for pair, result in results.items()], columns=columns)
    table = table.sort_values("score", kind="stable", ignore_index=True)
    _warn_of_doubts(table, grids[0])
    return table


class _Trial:
    """One problem, solved for many pairs of lam and scored on the cells that it leaves out."""

    def __init__(self, field: Field, held_out: Array | None, yearly: dict[str, Any]) -> None:
        self.field, self.held_out, self.squares = field, held_out, field.squares
        training = field
        if held_out is not None:
            training = Field.of(np.where(held_out, np.nan, field.values), field.space, Labels())
        # Less data pulls less against the penalties, so they shrink with it.
        self.share = training.counts.sum() / field.counts.sum()
        self.lams = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        lam_space = self.lams[1] if field.space.has_neighbours else 0
        lam_year = self.share * yearly["lam_year"]
        self.problem = build(
            training, self.lams[0], lam_space, lam_year=lam_year, period=yearly["period"]
        )
        self.rule = None if held_out is not None else _paper_rule(field, yearly)

    def run(self, *pair: float) -> tuple[float, float]:
        """The score for each cell, and the solve's gap."""
        for parameter, lam in zip(self.lams, pair):
            parameter.value = self.share * lam
        job = prepare(self.problem, "auto", Options(TRIAL_TOL, TRIAL_ITERATIONS))
        solution = job.finish(job.plan.run(), quiet=True)  # Its gap goes into the table.
        h = self.problem.var_dict["log_variance"].value
        if h is None:
            return np.inf, np.inf
        if self.rule is not None:
            self.rule.var_dict["log_variance"].value = h
            score = self.rule.objective.value / self.field.counts.sum()
        else:
            h = h[self.held_out]
            with np.errstate(over="ignore"):
                score = np.mean(h + self.squares[self.held_out] * np.exp(-h))
        return float(score), np.inf if solution.gap is None else solution.gap


def _paper_rule(field: Field, yearly: dict[str, Any]) -> cp.Problem:
    """The loss plus the unweighted differences, which is the objective at a fixed lam."""
    lam_space = PAPER_WEIGHT * field.space.has_neighbours
    lam_year = PAPER_WEIGHT * (yearly["lam_year"] > 0)
    return build(field, PAPER_WEIGHT, lam_space, lam_year=lam_year, period=yearly["period"])


def _descend(grids: Sequence[Array], score: Callable[[Pair], float], noise: float) -> None:
    """Scan lam_time coarsely, then walk downhill an axis at a time, first in strides of two."""
    place = [int(np.abs(grid - lam).argmin()) for grid, lam in zip(grids, FIRST_TRIAL)]

    def value(at: list[int]) -> float:
        return score((float(grids[0][at[0]]), float(grids[1][at[1]])))

    best = value(place)
    for k in range(place[0] + SCAN_STRIDE, len(grids[0]), SCAN_STRIDE):
        found = value([k, place[1]])
        if found < best:
            place[0], best = k, found
        elif found > best + noise:  # A smaller rise may be chance, with a deeper dip behind it.
            break
    for stride in (2, 1):
        moved = True
        while moved:
            moved = False
            for axis, step in product((0, 1), (stride, -stride)):
                while 0 <= place[axis] + step < len(grids[axis]):
                    nearby = [k + step * (a == axis) for a, k in enumerate(place)]
                    if not value(nearby) < best - NEGLIGIBLE:
                        break
                    place, best, moved = nearby, value(nearby), True


def _folds(field: Field) -> list[Array]:
    """Whole steps, dealt at random. Single cells would be given away by their neighbours' noise."""
    seen = ~np.isnan(field.values)
    steps = np.flatnonzero(seen.reshape(len(seen), -1).any(axis=1))
    if len(steps) < 2 * FOLDS:
        raise InputError(
            f"Choosing lam needs values at {2 * FOLDS} steps, and `y` has them at {len(steps)}. "
            "Give `lam_time` and `lam_space` as numbers."
        )
    fold = np.full((len(seen), *[1] * (seen.ndim - 1)), -1)
    fold.flat[steps] = np.random.default_rng(0).permutation(len(steps)) % FOLDS
    needed = min(FOLDS, -(-ENOUGH_HELD_OUT * FOLDS // int(seen.sum())))
    return [seen & (fold == k) for k in range(needed)]


def _sample(field: Field) -> Field:
    """The whole field in memory, or of a large grid the fullest box nearest its centre."""
    box: tuple[slice, ...] = ()
    if len(field.shape) == 3 and field.values.size > MOST_CELLS:
        places = max(MOST_CELLS // field.shape[0], LEAST_SIDE**2)
        rows = min(field.shape[1], max(int(places**0.5), places // field.shape[2]))
        sides = rows, min(field.shape[2], places // rows)
        windows = np.lib.stride_tricks.sliding_window_view(field.counts, sides)
        corner = fullest(windows.sum(axis=(2, 3)))
        box = tuple(slice(start, start + side) for start, side in zip(corner, sides))
    space = field.space.within(box) if box else field.space
    return Field.of(np.asarray(field.values[slice(None), *box]), space, Labels())


def _warn_of_doubts(table: pd.DataFrame, time_grid: Array) -> None:
    best = table.iloc[0]
    if best.gap > ROUGH_GAP:
        warn(
            f"The trial that chose lam ended with a gap of {best.gap:.1e}, so the choice may be "
            "off. Give `lam_time` and `lam_space`, or a `grid` of smaller values.",
            AccuracyWarning,
        )
    if len(time_grid) > 1 and best.lam_time == time_grid[0] > 0:
        warn(
            f"lam_time={best.lam_time:g} was chosen at the bottom of its grid, so the variance may "
            "change faster than the model follows. Give a `grid` with smaller values."
        )
