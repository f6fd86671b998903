"""Set tvopt against each peer on one case, and rank the runs by the same rules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.formulations import AS_WRITTEN, FORMULATIONS
from benchmarks.registry import Case, Context
from benchmarks.runs import Entry, builder, contend

Run = dict[str, Any]

SET_UP_SECONDS = 120  # Imports, data and a first compilation are outside a case's time limit.
LEAST_PATIENCE = 2.0  # Seconds that a peer gets even when another has already been faster.


def contest(
    case: Case, context: Context, files: Sequence[str], only: Sequence[str] | None
) -> dict[str, Any]:
    """The first peer is the target's. Any other run stops once it can no longer be the fastest."""
    runs = [_run(case, context, files, Entry("tvopt", AS_WRITTEN, case.time_limit))]
    peers = [peer for peer in case.peers or _peers(case, context) if not only or peer in only]
    for peer in (peer for peer in peers if peer in cp.installed_solvers()):
        for formulation in _formulations(case, context, peer):
            rivals = [run["seconds"] for run in _ranked(runs, case)[1:] if run["accurate"]]
            limit = max(min(rivals), LEAST_PATIENCE) if rivals else case.time_limit
            runs.append(_run(case, context, files, Entry(peer, formulation, limit)))

    ours, *theirs = _ranked(runs, case)
    for run in theirs:
        run["ratio"] = run["seconds"] / ours["seconds"] if "seconds" in run else None
    accurate = [run for run in theirs if run["accurate"]]
    rival = min(accurate, key=lambda run: run["seconds"], default={})
    first = [run["ratio"] for run in accurate if run["solver"] == peers[0]]
    return {
        "suite": case.suite,
        "name": case.name,
        "group": case.group,
        "target": case.target,
        "first_peer": peers[0] if peers else None,
        "first_ratio": min(first, default=None),
        "fastest_accurate_peer": rival.get("solver"),
        "ratio": rival.get("ratio"),
        "runs": runs,
    }


def _peers(case: Case, context: Context) -> tuple[str, ...]:
    """Those that take this class of problem. HiGHS takes integers only with a linear objective."""
    problem = case.prepare(replace(context, quick=True))()
    if problem.is_mixed_integer():
        return ("SCIP", "HIGHS") if problem.is_lp() else ("SCIP",)
    return ("CLARABEL", "PIQP", "HIGHS", "SCS") if problem.is_qp() else ("CLARABEL", "SCS")


def _formulations(case: Case, context: Context, peer: str) -> list[str]:
    """Those that differ, found on the small instance."""
    problem = builder(case, replace(context, quick=True), peer)()
    return [
        name
        for name, restate in FORMULATIONS.items()
        if name == AS_WRITTEN or restate(problem) is not problem
    ]


def _ranked(runs: list[Run], case: Case) -> list[Run]:
    """Mark each run with its excess over the best objective so far, and whether it is accurate."""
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
            run["excess"] = (run["sense"] * run["objective"] - best) / max(abs(best), 1e-300)
        run["accurate"] = any(run is other for other in feasible) and run["excess"] <= case.accuracy
    return runs


def _run(case: Case, context: Context, files: Sequence[str], entry: Entry) -> Run:
    run: Run = {"solver": entry.solver, "formulation": entry.formulation}
    try:
        if context.quick:  # A smoke run: its times mean nothing, so it spares the processes.
            return run | contend(case.name, context, None, entry)
        limit = case.time_limit + SET_UP_SECONDS
        measured = context.measure(contend, case.name, context, files, entry, time_limit=limit)
    except (TimeoutError, RuntimeError) as error:
        if entry.solver == "tvopt":
            raise
        if isinstance(error, TimeoutError):
            return run | {"status": "stopped", "seconds": entry.time_limit}
        return run | {"status": "failed", "error": str(error).strip().splitlines()[-1]}
    return run | measured.value | {"peak_bytes": measured.peak_bytes}
