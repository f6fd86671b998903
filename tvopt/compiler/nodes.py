"""Small questions about cvxpy's nodes: their kind, their name and their constant value."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from math import isnan
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array, as_array, collapse, compact
from tvopt.compiler.refusals import UnsetParameterError
from tvopt.errors import InputError, UnsupportedProblemError

Node = Any

_INFIX = {"multiply": " * ", "MulExpression": " @ ", "DivExpression": " / ", "AddExpression": " + "}
_INFIX |= {"Inequality": " <= ", "Equality": " == "}
_SILENT = {"Promote", "broadcast_to", "reshape", "conj"}
_RENAMED = {"HuberAtom": "huber", "HuberPerspectiveAtom": "huber_perspective"}  # In cvxpy 1.10.
_RENAMED |= {"PerspectiveAtom": "perspective"}


def kind(node: Node) -> str:
    """The exact class of a node. Rules go by it, since a subclass may mean something else."""
    name = type(node).__name__
    return _RENAMED.get(name, name)


def label_of(node: Node) -> str | None:
    return getattr(node, "label", None)  # A support function lacks it.


def is_two_norm(node: Node) -> bool:
    return kind(node) in ("Pnorm", "PnormApprox") and node.p == 2


def numbered(node: Node) -> Array:
    """The numbers of a node's entries in C order, in its shape."""
    return np.arange(node.size).reshape(node.shape)


def describe(node: Node, depth: int = 4) -> str:
    """The node's label, or a short spelling of it whose cost does not grow with the data."""
    if label := label_of(node):
        return label
    name = kind(node)
    if name in ("Variable", "Parameter"):
        return str(node.name())
    if name in ("Constant", "LazyConstant"):
        return f"{constant(node).item():g}" if node.size == 1 else "data"
    if name == "PartialProblem":
        return "partial_optimize(...)"
    if name in _SILENT:
        return describe(node.args[0], depth)
    if name == "NegExpression":
        inner = describe(node.args[0], depth)
        return f"-({inner})" if kind(node.args[0]) == "AddExpression" else f"-{inner}"
    if depth == 0:
        return "..."
    parts = [describe(arg, depth - 1) for arg in node.args[:3]] + ["..."] * (len(node.args) > 3)
    if name in ("index", "special_index"):
        return f"{parts[0]}[.]" if not node.args[0].args else f"({parts[0]})[.]"
    if name in _INFIX:
        if name in ("multiply", "MulExpression", "DivExpression"):
            sums = (kind(arg) == "AddExpression" for arg in node.args)
            parts = [f"({part})" if is_sum else part for part, is_sum in zip(parts, sums)]
        return _INFIX[name].join(parts).replace("+ -", "- ")
    if name == "quad_over_lin" and parts[1] == "1":
        return f"sum_squares({parts[0]})"
    if name.startswith(("Power", "Pnorm")):
        parts.append(str(node.p))
    spelled = {"QuadForm": "quad_form"}.get(name, name.removesuffix("Approx").lower())
    return f"{spelled}({', '.join(parts)})"


def unsupported(node: Node, reason: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(f"the term {describe(node)} {reason}")


def constant(node: Node) -> Array:
    """A constant's value, dense, and left unexpanded where it is only broadcast."""
    name = kind(node)
    if name in ("Constant", "Parameter") and not node.shape:
        return np.array(node.value, float).reshape(())
    if name in ("Promote", "broadcast_to"):
        return constant(node.args[0])
    if name == "NegExpression":
        return as_array(-constant(node.args[0]))
    if name == "LazyConstant":
        return as_array(node.data, float)
    if name == "MulExpression" and all(arg.ndim == 2 for arg in node.args):
        left, right = node.args
        if left.shape[1] == 1:  # cvxpy broadcasts a row or a column by multiplying it with ones.
            return collapse(constant(left)) * collapse(constant(right))
    value = matrix(node)
    return compact(value if isinstance(value, np.ndarray) else value.toarray())


def matrix(node: Node) -> Array | sp.csr_array:
    """A constant's value in full, sparse if it was given so.

    A parameter's is copied: its owner may write the next value into the same buffer, and what the
    methods remember of this solve would change with it.
    """
    value = deepcopy(node.value) if node.parameters() else node.value
    if type(value) is not np.ndarray and sp.issparse(value):
        return sp.csr_array(value, dtype=float)
    return np.asarray(value, float).reshape(node.shape)


@contextmanager
def moved(variables: Sequence[Node], values: Sequence[Array | None]) -> Iterator[None]:
    """Give the variables these values for a while."""
    before = [variable.value for variable in variables]
    try:
        for variable, value in zip(variables, values):
            variable.save_value(value)
        yield
    finally:
        for variable, value in zip(variables, before):
            variable.save_value(value)


class Survey(NamedTuple):
    """What one walk of a problem finds, for the several steps that would each walk it."""

    constants: list[Node]
    """What `constants()` gives, which takes cvxpy the square of a tree's depth."""

    kinds: set[str]
    most_arguments: int
    """Of any node. The constraints count as those of one."""


_SURVEYS: WeakKeyDictionary[cp.Problem, Survey] = WeakKeyDictionary()


def survey(problem: cp.Problem) -> Survey:
    if (known := _SURVEYS.get(problem)) is not None:
        return known
    pending: list[Node] = [problem]
    constants, seen, types, most = [], set(), set(), 0
    while pending:
        if id(node := pending.pop()) in seen:
            continue
        seen.add(id(node))
        types.add(type(node))
        if arguments := node if type(node) is list else node.args:  # Constraints are a list.
            pending += arguments
            most = max(most, len(arguments))
        elif cp.Constant in type(node).__mro__:
            constants.append(node)
    _SURVEYS[problem] = found = Survey(constants, {each.__name__ for each in types}, most)
    return found


def has_stored_data(problem: cp.Problem) -> bool:
    return "LazyConstant" in survey(problem).kinds


def check_data(problem: Node) -> None:
    """Refuse values that make every answer meaningless."""
    for parameter in problem.parameters():
        if parameter.value is None:
            raise UnsetParameterError(
                f"The parameter {parameter.name()} has no value. Set its `.value`."
            )
    for leaf in (*problem.parameters(), *survey(problem).constants):
        value = leaf.data if kind(leaf) == "LazyConstant" else leaf.value
        entries = compact(value.data if sp.issparse(value) else value)
        if entries.size and isnan((entries.min() if entries.ndim else entries).real):
            where = f"The parameter {leaf.name()}" if kind(leaf) == "Parameter" else "A constant"
            raise InputError(
                f"{where} of shape {leaf.shape} holds NaN. Even under a weight of zero that makes "
                "the objective NaN: put 0 in its place, or leave those entries out by indexing."
            )
