"""The compiler's steps in order: place the variables, read the tree, merge, and name the terms."""

import sys
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tvopt.arrays import Array, as_array
from tvopt.compiler.constraints import read_attributes, read_constraint
from tvopt.compiler.linear_maps import LinearReader
from tvopt.compiler.merging import add_proportional, stack_small
from tvopt.compiler.nodes import Node, check_data, describe, kind, unsupported
from tvopt.compiler.objective import read_objective
from tvopt.compiler.pieces import Piece
from tvopt.errors import InputError, UnsupportedProblemError
from tvopt.forms.composite import Composite, Term, Variable
from tvopt.functions import Piecewise

DEEPEST_TREE = 20_000  # Frames, for a tree that a Python loop nested thousands deep.


@dataclass(frozen=True, eq=False)
class Compiled:
    """A Composite, with what it takes to map an answer back to the cvxpy problem."""

    composite: Composite
    labels: dict[str, int]
    """The term that each label in the problem names."""

    constraints: tuple[tuple[Node, int, slice], ...]
    """Each plain constraint, with its term and its flat rows there."""


def sense(problem: Node) -> float:
    """1 for Minimize and -1 for Maximize: the Composite minimises sense * objective."""
    return 1.0 if kind(problem.objective) == "Minimize" else -1.0


def check_problem(problem: Node) -> None:
    """Refuse what no path can solve."""
    if not hasattr(problem, "objective"):
        raise InputError(
            f"`problem` must be a cvxpy.Problem, not {kind(problem)}. "
            "Wrap an objective as cvxpy.Problem(cvxpy.Minimize(...))."
        )
    sys.setrecursionlimit(max(sys.getrecursionlimit(), DEEPEST_TREE))
    check_data(problem)


def check_convex(problem: Node) -> None:
    """Refuse a problem that cvxpy's rules cannot prove convex, naming the innermost culprit."""
    if problem.is_dcp():
        return
    node = next(part for part in (problem.objective, *problem.constraints) if not part.is_dcp())
    while kind(node) != "PartialProblem" and (inner := [a for a in node.args if not a.is_dcp()]):
        node = inner[0]
    where = describe(node.args[0] if node is problem.objective else node)
    raise InputError(
        f"The problem is not convex by cvxpy's rules (DCP): {where} breaks them. Minimise a "
        "convex or maximise a concave objective, and keep equalities linear."
    )


def compile_problem(problem: Node, memory: dict[str, Any] | None = None) -> Compiled:
    """Compile, or raise UnsupportedProblemError naming the term that prevents it.

    With `memory` from an earlier call, only the nodes that hold a parameter are read again.
    """
    unknowns = problem.variables()
    variables = _place(unknowns)
    for leaf in (*problem.constants(), *problem.parameters()):
        if leaf.is_complex():
            raise UnsupportedProblemError("the problem has complex data")

    read = (memory or {}).get("reader") or LinearReader.over(unknowns)
    read.forget_parameters()
    if memory is not None:
        memory["reader"] = read

    pieces = [piece for variable in unknowns for piece in read_attributes(read, variable)]
    pieces[:0] = read_objective(read, problem.objective.expr, as_array(sense(problem)))
    pieces += [piece for node in problem.constraints for piece in read_constraint(read, node)]
    constant = sum(_value(piece) for piece in pieces if _is_fixed(piece))
    pieces = stack_small(add_proportional([piece for piece in pieces if not _is_fixed(piece)]))

    composite = Composite(variables, tuple(map(_finish, pieces)), constant)
    labels = {piece.label: j for j, piece in reversed(list(enumerate(pieces))) if piece.label}
    constraints = [(node, j, rows) for j, p in enumerate(pieces) for node, rows in p.constraints]
    return Compiled(composite, labels, tuple(constraints))


def _place(unknowns: list[Node]) -> tuple[Variable, ...]:
    if not unknowns:
        raise UnsupportedProblemError("the problem has no variables")
    variables, start = [], 0
    for node in unknowns:
        domain: Literal["real", "boolean", "integer"] = "real"
        for name in ("integer", "boolean"):
            if node.attributes[name] is True:
                domain = "boolean" if name == "boolean" else "integer"
            elif node.attributes[name] is not False:
                raise unsupported(node, f"is {name} in only some entries")
        variables.append(Variable(node.name(), tuple(map(int, node.shape)), start, domain))
        start += int(node.size)
    return tuple(variables)


def _is_fixed(piece: Piece) -> bool:
    """Whether a piece is a number in the objective."""
    function = piece.function
    linear = isinstance(function, Piecewise) and function.is_linear
    return linear and not piece.argument.operator.entries


def _value(piece: Piece) -> float:
    _check_finite(piece.argument.shift, piece)
    return float(piece.function.value(piece.argument.full).sum())


def _finish(piece: Piece) -> Term:
    _check_finite(piece.argument.shift, piece)
    name = piece.label or describe(piece.node)
    if kind(piece.node) == "Variable" and piece.function.name == "inequality":
        name = f"bounds on {name}"
    if piece.count > 1:
        name += f" and {piece.count - 1:,} like it"
    offset = as_array(-piece.argument.shift)
    return Term(piece.function, piece.argument.operator, offset, name, piece.implied)


def _check_finite(values: Array, piece: Piece) -> None:
    if not np.isfinite([values.min(), values.max()]).all():
        raise InputError(
            f"The term {describe(piece.node)} has infinite data. Only an inequality may have an "
            "infinite bound, and only on the side that leaves it open."
        )
