"""`solve`: compile, pick a method, run it, and check its answer on the user's own problem."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from tvopt.compiler import Compiled, answers, compile_problem
from tvopt.compiler.digest import digest
from tvopt.compiler.pipeline import check_convex, check_problem, sense
from tvopt.compiler.rewrites import spelled_out
from tvopt.errors import (
    AccuracyWarning,
    FallbackWarning,
    UnsupportedProblemError,
    unknown_name,
    warn,
)
from tvopt.forms.composite import Composite
from tvopt.forms.solution import Solution, TermState, relative_gap
from tvopt.runtime.progress import Progress, gap_display, printing
from tvopt.runtime.workers import reading_on
from tvopt.solvers import reference
from tvopt.solvers.base import Memory, Options, Outcome, Plan
from tvopt.solvers.choice import METHODS, candidates, choose

FAR_GAP, SMALL = 1e-3, 2000

_MEMORIES: WeakKeyDictionary[cp.Problem, Memory] = WeakKeyDictionary()
_SPELLINGS: WeakKeyDictionary[cp.Problem, cp.Problem | None] = WeakKeyDictionary()


def solve(
    problem: cp.Problem,
    method: str = "auto",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    solver: str | None = None,
    blocks: int | tuple[int, ...] | None = None,
    overlap: int | tuple[int, ...] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Progress | None = None,
    verbose: bool = False,
    warm_start: bool | None = None,
) -> Solution:
    """Solve a cvxpy problem, fill its variables, value and status, and return the evidence.

    Parameters
    ----------
    method
        `"auto"`, `"reference"` (cvxpy's own solvers) or the name of a fast method. `explain`
        tells which one `"auto"` takes and why.
    tol
        The relative duality gap to reach: by default 1e-7, or 1e-4 for the ADMMs and consensus.
    max_iter, time_limit
        Limits, the second in seconds for the whole call. Reaching one warns and sets the status.
    solver
        The cvxpy solver for the reference path: Clarabel by default, SCIP with integers.
    blocks, overlap, executor
        How `"consensus"` cuts the problem, and the `concurrent.futures.Executor` or Dask `Client`
        that runs the blocks.
    checkpoint
        A path at which a long solve saves its state, and from which it resumes.
    progress
        True for a bar on the terminal, or a function of the iteration and the gap.
    verbose
        Print the method, a line for each iteration, and the result.
    warm_start
        Whether to start from this problem's last answer. By default every method does but the
        barriers, which gain only from small changes.
    """
    options = Options(tol, max_iter, time_limit, solver, blocks, overlap, executor, checkpoint)
    options.warm_start = None if warm_start is None else bool(warm_start)
    with gap_display(progress, tol) as report, reading_on(executor):
        options.progress = printing(report) if verbose else report
        job = prepare(problem, method, options)
        job.warn_of_fallback()
        if verbose:
            print(f"tvopt: {job.method}, because {job.plan.reason}.", flush=True)
        solution = job.finish(job.plan.run())
    if verbose:
        print(solution)
    return solution


@dataclass(frozen=True, eq=False)
class Job:
    """A problem with the method that will solve it. Only `plan.run` is safe on another thread."""

    problem: cp.Problem
    options: Options
    method: str
    plan: Plan
    compiled: Compiled | None = None
    obstacle: str = ""
    """Why "auto" found no fast method."""

    stated: cp.Problem | None = None
    """The user's own problem, of which `problem` spells out the hidden constraints."""

    may_refer: Callable[[], bool] = lambda: False
    """Whether "auto" is free to hand the problem to Clarabel."""

    def warn_of_fallback(self) -> None:
        if self.obstacle:
            warn(f"Solving on the reference path because {self.obstacle}.", FallbackWarning)

    def finish(self, outcome: Outcome, quiet: bool = False) -> Solution:
        """Write the answer into the problem, and believe only what can be checked there."""
        solution = self._measure(outcome)
        stalled = solution.status == "inaccurate" and not quiet
        if stalled and self._may_be_lost(solution) and self.may_refer():
            solution = self._second_opinion(outcome)
        answers.set_status(self.stated or self.problem, solution)
        if not quiet and solution.status in ("inaccurate", "iteration_limit", "time_limit"):
            warn(f"The solve ended {solution}", AccuracyWarning)
        return solution

    def _may_be_lost(self, solution: Solution) -> bool:
        """Whether more than rounding may have stopped the method, where asking again is cheap."""
        if self.compiled is None or self.compiled.is_delicate:
            return self.compiled is not None
        is_far = (solution.gap or 0.0) > FAR_GAP
        return (
            is_far and solution.method == "interior_point" and self.compiled.composite.size <= SMALL
        )

    def _second_opinion(self, first: Outcome) -> Solution:
        answers.set_values(self.problem, None)
        plan = reference.plan(self.problem, self.options)
        second = Job(self.problem, self.options, "reference", plan)._measure(plan.run())
        if second.status not in ("optimal", "infeasible", "unbounded"):
            return self._measure(first)
        warn(f"Solved on the reference path because {self.method} stalled.", FallbackWarning)
        return second

    def _measure(self, outcome: Outcome) -> Solution:
        problem, sign, tol = self.problem, sense(self.problem), self.plan.tol
        status, bound, message = outcome.status, outcome.bound, outcome.message
        gap, excess = None, 0.0
        if outcome.x is None:
            answers.set_values(problem, None)
            objective = {"infeasible": np.inf, "unbounded": -np.inf}.get(status, np.nan)
        else:
            self.publish(outcome)
            objective = sign * answers.objective_value(problem)
            excess, feasible = answers.violation(problem, tol, outcome.unit)
            gap = outcome.gap_at(objective)
            if self.compiled and _differ(self.compiled.composite, outcome, objective, tol):
                status, bound, gap = "inaccurate", None, None
                message = (
                    f"The compiled objective is {sign * outcome.objective:.10g} there. Run "
                    "check_function on any function you registered; method='reference' avoids it."
                )
            elif status in ("optimal", "feasible") and not feasible:
                status, message = "inaccurate", f"A constraint is violated by {excess:.1e}."
            elif status == "optimal" and not (gap is not None and gap <= tol):
                status = "inaccurate"
                message = f"{message} On your objective the gap is above tol={tol:g}.".lstrip()
        return Solution(
            status,
            sign * objective,
            None if bound is None else sign * float(bound),
            None if gap is None else float(gap),
            outcome.method or self.method,
            int(outcome.iterations),
            time.perf_counter() - self.options.began,
            excess,
            "" if status == "optimal" else message,
            self.labelled(outcome),
            bound is not None,
        )

    def publish(self, outcome: Outcome) -> None:
        assert outcome.x is not None
        if self.compiled is None:
            reference.publish(self.problem, outcome)
            return
        variables = self.compiled.composite.variables
        answers.set_values(self.problem, [variable.take(outcome.x) for variable in variables])
        if outcome.duals is not None:
            answers.set_multipliers(self.compiled, outcome.duals)

    def labelled(self, outcome: Outcome) -> dict[str, TermState]:
        labels = self.compiled.labels if self.compiled else {}
        duals, off_kink = outcome.duals, outcome.off_kink
        return {
            label: TermState(duals[j] if duals else None, off_kink[j] if off_kink else None)
            for label, j in labels.items()
        }


def prepare(
    problem: cp.Problem, method: str, options: Options, shared: Memory | None = None
) -> Job:
    """Do everything up to the first iteration. `shared` is a memory for problems that are alike."""
    if method not in ("auto", "reference", *METHODS):
        raise unknown_name("method", method, ("auto", "reference", *METHODS))
    check_problem(problem)
    stated, problem = problem, _spelled_out(problem)
    if options.checkpoint is not None:
        options.digest = digest(problem)
    names = candidates(method, options)
    fast, obstacle = [name for name in names if name != "reference"], ""
    if fast:
        remembers = options.warm_start or problem.parameters() or problem in _MEMORIES
        memory = _MEMORIES.setdefault(problem, {}) if remembers else dict(shared or {})
        try:
            compiled = compile_problem(problem, memory, literal="interior_point" not in fast)

            def may_refer() -> bool:
                """Only a fast method can tell the state of a labelled term."""
                return "reference" in names and not compiled.labels and problem.is_dcp()

            given = compiled.composite, fast, options, memory
            name, plan = choose(*given, may_refer, compiled.is_stored)
            if name != "reference":
                return Job(problem, options, name, plan, compiled, "", stated, may_refer)
            own, clarabel = plan.forecast or (0, 0)
            reason = (
                f"Clarabel is predicted to take {clarabel:.2g} s, and the interior point method "
                f"{own:.2g} s, for which {plan.reason}"
            )
            plan = replace(reference.plan(problem, options), reason=reason)
            return Job(problem, options, name, plan, stated=stated)
        except UnsupportedProblemError as refusal:
            obstacle = str(refusal)
    check_convex(problem)
    if "reference" not in names:
        raise UnsupportedProblemError(
            f"method={fast[0]!r} cannot take this problem: {obstacle}. Use method='auto', without "
            "options of a particular method, to let another take it."
        )
    plan = reference.plan(problem, options)
    return Job(problem, options, "reference", plan, None, obstacle, stated)


@contextmanager
def going_on_from(shared: Memory, problem: cp.Problem) -> Iterator[None]:
    """Let the problem's solves use, and add to, what these methods remember of others."""
    _MEMORIES.setdefault(problem, dict(shared))
    try:
        yield
    finally:
        if not problem.parameters():
            del _MEMORIES[problem]


def _spelled_out(problem: cp.Problem) -> cp.Problem:
    if problem not in _SPELLINGS:
        plain = spelled_out(problem)
        if plain is not problem:
            check_convex(problem)
        _SPELLINGS[problem] = None if plain is problem else plain
    return _SPELLINGS[problem] or problem


def _differ(composite: Composite, outcome: Outcome, objective: float, tol: float) -> bool:
    """Whether the compiled and the user's objective differ by more than rounding explains."""
    assert outcome.x is not None
    if relative_gap(objective, outcome.objective, outcome.floor) <= tol:
        return False
    compiled = composite.objective(outcome.x)
    jitter = 1 + 1e-13 * np.random.default_rng(0).standard_normal(outcome.x.size)
    rounding = abs(composite.objective(outcome.x * jitter) - compiled)
    allowed = 10 * rounding + max(tol, 1e-6) * max(abs(compiled), outcome.floor)
    return outcome.status == "optimal" and not abs(objective - compiled) <= allowed
