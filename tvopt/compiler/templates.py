"""Compare cvxpy trees, so that problems which differ only in some numbers compile as one."""

from collections.abc import Iterable, Iterator, Sequence
from operator import is_
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from tvopt.arrays import Array
from tvopt.compiler.nodes import Node, kind, label_of

LONG = 10_000  # Entries, which take as long to compare as their address takes to find.
Pairs = dict[int, tuple[Node, Node]]
"""Leaves of one tree, by their id, each with the leaf that stands in its place in another."""


class Template:
    """A problem with parameters in place of the constants in which its instances differ.

    Solving it for each instance reuses the compiled parts and the methods' warm starts, though
    whoever built the instances saw only numbers.
    """

    def __init__(self, first: cp.Problem, others: Iterable[cp.Problem]) -> None:
        self.first, self._parameters = first, dict[int, cp.Parameter]()
        self._compared = WeakKeyDictionary({other: _differences(first, other) for other in others})
        for found in self._compared.values():
            for key, pair in found[1].items() if found else ():
                signs = {"nonneg": all(leaf.is_nonneg() for leaf in pair)}
                signs["nonpos"] = not signs["nonneg"] and all(leaf.is_nonpos() for leaf in pair)
                if key not in self._parameters or not any(signs.values()):
                    self._parameters[key] = cp.Parameter(pair[0].shape, **signs)
        self._values = {id(c): c.value for c in _leaves(first) if id(c) in self._parameters}
        self.problem = replaced(first, self._parameters)

    def fit(self, problem: cp.Problem) -> tuple[dict[cp.Parameter, Any], Pairs] | None:
        """The parameters' values that give this problem, and each variable with its own."""
        if (
            found := self._compared.pop(problem, None) or _differences(self.first, problem)
        ) is None:
            return None
        variables, constants = found
        for key, (_, leaf) in constants.items():
            parameter = self._parameters.get(key)
            if parameter is None or parameter.is_nonneg() > leaf.is_nonneg():
                return None
            if parameter.is_nonpos() > leaf.is_nonpos():
                return None
        values = self._values | {key: leaf.value for key, (_, leaf) in constants.items()}
        return {self._parameters[key]: value for key, value in values.items()}, variables


def are_same(first: cp.Problem, second: cp.Problem) -> bool:
    """Whether they are one problem but for the identity of their variables."""
    if (found := _differences(first, second)) is None or found[1]:
        return False
    return all(ours.name() == theirs.name() for ours, theirs in found[0].values())


def added_constraints(problem: cp.Problem, base: cp.Problem) -> list[int] | None:
    """Where the constraints are that `problem` has beyond `base`; None if it differs otherwise."""
    variables: Pairs = {}

    def alike(ours: Node, theirs: Node) -> bool:
        paired, constants = dict(variables), Pairs()
        if not _match(ours, theirs, paired, constants, set(), False):
            return False
        # A weight that was divided and multiplied again is off by rounding.
        close = (np.allclose(a.value, b.value, 1e-8, 0) for a, b in constants.values())
        if same := all(close):
            variables.update(paired)
        return same

    if not alike(base.objective, problem.objective):
        return None
    added = list(range(len(problem.constraints)))
    for constraint in base.constraints:
        twin = next((k for k in added if alike(constraint, problem.constraints[k])), None)
        if twin is None:
            return None
        added.remove(twin)
    names = [ours.name() == theirs.name() for ours, theirs in variables.values()]
    return added if all(names) and len(names) == len(problem.variables()) else None


def replaced(problem: cp.Problem, substitutes: dict[int, Node]) -> cp.Problem:
    """The problem with other nodes in place of those with these ids. The rest is shared."""
    parts = [rebuilt(part, substitutes) for part in _parts(problem)]
    return cp.Problem(parts[0], parts[1:])


def rebuilt(node: Node, done: dict[int, Node]) -> Node:
    """As `replaced`, for one node."""
    done = dict(done)

    def visit(node: Node) -> Node:
        if id(node) not in done:
            args = [visit(arg) for arg in node.args]
            done[id(node)] = node
            if any(new is not old for new, old in zip(args, node.args)):
                done[id(node)] = copy = node.copy(args)
                if label_of(node):
                    copy.set_label(node.label)
        return done[id(node)]

    return visit(node)


def nodes_of(problem: cp.Problem) -> Iterator[Node]:
    """Every node once."""
    pending, seen = list(_parts(problem)), set()
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            pending += node.args
            yield node


def _leaves(problem: cp.Problem) -> Iterator[Node]:
    return (node for node in nodes_of(problem) if not node.args)


def _parts(problem: cp.Problem) -> Sequence[Node]:
    return problem.objective, *problem.constraints


def _differences(first: cp.Problem, second: cp.Problem) -> tuple[Pairs, Pairs] | None:
    """The variables and the unequal constants, if the problems are otherwise the same."""
    variables, constants, seen = Pairs(), Pairs(), set[tuple[int, int]]()
    ours, theirs = _parts(first), _parts(second)
    if len(ours) != len(theirs):
        return None
    if not all(_match(a, b, variables, constants, seen, False) for a, b in zip(ours, theirs)):
        return None
    # A leaf that stands in several places must have one counterpart, and a variable its own.
    leaves = variables.keys() | constants.keys()
    if sum(a in leaves for a, _ in seen) > len(leaves):
        return None
    distinct = len({id(other) for _, other in variables.values()}) == len(variables)
    return (variables, constants) if distinct else None


def _match(
    a: Node, b: Node, variables: Pairs, constants: Pairs, seen: set[tuple[int, int]], free: bool
) -> bool:
    """`free` says that the parent is convex whatever this node's value, given its sign."""
    name, pair = kind(a), (id(a), id(b))
    if pair in seen and a.args:
        return True
    seen.add(pair)
    if type(a) is not type(b) or len(a.args) != len(b.args) or name == "PartialProblem":
        return False
    if getattr(a, "shape", None) != getattr(b, "shape", None):
        return False
    if label_of(a) != label_of(b):
        return False
    if name == "Variable":
        known = variables.setdefault(id(a), (a, b))[1] is b
        return known and _equal([*a.attributes.values()], [*b.attributes.values()])
    if name == "Constant":
        if _equal(a.value, b.value):
            return True
        constants[id(a)] = a, b
        return free and not any(sp.issparse(c.value) or c.is_complex() for c in (a, b))
    if not a.args:
        return a is b
    family = type(a).__mro__
    end = -1 if cp.constraints.Constraint in family else None  # Such data end with a serial number.
    if (data := a.get_data()) and not _equal(data[:end], b.get_data()[:end]):
        return False
    free = AffAtom in family or name in ("Inequality", "Equality")
    return all(_match(p, q, variables, constants, seen, free) for p, q in zip(a.args, b.args))


def _is_same_view(a: Array, b: Array) -> bool:
    return a.size > LONG and a.__array_interface__ == b.__array_interface__


def _equal(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if type(a) is type(b) and type(a) in (int, slice, str, bool, float):
        return bool(a == b)
    if isinstance(a, list | tuple):
        is_alike = type(a) is type(b) and len(a) == len(b)
        return is_alike and (all(map(is_, a, b)) or all(map(_equal, a, b)))
    if type(a) is type(b) is np.ndarray:
        return a.shape == b.shape and (_is_same_view(a, b) or bool((a == b).all()))
    if isinstance(a, cp.Expression) or isinstance(b, cp.Expression):
        return kind(a) == kind(b) == "Constant" and _equal(a.value, b.value)
    if sp.issparse(a) or sp.issparse(b):
        return sp.issparse(a) and sp.issparse(b) and a.shape == b.shape and not (a != b).nnz
    return bool(np.array_equal(a, b))
