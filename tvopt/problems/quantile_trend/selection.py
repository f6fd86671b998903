"""Choose a lam for each quantile, with as few fits of the whole series as is sound."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.problems.common.observations import Observations
from tvopt.problems.common.search import halfway, warn_of_rough_trials
from tvopt.problems.common.storage import Stored
from tvopt.problems.quantile_trend.criteria import Criterion
from tvopt.problems.quantile_trend.trials import HOLD_OUT_EVERY, Trials

PILOT_POINTS = 2_500  # A series of twice this or more is scanned on a copy thinned to about this.
POINTS_PER_KNOT = 30  # What a thinned copy must keep for its choice to stand.
SPREADS = 1.5  # The paper's scale of 1 is about this many standard deviations of its simulations.
ROUND = 4  # Fits between looks at the scores: fixed, so that the cores cannot change the choice.


@dataclass(frozen=True, eq=False)
class Selection(Stored, stored_as="quantile_trend.selection"):
    """The fits behind a choice of lam: a row for each lam tried, a column for each quantile."""

    criterion: str
    scale: float
    lams: Array
    score: Array
    df: Array
    thinning: int
    """The fits kept one time in this many. Above 1, scores are estimates of the whole series'."""


def choose(
    data: Observations,
    tau: Array,
    degree: int,
    *,
    criterion: str,
    scale: float | None,
    grid: Array | None,
    exhaustive: bool,
    progress: Any,
) -> tuple[Array, Selection | None]:
    """Fit all quantiles with a common lam from the grid, and let each take its own best."""
    counts, times = data.weights > 0, int(data.seen.sum())
    weight_unit = float(data.weights[counts].mean())
    if times <= degree + 1 or not np.ptp(data.values[counts]):
        return np.full(len(tau), weight_unit), None  # Every lam gives the same trend.
    if criterion == "validation" and times < HOLD_OUT_EVERY:
        raise InputError(
            f"criterion='validation' needs {HOLD_OUT_EVERY} values of `y` at distinct times, and "
            f"there are {times}. Give `lam` or another criterion."
        )

    level = np.average(data.values, weights=data.weights)
    spread = float(np.sqrt(np.average((data.values - level) ** 2, weights=data.weights)))
    scale = SPREADS * spread if scale is None else scale
    # Centred data round less. The fits do not depend on the level or on either unit.
    data = replace(data, values=counts * (data.values - level), weights=data.weights / weight_unit)
    places = data.timeline.size - degree - 1
    score = Criterion(criterion, tau, scale, int(counts.sum()), places)
    lams = weight_unit * _default_grid(data, degree) if grid is None else grid

    def trials_on(thinning: int) -> Trials:
        return Trials(data, score, lams / weight_unit, degree, thinning)

    trials = trials_on(1 if exhaustive else max(times // PILOT_POINTS, 1))
    if exhaustive:
        trials.run(range(len(lams)), progress)
    else:
        _scan(trials, progress)
    while (thinning := _affordable_thinning(trials, times)) < trials.thinning:
        start, trials = trials.best, trials_on(thinning)
        _descend(trials, start, progress)

    warn_of_rough_trials(trials.gaps)
    _warn_at_ends(trials, tau, criterion)
    tried = trials.tried
    curves = lams[tried], trials.score[tried], trials.df[tried].astype(int)
    return lams[trials.best], Selection(criterion, scale, *curves, trials.thinning)


def _default_grid(data: Observations, degree: int) -> Array:
    """Powers of e from 1, as in the paper, up to where no series of this length has a knot."""
    largest = data.weights.sum() * data.timeline.positions[-1] ** degree
    return np.exp(np.arange(np.ceil(np.log(largest)) + 1))


def _scan(trials: Trials, progress: Any) -> None:
    """Go up the grid until no larger lam can win. A thinned copy starts with every other value."""
    last = len(trials.grid) - 1
    steps = [*range(0, last, 2 if trials.thinning > 1 else 1), last]
    for start in range(0, len(steps), ROUND):
        batch = steps[start : start + ROUND]
        trials.run(batch, progress)
        beaten = trials.least_later[batch[-1]] >= np.nanmin(trials.score, axis=0)
        if np.all(beaten | (trials.df[batch[-1]] == 0)):
            break
    while (wanted := halfway(~np.isnan(trials.score), trials.best).any(axis=1)).any():
        trials.run(np.flatnonzero(wanted), progress)


def _descend(trials: Trials, start: Array, progress: Any) -> None:
    """From `start`, go downhill until each quantile's best has a worse value on either side."""
    centres = start
    while True:
        near = np.clip(centres[:, None] + (-1, 0, 1), 0, len(trials.grid) - 1)
        wanted = np.setdiff1d(near, np.flatnonzero(trials.tried))
        if not len(wanted):
            return
        trials.run(wanted, progress)
        centres = trials.best


def _affordable_thinning(trials: Trials, times: int) -> int:
    """The most thinning that leaves enough points for each knot of the fits chosen so far."""
    knots = trials.df[trials.best, np.arange(trials.df.shape[1])].max()
    thinning = max(int(times / (POINTS_PER_KNOT * max(knots, 1))), 1)
    # At least halve, so that a few more knots cannot start a chain of nearly equal searches.
    return thinning if thinning >= trials.thinning else max(min(thinning, trials.thinning // 2), 1)


def _warn_at_ends(trials: Trials, tau: Array, criterion: str) -> None:
    best, last = trials.best, len(trials.grid) - 1
    bends = trials.df[best, np.arange(len(tau))] > 0
    for step, end in ((0, "smallest"), (last, "largest")):
        if last and (levels := tau[bends & (best == step)].tolist()):
            warn(
                f"{criterion} chose the {end} lam, at the end of the grid, for the quantiles "
                f"{levels}. Look at the fit, and give a wider `grid`, another `criterion` or `lam`."
            )
