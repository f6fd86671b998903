"""Read constraints and variable attributes as pieces."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvopt.arrays import Shape
from tvopt.compiler.affine import Affine
from tvopt.compiler.linear_maps import LinearReader, is_linear_atom
from tvopt.compiler.nodes import Node, constant, is_two_norm, kind, unsupported
from tvopt.compiler.objective import read_groups, read_objective
from tvopt.compiler.pieces import Piece, Share
from tvopt.compiler.rotated_cones import unrotated
from tvopt.errors import UnsupportedProblemError
from tvopt.functions import Piecewise, SecondOrderCone

_SIMPLE_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds", "boolean", "integer"}


def read_constraint(read: LinearReader, node: Node) -> Iterator[Piece]:
    if node.size == 0:
        return
    if kind(node) in ("Equality", "Zero"):
        yield _owned(Piece(Piecewise.of(-np.inf, np.inf), read(node.expr), node, node.label))
    elif kind(node) in ("NonNeg", "NonPos"):
        sign = -1.0 if kind(node) == "NonNeg" else 1.0
        yield _owned(_at_most_zero(read(node.expr).scaled(sign), node))
    elif kind(node) == "Inequality":
        yield from _inequality(read, node)
    elif kind(cone := unrotated(node)) == "SOC":
        head, tail = map(read, cone.args)
        tail = tail.transposed() if cone.axis == 0 else tail
        count = head.operator.rows
        yield _owned(_cone(head, tail.reshaped((count, cone.args[1].size // count)), node), -1.0)
    else:
        raise unsupported(node, "is a cone that the fast path does not have")


def _inequality(read: LinearReader, node: Node) -> Iterator[Piece]:
    small, large = node.args
    if is_two_norm(small) and small.shape == node.shape:
        piece = _cone(read(large).broadcast(node.shape), read_groups(read, small), node)
        heads = slice(0, piece.argument.operator.rows, piece.argument.shape[-1])
        yield replace(piece, shares=(Share(node, node.shape, heads, -1.0),))
    elif ball := _ball(read, node):
        yield ball
    else:
        lower = _sides(read, small, True, node.shape if read.is_affine(large) else None)
        upper = _sides(read, large, False, node.shape if read.is_affine(small) else None)
        for left in lower:
            for right in upper:
                yield _owned(_at_most_zero(left.minus(right), node))


def _ball(read: LinearReader, node: Node) -> Piece | None:
    """Squares that add up to at most a number are one cone, which keeps the data's units."""
    if node.size != 1 or read.is_affine(node.expr):
        return None
    try:
        with read.trying():
            pieces = list(read_objective(read, node.expr, np.ones(())))
    except UnsupportedProblemError:
        return None
    room, rows = 0.0, []
    for piece in pieces:
        function, argument = piece.function, piece.argument
        if not isinstance(function, Piecewise):
            return None
        if function.is_linear and not argument.operator.entries:
            room -= float(np.sum(function.lo * argument.full))
        elif function.is_quadratic:
            rows.append(argument.scaled(np.sqrt(function.stiffness / 2)))
        else:
            return None
    if not (rows and 0 < room < np.inf):
        return None
    radius = Affine.constant(np.array(np.sqrt(room)), (), read.columns)
    share = Share(node, node.shape, slice(0, 1), -0.5 / np.sqrt(room))
    return replace(_cone(radius, Affine.stacking(rows), node), shares=(share,))


def _cone(head: Affine, tail: Affine, node: Node) -> Piece:
    """|tail| <= head, for a tail with the entries of each cone along its last axis."""
    if not np.isfinite(head.shift).all():
        raise unsupported(node, "bounds a norm by infinity")
    count = head.operator.rows
    tails = count + np.arange(tail.operator.rows).reshape(count, -1)
    rows = Affine.stacking([head, tail]).gathered(np.column_stack([np.arange(count), tails]))
    return Piece(SecondOrderCone(), rows, node, node.label)


def _owned(piece: Piece, factor: float = 1.0) -> Piece:
    """A piece all of whose multipliers belong to its constraint."""
    rows = slice(0, piece.argument.operator.rows)
    return replace(piece, shares=(Share(piece.node, piece.argument.shape, rows, factor),))


def read_attributes(read: LinearReader, variable: Node) -> Iterator[Piece]:
    attributes = variable.attributes
    for name, setting in attributes.items():
        if name not in _SIMPLE_ATTRIBUTES and setting is not False and setting is not None:
            raise unsupported(variable, f"is a variable with the attribute {name}")
    if attributes["nonneg"] or attributes["pos"]:
        yield _at_most_zero(read(variable).scaled(-1.0), variable)
    if attributes["nonpos"] or attributes["neg"]:
        yield _at_most_zero(read(variable), variable)
    for bound, sign in zip(variable.bounds or (), (-1.0, 1.0)):
        value = constant(variable.cast_to_const(bound))
        if not np.all(value == sign * np.inf):
            yield _at_most_zero(read(variable).shifted(-value).scaled(sign), variable)


def _sides(read: LinearReader, node: Node, smaller: bool, other: Shape | None) -> list[Affine]:
    """The affine functions whose maximum (on the smaller side) or minimum is `node`.

    `other` is the constraint's shape if its other side is affine. Every entry under a maximum can
    then be compared with that side, if the two line up.
    """
    name = kind(node)
    whole = name in ("max", "min", "norm_inf") and other == node.shape
    whole = whole and (node.size == 1 or node.keepdims)
    if read.is_affine(node):
        return [read(node)]
    if name == "multiply" and node.args[0].is_constant() and constant(node.args[0]).min() > 0:
        factor = constant(node.args[0])
        if factor.size == 1:
            return [
                side.scaled(factor.item()) for side in _sides(read, node.args[1], smaller, other)
            ]
    if smaller and (name == "abs" or (whole and name == "norm_inf")):
        return [read(node.args[0]), read(node.args[0]).scaled(-1.0)]
    if name == ("maximum" if smaller else "minimum") or (
        whole and name == ("max" if smaller else "min")
    ):
        return [side for arg in node.args for side in _sides(read, arg, smaller, other)]
    if is_linear_atom(node):
        return [read(node)]
    return _sides(read, read.restated(node), smaller, other)


def _at_most_zero(argument: Affine, node: Node) -> Piece:
    limited = argument.shift != -np.inf
    function = Piecewise.of(0, np.inf)
    if not limited.all():
        function = function.times(np.asarray(limited, float))
        argument = Affine(argument.operator, np.where(limited, argument.shift, 0.0))
    return Piece(function, argument, node, node.label)
