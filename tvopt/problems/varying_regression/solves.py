"""The builder's problem, solved for one penalty after another."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Solution
from tvopt.problems.common.builders import Build, Builder
from tvopt.problems.common.model import Answer, Model, Setting
from tvopt.problems.common.options import check_solve_options
from tvopt.problems.varying_regression import builder
from tvopt.problems.varying_regression.builder import build as stock
from tvopt.problems.varying_regression.data import Regression

NEGLIGIBLE = 1e-4  # Of the largest jump or the noise, for solvers that leave no exact zeros.


@dataclass(frozen=True, eq=False)
class Regimes:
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

    def __init__(
        self, data: Regression, stated: Builder, ridge: float, options: dict[str, Any]
    ) -> None:
        check_solve_options(options)
        self.data, self.ridge, self.options = data, ridge, options
        arguments = {"features": data.features, "y": data.y, "lam": 1.0, "ridge": ridge}
        shape = (*data.y.shape, data.features.shape[1])
        self.model = Model(stated, arguments, "coef", shape, predict=lambda a: data.fitted(a.value))
        self.latest: cp.Problem | None = None

    @classmethod
    def of(cls, data: Regression, build: Build | None, ridge: float, options: Any) -> "Solves":
        return cls(data, Builder(build, builder.build, stock), ridge, options)

    def __call__(self, lam: float | Array) -> Regimes:
        answer = self.model.solve({"lam": lam}, **self.options)
        self.latest = answer.problem
        return self._read(answer)

    def each(self, settings: Iterable[Setting], **more: Any) -> Iterator[Regimes]:
        return map(self._read, self.model.solve_each(settings, **self.options | more))

    def problem(self, step_lam: Array) -> cp.Problem:
        """The one behind a fit with these penalties."""
        if np.isinf(step_lam).any():
            return self._tying(np.flatnonzero(np.isinf(step_lam))).problem(lam=0.0)
        return self.model.problem(lam=step_lam if np.ptp(step_lam) else float(step_lam[0]))

    def tied(self, changes: Array) -> Regimes:
        """With no penalty on these changes, and a constraint against any other."""
        closed = np.delete(np.arange(self.data.steps - 1), changes - 1)
        answer = self._tying(closed).solve({"lam": 0.0}, **self.options)
        starts = np.append(0, changes)
        coef = np.repeat(answer.value[starts], np.diff(starts, append=self.data.steps), axis=0)
        step_lam = np.zeros(self.data.steps - 1)
        step_lam[closed] = np.inf
        solution = replace(answer.solution, terms={})
        return Regimes(
            step_lam, coef, np.flatnonzero(changed(coef, solution, self.data)) + 1, solution
        )

    def _tying(self, steps: Array) -> Model:
        def ties(problem: cp.Problem) -> list[cp.Constraint]:
            coef = cp.reshape(problem.var_dict["coef"], (self.data.steps, -1), order="C")
            return [coef[steps + 1] == coef[steps]] if len(steps) else []

        return replace(self.model, constrain=ties)

    def _read(self, answer: Answer) -> Regimes:
        steps = np.flatnonzero(changed(answer.value, answer.solution, self.data)) + 1
        step_lam = np.full(self.data.steps - 1, answer.setting["lam"])
        return Regimes(step_lam, answer.value, steps, answer.solution)


def changed(coef: Array, solution: Solution, data: Regression) -> Array:
    """Whether the coefficients change after each step."""
    jumps, term = _jump_sizes(coef), solution.terms.get("changes")
    if term is not None and term.off_kink is not None and not term.off_kink.size % len(jumps):
        return term.off_kink.reshape(len(jumps), -1).any(axis=1) & (jumps > 0)
    noise = np.nanmean((data.fitted(coef) - data.y) ** 2) / (data.feature_size**2 or 1)
    return jumps > NEGLIGIBLE * max(jumps.max(), np.sqrt(noise), 1e-3 * np.abs(coef).max())


def _jump_sizes(coef: Array) -> Array:
    jumps = np.diff(coef.reshape(len(coef), -1), axis=0)
    return np.sqrt(np.einsum("ij,ij->i", jumps, jumps))
