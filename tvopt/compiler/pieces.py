"""A term before merging, which still knows the cvxpy node that it came from."""

from dataclasses import dataclass
from typing import NamedTuple

from tvopt.arrays import Shape
from tvopt.compiler.affine import Affine
from tvopt.compiler.nodes import Node
from tvopt.functions import Function


class Share(NamedTuple):
    """Rows whose multipliers, times `factor`, add to those of a cvxpy constraint."""

    constraint: Node
    shape: Shape
    rows: slice
    factor: float = 1.0

    def moved(self, by: int) -> "Share":
        return self._replace(rows=slice(self.rows.start + by, self.rows.stop + by, self.rows.step))


@dataclass(frozen=True, eq=False)
class Piece:
    """function(argument)."""

    function: Function
    argument: Affine
    node: Node
    label: str | None = None
    shares: tuple[Share, ...] = ()
    implied: bool = False
    count: int = 1
    """How many like pieces were stacked into this one."""
