"""A feasible point to fall back on when SCIP stops at a limit, and to test its bound with."""

from typing import NamedTuple

import cvxpy as cp

from tvopt.arrays import Array
from tvopt.compiler import answers, compile_problem
from tvopt.compiler.pipeline import sense
from tvopt.errors import UnsupportedProblemError
from tvopt.solvers import branch_and_bound
from tvopt.solvers.base import SECOND_ORDER_TOL, Options


class Backstop(NamedTuple):
    values: dict[int, Array]
    """By the id of each variable."""

    objective: float
    bound: float | None


def find_backstop(problem: cp.Problem, effort: Options) -> Backstop | None:
    """A short search's answer for plain sparse least squares, or else the variables' own values."""
    variables, tol = problem.variables(), effort.tol or SECOND_ORDER_TOL
    try:
        composite = compile_problem(problem).composite
        found = branch_and_bound.plan(composite, effort, {}).run()
    except UnsupportedProblemError:
        if any(v.value is None for v in variables) or not answers.violation(problem, tol, 0.0)[1]:
            return None
        objective = sense(problem) * answers.objective_value(problem)
        return Backstop({v.id: v.value for v in variables}, objective, None)
    assert found.x is not None
    values = {v.id: placed.take(found.x) for v, placed in zip(variables, composite.variables)}
    return Backstop(values, found.objective, found.bound)
