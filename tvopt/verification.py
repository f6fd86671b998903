"""`verify`: solve on both paths, and let the bounds settle any difference."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler import answers
from tvopt.compiler.pipeline import sense
from tvopt.errors import AccuracyWarning, InputError
from tvopt.progress import gap_display
from tvopt.solution import Solution, relative_gap
from tvopt.solvers.base import Options
from tvopt.solving import prepare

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
    preparing = Options().began - job.options.began

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The report says it.
        check = prepare(
            problem, "reference", Options(solver=solver, time_limit=job.options.time_limit)
        )
        checked = check.plan.run()
        reference = check.finish(checked)
        theirs = [variable.value for variable in problem.variables()]
        usable = checked.x is not None and answers.violation(problem, job.plan.tol, checked.unit)[1]
        with gap_display(progress, job.plan.tol) as job.options.progress:
            job.options.began = Options().began - preparing
            outcome = job.plan.run()
        fast = job.finish(outcome)

    if outcome.x is None or checked.x is None:
        agrees = fast.status == reference.status and fast.status in ("infeasible", "unbounded")
        verdict = f"The fast path ended {fast.status} and the reference {reference.status}."
        report = Report(
            fast, reference, agrees, None, f"Both paths say {fast.status}." if agrees else verdict
        )
    else:
        pairs = [
            (abs(v.value - other).max(), abs(other).max())
            for v, other in zip(problem.variables(), theirs)
            if v.size
        ]
        apart, size = np.max([(0.0, 0.0), *pairs], axis=0)
        difference = relative_gap(fast.objective, reference.objective, outcome.floor)
        feasible = answers.violation(problem, job.plan.tol, outcome.unit)[1]
        agrees = bool(difference <= AGREEMENT * job.plan.tol and feasible and usable)
        verdict = f"The paths agree: their objectives differ by {difference:.1e}."
        if not agrees:
            verdict = f"The objectives differ by {difference:.1e}. " + _judge(
                fast, reference, usable, sense(problem)
            )
        report = Report(
            fast, reference, agrees, float(apart / max(size, outcome.unit, 1e-300)), verdict
        )
    if job.compiled is None:
        note = f" But both runs took the reference path, because {job.obstacle}."
        report = replace(report, verdict=report.verdict + note)
    return report


def _judge(fast: Solution, reference: Solution, usable: bool, sign: float) -> str:
    """Say which path is right, as far as their bounds can tell."""
    if fast.bound is not None and sign * reference.objective < sign * fast.bound:
        if usable and reference.violation == 0:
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
