"""What the model says about each moment, knowing nothing of what came after."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Solution, worst
from tvopt.frontend.batches import solve_each
from tvopt.problems.varying_regression import builder
from tvopt.problems.varying_regression.data import Regression
from tvopt.problems.varying_regression.solves import read_answer

STEPS_A_PROBLEM = 30_000


def causal_states(
    features: Array, y: Array, lam: float, window: int, options: dict[str, Any]
) -> tuple[Array, Array, Solution]:
    """For each t, the last coefficients of the fit to the `window` steps that end at t, and the
    time since that fit's last change. Also the solution with the widest gap.

    Many windows go end to end into one problem, with lam zero at the seams. A step with no
    observation has no state, and is NaN.
    """
    data = Regression.read(features, y)
    origins = np.flatnonzero(np.isfinite(data.y))
    batches = np.array_split(origins, -(-len(origins) // max(STEPS_A_PROBLEM // window, 1)))
    pending: list[tuple[cp.Problem, Regression]] = []

    def problems() -> Iterator[cp.Problem]:
        for batch in batches:
            steps = (batch[:, None] + np.arange(1 - window, 1)).ravel()
            inside = np.maximum(steps, 0)
            joined = Regression.read(
                data.features[inside], np.where(steps < 0, np.nan, data.y[inside])
            )
            step_lam = np.tile(np.append(np.full(window - 1, lam), 0), len(batch))[:-1]
            pending.append((builder.build(joined.features, joined.y, step_lam), joined))
            yield pending[-1][0]

    coef, latest_change = np.full(data.features.shape, np.nan), np.zeros(data.steps)
    solutions = []
    for batch, solution in zip(batches, solve_each(problems(), **options)):
        problem, joined = pending.pop(0)
        values, changed = read_answer(problem, solution, joined)
        coef[batch] = values[window - 1 :: window]
        backwards = np.append(changed, False).reshape(-1, window)[:, -2::-1]
        latest_change[batch] = np.where(backwards.any(axis=1), batch - backwards.argmax(axis=1), -1)
        solutions.append(replace(solution, terms={}))

    # A window without a change inherits the one that the step before it knew of.
    known = np.maximum.accumulate(np.where(latest_change > 0, np.arange(data.steps), 0))
    age = np.arange(data.steps) - np.maximum(latest_change[known], 0)
    return coef, age, worst(solutions)
