"""Solve the builder's problem, after pruning if asked, and read off its lags and weights."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.forms.solution import Solution, relative_gap
from tvopt.frontend.solving import prepare, solve
from tvopt.problems.common.inputs import check_count
from tvopt.problems.common.options import check_solve_options, seconds_left
from tvopt.problems.sparse_ar import builder
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.solvers.base import Options

HUGE = 1e3
NEGLIGIBLE = 1e-7  # A lag that adds less than this share to the fit is a solver's rounding.


class Selected(NamedTuple):
    lags: Array
    coef: Array
    """A row for each sample and a column for each of the lags."""

    solution: Solution


@dataclass(frozen=True, eq=False)
class Selector:
    """Every solve of one call, on one clock."""

    rules: Rules
    prune: int | None
    options: dict[str, Any]
    began: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        check_solve_options(self.options)
        for name in ("max_changes", "max_weight"):
            if isinstance(getattr(self.rules, name), cp.Expression):
                raise InputError(f"`{name}` must be a number here. Parameters belong to `build`.")

    def check(self, sparsity: Any) -> int:
        sparsity = self.rules.check_sparsity(check_count(sparsity, "sparsity", 1))
        if self.prune is not None:
            check_count(self.prune, "prune", sparsity)
        return sparsity

    def select(self, samples: Sequence[Array], sparsity: int, segmented: bool) -> Selected:
        began = time.perf_counter()
        rules = self.rules if self.prune is None else self._pruned(samples)
        problem = builder.formulate(samples, sparsity, rules, segmented)
        options, bound = dict(self.options), -np.inf
        if rules.allows_changes and len(samples) > 1:
            # Only SCIP takes this model, so reaching it is no fallback to warn of.
            if options.get("method", "auto") == "auto":
                options["method"] = "reference"
            bound = self._start_from_shared_support(problem, samples, sparsity, rules)
        options["time_limit"] = seconds_left(self.options, self.began)
        solution = solve(problem, **options)
        if problem.var_dict["coef"].value is None:
            raise InputError(f"The solve found no weights at all: {solution}")
        if solution.status != "optimal" and bound > (solution.bound or -np.inf):
            solution = replace(
                solution, bound=bound, gap=relative_gap(solution.objective, bound, 0)
            )
        if rules.exclude != self.rules.exclude:
            kept = rules.order - len(rules.exclude)
            note = f"Pruning is a heuristic: only {kept} of the {rules.order} lags were searched."
            solution = as_heuristic(solution, note)
        solution = replace(solution, seconds=time.perf_counter() - began)
        return Selected(*self._read(problem, samples, rules), solution)

    def _pruned(self, samples: Sequence[Array]) -> Rules:
        """Algorithm 1: keep the lags that subspace pursuit takes in any segment."""
        kept = np.zeros(self.rules.order, bool)
        for sample in samples:
            problem = builder.formulate([sample], self.prune, self.rules, False)
            solve(problem, "subspace_pursuit")
            kept |= problem.var_dict["support"].value > 0.5
        dropped = tuple((np.flatnonzero(~kept) + 1).tolist())
        return replace(self.rules, exclude=dropped) if kept.any() else self.rules

    def _start_from_shared_support(
        self, problem: cp.Problem, samples: Sequence[Array], sparsity: int, rules: Rules
    ) -> float:
        """Leave a greedy answer in the variables, for SCIP to fall back on at a limit.

        Return the bound of the search's root, which has every lag and so holds for any supports.
        """
        if seconds_left(self.options, self.began) is None and self.options.get("max_iter") is None:
            return -np.inf
        shared = builder.formulate(samples, sparsity, replace(rules, max_changes=0), True)
        job = prepare(shared, "auto", Options(time_limit=0))
        if job.compiled is None:
            return -np.inf
        greedy = job.plan.run()
        assert greedy.x is not None and greedy.bound is not None
        for placed in job.compiled.composite.variables:
            variable = problem.var_dict[placed.name]
            variable.value = np.broadcast_to(placed.take(greedy.x), variable.shape)
        return greedy.bound

    def _read(
        self, problem: cp.Problem, samples: Sequence[Array], rules: Rules
    ) -> tuple[Array, Array]:
        coef = np.atleast_2d(problem.var_dict["coef"].value)
        coef = np.where(problem.var_dict["support"].value > 0.5, coef, 0.0)
        for weights, sample in zip(coef, samples):
            used = np.flatnonzero(weights)
            shares = np.abs(weights[used]) * np.linalg.norm(sample[:, used + 1], axis=0)
            weights[used[shares <= NEGLIGIBLE * np.linalg.norm(sample[:, 0])]] = 0
        lags = np.union1d(np.flatnonzero(coef.any(axis=0)) + 1, rules.include).astype(int)
        # The derived limit can bind only where lags are dependent, and it is then huge.
        if rules.max_weight is not None or np.abs(coef).max() > HUGE:
            warn_if_capped(coef, rules.weight_limit(samples))
        return lags, coef[:, lags - 1]


def warn_if_capped(coef: Array, limit: float | None) -> None:
    if limit is not None and np.any(np.abs(coef) >= (1 - 1e-6) * limit):
        warn(f"A weight is held at max_weight={limit:g}. A larger `max_weight` would fit better.")


def as_heuristic(solution: Solution, note: str) -> Solution:
    """The solution of a restricted problem, which proves nothing about the whole one."""
    status = "feasible" if solution.status == "optimal" else solution.status
    message = f"{solution.message} {note}".lstrip()
    return replace(solution, status=status, bound=None, gap=None, message=message)
