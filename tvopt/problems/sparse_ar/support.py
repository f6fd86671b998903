"""Solve the builder's problem, after pruning if asked, and read off its lags and weights."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.forms.solution import Solution, relative_gap
from tvopt.frontend.solving import prepare
from tvopt.problems.common.builders import Builder
from tvopt.problems.common.inputs import check_count
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.model import Answer, Model
from tvopt.problems.common.options import check_solve_options, seconds_left
from tvopt.problems.sparse_ar.rules import Rules
from tvopt.problems.sparse_ar.segments import read_segments
from tvopt.problems.sparse_ar.series import LaggedSeries
from tvopt.solvers.base import Options

HUGE = 1e3  # Only a weight above this can have reached the derived limit.
NEGLIGIBLE = 1e-7  # A lag that adds less than this share to the fit is a solver's rounding.


class Selected(NamedTuple):
    lags: Array
    coef: Array
    """A row for each sample and a column for each of the lags."""

    intercept: Array
    solution: Solution


@dataclass(frozen=True, eq=False)
class Selector:
    """Runs all the solves of one call of `fit`, `path` or `fit_panel`, under one time limit."""

    builder: Builder
    rules: Rules
    intercept: bool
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

    def model(self, series: LaggedSeries, rules: Rules | None = None) -> Model:
        """Lags that `rules` exclude are shut out, even if the builder takes no `exclude`."""
        rules, own = rules or self.rules, self.rules
        stated = rules if self.builder.takes("exclude") else own
        arguments = {**vars(stated), **series.for_builder(), "intercept": self.intercept}
        shape = (*[len(series.samples)] * series.segments.given, series.order)
        shut = [lag - 1 for lag in sorted({*rules.exclude} - {*stated.exclude})]

        def constrain(problem: cp.Problem) -> list[cp.Constraint]:
            return [problem.var_dict["coef"].T[shut] == 0] if shut else []

        return Model(self.builder, arguments, "coef", shape, "x", constrain=constrain)

    def select(self, series: LaggedSeries, sparsity: int) -> Selected:
        began = time.perf_counter()
        rules = self.rules if self.prune is None else self._pruned(series)
        model, options, bound = self.model(series, rules), dict(self.options), -np.inf
        if rules.allows_changes and len(series.samples) > 1:
            # Only SCIP takes this model, so reaching it is no fallback to warn of.
            if options.get("method", "auto") == "auto":
                options["method"] = "reference"
            bound = self._start_from_shared_support(model, sparsity)
        options["time_limit"] = seconds_left(self.options, self.began)
        answer = model.solve({"sparsity": sparsity}, **options)
        solution = answer.solution
        if solution.status != "optimal" and bound > (solution.bound or -np.inf):
            solution = replace(
                solution,
                bound=bound,
                certified=True,
                gap=relative_gap(solution.objective, bound, 0),
            )
        if rules.exclude != self.rules.exclude:
            kept = rules.order - len(rules.exclude)
            note = f"Pruning is a heuristic: only {kept} of the {rules.order} lags were searched."
            solution = as_heuristic(solution, note)
        solution = replace(solution, seconds=time.perf_counter() - began)
        return self.read(answer._replace(solution=solution), series, rules)

    def _pruned(self, series: LaggedSeries) -> Rules:
        """Algorithm 1: keep the lags that subspace pursuit takes in any segment."""
        kept = np.zeros(self.rules.order, bool)
        for span in compress(series.segments.spans, series.filled):
            whole = read_segments(None, Labels(), span.stop - span.start, series.order)
            model = self.model(LaggedSeries.of(series.values[span], series.order, whole))
            answer = model.solve({"sparsity": self.prune}, method="subspace_pursuit")
            kept |= _support(answer)
        dropped = tuple((np.flatnonzero(~kept) + 1).tolist())
        return replace(self.rules, exclude=dropped) if kept.any() else self.rules

    def _start_from_shared_support(self, model: Model, sparsity: int) -> float:
        """Start the variables at a greedy answer, for SCIP to fall back on at a limit.

        Return the error of least squares on all lags, a lower bound whichever lags are chosen.
        """
        if seconds_left(self.options, self.began) is None and self.options.get("max_iter") is None:
            return -np.inf
        job = prepare(
            model.problem(sparsity=sparsity, max_changes=0), "auto", Options(time_limit=0)
        )
        if job.compiled is None or not self.builder.adds_only_constraints:
            return -np.inf
        greedy, constrain = job.plan.run(), model.constrain
        assert greedy.x is not None and greedy.bound is not None and constrain is not None
        values = {v.name: v.take(greedy.x) for v in job.compiled.composite.variables}

        def start(problem: cp.Problem) -> list[cp.Constraint]:
            for name, variable in problem.var_dict.items():
                variable.value = np.broadcast_to(values[name], variable.shape)
            return constrain(problem)

        model.constrain = start
        return greedy.bound

    def read(self, answer: Answer, series: LaggedSeries, rules: Rules) -> Selected:
        samples = series.samples
        coef = np.where(_support(answer), np.atleast_2d(answer.value), 0.0)
        means = np.array([sample.mean(axis=0) for sample in samples]) if self.intercept else None
        if means is not None:
            samples = [sample - mean for sample, mean in zip(samples, means)]
        for weights, sample in zip(coef, samples):
            used = np.flatnonzero(weights)
            shares = np.abs(weights[used]) * np.linalg.norm(sample[:, used + 1], axis=0)
            weights[used[shares <= NEGLIGIBLE * np.linalg.norm(sample[:, 0])]] = 0
        lags = np.union1d(np.flatnonzero(coef.any(axis=0)) + 1, rules.include).astype(int)
        # The derived limit can bind only where lags are dependent, and it is then huge.
        if rules.max_weight is not None or np.abs(coef).max() > HUGE:
            warn_if_capped(coef, rules.weight_limit(samples))
        levels = (
            np.zeros(len(coef))
            if means is None
            else means[:, 0] - np.sum(means[:, 1:] * coef, axis=1)
        )
        if "intercept" in answer.variables:
            levels = np.broadcast_to(np.ravel(answer.variables["intercept"]), len(coef))
        return Selected(lags, coef[:, lags - 1], levels, answer.solution)


def _support(answer: Answer) -> Array:
    gates = answer.variables.get("support")
    return answer.value != 0 if gates is None else gates > 0.5


def squared_errors(samples: Sequence[Array], chosen: Selected) -> float:
    parts = zip(samples, chosen.coef, chosen.intercept)
    return float(
        sum(np.sum((s[:, 0] - s[:, chosen.lags] @ w - level) ** 2) for s, w, level in parts)
    )


def warn_if_capped(coef: Array, limit: float | None) -> None:
    if limit is not None and np.any(np.abs(coef) >= (1 - 1e-6) * limit):
        warn(f"A weight is held at max_weight={limit:g}. A larger `max_weight` would fit better.")


def as_heuristic(solution: Solution, note: str) -> Solution:
    """The solution of a restricted problem, which proves nothing about the whole one."""
    status = "feasible" if solution.status == "optimal" else solution.status
    message = f"{solution.message} {note}".lstrip()
    return replace(solution, status=status, bound=None, gap=None, certified=False, message=message)
