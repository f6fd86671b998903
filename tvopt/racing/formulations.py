"""Other spellings of a problem, on the same variables, that a general solver may do better on.

With a large lam outside an absolute value, the solver's tolerance on each row is multiplied by lam
in the objective. Inside, it is not, and an interior point method can take a quarter of the steps.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

Formulation = Callable[[cp.Problem], cp.Problem]


def weights_inside(problem: cp.Problem) -> cp.Problem:
    """lam |r| as |lam r|."""
    return _restated(problem, lambda rows, _: cp.abs(rows))


def in_parts(problem: cp.Problem) -> cp.Problem:
    """lam |r| as p + m, with p - m = lam r and neither below zero."""

    def parts(rows: Any, constraints: list[Any]) -> Any:
        plus, minus = (cp.Variable(rows.shape, nonneg=True) for _ in range(2))
        constraints.append(plus - minus == rows)
        return plus + minus

    return _restated(problem, parts)


AS_WRITTEN = "as written"
FORMULATIONS: dict[str, Formulation] = {
    "weights inside": weights_inside,
    AS_WRITTEN: lambda problem: problem,
    "in parts": in_parts,
}


def _is_weight(node: Any) -> bool:
    return node.is_constant() and node.is_nonneg() and not sp.issparse(node.value)


def _is_residual(node: Any) -> bool:
    return node.is_affine() and node.is_real() and not node.is_constant()


def _restated(problem: cp.Problem, spell: Callable[[Any, list[Any]], Any]) -> cp.Problem:
    """The problem itself if its objective has no absolute values."""
    constraints = list(problem.constraints)

    def weighted(node: Any, weight: Any) -> Any:
        """weight * node, with the weight moved down the tree as far as it goes."""
        name, single = type(node).__name__, not np.ndim(weight)
        if name == "AddExpression":
            return sum(weighted(arg, weight) for arg in node.args)
        if name == "NegExpression":
            return -weighted(node.args[0], weight)
        if name == "Sum" and single:
            return node.copy([weighted(node.args[0], weight)])
        if name == "multiply" and _is_weight(node.args[0]):
            factor = np.asarray(node.args[0].value)
            return weighted(node.args[1], weight * (factor if np.ptp(factor) else factor.flat[0]))
        if name == "abs" and _is_residual(node.args[0]):
            return spell(cp.multiply(weight, node.args[0]), constraints)
        if name == "norm1" and node.axis is None and single and _is_residual(node.args[0]):
            return cp.sum(spell(weight * node.args[0], constraints))
        return node if single and weight == 1 else cp.multiply(weight, node)

    if not {cp.abs, cp.norm1} & set(problem.objective.expr.atoms()):
        return problem
    return cp.Problem(problem.objective.copy([weighted(problem.objective.expr, 1.0)]), constraints)
