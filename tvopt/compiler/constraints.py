"""Read constraints and variable attributes as pieces."""

from collections.abc import Iterator

import numpy as np

from tvopt.compiler.affine import Affine
from tvopt.compiler.linear_maps import LinearReader
from tvopt.compiler.nodes import Node, constant, kind, unsupported
from tvopt.compiler.pieces import Piece
from tvopt.functions import Piecewise

_SIMPLE_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds", "boolean", "integer"}


def read_constraint(read: LinearReader, node: Node) -> Iterator[Piece]:
    if node.size == 0:
        return
    owner = ((node, slice(None)),)
    if kind(node) in ("Equality", "Zero"):
        yield Piece(Piecewise.of(-np.inf, np.inf), read(node.expr), node, node.label, owner)
    elif kind(node) in ("NonNeg", "NonPos"):
        sign = -1.0 if kind(node) == "NonNeg" else 1.0
        yield _at_most_zero(read(node.expr).scaled(sign), node, owner)
    elif kind(node) == "Inequality":
        small, large = node.args
        lower, upper = _sides(read, small, True, large), _sides(read, large, False, small)
        for left in lower:
            for right in upper:
                plain = all(map(read.is_affine, node.args))
                yield _at_most_zero(left.minus(right), node, owner if plain else ())
    else:
        raise unsupported(node, "is a cone constraint")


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


def _sides(read: LinearReader, node: Node, smaller: bool, other: Node) -> list[Affine]:
    """The affine functions whose maximum (on the smaller side) or minimum is `node`."""
    name = kind(node)
    # Every entry must then be compared with the whole of the other side, so that is one number.
    lone = other.size == 1 and read.is_affine(other)
    whole = name in ("max", "min", "norm_inf") and node.axis is None and lone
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
    raise unsupported(node, "is in a constraint, where the fast path takes linear maps and boxes")


def _at_most_zero(
    argument: Affine, node: Node, owner: tuple[tuple[Node, slice], ...] = ()
) -> Piece:
    limited = argument.shift != -np.inf
    function = Piecewise.of(0, np.inf)
    if not limited.all():
        function = function.times(np.asarray(limited, float))
        argument = Affine(argument.operator, np.where(limited, argument.shift, 0.0))
    return Piece(function, argument, node, node.label, owner)
