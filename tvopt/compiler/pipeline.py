"""The compiler's steps in order: place the variables, read the tree, merge, and name the terms."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal

import numpy as np

from tvopt.arrays import Array, Shape, as_array, is_finite
from tvopt.compiler.constraints import read_attributes, read_constraint
from tvopt.compiler.lifting import LiftingReader
from tvopt.compiler.loops import LEAST_ALIKE, Stacker
from tvopt.compiler.merging import add_proportional, stack_small
from tvopt.compiler.nodes import (
    Node,
    check_data,
    describe,
    has_stored_data,
    kind,
    survey,
    unsupported,
)
from tvopt.compiler.objective import read_objective
from tvopt.compiler.pieces import Piece, Share
from tvopt.compiler.refusals import NotConvexError
from tvopt.errors import InputError, UnsupportedProblemError
from tvopt.forms.composite import Composite, Term, Variable
from tvopt.functions import Function, Piecewise, SecondOrderCone, Smooth
from tvopt.functions.powers import AbsolutePower, Power

DEEPEST_TREE = 20_000  # Frames, for a tree that a Python loop nested thousands deep.
_CONES = ("SOC", "RSOC")  # Their multipliers have no one shape.


@dataclass(frozen=True, eq=False)
class Compiled:
    """A Composite, with what it takes to map an answer back to the cvxpy problem."""

    composite: Composite
    labels: dict[str, int]
    """The term that each label in the problem names."""

    shares: tuple[tuple[int, Share], ...]
    """The rows that hold the multipliers of constraints, each with its term."""

    constraints: Sequence[tuple[Node, Sequence[Node]]]
    """Each constraint that was read, with those of the problem that it stands for."""

    is_delicate: bool
    """Whether it has cones, powers or bounds on atoms, on which a method is likelier to stall."""

    is_stored: bool
    """Whether some of its data is still on disk."""

    def multipliers(self, duals: Sequence[Array | None]) -> Iterator[tuple[Node, Array]]:
        """Each constraint of the problem with its multipliers, given those of the terms."""
        totals: dict[int, Array] = {}
        for term, (constraint, shape, rows, factor) in self.shares:
            if (dual := duals[term]) is None:
                continue
            part = factor * dual.ravel()[rows].reshape(shape)
            if kind(constraint) not in _CONES and shape != constraint.shape:
                part = _fitted(part, constraint.shape)
            totals[id(constraint)] = totals.get(id(constraint), 0.0) + part
        for constraint, members in self.constraints:
            if id(constraint) in totals:
                parts = np.reshape(totals[id(constraint)], (len(members), -1))
                for member, part in zip(members, parts):
                    yield member, part if kind(member) in _CONES else part.reshape(member.shape)


def _fitted(multipliers: Array, shape: Shape) -> Array:
    """One row may stand for many entries of a constraint, and many rows for one."""
    both = np.broadcast_shapes(multipliers.shape, shape)
    shared = np.broadcast_to(multipliers, both) * (multipliers.size / prod(both))
    padded = (1,) * (len(both) - len(shape)) + shape
    return shared.sum(tuple(axis for axis, n in enumerate(padded) if n == 1)).reshape(shape)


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
    raise NotConvexError(
        f"The problem is not convex by cvxpy's rules (DCP): {where} breaks them. Minimise a "
        "convex or maximise a concave objective, and keep equalities linear."
    )


def compile_problem(
    problem: Node, memory: dict[str, Any] | None = None, literal: bool = False
) -> Compiled:
    """Compile, or raise UnsupportedProblemError naming the term that prevents it.

    With `memory` from an earlier call, only the nodes that hold a parameter are read again.
    `literal` keeps running sums dense and reads loops term by term, which adds no equalities and
    gives the numbers that checkpoints are tied to.
    """
    unknowns = problem.variables()
    variables = _place(unknowns)
    memory = {} if memory is None else memory
    literal = literal or problem.is_mixed_integer()
    key = "literal reader" if literal else "reader"
    if key not in memory:
        if any(leaf.is_complex() for leaf in (*survey(problem).constants, *problem.parameters())):
            raise UnsupportedProblemError("the problem has complex data")
        read = LiftingReader.for_problem(unknowns, literal)
        has_loops = not literal and survey(problem).most_arguments >= LEAST_ALIKE
        memory[key] = read, Stacker(problem, read) if has_loops else None
    read, stacker = memory[key]
    read.forget_parameters()
    objective, constraints = problem.objective.expr, [(c, [c]) for c in problem.constraints]
    if stacker:
        stacker.refresh()
        objective, constraints = stacker.objective, stacker.constraints

    pieces = [piece for variable in unknowns for piece in read_attributes(read, variable)]
    pieces[:0] = read_objective(read, objective, as_array(sense(problem)))

    def rows_of(node: Node) -> list[Piece]:
        return read.kept(node, "rows", lambda: list(read_constraint(read, node)))

    pieces += [piece for node, _ in constraints for piece in rows_of(node)]
    for condition, atom in read.conditions:  # Reading one may add more.
        pieces += [replace(p, node=atom, shares=()) for p in rows_of(condition)]
    if read.relaxed and not problem.is_dcp():
        raise UnsupportedProblemError("the problem is not convex by cvxpy's rules")
    constant = sum(_value(piece) for piece in pieces if _is_fixed(piece))
    pieces = [_widened(piece, read.columns) for piece in pieces if not _is_fixed(piece)]
    pieces = stack_small(add_proportional(pieces))

    variables = _place([*unknowns, *read.added]) if read.added else variables
    composite = Composite(variables, tuple(map(_finish, pieces)), constant)
    labels = {piece.label: j for j, piece in reversed(list(enumerate(pieces))) if piece.label}
    shares = tuple((j, share) for j, piece in enumerate(pieces) for share in piece.shares)
    delicate = read.relaxed or any(needs_barrier(piece.function) for piece in pieces)
    if composite.integer_variables and (delicate or read.added):
        raise UnsupportedProblemError("the problem has integers beside atoms that need restating")
    return Compiled(composite, labels, shares, constraints, delicate, has_stored_data(problem))


def needs_barrier(function: Function) -> bool:
    """Whether a function is a cone or a power, which only the interior point method takes."""
    if isinstance(function, Smooth):
        return isinstance(function.atom, Power | AbsolutePower)
    return isinstance(function, SecondOrderCone)


def _widened(piece: Piece, columns: int) -> Piece:
    argument = piece.argument.widened(columns)
    return piece if argument is piece.argument else replace(piece, argument=argument)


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
    if not is_finite(values):
        raise InputError(
            f"The term {describe(piece.node)} has infinite data. Only an inequality may have an "
            "infinite bound, and only on the side that leaves it open."
        )
