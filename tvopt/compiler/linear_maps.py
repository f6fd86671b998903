"""Fold the affine parts of a cvxpy tree into operators."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate, islice
from math import prod
from typing import Any, Self, TypeVar, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from tvopt.arrays import Array, same
from tvopt.compiler import structures
from tvopt.compiler.affine import ZERO, Affine
from tvopt.compiler.nodes import Node, constant, kind, matrix, numbered, unsupported
from tvopt.operators import SparseMatrix

Value = TypeVar("Value")

MOST_RUNNING_SUM = 2_000  # cumsum is a dense triangle, so it costs the square of its length.
PRODUCTS = {"multiply", "MulExpression", "DivExpression", "kron", "conv", "convolve"}


class LinearReader:
    """Reads affine expressions of the given leaves, each node once."""

    def __init__(self, leaves: dict[int, Affine], columns: int) -> None:
        self.columns = columns
        self._leaves = leaves
        # Nodes are kept beside their results so that their ids stay theirs.
        self._read: dict[int, tuple[Node, Affine]] = {}
        self._lasting = 0  # So many of the first are known to hold no parameter.
        self._affine: dict[int, tuple[Node, bool]] = {}
        self._kept: dict[tuple[int, Hashable], tuple[Node, Any, Array]] = {}

    @classmethod
    def over(cls, leaves: Sequence[Node]) -> Self:
        """A reader whose x is these nodes, end to end."""
        shapes = [tuple(map(int, leaf.shape)) for leaf in leaves]
        *starts, columns = accumulate(map(prod, shapes), initial=0)
        views = (structures.entries_of(shape, columns, at) for shape, at in zip(shapes, starts))
        return cls(dict(zip(map(id, leaves), views)), columns)

    def forget_parameters(self) -> None:
        """Drop what depends on a parameter's value, and keep the rest for the next solve."""
        for key, (node, _) in list(islice(self._read.items(), self._lasting, None)):
            if node.parameters():
                del self._read[key]
        self._lasting = len(self._read)

    def kept(
        self, node: Node, purpose: Hashable, find: Callable[[], Value], weight: Array = ZERO
    ) -> Value:
        """`find()`, which for a node with no parameter is called again only under a new weight."""
        entry = self._kept.get((id(node), purpose))
        if entry and entry[2].shape == weight.shape and same(entry[2], weight):
            return cast(Value, entry[1])
        value = find()
        if type(weight) is np.ndarray and (entry or not node.parameters()):
            self._kept[id(node), purpose] = node, value, weight
        return value

    def named(self, value: Affine, name: str) -> Node:
        """A new leaf that is read as `value`."""
        leaf = cp.Variable(value.shape, name=name)
        self._read[id(leaf)] = leaf, value
        return leaf

    def restated(self, node: Node) -> Node:
        """An expression to read in place of an atom that has no rule. This reader has none."""
        raise unsupported(node, "is not a function that the fast path has")

    def trying(self) -> AbstractContextManager[None]:
        """A time in which reading may fail, and so must add no bounds on atoms to the problem."""
        return nullcontext()

    def is_affine(self, node: Node) -> bool:
        """Judge by structure alone: cvxpy's own test finds eigenvalues for every quad_form."""
        if id(node) not in self._affine:
            is_linear = is_linear_atom(node)
            verdict = all((is_linear and self.is_affine(a)) or a.is_constant() for a in node.args)
            self._affine[id(node)] = node, verdict
        return self._affine[id(node)][1]

    def __call__(self, node: Node) -> Affine:
        if id(node) in self._leaves:
            return self._leaves[id(node)]
        if id(node) not in self._read:
            self._read[id(node)] = node, self._fold(node)
        return self._read[id(node)][1]

    def _fold(self, node: Node) -> Affine:
        if node.is_constant():
            return structures.fixed(constant(node), node.shape, self.columns)
        if structures.is_rearrangement(node):
            parts = [self(arg) for arg in node.args]
            return structures.folded_once(node, parts, lambda: _RULES[kind(node)](self, node))
        if not is_linear_atom(node):
            raise unsupported(node, "stands where only a linear map is supported")
        return _RULES.get(kind(node), _ask_cvxpy)(self, node)


def is_linear_atom(node: Node) -> bool:
    """Whether a node is linear in those of its arguments that vary."""
    if (name := kind(node)) == "DivExpression":
        return bool(node.args[1].is_constant())
    if name in PRODUCTS:
        return any(arg.is_constant() for arg in node.args)
    return AffAtom in type(node).__mro__  # `isinstance` is slow with an abstract class.


def reduced_axes(node: Node) -> tuple[int, ...]:
    """The axes of its argument that a sum or a norm runs over."""
    count = node.args[0].ndim
    axes = range(count) if node.axis is None else np.atleast_1d(node.axis)
    return tuple(sorted(int(axis) % count for axis in axes))


def _add(read: LinearReader, node: Node) -> Affine:
    return Affine.total([read(arg) for arg in node.args], node.shape)


def _multiply(read: LinearReader, node: Node) -> Affine:
    factor, varying = node.args if node.args[0].is_constant() else node.args[::-1]
    return read(varying).broadcast(node.shape).scaled(constant(factor))


def _divide(read: LinearReader, node: Node) -> Affine:
    with np.errstate(divide="ignore"):
        return read(node.args[0]).broadcast(node.shape).scaled(1 / constant(node.args[1]))


def _matmul(read: LinearReader, node: Node) -> Affine:
    left, right = node.args
    if not (left.ndim and right.ndim):
        return _multiply(read, node)
    on_left = left.is_constant()
    fixed, varying = (left, right) if on_left else (right, left)
    if fixed.ndim > 2:
        return _batched_matmul(read, node)
    values = matrix(fixed)
    values = values.reshape(1, -1) if fixed.ndim == 1 else values if on_left else values.T
    axis = max(varying.ndim - 2, 0) if on_left else varying.ndim - 1
    values = sp.csr_array(values) if sp.issparse(values) else values
    return read(varying).multiplied(values, axis).reshaped(node.shape)


def _batched_matmul(read: LinearReader, node: Node) -> Affine:
    """(..., i, k) @ (..., k, j) as a product over (..., i, k, j), summed over k."""
    left, right = node.args
    if min(left.ndim, right.ndim) < 2:
        return _ask_cvxpy(read, node)
    shape = (*node.shape[:-1], left.shape[-1], node.shape[-1])
    a = read(left).viewed(lambda array: array[..., None])
    b = read(right).viewed(lambda array: array[..., None, :, :])
    fixed, varying = (a, b) if left.is_constant() else (b, a)
    products = varying.broadcast(shape).scaled(fixed.shift)
    return products.multiplied(np.ones((1, shape[-2])), len(shape) - 2).reshaped(node.shape)


def _index(read: LinearReader, node: Node) -> Affine:
    key = node.get_data()[-1]
    parts = key if isinstance(key, tuple) else (key,)
    basic = (int, np.integer, slice, type(None), type(...))
    if not all(isinstance(part, basic) and not isinstance(part, bool) for part in parts):
        return _rearrange(read, node)
    parts = parts if any(part is ... for part in parts) else (*parts, ...)  # Always gives a view.
    return read(node.args[0]).viewed(lambda array: array[parts]).reshaped(node.shape)


def _reshape(read: LinearReader, node: Node) -> Affine:
    inner = read(node.args[0])
    if node.order == "C" or [n for n in inner.shape if n > 1] == [n for n in node.shape if n > 1]:
        return inner.reshaped(node.shape)
    return inner.transposed().reshaped(node.shape[::-1]).transposed()


def _sum(read: LinearReader, node: Node) -> Affine:
    total = read(node.args[0])
    for axis in reduced_axes(node):
        total = total.multiplied(np.ones((1, total.shape[axis])), axis)
    return total.reshaped(node.shape)


def _running_sum(read: LinearReader, node: Node) -> Affine:
    inner = read(node.args[0])
    if node.axis is None or not inner.shape:
        inner = inner.reshaped((prod(inner.shape),))
    axis = (node.axis or 0) % len(inner.shape)
    if inner.shape[axis] > MOST_RUNNING_SUM:
        raise unsupported(node, "is a long running sum of terms that are not linear")
    return inner.multiplied(np.tri(inner.shape[axis]), axis).reshaped(node.shape)


def _convolve(read: LinearReader, node: Node) -> Affine:
    fixed, varying = node.args if node.args[0].is_constant() else node.args[::-1]
    taps = np.broadcast_to(constant(fixed), fixed.shape).ravel()
    shape = (node.size, varying.size)
    toeplitz = sp.diags_array(taps, offsets=-np.arange(len(taps)), shape=shape, format="csr")
    return read(varying).reshaped((varying.size,)).multiplied(toeplitz, 0).reshaped(node.shape)


def _rearrange(read: LinearReader, node: Node) -> Affine:
    """An atom that only picks and places entries: run it on their numbers to see where they go."""
    parts = [read(arg) for arg in node.args]
    starts = np.cumsum([0, *(arg.size for arg in node.args)])
    numbers = [start + numbered(arg) for start, arg in zip(starts, node.args)]
    indices = np.asarray(node.numeric(numbers)).astype(np.int64).reshape(node.shape)
    return (parts[0] if len(parts) == 1 else Affine.stacking(parts)).gathered(indices)


def _ask_cvxpy(read: LinearReader, node: Node) -> Affine:
    """An atom with no rule here: take the matrix of this one node from cvxpy."""
    stand_ins = [
        arg if arg.is_constant() else cp.Variable(arg.shape, value=np.zeros(arg.shape))
        for arg in node.args
    ]
    alone = node.copy(stand_ins)
    try:
        slopes = alone.grad
    except (NotImplementedError, ValueError) as error:
        raise unsupported(node, f"has no matrix that cvxpy will give ({error})") from error
    parts = [Affine.constant(constant(alone), node.shape, read.columns)]
    for arg, stand_in in zip(node.args, stand_ins):
        if stand_in is not arg:
            slope = slopes[stand_in]
            slope = sp.csr_array(slope.T if sp.issparse(slope) else np.atleast_2d(slope).T)
            slope = slope[_fortran_numbers(node)][:, _fortran_numbers(arg)]
            inner = read(arg)
            product = SparseMatrix.of(slope @ inner.operator.to_sparse(), node.shape)
            parts.append(Affine(product, (slope @ inner.full.ravel()).reshape(node.shape)))
    return Affine.total(parts, node.shape)


def _fortran_numbers(node: Node) -> Array:
    """Where cvxpy, which counts in Fortran order, keeps each entry."""
    return np.arange(node.size).reshape(node.shape, order="F").ravel()


def _broadcast(read: LinearReader, node: Node) -> Affine:
    inner = read(node.args[0])
    return (inner.reshaped(()) if node.args[0].size == 1 else inner).broadcast(node.shape)


_RULES: dict[str, Callable[[LinearReader, Node], Affine]] = {
    "AddExpression": _add,
    "NegExpression": lambda read, node: read(node.args[0]).scaled(-1.0),
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "Promote": _broadcast,
    "broadcast_to": _broadcast,
    "index": _index,
    "special_index": _index,
    "reshape": _reshape,
    "transpose": lambda read, node: read(node.args[0]).transposed(node.axes),
    "Sum": _sum,
    "cumsum": _running_sum,
    "conv": _convolve,
    "convolve": _convolve,
    **dict.fromkeys(
        ("conj", "real", "nonneg_wrap", "nonpos_wrap"), lambda read, node: read(node.args[0])
    ),
    **dict.fromkeys(("Hstack", "Vstack", "Concatenate", "diag_mat", "upper_tri"), _rearrange),
}
