"""Write an answer into a cvxpy problem, and measure it there, in the user's own terms."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.matrix_stuffing import extract_mip_idx
from cvxpy.reductions.solution import Solution as CvxpySolution

from tvopt.arrays import Array
from tvopt.arrays.lazy import LARGE, is_stored
from tvopt.compiler.nodes import Node, has_stored_data, kind, moved, survey
from tvopt.compiler.pipeline import Compiled
from tvopt.compiler.rotated_cones import rotated_multipliers, unrotated
from tvopt.compiler.slabs import largest_violation, value_of
from tvopt.forms.solution import Solution
from tvopt.runtime.threads import parallel_map

WORTH_THREADS = 200_000  # Unknowns. Past LARGE, terms side by side would cost too much memory.

_CVXPY_STATUS = {
    "inaccurate": "optimal_inaccurate",
    "feasible": "optimal_inaccurate",
    "iteration_limit": "user_limit",
    "time_limit": "user_limit",
}


def set_values(problem: Node, values: Sequence[Array] | None) -> None:
    """Fill the variables, each moved onto its own bounds, or empty them."""
    for index, variable in enumerate(problem.variables()):
        if values is None:
            variable.save_value(None)
        else:
            variable.save_value(_projected(variable, values[index]))
    for constraint in problem.constraints:
        for multiplier in constraint.dual_variables:
            multiplier.save_value(None)


def _projected(variable: Node, value: Array) -> Array:
    if not variable.num_attributes:
        return value
    if _is_integer(variable):  # cvxpy 1.9's projection takes indices for whole rows.
        return np.where(_integer_entries(variable), np.rint(value) + 0.0, value)
    with suppress(RuntimeError):  # No closed form, as for a symmetric matrix with bounds.
        value = variable.project(value)
    return value


def _integer_entries(variable: Node) -> Array:
    """Those that cvxpy tells the solver of: its versions read a list of indices differently."""
    is_whole = any(variable.attributes[name] is True for name in ("boolean", "integer"))
    whole = np.full(variable.size, is_whole)
    for indices in () if is_whole else extract_mip_idx([variable]):
        whole[np.array(indices, int)] = True
    return whole.reshape(variable.shape, order="F")


def set_multipliers(compiled: Compiled, duals: Sequence[Array | None]) -> None:
    for constraint, multipliers in compiled.multipliers(duals):
        if kind(constraint) == "RSOC":
            constraint.save_dual_value(rotated_multipliers(constraint, multipliers))
        else:
            constraint.save_dual_value(multipliers if multipliers.ndim else float(multipliers))


def set_status(problem: Node, solution: Solution) -> None:
    """What `Problem.unpack_results` does, without evaluating the objective once more."""
    problem._status = _CVXPY_STATUS.get(solution.status, solution.status)
    problem._value = solution.objective
    values = {variable.id: variable.value for variable in problem.variables()}
    duals = {c.id: value for c in problem.constraints if (value := c.dual_value) is not None}
    problem._solution = CvxpySolution(problem._status, solution.objective, values, duals, {})
    problem._solver_stats = SolverStats(
        "TVOPT", solution.seconds, num_iters=solution.iterations, extra_stats=solution
    )


def objective_value(problem: Node) -> float:
    objective, variables = problem.objective.expr, problem.variables()
    is_lazy = has_stored_data(problem) or any(is_stored(each.value) for each in variables)

    def value(term: Node) -> float:
        with np.errstate(all="ignore"):
            # `value` would first walk the tree for unset parameters, which were refused long ago.
            return float(np.asarray(value_of(term) if is_lazy else term._value_impl()).item())

    is_sum = kind(objective) == "AddExpression" and not is_lazy
    solves = "PartialProblem" in survey(problem).kinds  # cvxpy's solves cannot run side by side.
    if is_sum and not solves and WORTH_THREADS <= sum(each.size for each in variables) <= LARGE:
        return sum(parallel_map(value, objective.args))
    return value(objective)


def violation(problem: Node, tolerance: float, unit: float) -> tuple[float, bool]:
    """The largest violation of a constraint, and whether all are within `tolerance`.

    A violation is judged against the size of its constraint's two sides or, where those have
    cancelled, against how far they move when each variable moves by its own size (at least
    `unit`). Either way the verdict does not depend on the units of the data.
    """
    largest, feasible = 0.0, True
    with np.errstate(all="ignore"):
        for constraint in map(unrotated, problem.constraints):
            if not constraint.size:
                continue
            excess = largest_violation(constraint)
            largest = max(largest, excess)
            if feasible and excess != 0:
                sides = (np.max(np.abs(value_of(arg))) for arg in constraint.args)
                side = float(max(filter(np.isfinite, sides), default=0.0))  # Most often enough.
                feasible = excess <= tolerance * side < np.inf
                feasible = feasible or excess <= tolerance * _size(constraint, unit)
    return largest, feasible


def _size(constraint: Node, unit: float) -> float:
    variables = [v for v in constraint.variables() if not _is_integer(v)]
    before, random = [arg.value for arg in constraint.args], np.random.default_rng(0)
    reaches = [max(float(np.max(np.abs(v.value))), unit) for v in variables]
    shaken = [v.value + r * random.uniform(-1, 1, v.shape) for v, r in zip(variables, reaches)]
    with moved(variables, shaken):
        moves = [arg.value - side for arg, side in zip(constraint.args, before)]
    sizes = [np.abs(part) for part in (*before, *moves)]
    return max(float(np.max(np.where(np.isfinite(size), size, 0))) for size in sizes)


def _is_integer(variable: Node) -> bool:
    """An integer is exact, so a large coefficient on it excuses no violation."""
    return any(variable.attributes[name] is not False for name in ("boolean", "integer"))
