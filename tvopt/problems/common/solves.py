"""Read the answer of a trend filter's solve."""

import cvxpy as cp
import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.forms.solution import Solution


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
