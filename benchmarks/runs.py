"""One solver's turn at a case: time it, and evaluate its answer by the same code as all others."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import tvopt
from benchmarks.formulations import FORMULATIONS
from benchmarks.isolation import deadline
from benchmarks.registry import BENCHMARKS, Case, Context, discover

REPEATS = (1.0, 5), (4.0, 3)  # A first run under so many seconds is one of so many.
BRIEF_SECONDS = 0.2  # For a tiny instance, on which HiGHS can cycle and SCS crawl.


class Entry(NamedTuple):
    solver: str
    formulation: str
    time_limit: float


def builder(case: Case, context: Context, solver: str) -> Callable[[], cp.Problem]:
    own = case.peer_builder and solver != "tvopt" and case.peer_builder(context, solver)
    return own or case.prepare(context)


def contend(
    name: str, context: Context, files: Sequence[str] | None, entry: Entry
) -> dict[str, Any]:
    """With `files` this is in a process of its own, which the time limit ends."""
    case = (BENCHMARKS if files is None else discover(files))[name]
    assert isinstance(case, Case)
    warnings.simplefilter("ignore")  # The status is recorded.
    brief = entry._replace(time_limit=BRIEF_SECONDS)
    if context.quick:
        entry = brief
    else:  # Loads the libraries.
        _solve(case, builder(case, replace(context, quick=True), entry.solver), brief)
    build = builder(case, context, entry.solver)
    with nullcontext() if files is None else deadline(entry.time_limit):
        seconds, values, ending = _solve(case, build, entry)
    count = 1 if context.quick else next((n for most, n in REPEATS if seconds < most), 1)
    times = [seconds, *(_solve(case, build, entry)[0] for _ in range(count - 1))]
    timing = {"seconds": float(np.median(times)), "each_seconds": times}
    return ending | timing | judge(case.prepare(context)(), values)


def _solve(
    case: Case, build: Callable[[], cp.Problem], entry: Entry
) -> tuple[float, dict[str, Any], dict[str, Any]]:
    """The seconds, the variables' values by name, and how it ended."""
    began = time.perf_counter()
    problem = FORMULATIONS[entry.formulation](build())
    if entry.solver == "tvopt":
        solution = tvopt.solve(problem, **case.options)
        status = f"{solution.status} ({solution.method}, {solution.iterations})"
        ending: dict[str, Any] = {"status": status, "bound": solution.bound}
    else:
        flat = all(variable.ndim <= 2 for variable in problem.variables())
        # Only SCS has a default tolerance that is looser than what counts as accurate.
        options = {
            "SCS": {"eps": min(case.accuracy, 1e-5), "time_limit_secs": entry.time_limit},
            "HIGHS": {"time_limit": entry.time_limit},
        }.get(entry.solver, {})
        try:
            problem.solve(solver=entry.solver, canon_backend=None if flat else "SCIPY", **options)
            ending = {"status": problem.status}
        except cp.SolverError:
            ending = {"status": "gave up"}
    seconds = time.perf_counter() - began
    return seconds, {variable.name(): variable.value for variable in problem.variables()}, ending


def judge(problem: cp.Problem, values: dict[str, Any]) -> dict[str, float]:
    """The objective, and the violation relative to the point's size, as cvxpy evaluates them."""
    point = [values.get(variable.name()) for variable in problem.variables()]
    if any(value is None for value in point):
        return {}
    for variable, value in zip(problem.variables(), point):
        variable.save_value(value)
    rules = [*problem.constraints, *(rule for v in problem.variables() for rule in v.domain)]
    violation = max((float(np.max(rule.violation())) for rule in rules), default=0.0)
    size = max(float(np.max(np.abs(value))) for value in point)  # type: ignore[arg-type]
    objective = float(problem.objective.value)
    if not np.isfinite(objective):
        return {}
    sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
    return {"objective": objective, "violation": violation and violation / size, "sense": sense}
