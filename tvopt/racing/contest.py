"""Set tvopt against each peer on one problem, and rank the runs by the same rules."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.racing.formulations import AS_WRITTEN, FORMULATIONS
from tvopt.racing.isolation import measure
from tvopt.racing.race import OURS, Race
from tvopt.racing.runs import Entrant, contend

Record = dict[str, Any]

LEAST_PATIENCE = 2.0  # Seconds that a peer gets even when another has already been faster.


def contest(
    race: Race,
    only: Sequence[str] | None = None,
    announce: Callable[[Entrant], None] = lambda _: None,
) -> Record:
    """Every run, and the ratios. A peer's run stops once it can no longer be the fastest."""

    def run(entrant: Entrant) -> Record:
        announce(entrant)
        return _run(race, entrant)

    runs = [run(Entrant(OURS, AS_WRITTEN, race.time_limit))]
    peers = [peer for peer in race.peers or _peers(race) if not only or peer in only]
    installed = cp.installed_solvers()
    for peer in (peer for peer in peers if peer in installed):
        for formulation in _formulations(race, peer):
            rivals = [r["seconds"] for r in _ranked(runs, race.accuracy)[1:] if r["accurate"]]
            limit = min(max(min(rivals, default=np.inf), LEAST_PATIENCE), race.time_limit)
            runs.append(run(Entrant(peer, formulation, limit)))

    ours, *theirs = _ranked(runs, race.accuracy)
    for other in theirs:
        comparable = "seconds" in other and "each_seconds" in ours
        other["ratio"] = other["seconds"] / ours["seconds"] if comparable else None
    accurate = [other for other in theirs if other["accurate"]]
    rival = min(accurate, key=lambda other: other["seconds"], default={})
    first = [other["ratio"] for other in accurate if other["solver"] == peers[0] and other["ratio"]]
    return {
        "first_peer": peers[0] if peers else None,
        "first_ratio": min(first, default=None),
        "fastest_accurate_peer": rival.get("solver"),
        "ratio": rival.get("ratio"),
        "not_installed": [peer for peer in peers if peer not in installed],
        "runs": runs,
    }


def _sample(race: Race, solver: str) -> cp.Problem:
    return (race.course.miniature(solver) or race.course.maker(solver))()


def _peers(race: Race) -> tuple[str, ...]:
    """Those that take this class of problem. HiGHS takes integers only with a linear objective."""
    problem = _sample(race, OURS)
    if problem.is_mixed_integer():
        return ("SCIP", "HIGHS") if problem.is_lp() else ("SCIP",)
    return ("CLARABEL", "PIQP", "HIGHS", "SCS") if problem.is_qp() else ("CLARABEL", "SCS")


def _formulations(race: Race, peer: str) -> list[str]:
    """Those that differ."""
    problem = _sample(race, peer)
    return [
        name
        for name, restate in FORMULATIONS.items()
        if name == AS_WRITTEN or restate(problem) is not problem
    ]


def _ranked(runs: list[Record], accuracy: float) -> list[Record]:
    """Mark each run with its excess over the best objective so far, and whether it is accurate."""
    ours = runs[0]
    feasible = [run for run in runs if run.get("violation", np.inf) <= accuracy]
    # A tiny violation can buy a far better objective, as under a convexity constraint.
    bound = ours.get("bound") if "objective" in ours else None
    unit = 0.0
    if bound is not None:
        # An optimum that is proved to be zero has no size of its own to compare with.
        is_zero = abs(ours["objective"]) <= 2 * abs(ours["objective"] - bound)
        unit = ours["at_zero"] if is_zero and ours["status"].startswith("optimal") else 0.0
        least = ours["sense"] * bound - accuracy * max(abs(bound), unit)
        feasible = [
            r for r in feasible if not r["violation"] or r["sense"] * r["objective"] >= least
        ]
    best = min((run["sense"] * run["objective"] for run in feasible), default=np.nan)
    for run in runs:
        if "objective" in run:
            run["excess"] = (run["sense"] * run["objective"] - best) / max(abs(best), unit, 1e-300)
        run["accurate"] = any(run is other for other in feasible) and run["excess"] <= accuracy
    return runs


def _run(race: Race, entrant: Entrant) -> Record:
    run: Record = {"solver": entrant.solver, "formulation": entrant.formulation}
    if race.quick:
        return run | contend(race, entrant)
    try:
        measured = measure(contend, (race, entrant), race.time_limit + race.set_up_seconds)
    except TimeoutError:
        return run | {"status": "stopped", "seconds": entrant.time_limit}
    except RuntimeError as error:
        return run | {"status": "failed", "error": str(error).strip().splitlines()[-1]}
    return run | measured.value | {"peak_bytes": measured.peak_bytes}
