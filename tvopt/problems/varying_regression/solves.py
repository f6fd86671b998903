"""One problem from the builder, solved for one penalty after another."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.forms.solution import Solution
from tvopt.frontend.solving import solve
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.varying_regression import builder
from tvopt.problems.varying_regression.data import Regression

NEGLIGIBLE = 1e-4  # Of the largest jump or the noise, for solvers that leave no exact zeros.


@dataclass(frozen=True, eq=False)
class Estimate:
    """The answer for one lam at each step."""

    step_lam: Array
    coef: Array
    changes: Array
    solution: Solution

    @property
    def jumps(self) -> Array:
        """The size of the change after each step: zero inside a segment."""
        sizes = np.zeros(len(self.step_lam))
        sizes[self.changes - 1] = _jump_sizes(self.coef)[self.changes - 1]
        return sizes


class Solves:
    """Each solve starts from the answer before it."""

    def __init__(self, data: Regression, ridge: float, options: dict[str, Any]) -> None:
        check_solve_options(options)
        self.data, self.ridge, self._options = data, ridge, options
        self._lam = cp.Parameter(data.steps - 1, nonneg=True, name="lam")
        self._problem = builder.build(data.features, data.y, self._lam, ridge=ridge)

    def __call__(self, lam: float | Array) -> Estimate:
        self._lam.value = step_lam = np.full(self._lam.shape, lam)
        solution = solve(self._problem, **self._options)
        coef, changed = read_answer(self._problem, solution, self.data)
        return Estimate(step_lam, coef, np.flatnonzero(changed) + 1, solution)


def read_answer(problem: cp.Problem, solution: Solution, data: Regression) -> tuple[Array, Array]:
    """The coefficients, and whether they change after each step."""
    coef = problem.var_dict["coef"].value
    if coef is None:
        raise InputError(f"The solve found no coefficients. It ended {solution}")
    jumps, term = _jump_sizes(coef), solution.terms.get("changes")
    if term is not None and term.off_kink is not None:
        return coef, term.off_kink.reshape(len(jumps), -1).any(axis=1) & (jumps > 0)
    noise = np.nanmean((data.fitted(coef) - data.y) ** 2) / (data.feature_size**2 or 1)
    return coef, jumps > NEGLIGIBLE * max(jumps.max(), np.sqrt(noise), 1e-3 * np.abs(coef).max())


def _jump_sizes(coef: Array) -> Array:
    jumps = np.diff(coef.reshape(len(coef), -1), axis=0)
    return np.sqrt(np.einsum("ij,ij->i", jumps, jumps))
