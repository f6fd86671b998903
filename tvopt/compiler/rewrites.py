"""Equivalent spellings that cvxpy's own solvers handle better."""

from collections.abc import Callable
from math import prod

import cvxpy as cp
import numpy as np

from tvopt.compiler.compression import compress
from tvopt.compiler.linear_maps import reduced_axes
from tvopt.compiler.nodes import Node, kind, moved, survey

_WRAPPERS = ("indicator", "PartialProblem")  # Their arguments are not expressions.


def for_reference(problem: cp.Problem, for_scip: bool) -> cp.Problem:
    """A problem on the same variables, which is `problem` itself where nothing needs changing."""
    problem = _rewrite(problem, lambda node: _flatten_diagonal(_flatten_norm(node)))
    return _rewrite(_rewrite(problem, compress), _balance) if for_scip else problem


def spelled_out(problem: cp.Problem) -> cp.Problem:
    """The problem with every indicator, partial optimum and finite set as plain constraints.

    These hold constraints or integers where nothing else looks for them. Lifting them to the top
    is exact only in a convex problem.
    """
    if survey(problem).kinds.isdisjoint((*_WRAPPERS, "FiniteSet")):
        return problem
    lifted: list[Node] = []

    def lift(node: Node) -> Node:
        if kind(node) == "indicator":
            lifted.extend(spelled_out(cp.Problem(cp.Minimize(0), node.args)).constraints)
            return cp.Constant(0.0)
        if kind(node) == "PartialProblem":
            inner = spelled_out(node.args[0])
            lifted.extend(inner.constraints)
            return inner.objective.expr
        if kind(node) == "FiniteSet":
            entries, values = node.args
            chosen = cp.Variable((entries.size, values.size), boolean=True, name="finite set")
            lifted.append(cp.sum(chosen, axis=1) == 1)
            return cp.vec(entries, order="F") == chosen @ values
        return node

    plain = _rewrite(problem, lift)
    return cp.Problem(plain.objective, [*plain.constraints, *lifted]) if lifted else plain


def _rewrite(problem: cp.Problem, change: Callable[[Node], Node]) -> cp.Problem:
    done: dict[int, Node] = {}

    def visit(node: Node) -> Node:
        if id(node) not in done:
            args = [] if kind(node) in _WRAPPERS else [visit(arg) for arg in node.args]
            kept = all(new is old for new, old in zip(args, node.args))
            done[id(node)] = change(node if kept else node.copy(args))
        return done[id(node)]

    parts = [problem.objective, *problem.constraints]
    objective, *constraints = rewritten = [visit(part) for part in parts]
    unchanged = all(new is old for new, old in zip(rewritten, parts))
    return problem if unchanged else cp.Problem(objective, constraints)


def _flatten_norm(node: Node) -> Node:
    """cvxpy 1.9 builds the wrong cones for a norm over one axis of three or more."""
    if kind(node) not in ("Pnorm", "PnormApprox") or node.args[0].ndim < 3 or node.axis is None:
        return node
    inner, axes = node.args[0], reduced_axes(node)
    kept = [axis for axis in range(inner.ndim) if axis not in axes]
    shape = (prod(inner.shape[axis] for axis in axes), -1)
    flat = cp.reshape(cp.transpose(inner, [*axes, *kept]), shape, order="F")
    return cp.reshape(cp.pnorm(flat, node.p, axis=0), node.shape, order="F")


def _flatten_diagonal(node: Node) -> Node:
    """cvxpy's conic form takes a diagonal for a column, and so multiplies it wrongly."""
    return cp.reshape(node, node.shape, order="F") if kind(node) == "diag_mat" else node


def _balance(node: Node) -> Node:
    """cvxpy's cone for |r|^2 <= t sets t beside the number 1, whatever the size of r."""
    if kind(node) != "quad_over_lin" or not node.args[1].is_constant():
        return node
    r, divisor = node.args
    size = _size_at_zero(r) or 1.0
    return size**2 * node.copy([r / size, divisor])


def _size_at_zero(node: Node) -> float:
    variables = node.variables()
    with moved(variables, [np.zeros(v.shape) for v in variables]), np.errstate(all="ignore"):
        size = float(np.linalg.norm(np.ravel(node.value)))
    return size if np.isfinite(size) else 0.0
