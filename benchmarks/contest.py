"""Run one case for tvopt and for each peer, and judge them all by the same code."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

import tvopt
from benchmarks.registry import BENCHMARKS, Case, Context, discover

REPEAT_SECONDS = 4.0  # Short runs are repeated for this long, and their median is taken.
MOST_REPEATS = 5
SET_UP_SECONDS = 90  # Imports, data and a first compilation are outside a case's time limit.


def contest(
    case: Case, context: Context, files: Sequence[str], peers: Sequence[str] | None
) -> dict[str, Any]:
    names = [p for p in case.peers if p in cp.installed_solvers() and (not peers or p in peers)]
    runs = [_run(case, context, files, name) for name in ("tvopt", *names)]
    feasible = [run for run in runs if run.get("violation", np.inf) <= case.accuracy]
    # A tiny violation can buy a far better objective, as under a convexity constraint.
    bound = runs[0].get("bound")
    if bound is not None:
        least = runs[0]["sense"] * bound - case.accuracy * abs(bound)
        feasible = [
            r for r in feasible if not r["violation"] or r["sense"] * r["objective"] >= least
        ]
    best = min((run["sense"] * run["objective"] for run in feasible), default=np.nan)
    for run in runs:
        if "objective" in run:
            run["excess"] = (run.pop("sense") * run["objective"] - best) / max(abs(best), 1e-300)
        run["accurate"] = any(run is other for other in feasible) and run["excess"] <= case.accuracy

    ours, *theirs = runs
    accurate = [run for run in theirs if run["accurate"]]
    rival = min(accurate, key=lambda run: run["seconds"], default=None)
    for run in theirs:
        run["ratio"] = run["seconds"] / ours["seconds"] if run["status"] != "failed" else None
    return {
        "suite": case.suite,
        "name": case.name,
        "group": case.group,
        "target": case.target,
        "fastest_accurate_peer": rival and rival["solver"],
        "ratio": rival and rival["ratio"],
        "runs": runs,
    }


def _run(case: Case, context: Context, files: Sequence[str], solver: str) -> dict[str, Any]:
    try:
        if context.quick:  # A smoke run: its times mean nothing, so it spares the processes.
            return {"solver": solver, **_contend(case.name, context, None, solver)}
        limit = case.time_limit + SET_UP_SECONDS * (solver == "tvopt") + 10
        measured = context.measure(_contend, case.name, context, files, solver, time_limit=limit)
    except TimeoutError:
        return {"solver": solver, "status": "timed out", "seconds": case.time_limit}
    except (RuntimeError, cp.SolverError) as error:
        if solver == "tvopt":
            raise
        return {"solver": solver, "status": "failed", "error": str(error).strip().splitlines()[-1]}
    return {"solver": solver, **measured.value, "peak_bytes": measured.peak_bytes}


def _contend(
    name: str, context: Context, files: Sequence[str] | None, solver: str
) -> dict[str, Any]:
    case = (BENCHMARKS if files is None else discover(files))[name]
    assert isinstance(case, Case)
    warnings.simplefilter("ignore")  # The status is recorded.
    if not context.quick:
        _time(
            case, _builder(case, replace(context, quick=True), solver), solver
        )  # Loads libraries.
    build = _builder(case, context, solver)
    seconds, problem, status, bound = _time(case, build, solver)
    times = [seconds]
    while not context.quick and sum(times) < REPEAT_SECONDS and len(times) < MOST_REPEATS:
        del problem
        seconds, problem, status, bound = _time(case, build, solver)
        times.append(seconds)
    values = {variable.name(): variable.value for variable in problem.variables()}
    judged = problem if _own_formulation(case, context, solver) is None else case.prepare(context)()
    return {
        "status": status,
        "seconds": float(np.median(times)),
        "repeats": len(times),
        "bound": bound,
        **judge(judged, values),
    }


def _own_formulation(case: Case, context: Context, solver: str) -> Any:
    return case.peer_builder(context, solver) if case.peer_builder and solver != "tvopt" else None


def _builder(case: Case, context: Context, solver: str) -> Any:
    return _own_formulation(case, context, solver) or case.prepare(context)


def _time(case: Case, build: Any, solver: str) -> tuple[float, cp.Problem, str, float | None]:
    began, bound = time.perf_counter(), None
    problem = build()
    if solver == "tvopt":
        solution = tvopt.solve(problem, **case.options)
        bound = solution.bound
        status = f"{solution.status} ({solution.method}, {solution.iterations})"
    else:
        flat = all(variable.ndim <= 2 for variable in problem.variables())
        try:
            problem.solve(solver=solver, canon_backend=None if flat else "SCIPY")
            status = problem.status
        except cp.SolverError:
            status = "gave up"
    return time.perf_counter() - began, problem, status, bound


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
