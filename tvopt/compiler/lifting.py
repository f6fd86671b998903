"""A reader that takes any convex expression, by adding unknowns after the problem's own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tvopt.arrays import same
from tvopt.compiler.affine import Affine
from tvopt.compiler.linear_maps import MOST_RUNNING_SUM, LinearReader, is_linear_atom
from tvopt.compiler.nodes import Node, kind
from tvopt.compiler.restatements import restate
from tvopt.compiler.structures import is_rearrangement
from tvopt.operators import Stencil

SHORT_SUM = 8  # A running sum of no more entries is cheaper as a dense triangle.


class LiftingReader(LinearReader):
    """Reads a nonlinear atom as its restatement, and collects what that adds to the problem."""

    def __init__(self, leaves: dict[int, Affine], columns: int) -> None:
        super().__init__(leaves, columns)
        self.added: list[Node] = []
        self.conditions: list[tuple[Node, Node]] = []
        """Each constraint on the added variables, with the atom that it stands for."""

        self.relaxed = False
        """Whether an atom became a bound on it, which is exact only in a convex problem."""

        self.longest_sum = SHORT_SUM
        self._restated: dict[int, tuple[Node, Node]] = {}
        self._sums: list[Node] = []
        self._lifts = True

    @classmethod
    def for_problem(cls, variables: Sequence[Node], literal: bool) -> "LiftingReader":
        reader = cls.over(variables)
        reader.longest_sum = MOST_RUNNING_SUM if literal else SHORT_SUM
        return reader

    @contextmanager
    def trying(self) -> Iterator[None]:
        self._lifts = False
        try:
            yield
        finally:
            self._lifts = True

    def restated(self, node: Node) -> Node:
        is_sum = kind(node) == "cumsum"
        if not (self._lifts or is_sum):
            return super().restated(node)
        if id(node) not in self._restated:
            expression, constraints = restate(node)
            self._restated[id(node)] = node, expression
            self.conditions += [(constraint, node) for constraint in constraints]
            self.relaxed |= not is_sum
        return self._restated[id(node)][1]

    def _fold(self, node: Node) -> Affine:
        if kind(node) == "Variable":
            start, self.columns = self.columns, self.columns + int(node.size)
            self.added.append(node)
            return Affine(Stencil.identity(tuple(map(int, node.shape)), self.columns, start))
        if is_rearrangement(node) or node.is_constant():
            return super()._fold(node)
        if kind(node) == "cumsum" and _length_of(node) > self.longest_sum:
            return self(self.restated(self._first_like(node)))
        return super()._fold(node) if is_linear_atom(node) else self(self.restated(node))

    def _first_like(self, node: Node) -> Node:
        """A running sum is often written out for each of its bounds, and should be one unknown."""
        (inner,) = node.args
        summed = self(inner)  # It may hold running sums itself, which must be listed first.
        for earlier in self._sums[-8:]:
            (other,) = earlier.args
            if earlier.axis != node.axis:
                continue
            if other is inner:
                return earlier
            if not (inner.parameters() or other.parameters()):
                a, b = Affine.aligned([summed, self(other)])
                if a.operator.equals(b.operator) and same(a.shift, b.shift):
                    return earlier
        self._sums.append(node)
        return node


def _length_of(running_sum: Node) -> int:
    inner, axis = running_sum.args[0], running_sum.axis
    return int(inner.size if axis is None or not inner.ndim else inner.shape[axis])
