"""What the model says about each moment, knowing nothing of what came after."""

from dataclasses import replace
from itertools import tee
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Solution, worst
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.varying_regression.data import Regression
from tvopt.problems.varying_regression.solves import Solves, changed

STEPS_A_PROBLEM = 30_000


def causal_states(
    features: Array,
    y: Array,
    lam: float,
    window: int,
    options: dict[str, Any],
    build: Build | None = None,
) -> tuple[Array, Array, Solution]:
    """For each t, the last coefficients of the fit to the `window` steps that end at t, and the
    time since that fit's last change. Also the solution with the widest gap.

    A step with no observation has no state, and is NaN.
    """
    data = Regression.read(features, y)
    first = Solves.of(
        Regression.read(data.features[-window:], np.nan_to_num(y[-window:])), build, 0, options
    )
    stated = first.model.builder
    if first.model.is_stock_at(lam=lam):
        states = _solve_windows(
            data, stated, lam, window, max(STEPS_A_PROBLEM // window, 1), options
        )
        if stated.is_plain:
            return states
    return _solve_windows(data, stated, lam, window, 1, options)


def _solve_windows(
    data: Regression, stated: Builder, lam: float, window: int, together: int, options: Any
) -> tuple[Array, Array, Solution]:
    """Windows go end to end `together` at a time, with lam zero at the seams."""
    origins = np.flatnonzero(np.isfinite(data.y))
    # The last batch repeats its last window, so that all the problems have one shape.
    count = -(-len(origins) // together)
    size = -(-len(origins) // count)
    batches = np.pad(origins, (0, count * size - len(origins)), "edge").reshape(count, size)

    def joined(batch: Array) -> Regression:
        steps = (batch[:, None] + np.arange(1 - window, 1)).ravel()
        inside = np.maximum(steps, 0)
        return Regression.read(data.features[inside], np.where(steps < 0, np.nan, data.y[inside]))

    step_lam = lam if size == 1 else np.tile(np.append(np.full(window - 1, lam), 0), size)[:-1]
    model = Solves(joined(batches[0]), stated, 0, options).model
    model.predict = lambda answer: np.sum(answer.value * answer.setting["features"], axis=1)
    parts, again = tee(map(joined, batches))
    settings = ({"features": part.features, "y": part.y, "lam": step_lam} for part in again)
    coef, latest_change = np.full(data.features.shape, np.nan), np.zeros(data.steps)
    solutions = []
    for batch, part, answer in zip(
        batches, parts, model.solve_each(settings, warm=False, **options)
    ):
        coef[batch] = answer.value[window - 1 :: window]
        jumps = changed(answer.value, answer.solution, part)
        backwards = np.append(jumps, False).reshape(-1, window)[:, -2::-1]
        latest_change[batch] = np.where(backwards.any(axis=1), batch - backwards.argmax(axis=1), -1)
        solutions.append(replace(answer.solution, terms={}))

    # A window without a change inherits the one that the step before it knew of.
    known = np.maximum.accumulate(np.where(latest_change > 0, np.arange(data.steps), 0))
    age = np.arange(data.steps) - np.maximum(latest_change[known], 0)
    return coef, age, worst(solutions)
