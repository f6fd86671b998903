"""Leave out of a problem the residuals that missing data have made NaN."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.arrays import compact
from tvopt.compiler.nodes import Node, kind, moved
from tvopt.compiler.templates import nodes_of, rebuilt, replaced


def without_gaps(problem: cp.Problem) -> cp.Problem | None:
    """The problem with each such residual set to zero, so that its loss is a constant.

    A residual is an affine expression inside a nonlinear atom, or the difference between the sides
    of a constraint. None if NaN stands anywhere else, as in a likelihood that is written as two
    sums: nothing then tells which parts belong together.
    """
    gappy = [node for node in nodes_of(problem) if kind(node) == "Constant" and _has_nan(node)]
    if not gappy:
        return problem
    zeroed = {id(leaf): cp.Constant(np.nan_to_num(_dense(leaf), nan=0.0)) for leaf in gappy}
    substitutes: dict[int, Node] = {}

    def masked(residual: Node) -> Node | None:
        variables = residual.variables()
        with moved(variables, [np.ones(v.shape) for v in variables]):
            known = ~np.isnan(residual.value)
        return cp.multiply(1.0 * known, rebuilt(residual, zeroed)) if known.any() else None

    def mend(node: Node, inside: bool) -> bool:
        if not any(id(leaf) in zeroed for leaf in node.constants()):
            return True
        if kind(node) in ("Inequality", "Equality") and node.expr.is_affine():
            rows = masked(node.expr)
            substitutes[id(node)] = rows is not None and type(node)(rows, cp.Constant(0.0))
            return rows is not None
        if not isinstance(node, cp.Expression):
            return all(mend(arg, False) for arg in node.args)
        if node.is_constant():
            return False
        if inside and node.is_affine():
            substitutes[id(node)] = masked(node)
            return substitutes[id(node)] is not None
        return all(mend(arg, inside or not node.is_atom_affine()) for arg in node.args)

    parts = problem.objective, *problem.constraints
    return replaced(problem, substitutes) if all(mend(part, False) for part in parts) else None


def _has_nan(leaf: Node) -> bool:
    entries = compact(leaf.value.data if sp.issparse(leaf.value) else leaf.value)
    return bool(entries.size and np.isnan(entries.min()))


def _dense(leaf: Node) -> Node:
    return leaf.value.toarray() if sp.issparse(leaf.value) else leaf.value
