"""The options that a fit passes on to `solve`."""

import time
from inspect import signature
from typing import Any

from tvopt.errors import unknown_name
from tvopt.frontend.solving import solve
from tvopt.problems.common.inputs import check_choice
from tvopt.solvers.base import Options
from tvopt.solvers.choice import METHODS, candidates

_KNOWN = list(signature(solve).parameters)[1:]


def check_solve_options(options: dict[str, Any]) -> None:
    """Refuse a bad solve option now, and not after a long search for lam."""
    if not options:
        return
    for name in options.keys() - _KNOWN:
        raise unknown_name("option", name, _KNOWN)
    settings = {
        name: value for name, value in options.items() if name not in ("method", "progress")
    }
    method = check_choice(options.get("method", "auto"), "method", ("auto", "reference", *METHODS))
    candidates(method, Options(**settings))


def seconds_left(options: dict[str, Any], began: float) -> float | None:
    """The `time_limit` for the next of several solves that share one."""
    limit = options.get("time_limit")
    return None if limit is None else max(limit - (time.perf_counter() - began), 0.0)
