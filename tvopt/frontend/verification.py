"""`verify`: solve on both paths, and let the bounds settle any difference."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp

from tvopt.arrays import Array
from tvopt.compiler import answers
from tvopt.compiler.pipeline import sense
from tvopt.errors import InputError
from tvopt.forms.solution import Solution, relative_gap
from tvopt.frontend.solving import Job, prepare
from tvopt.runtime.progress import gap_display
from tvopt.solvers.base import Options, Outcome

AGREEMENT = 10  # Times the fast method's tolerance: each path may be off by its own.


@dataclass(frozen=True)
class Report:
    """Both paths side by side. Print it."""

    fast: Solution
    reference: Solution
    agrees: bool
    distance: float | None
    """The largest difference between the two answers, over their largest entry."""

    verdict: str

    def __str__(self) -> str:
        columns = [
            ("", "status", "objective", "bound", "gap", "violation", "iterations", "seconds")
        ]
        for s in (self.fast, self.reference):
            figures = (s.objective, ".10g"), (s.bound, ".10g"), (s.gap, ".1e"), (s.violation, ".1e")
            shown = ("none" if value is None else format(value, style) for value, style in figures)
            columns.append((s.method, s.status, *shown, str(s.iterations), f"{s.seconds:.3g}"))  # type: ignore[arg-type]
        lines = [f"{name:<11}{fast:>20}{reference:>20}" for name, fast, reference in zip(*columns)]
        if self.distance is not None:
            lines.append(f"The answers are {self.distance:.1e} apart, relative to their size.")
        return "\n".join([*lines, self.verdict])

    __repr__ = __str__


def verify(
    problem: cp.Problem, method: str = "auto", *, solver: str | None = None, **options: Any
) -> Report:
    """Solve by `method` and by the reference `solver`, and compare. The problem keeps the former.

    The options are those of `solve`. Only `time_limit` applies to the reference too.
    """
    if method == "reference":
        raise InputError("`verify` compares a fast method with the reference. Use method='auto'.")
    progress = options.pop("progress", None)
    job = prepare(problem, method, Options(**options))
    job.warn_of_fallback()
    preparing = time.perf_counter() - job.options.began

    limits = Options(solver=solver, time_limit=job.options.time_limit)
    check = prepare(problem, "reference", limits)
    reference = _Side.run(check, job.plan.tol)
    with gap_display(progress, job.plan.tol) as job.options.progress:
        job.options.began = time.perf_counter() - preparing
        fast = _Side.run(job, job.plan.tol)

    agrees, distance, verdict = _compare(fast, reference, job.plan.tol, sense(problem))
    if job.compiled is None:
        verdict += f" But both runs took the reference path, because {job.obstacle}."
    return Report(fast.solution, reference.solution, agrees, distance, verdict)


class _Side(NamedTuple):
    """One path's solution, with its point, taken before the other path overwrites it."""

    solution: Solution
    outcome: Outcome
    values: list[Array] | None
    feasible: bool

    @classmethod
    def run(cls, job: Job, tol: float) -> "_Side":
        outcome = job.plan.run()
        solution = job.finish(outcome, quiet=True)  # The report shows the status.
        if outcome.x is None:
            return cls(solution, outcome, None, False)
        values = [variable.value for variable in job.problem.variables() if variable.size]
        return cls(solution, outcome, values, answers.violation(job.problem, tol, outcome.unit)[1])


def _compare(
    fast: _Side, reference: _Side, tol: float, sign: float
) -> tuple[bool, float | None, str]:
    ours, theirs = fast.solution, reference.solution
    if fast.values is None or reference.values is None:
        if ours.status == theirs.status and ours.status in ("infeasible", "unbounded"):
            return True, None, f"Both paths say {ours.status}."
        return False, None, f"The fast path ended {ours.status} and the reference {theirs.status}."

    apart = max((abs(a - b).max() for a, b in zip(fast.values, reference.values)), default=0)
    size = max([fast.outcome.unit, 1e-300, *(abs(value).max() for value in reference.values)])
    floor = fast.outcome.floor and max(fast.outcome.floor, reference.outcome.floor)
    difference = relative_gap(ours.objective, theirs.objective, floor)
    if difference <= AGREEMENT * tol and fast.feasible and reference.feasible:
        verdict = f"The paths agree: their objectives differ by {difference:.1e}."
        return True, float(apart / size), verdict
    verdict = f"The objectives differ by {difference:.1e}. {_judge(ours, theirs, sign)}"
    return False, float(apart / size), verdict


def _judge(fast: Solution, reference: Solution, sign: float) -> str:
    """Say which path is right, as far as their bounds can tell."""
    if fast.bound is not None and sign * reference.objective < sign * fast.bound:
        if reference.violation == 0:
            return "The reference's point is feasible and passes the fast path's bound: trust it."
        return (
            "The reference passes the fast path's bound only with a point that violates a "
            f"constraint by {reference.violation:.1e}; the fast path is {fast.status}."
        )
    if fast.status == "optimal":
        return f"The fast path is right: its bound proves it within {fast.gap:.1e} of the optimum."
    if reference.status == "optimal":
        return f"The reference is right: it is proved within {reference.gap:.1e} of the optimum."
    better = "fast path" if sign * fast.objective < sign * reference.objective else "reference"
    return f"Neither path is proved optimal; the {better} has the better objective."
