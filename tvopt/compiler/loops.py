"""Turn the like terms and constraints that a Python loop made into one expression for each kind.

Nodes are alike if they apply the same atoms to entries of variables and to data of the same shapes.
A stack of them is a matrix, with a row for each and its entries in C order, so that the rest of the
compiler reads a loop of any length once.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from tvopt.arrays import Array
from tvopt.compiler.affine import Affine
from tvopt.compiler.linear_maps import LinearReader
from tvopt.compiler.nodes import (
    Node,
    constant,
    describe,
    is_two_norm,
    kind,
    label_of,
    matrix,
    numbered,
)
from tvopt.compiler.quadratic_forms import square_root
from tvopt.operators import SparseMatrix

LEAST_ALIKE = 13
LARGEST = 4096  # Entries of a node that is worth stacking.

_PICKS = {"index", "special_index"}
_JOINS = {"Hstack", "Vstack", "Concatenate"}
_MOVES = {"reshape", "transpose", "Promote", "broadcast_to", *_PICKS, *_JOINS}
_ENTRYWISE = {"AddExpression", "NegExpression", "multiply", "DivExpression"}
_ENTRYWISE |= {"Equality", "Inequality"}
_REDUCTIONS = {"Sum": cp.sum, "norm1": cp.norm1, "norm_inf": cp.norm_inf, "max": cp.max}
_REDUCTIONS |= {"min": cp.min, "log_sum_exp": cp.log_sum_exp, "PnormApprox": cp.pnorm}


class Stacker:
    """Holds a problem's objective and constraints with their loops stacked."""

    def __init__(self, problem: Node, read: LinearReader) -> None:
        self._read = read
        self._signatures: dict[int, int] = {}
        self._known: dict[Hashable, int] = {}
        self._done: dict[int, Node] = {}
        self._data: list[tuple[Node, Sequence[Node]]] = []
        self._numbers: dict[int, Array] = {}
        self.objective = self._visit(problem.objective.expr)
        alone, crowds = self._sorted(problem.constraints)
        self.constraints = [(self._visit(node), [node]) for node in _at(problem.constraints, alone)]
        """Each constraint to read, with those of the problem that it stands for."""

        for crowd in crowds:
            members = _at(problem.constraints, crowd)
            self.constraints.append((self._stack(members), members))

    def refresh(self) -> None:
        """Take in the parameters' present values."""
        for stacked, nodes in self._data:
            stacked.save_value(_values(nodes))

    def _visit(self, node: Node) -> Node:
        if not node.args or id(node) in self._done:
            return self._done.get(id(node), node)
        is_long = kind(node) == "AddExpression" or kind(node) in _JOINS
        alone, crowds = self._sorted(node.args) if is_long else (range(len(node.args)), [])
        before = _at(node.args, alone)
        args = [self._visit(arg) for arg in before]
        stacks = [self._stack(_at(node.args, crowd)) for crowd in crowds]
        if not crowds:
            new = node if all(a is b for a, b in zip(args, before)) else node.copy(args)
        elif kind(node) == "AddExpression":
            shapes = [node.args[crowd[0]].shape for crowd in crowds]
            sums = [cp.reshape(cp.sum(s, axis=0), n, order="C") for s, n in zip(stacks, shapes)]
            new = AddExpression(args + sums)
        else:
            starts = np.cumsum([0, *(arg.size for arg in node.args)])
            order = [*alone, *(k for crowd in crowds for k in crowd)]
            place = np.argsort(np.concatenate([np.arange(*starts[k : k + 2]) for k in order]))
            flat = cp.hstack([cp.vec(part, order="C") for part in (*args, *stacks)])
            new = cp.reshape(flat[place[_moves(node)]], node.shape, order="C")
        if new is not node and label_of(node):
            new.set_label(node.label)
        self._done[id(node)] = new
        return new

    def _sorted(self, nodes: Sequence[Node]) -> tuple[Sequence[int], list[list[int]]]:
        """The positions of the nodes that stay alone, and of each crowd of like ones."""
        if len(nodes) < LEAST_ALIKE:
            return range(len(nodes)), []
        alike = defaultdict(list)
        for position, node in enumerate(nodes):
            alike[self._signature(node)].append(position)
        crowds = [crowd for key, crowd in alike.items() if key and len(crowd) >= LEAST_ALIKE]
        crowded = {position for crowd in crowds for position in crowd}
        return [k for k in range(len(nodes)) if k not in crowded], crowds

    def _signature(self, node: Node) -> int:
        """A number that like nodes share, or 0 for a node that cannot be stacked."""
        if id(node) not in self._signatures:
            key = None if label_of(node) or not 0 < node.size <= LARGEST else self._key(node)
            number = self._known.setdefault((node.shape, key), len(self._known) + 1) if key else 0
            self._signatures[id(node)] = number
        return self._signatures[id(node)]

    def _key(self, node: Node) -> Hashable:
        name = kind(node)
        if name == "Variable" or (name in _PICKS and kind(node.args[0]) == "Variable"):
            return "unknowns"
        if isinstance(node, cp.Expression) and node.is_constant():
            return "data"
        if name in _PICKS:
            return "picks", id(node.args[0])
        settings = _settings(node)
        parts = () if settings is None else tuple(map(self._signature, node.args))
        return (name, settings, parts) if parts and all(parts) else None

    def _stack(self, nodes: Sequence[Node]) -> Node:
        first, name, key = nodes[0], kind(nodes[0]), self._key(nodes[0])
        shape = (len(nodes), int(first.size))
        if key == "data":
            if not any(node.parameters() for node in nodes):
                return cp.Constant(_values(nodes))
            self._data.append((cp.Parameter(shape, name=describe(first)), nodes))
            return self._data[-1][0]
        if key == "unknowns":
            columns = np.concatenate([self._columns(node) for node in nodes])
            picks = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
            operator = SparseMatrix.of(
                sp.csr_array(picks, (len(columns), self._read.columns)), shape
            )
            return self._read.named(Affine(operator), describe(first))
        if name in _PICKS:
            numbers = np.arange(first.args[0].size).reshape(first.args[0].shape)
            picked = np.array([np.ravel(numbers[node.get_data()[-1]]) for node in nodes])
            return cp.vec(self._visit(first.args[0]), order="C")[picked]

        def argument(k: int) -> Node:
            return self._stack([node.args[k] for node in nodes])

        if name == "MulExpression":
            return _product(first, argument)
        args = [argument(k) for k in range(len(first.args))]
        if name in _MOVES:
            return _taken(cp.hstack(args) if len(args) > 1 else args[0], _moves(first))
        if name in _REDUCTIONS:
            return _REDUCTIONS[name](args[0], axis=1, keepdims=True)
        if name == "quad_over_lin":
            return cp.sum(cp.square(args[0]), axis=1, keepdims=True) / args[1]
        if name == "QuadForm":
            rows, weights = square_root(matrix(first.args[1]))  # type: ignore[misc]
            return cp.square(args[0] @ rows.T) @ np.broadcast_to(weights, rows.shape[0])[:, None]
        spread = (np.broadcast_to(numbered(arg), first.shape) for arg in first.args)
        return first.copy([_taken(arg, entries) for arg, entries in zip(args, spread)])

    def _columns(self, node: Node) -> Array:
        variable = node.args[0] if node.args else node
        if id(variable) not in self._numbers:
            start = self._read(variable).operator.taps[0].offset  # type: ignore[attr-defined]
            self._numbers[id(variable)] = start + numbered(variable)
        numbers = self._numbers[id(variable)]
        return np.ravel(numbers[node.get_data()[-1]] if node.args else numbers)


def _settings(node: Node) -> Hashable:
    """What, beside its arguments, decides an atom's value, or None if it has no stacked form."""
    name = kind(node)
    if name in _ENTRYWISE:
        return ()
    if name in _MOVES:
        return repr(node.get_data())
    if name == "MulExpression":
        is_plain = all(1 <= arg.ndim <= 2 for arg in node.args)
        return () if is_plain and any(arg.is_constant() for arg in node.args) else None
    if name in _REDUCTIONS:
        return () if node.size == 1 and (name != "PnormApprox" or is_two_norm(node)) else None
    if name == "quad_over_lin":
        return () if node.size == 1 and node.args[1].is_constant() else None
    if name == "QuadForm":
        form = node.args[1]
        if not form.is_constant() or form.parameters() or form.size > LARGEST:
            return None
        return _semidefinite(_values([form]).tobytes())
    if not isinstance(node, Elementwise):
        return None
    data = node.get_data() or ()
    if any(isinstance(part, cp.Expression) and part.size > 1 for part in data):
        return None
    return tuple(
        (id(part) if part.parameters() else (constant(part).item(),))
        if isinstance(part, cp.Expression)
        else repr(part)
        for part in data
    )


@lru_cache(maxsize=16)
def _semidefinite(entries: bytes) -> bytes | None:
    form = np.frombuffer(entries)
    root = square_root(form.reshape(isqrt(len(form)), -1))
    return entries if root and root[0].shape[0] else None


def _product(node: Node, argument: Callable[[int], Node]) -> Node:
    """(i, k) @ (k, j) as a product over (i, j, k), summed over k."""
    left, right = (numbered(arg) for arg in node.args)
    left, right = np.broadcast_arrays(
        np.atleast_2d(left)[:, None, :], right.reshape(len(right), -1).T[None]
    )
    stacks, outputs = [argument(0), argument(1)], np.arange(left.size) // left.shape[-1]
    for side in (0, 1):
        fixed, varying = stacks[side], stacks[1 - side]
        of_fixed, of_varying = (right, left) if side else (left, right)
        if kind(fixed) == "Constant" and (fixed.value == fixed.value[0]).all():
            entries = fixed.value[0][of_fixed.ravel()], (of_varying.ravel(), outputs)
            weights = sp.csr_array(entries, (varying.shape[1], node.size))
            weights.eliminate_zeros()
            return varying @ weights
    sums = sp.csr_array((np.ones(left.size), (np.arange(left.size), outputs)))
    return cp.multiply(_taken(stacks[0], left), _taken(stacks[1], right)) @ sums


def _moves(node: Node) -> Array:
    """For an atom that only moves entries, where each comes from among all its arguments'."""
    starts = np.cumsum([0, *(arg.size for arg in node.args)])
    numbers = [start + numbered(arg) for start, arg in zip(starts, node.args)]
    return np.asarray(node.numeric(numbers)).astype(np.int64).ravel()


def _taken(stack: Node, entries: Array) -> Node:
    unmoved = np.array_equal(entries.ravel(), np.arange(stack.shape[1]))
    return stack if unmoved else stack[:, entries.ravel()]


def _values(nodes: Sequence[Node]) -> Array:
    values = (node.value for node in nodes)
    return np.array([np.ravel(v.toarray() if sp.issparse(v) else v) for v in values], float)


def _at(nodes: Sequence[Node], positions: Sequence[int]) -> list[Node]:
    return [nodes[k] for k in positions]
