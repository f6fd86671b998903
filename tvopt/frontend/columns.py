"""Solve separate problems that are stated as the columns of one, each with its own proof."""

import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.compiler import answers, compile_problem
from tvopt.compiler.pipeline import check_problem, sense
from tvopt.errors import UnsupportedProblemError
from tvopt.forms.solution import Solution, TermState, relative_gap
from tvopt.frontend.solving import Job
from tvopt.solvers.base import Options
from tvopt.solvers.choice import BY_COLUMNS, choose


@dataclass(frozen=True, eq=False)
class SolvedColumns:
    x: Array
    objectives: Array
    gaps: Array
    """From each objective to its bound; infinite for a column that must be solved again alone."""

    common: Solution
    """The method, each column's share of the time, and the terms of all columns."""

    def solution(self, columns: int | Array) -> Solution:
        """Of one column, or the sum of several with the largest of their gaps and no terms."""
        objectives, gaps, terms = self.objectives[columns], self.gaps[columns], {}
        if isinstance(columns, int):
            for label, state in self.common.terms.items():
                terms[label] = TermState(*(a if a is None else a[:, columns] for a in state))
        return replace(
            self.common,
            objective=float(objectives.sum()),
            bound=float((objectives - gaps).sum()),
            gap=float(np.max(gaps / np.where(gaps > 0, objectives, 1))),
            terms=terms,
            certified=True,
        )


def plan_columns(problem: cp.Problem, tol: float | None = None) -> Job | None:
    """None unless the compiled problem shows that each column of its variable stands alone."""
    check_problem(problem)
    if problem.constraints or sense(problem) < 0:
        return None
    options = Options(tol)
    try:
        compiled = compile_problem(problem)
        given = compiled.composite, list(BY_COLUMNS), options
        name, plan = choose(*given, {}, is_stored=compiled.is_stored)
    except UnsupportedProblemError:
        return None
    is_apart = plan.apart is not None and not compiled.composite.constant
    return Job(problem, options, name, plan, compiled) if is_apart else None


def solve_columns(problem: cp.Problem, tol: float | None = None) -> SolvedColumns | None:
    """As `plan_columns`. The objectives must add up to the problem's own."""
    if (job := plan_columns(problem, tol)) is None:
        return None
    assert job.plan.apart is not None
    outcome, objectives, gaps = job.plan.apart()
    job.publish(outcome)
    if not relative_gap(answers.objective_value(problem), outcome.objective, 0) <= job.plan.tol:
        return None
    seconds = (time.perf_counter() - job.options.began) / len(gaps)
    common = Solution("optimal", 0.0, 0.0, 0.0, job.method, int(outcome.iterations), seconds)
    (variable,) = problem.variables()
    common = replace(common, terms=job.labelled(outcome))
    return SolvedColumns(variable.value, objectives, gaps, common)
