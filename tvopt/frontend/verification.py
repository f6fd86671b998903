"""`verify`: solve on both paths, and compare the two points on the user's own problem."""

import time
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import cvxpy as cp

from tvopt.arrays import Array
from tvopt.compiler import answers
from tvopt.compiler.pipeline import sense
from tvopt.errors import InputError
from tvopt.forms.solution import Solution, relative_gap
from tvopt.frontend.solving import Job, prepare
from tvopt.frontend.watchdog import run_watched
from tvopt.runtime.progress import gap_display
from tvopt.solvers.base import Options, Outcome
from tvopt.solvers.conic_runs import RUNNERS

AGREEMENT = 10  # Times the fast method's tolerance: each path may be off by its own.
REFERENCE_SECONDS = 60.0

Decision = Literal["agrees", "disagrees", "undecided"]


@dataclass(frozen=True)
class Report:
    """Both paths side by side. Print it."""

    fast: Solution
    reference: Solution
    agrees: bool
    """Whether the two points are equally good on the problem's own objective and constraints."""

    distance: float | None
    """The largest difference between the two answers, over their largest entry."""

    verdict: str
    """The decision and its grounds, in a sentence."""

    decision: Decision = "undecided"
    """`"undecided"` if neither path can be trusted, or if the reference path could not finish."""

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

    The options are those of `solve`. Only `time_limit` applies to the reference too, which gets a
    minute without it. If that is too little, the report rests on the fast path's certificate.
    """
    if method == "reference":
        raise InputError("`verify` compares a fast method with the reference. Use method='auto'.")
    progress = options.pop("progress", None)
    job = prepare(problem, method, Options(**options))
    if job.compiled is None and not job.obstacle and method == "auto":  # Clarabel is just quicker.
        job = prepare(problem, "interior_point", job.options)
    job.warn_of_fallback()
    preparing = time.perf_counter() - job.options.began

    seconds = REFERENCE_SECONDS if job.options.time_limit is None else job.options.time_limit
    takes_limit = solver is None or str(solver).upper() in RUNNERS
    limits = Options(solver=solver, time_limit=seconds if takes_limit else None)
    check, tol = prepare(problem, "reference", limits), job.plan.tol
    reference = _Side.of(check, run_watched(check.plan, seconds), tol)
    with gap_display(progress, tol) as job.options.progress:
        job.options.began = time.perf_counter() - preparing
        fast = _Side.of(job, job.plan.run(), tol)

    decision, verdict = _compare(fast, reference, tol, sense(problem))
    if job.compiled is None:
        verdict += f" But both runs took the reference path, because {job.obstacle}."
    sides = fast.solution, reference.solution
    return Report(*sides, decision == "agrees", _distance(fast, reference), verdict, decision)


class _Side(NamedTuple):
    """One path's solution, with its point, taken before the other path overwrites it."""

    solution: Solution
    outcome: Outcome
    values: list[Array] | None
    feasible: bool

    @classmethod
    def of(cls, job: Job, outcome: Outcome, tol: float) -> "_Side":
        solution = job.finish(outcome, quiet=True)  # The report shows the status.
        if outcome.x is None:
            return cls(solution, outcome, None, False)
        values = [variable.value for variable in job.problem.variables() if variable.size]
        return cls(solution, outcome, values, answers.violation(job.problem, tol, outcome.unit)[1])

    @property
    def is_settled(self) -> bool:
        return self.solution.status in ("optimal", "infeasible", "unbounded")

    @property
    def evidence(self) -> str:
        found = self.solution
        if found.status != "optimal":
            return f"it {'proves the problem' if self.is_settled else 'ended'} {found.status}"
        if found.certified:
            return f"its bound proves it within {found.gap:.1e} of the optimum"
        return f"its residuals put it within about {found.gap:.1e} of the optimum, with no proof"


def _distance(fast: _Side, reference: _Side) -> float | None:
    if fast.values is None or reference.values is None:
        return None
    apart = max((abs(a - b).max() for a, b in zip(fast.values, reference.values)), default=0)
    largest = [abs(value).max() for value in (*fast.values, *reference.values)]
    return float(apart / max([1e-300, *largest]))


def _compare(fast: _Side, reference: _Side, tol: float, sign: float) -> tuple[Decision, str]:
    ours, theirs = fast.solution, reference.solution
    floor = max(fast.outcome.floor, reference.outcome.floor)
    difference = relative_gap(ours.objective, theirs.objective, floor)
    if ours.status == theirs.status and ours.status in ("infeasible", "unbounded"):
        return "agrees", f"Both paths say {ours.status}."
    comparable = fast.feasible and reference.feasible
    if comparable and difference <= AGREEMENT * tol and "optimal" in (ours.status, theirs.status):
        return "agrees", f"The paths agree: their objectives differ by {difference:.1e}."

    if theirs.status == "time_limit":
        return "undecided", (
            f"The comparison is undecided: the problem is too large for the reference path within "
            f"`time_limit`. {theirs.message} As for the fast path's certificate, {fast.evidence}."
        )
    seen = f"The fast path ended {ours.status} and the reference {theirs.status}."
    if fast.values is not None and reference.values is not None:
        seen = f"The objectives differ by {difference:.1e}."
    # A point that keeps every constraint exactly needs no status to refute a claim.
    for name, side, other in (("reference", reference, fast), ("fast path", fast, reference)):
        better = sign * side.solution.objective < sign * other.solution.objective
        beats = other.solution.status == "infeasible" or (other.is_settled and better)
        if side.feasible and beats and side.solution.violation == 0 and not side.is_settled:
            return "disagrees", f"{seen} The {name}'s point is feasible and better: trust it."
    if fast.is_settled and reference.is_settled:
        lower = "fast path" if sign * ours.objective < sign * theirs.objective else "reference"
        which = f" The {lower} has the better point." if comparable else ""
        return "disagrees", f"{seen} Both are sure, so one has a fault.{which}"
    for name, side in (("fast path", fast), ("reference", reference)):
        if side.is_settled and (side.solution.certified or side.values is None):
            return "disagrees", f"{seen} The {name} is right: {side.evidence}."
    return "undecided", f"{seen} The comparison is undecided: neither path has a proof."
