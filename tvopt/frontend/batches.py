"""Many solves at once: separate problems, or one problem over many parameter values.

The options are those of `solve`, and `quiet=True` for trial fits whose status the caller reads.
"""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice, starmap
from typing import Any

import cvxpy as cp

from tvopt.forms.solution import Solution
from tvopt.frontend.solving import Job, prepare
from tvopt.runtime.machine import SURELY_FREE, available_memory, cores
from tvopt.runtime.threads import parallel_map
from tvopt.solvers.base import Memory, Options, Outcome
from tvopt.solvers.choice import SHARING


def solve_each(
    problems: Iterable[cp.Problem], method: str = "auto", **options: Any
) -> Iterator[Solution]:
    """Solve separate problems on all cores, and yield each solution once its variables are set."""
    return _solve_in_batches(((problem, {}) for problem in problems), method, options)


def sweep(
    problem: cp.Problem,
    settings: Iterable[Mapping[cp.Parameter, Any]],
    method: str = "auto",
    **options: Any,
) -> Iterator[Solution]:
    """Solve for each setting of the parameters, and yield while the problem holds that answer.

    A method that gains from warm starts takes the settings in order; others run on all cores.
    `checked=True` says that the values have their parameters' shapes and signs.
    """
    return _solve_in_batches(((problem, setting) for setting in settings), method, options)


def _solve_in_batches(
    tasks: Iterator[tuple[cp.Problem, Mapping[cp.Parameter, Any]]],
    method: str,
    options: dict[str, Any],
) -> Iterator[Solution]:
    """cvxpy is not thread-safe, so compiling and checking stay here and only the runs spread."""
    options = {**options, "progress": None}
    quiet, checked = options.pop("quiet", False), options.pop("checked", False)
    shared: Memory = {name: {} for name in SHARING}

    def start(
        problem: cp.Problem, setting: Mapping[cp.Parameter, Any]
    ) -> tuple[Job, dict[cp.Parameter, Any]]:
        for parameter, value in setting.items():
            if checked:
                parameter.save_value(value)
            else:
                parameter.value = value
        job = prepare(problem, method, Options(**options), shared)
        job.warn_of_fallback()
        return job, {parameter: parameter.value for parameter in setting}

    def run(job: Job) -> tuple[Outcome, float]:
        job.options.began = time.perf_counter()  # Waiting for a core is not on this job's clock.
        return job.plan.run(), time.perf_counter() - job.options.began

    for task in tasks:
        first, setting = start(*task)
        plan = first.plan
        alone = first.compiled is None or plan.is_brief or (plan.warm_starts and setting)
        room = 0 if alone else 8 * cores() - 1
        if room * plan.memory > SURELY_FREE:
            room = min(room, int(available_memory() / 4 / plan.memory))
        batch = [(first, setting), *starmap(start, list(islice(tasks, room)))]
        results = parallel_map(lambda each: run(each[0]) if each[0].compiled else None, batch)
        for (job, setting), result in zip(batch, results):
            for parameter, value in setting.items():
                parameter.save_value(value)  # It has been checked once.
            outcome, seconds = result or run(job)
            yield replace(job.finish(outcome, quiet), seconds=seconds)
