"""One solver's turn in a race: time it, and evaluate its answer by the same code as all others."""

import time
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.compiler.conic import BACKEND
from tvopt.compiler.rotated_cones import unrotated
from tvopt.frontend.solving import solve
from tvopt.racing.formulations import FORMULATIONS
from tvopt.racing.isolation import deadline
from tvopt.racing.race import OURS, ProblemMaker, Race

REPEATS = (1.0, 5), (4.0, 3)  # A first run under so many seconds is one of so many.
BRIEF_SECONDS = 0.2  # For a tiny instance, on which HiGHS can cycle and SCS crawl.

Values = dict[tuple[str, int], Any]


class Entrant(NamedTuple):
    solver: str
    formulation: str
    time_limit: float


def contend(race: Race, entrant: Entrant) -> dict[str, Any]:
    """In a process of its own, the entrant's time limit ends this."""
    make = race.course.maker(entrant.solver)
    with warnings.catch_warnings(action="ignore"):  # The status is recorded.
        if race.quick:
            entrant = entrant._replace(time_limit=BRIEF_SECONDS)
        else:
            _load_libraries(race, make, entrant._replace(time_limit=BRIEF_SECONDS))
        with deadline(entrant.time_limit):
            seconds, values, ending = _solve(race, make, entrant)
        count = 1 if race.quick else next((n for most, n in REPEATS if seconds < most), 1)
        times = [seconds, *(_solve(race, make, entrant)[0] for _ in range(count - 1))]
        timing = {"seconds": float(np.median(times)), "each_seconds": times}
        return ending | timing | judge(race.course.maker(OURS)(), values)


def _load_libraries(race: Race, make: ProblemMaker, entrant: Entrant) -> None:
    if miniature := race.course.miniature(entrant.solver):
        _solve(race, miniature, entrant)
    elif entrant.solver == OURS:  # Which kernels it needs depends on the problem.
        _solve(replace(race, options={**race.options, "max_iter": 2}), make, entrant)
    else:
        _solve(race, lambda: cp.Problem(cp.Minimize(cp.norm1(cp.Variable(2) - 1))), entrant)


def _solve(
    race: Race, make: ProblemMaker, entrant: Entrant
) -> tuple[float, Values, dict[str, Any]]:
    """The seconds, the variables' values, and how it ended."""
    began = time.perf_counter()
    problem = FORMULATIONS[entrant.formulation](make())
    if entrant.solver == OURS:
        solution = solve(problem, **race.options)
        status = f"{solution.status} ({solution.method}, {solution.iterations})"
        ending: dict[str, Any] = {"status": status, "bound": solution.bound}
    else:
        # Only SCS has a default tolerance that is looser than what counts as accurate.
        options = {
            "SCS": {"eps": min(race.accuracy, 1e-5), "time_limit_secs": entrant.time_limit},
            "HIGHS": {"time_limit": entrant.time_limit},
        }.get(entrant.solver, {})
        try:
            # Compiling for other values of the parameters would only slow a peer down.
            problem.solve(entrant.solver, canon_backend=BACKEND, ignore_dpp=True, **options)
            ending = {"status": problem.status}
        except cp.SolverError:
            ending = {"status": "gave up"}
    seconds = time.perf_counter() - began
    values = {key: variable.value for key, variable in _keyed(problem).items()}
    return seconds, {k: v.toarray() if sp.issparse(v) else v for k, v in values.items()}, ending


def _keyed(problem: cp.Problem) -> dict[tuple[str, int], cp.Variable]:
    """The variables by name, and by age among those that share one."""
    seen: Counter[str] = Counter()
    keyed = {}
    for variable in sorted(problem.variables(), key=lambda variable: variable.id):
        keyed[variable.name(), seen[variable.name()]] = variable
        seen[variable.name()] += 1
    return keyed


def judge(problem: cp.Problem, values: Values) -> dict[str, float]:
    """The objective, and the violation relative to the point's size, as cvxpy evaluates them."""
    variables = _keyed(problem)
    if any(values.get(key) is None for key in variables):
        return {}
    for variable in variables.values():
        variable.save_value(np.zeros(variable.shape))
    at_zero = abs(float(problem.objective.value))
    for key, variable in variables.items():
        variable.save_value(values[key])
    rules = [*map(unrotated, problem.constraints)]
    rules += [rule for variable in variables.values() for rule in variable.domain]
    violation = max((float(np.max(rule.violation())) for rule in rules), default=0.0)
    size = max((float(np.max(abs(values[key]))) for key in variables), default=0.0)
    objective = float(problem.objective.value)
    if not np.isfinite(objective):
        return {}
    return {
        "objective": objective,
        "violation": violation / (size or 1.0),
        "sense": 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0,
        "at_zero": at_zero if np.isfinite(at_zero) else 0.0,
    }
