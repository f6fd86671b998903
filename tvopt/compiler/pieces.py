"""A term before merging, which still knows the cvxpy node that it came from."""

from dataclasses import dataclass

from tvopt.compiler.affine import Affine
from tvopt.compiler.nodes import Node
from tvopt.functions import Function


@dataclass(frozen=True, eq=False)
class Piece:
    """function(argument)."""

    function: Function
    argument: Affine
    node: Node
    label: str | None = None
    constraints: tuple[tuple[Node, slice], ...] = ()
    """The cvxpy constraints whose multipliers are this piece's, each with its flat rows."""

    implied: bool = False
    count: int = 1
    """How many like pieces were stacked into this one."""
