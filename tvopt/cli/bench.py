"""Race tvopt against its peers on the problem in a user's file."""

import random
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from rich.console import Console
from rich.table import Table

from tvopt.cli.scripts import problem_in
from tvopt.cli.streams import silence
from tvopt.compiler.pipeline import check_problem
from tvopt.errors import InputError, unknown_name
from tvopt.frontend.solving import prepare
from tvopt.racing import standings
from tvopt.racing.contest import Record, contest
from tvopt.racing.race import ACCURACY, SET_UP_SECONDS, TIME_LIMIT, ProblemMaker, Race
from tvopt.racing.runs import Entrant
from tvopt.solvers.base import Options

_PROBLEMS: dict["FileCourse", cp.Problem] = {}
"""What this process has loaded, so that it runs the file once."""


@dataclass(frozen=True)
class FileCourse:
    """Each process runs the file again, so its data are compared with those of the first run."""

    spec: str
    data: tuple[float, ...]

    def maker(self, solver: str) -> ProblemMaker:
        problem = _loaded(self)
        variables = problem.variables()

        def anew() -> cp.Problem:
            """cvxpy keeps its compiled form with a Problem, and tvopt its warm start."""
            for variable in variables:
                variable.save_value(None)
            return cp.Problem(problem.objective, problem.constraints)

        return anew

    def miniature(self, solver: str) -> None:
        return None


def race(spec: str, peers: Sequence[str], options: Mapping[str, Any]) -> Record:
    """`time_limit` among the options is each solver's. The others are tvopt's."""
    installed = cp.installed_solvers()
    for peer in (peer for peer in peers if peer.upper() not in installed):
        raise unknown_name("peer", peer, installed)
    ours = {name: value for name, value in options.items() if name != "time_limit"}
    limit = options.get("time_limit", TIME_LIMIT)
    if not 0 < limit < 1e6:
        raise InputError(f"--time-limit must be between 0 and a million seconds, not {limit:g}.")

    began = time.perf_counter()
    problem = _seeded(spec)
    set_up = SET_UP_SECONDS + 3 * (time.perf_counter() - began)
    course = FileCourse(spec, _sizes_of_data(problem))
    accuracy = max(ACCURACY, _tolerance(problem, **ours))
    chosen = list(dict.fromkeys(peer.upper() for peer in peers))
    with patch.dict(_PROBLEMS, {course: problem}):
        result = contest(Race(course, chosen, ours, accuracy, limit, set_up), None, _announce)
    return {**result, "accuracy": accuracy, "environment": standings.environment()}


def as_text(record: Record) -> str:
    rows = [standings.row(run) for run in record["runs"]]
    table = Table(*rows[0], box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(f"{v:.3g}" if isinstance(v, float) else v for v in row.values()))
    console = Console(width=1000, color_system=None, markup=False)
    with console.capture() as captured:
        console.print(table)
    lines = [line.rstrip() for line in captured.get().splitlines()]
    note = (
        "Seconds are for compiling and solving. Accurate means feasible and within "
        f"{record['accuracy']:.0e} of the best objective."
    )
    return "\n".join([*lines, "", standings.verdict(record), note])


def _announce(entrant: Entrant) -> None:
    if sys.stderr.isatty():
        print(f"Timing {entrant.solver}, {entrant.formulation}.", file=sys.stderr, flush=True)


def _tolerance(problem: cp.Problem, method: str = "auto", **options: Any) -> float:
    """That of the method which will run. A problem that none can take is refused here."""
    job = prepare(problem, method, Options(**options))
    job.warn_of_fallback()
    return job.plan.tol


def _seeded(spec: str) -> cp.Problem:
    """So that a file which draws from the global generators makes one problem every time."""
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    with problem_in(spec) as (problem, _):
        check_problem(problem)
        return problem


def _loaded(course: FileCourse) -> cp.Problem:
    if course not in _PROBLEMS:
        with silence(), warnings.catch_warnings(action="ignore"):  # Its first run was heard.
            problem = _seeded(course.spec)
        data = _sizes_of_data(problem)
        if len(data) != len(course.data) or not np.allclose(data, course.data, 1e-9, 0, True):
            raise InputError(
                f"{course.spec} makes another problem each time that it runs, so solvers cannot "
                "be compared on it. Seed its random numbers, as in np.random.default_rng(0)."
            )
        _PROBLEMS[course] = problem
    return _PROBLEMS[course]


def _sizes_of_data(problem: cp.Problem) -> tuple[float, ...]:
    """A sum for each constant, weighted so that it depends on the order of the entries."""

    def size(value: Any) -> float:
        entries = np.ravel(sp.coo_array(value).data if sp.issparse(value) else value)
        return float(np.abs(entries) @ np.linspace(1, 2, len(entries)))

    return tuple(size(leaf.value) for leaf in (*problem.constants(), *problem.parameters()))
