"""Restate an atom that has no rule through new variables: the compiler's last rule.

A restatement is an expression and constraints whose least value over the new variables (for a
concave atom, greatest) is the atom's. It may hold atoms of its own, which are read in their turn.
Most come from cvxpy's canonicaliser. Those here need fewer cones, or none.
"""

from collections.abc import Callable

import cvxpy as cp
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from tvopt.compiler.linear_maps import reduced_axes
from tvopt.compiler.nodes import Node, describe, is_two_norm, kind, moved, unsupported

Restatement = tuple[Node, list[Node]]

# Those whose canonical form needs only linear constraints and second-order cones.
_CANONICAL = {
    *("abs", "maximum", "minimum", "max", "min", "norm1", "norm_inf", "cummax", "sum_largest"),
    *("dotsort", "quad_over_lin", "QuadForm", "PowerApprox", "PnormApprox", "GeoMeanApprox"),
    "huber_perspective",
}


def restate(node: Node) -> Restatement:
    rule = _RULES.get(kind(node), lambda _: None)
    expression, constraints = rule(node) or _canonical(node)
    if expression.shape != node.shape:
        expression = cp.reshape(expression, node.shape, order="F")
    return expression, constraints


def _canonical(node: Node) -> Restatement:
    if kind(node) not in _CANONICAL:
        raise unsupported(node, "needs a cone that the fast path does not have")
    baked_in = {"QuadForm": node.args[1:], "PowerApprox": node.get_data()}.get(kind(node), ())
    if any(isinstance(part, cp.Expression) and part.parameters() for part in baked_in):
        raise unsupported(node, "has a parameter that decides its cones")
    variables = node.variables()
    with moved(variables, [None] * len(variables)):  # cvxpy would compute a start from them.
        return CANON_METHODS[type(node)](node, list(node.args))


def _variable(node: Node, shape: tuple[int, ...]) -> Node:
    return cp.Variable(shape, name=describe(node, 2))


def _over_one_entry(node: Node, of_entries: Callable[[Node], Node]) -> Restatement | None:
    """cvxpy spells a norm of a column as one of a matrix, with reductions that reduce nothing."""
    if node.size != node.args[0].size:
        return None
    return of_entries(cp.reshape(node.args[0], node.shape, order="F")), []


def _matrix_norm(node: Node) -> Restatement | None:
    return (cp.norm(cp.vec(node.args[0], order="F")), []) if 1 in node.args[0].shape else None


def _norm(node: Node) -> Restatement | None:
    if not is_two_norm(node):
        return None
    bound = _variable(node, node.shape)
    return bound, [node <= bound]


def _huber(node: Node) -> Restatement:
    """Split the residual into a part that is squared and a part that is charged by its length."""
    (inner,) = node.args
    if is_two_norm(inner) and inner.args[0].is_affine():
        far = _variable(node, inner.args[0].shape)
        near = cp.sum(cp.square(inner.args[0] - far), axis=inner.axis, keepdims=inner.keepdims)
        return near + 2 * node.M * inner.copy([far]), []
    far = _variable(node, node.shape)
    return cp.square(inner - far) + 2 * node.M * cp.abs(far), []


def _log_sum_exp(node: Node) -> Restatement:
    """t + sum(exp(r - t)) - 1 is least at t = log(sum(exp(r)))."""
    (inner,), axes = node.args, reduced_axes(node)
    level = _variable(node, tuple(1 if a in axes else n for a, n in enumerate(inner.shape)))
    shares = cp.exp(inner - cp.broadcast_to(level, inner.shape))
    total = cp.sum(shares, axis=node.axis, keepdims=node.keepdims)
    return cp.reshape(level, node.shape, order="C") + total - 1, []


def _running_sum(node: Node) -> Restatement:
    """The sums are the unknowns, and their differences are the terms."""
    (inner,) = node.args
    if node.axis is None:
        inner = cp.vec(inner, order="C")
    sums, before = _variable(node, inner.shape), (slice(None),) * ((node.axis or 0) % inner.ndim)
    first, earlier, later = ((*before, s) for s in (slice(1), slice(-1), slice(1, None)))
    return sums, [sums[first] == inner[first], sums[later] - sums[earlier] == inner[later]]


_RULES: dict[str, Callable[[Node], Restatement | None]] = {
    **dict.fromkeys(("max", "min"), lambda node: _over_one_entry(node, lambda same: same)),
    **dict.fromkeys(("norm1", "norm_inf"), lambda node: _over_one_entry(node, cp.abs)),
    **dict.fromkeys(("sigma_max", "normNuc"), _matrix_norm),
    **dict.fromkeys(("Pnorm", "PnormApprox"), _norm),
    "huber": _huber,
    "log_sum_exp": _log_sum_exp,
    "cumsum": _running_sum,
}
