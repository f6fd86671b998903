"""Before and after the solve of a trend filter: check its options, and read its answer."""

from inspect import signature
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, unknown_name
from tvopt.problems.common.inputs import check_choice
from tvopt.solution import Solution
from tvopt.solvers.base import Options
from tvopt.solvers.choice import METHODS, candidates
from tvopt.solving import solve


def check_solve_options(options: dict[str, Any]) -> None:
    """Refuse a bad solve option now, and not after a long search for lam."""
    known = list(signature(solve).parameters)[1:]
    for name in options.keys() - known:
        raise unknown_name("option", name, known)
    settings = {
        name: value for name, value in options.items() if name not in ("method", "progress")
    }
    method = check_choice(options.get("method", "auto"), "method", ("auto", "reference", *METHODS))
    candidates(method, Options(**settings))


def solved_trend(problem: cp.Problem, solution: Solution) -> Array:
    """The trend at each distinct time."""
    trend = problem.var_dict["trend"].value
    if trend is None:
        raise InputError(f"The solve gave no trend. It ended {solution}")
    return trend


def knots_of(solution: Solution, shape: tuple[int, ...]) -> Array | None:
    """Which rows of the differences, of `shape`, are knots; None if the method cannot tell."""
    if shape[0] <= 0:
        return np.zeros((0, *shape[1:]), bool)
    state = solution.terms.get("roughness")
    return None if state is None or state.off_kink is None else state.off_kink.reshape(shape)
