"""Replace a tall least-squares term by its QR factor, which has a row for each unknown."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, spread
from tvopt.compiler.linear_maps import LinearReader
from tvopt.compiler.nodes import Node, kind
from tvopt.compiler.objective import read_objective
from tvopt.errors import UnsupportedProblemError
from tvopt.functions import Piecewise

ROWS_AT_ONCE = 20_000
_NORMS, _SUMS = ("Pnorm", "PnormApprox"), ("quad_over_lin", "Sum", "MulExpression")


def compress(node: Node) -> Node:
    """An equal node with fewer residuals, for a 2-norm or any spelling of a sum of squares."""
    is_norm = kind(node) in _NORMS and node.p == 2
    if not (is_norm or kind(node) in _SUMS) or node.size != 1 or node.is_affine():
        return node
    variables = node.variables()
    if any(leaf.is_complex() for leaf in (*variables, *node.constants(), *node.parameters())):
        return node
    rows = _weighted_rows(cp.sum_squares(node.args[0]) if is_norm else node, variables)
    if rows is None:
        return node
    matrix, shift = rows
    used = np.unique(matrix.indices)
    if not 0 < len(used) < len(shift) - 1 or len(used) ** 2 > 2 * matrix.nnz:
        return node
    factor = _triangle(matrix[:, used], shift)
    x = cp.hstack([cp.vec(variable, order="C") for variable in variables])
    if is_norm:
        smaller = cp.norm(factor[:, :-1] @ x[used] + factor[:, -1], 2)
    else:  # What no x can fit is a constant, which a solver's tolerances need not cover.
        residual = factor[:-1, :-1] @ x[used] + factor[:-1, -1]
        smaller = cp.sum_squares(residual) + factor[-1, -1] ** 2
    return cp.reshape(smaller, node.shape, order="C") if node.shape else smaller


def _weighted_rows(node: Node, variables: list[Node]) -> tuple[sp.csr_array, Array] | None:
    """A and b if the node is |A x + b|^2, for x the variables end to end."""
    try:
        pieces = list(read_objective(LinearReader.over(variables), node, np.ones(())))
    except UnsupportedProblemError:
        return None
    function = pieces[0].function if len(pieces) == 1 else None
    if not (isinstance(function, Piecewise) and function.is_quadratic):
        return None
    argument = pieces[0].argument
    root = spread(np.sqrt(function.stiffness / 2), argument.shape)
    matrix = sp.csr_array(sp.diags_array(root) @ argument.operator.to_sparse())
    return matrix, root * argument.full.ravel()


def _triangle(matrix: sp.csr_array, shift: Array) -> Array:
    factor = np.zeros((0, matrix.shape[1] + 1))
    for start in range(0, len(shift), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        more = np.column_stack([matrix[rows].toarray(), shift[rows]])
        factor = np.asarray(np.linalg.qr(np.concatenate([factor, more]), "r"))
    # Dependent columns leave rounding where zeros belong, which would pass for data.
    return np.where(np.abs(factor) > 1e-14 * np.linalg.norm(factor, axis=0), factor, 0.0)
