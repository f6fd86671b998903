"""The value of a cvxpy expression whose data or variables are on disk, a slab at a time.

The numbers are cvxpy's own: each node's `numeric` is given some steps of the first axis. A node
with no rule here gets its arguments whole, which costs memory and changes no result.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from tvopt.arrays import Array, Shape
from tvopt.arrays.lazy import Lazy, elementwise, is_stored, lazy, load, stepwise
from tvopt.arrays.sums import WeightedSums
from tvopt.compiler.nodes import Node, kind

_ELEMENTWISE = {"AddExpression", "NegExpression", "multiply", "DivExpression"}

# The value of each of these on an array is its value on those of the array's parts.
_NESTING = {"Sum", "norm1", "norm_inf", "Pnorm", "PnormApprox", "max", "min"}


def value_of(node: Node) -> Any:
    """As `node.value`, but still unread if it is as large as an array on disk."""
    return _value(node) if reads_disk(node) else node.value


def reads_disk(node: Node) -> bool:
    on_disk = any(kind(leaf) == "LazyConstant" for leaf in node.constants())
    return on_disk or any(is_stored(variable.value) for variable in node.variables())


def largest_violation(constraint: Node) -> float:
    name = kind(constraint)
    if name not in ("Inequality", "Equality") or not reads_disk(constraint):
        return float(np.max(constraint.violation()))
    excess = _value(constraint.expr)
    return float(np.maximum(np.max(excess), 0.0 if name == "Inequality" else -np.min(excess)))


def _value(node: Node) -> Any:
    if kind(node) == "LazyConstant":
        return node.data
    if not node.args:
        return lazy(node.value) if is_stored(node.value) else node.value
    values = [value_of(arg) for arg in node.args]
    if any(isinstance(value, Lazy) for value in values):
        found = _put_off(node, values)
        if found is not None:
            return found
    return node.numeric([np.asarray(v) if np.isscalar(v) else v for v in load(values)])


def _put_off(node: Node, values: list[Any]) -> Any:
    """None if there is no rule."""
    name, first, numeric = kind(node), values[0], _Numeric.of(node)
    if isinstance(node, Elementwise) or name in _ELEMENTWISE:
        return None if any(map(sp.issparse, values)) else elementwise(numeric, *values)
    if name == "MulExpression" and not isinstance(first, Lazy) and values[1].ndim <= 2:
        return _product(first, values[1], node.shape)
    if name in ("Hstack", "Concatenate") and all(np.ndim(value) > 1 for value in values):
        beside = name == "Hstack" or (node.axis or 0) % node.ndim > 0
        return stepwise(numeric, values, node.shape) if beside else None
    if not isinstance(first, Lazy) or any(isinstance(value, Lazy) for value in values[1:]):
        return None
    axes = getattr(node, "axis", None)
    if axes is None and (name in _NESTING or name == "quad_over_lin"):
        join = partial(_joined, numeric if name in _NESTING else np.sum)
        return np.reshape(first.folded(partial(_flat, numeric, values[1:]), join), node.shape)
    if name == "index" and all(part.step > 0 for part in node.key):
        return _reshaped(first[tuple(node.key)], node.shape, "C")
    if name == "special_index" and (key := _as_slices(node.key, first.shape)):
        return _reshaped(first[key], node.shape, "C")
    if name == "reshape":
        return _reshaped(first, node.shape, node.order)
    across = isinstance(node, AxisAtom) and axes is not None and np.all(np.mod(axes, first.ndim))
    if across or (name == "MulExpression" and first.ndim > 1 and np.ndim(values[1]) <= 2):
        return stepwise(partial(_with_rest, numeric, values[1:]), [first], node.shape)
    return None


@dataclass(frozen=True)
class _Numeric:
    """A node's `numeric`, without the tree below it, so that it can go to another machine."""

    node: Node

    @classmethod
    def of(cls, node: Node) -> "_Numeric":
        bare = object.__new__(type(node))
        vars(bare).update({k: v for k, v in vars(node).items() if not k.endswith("__cache__")})
        bare.args = [cp.Variable(arg.shape, complex=arg.is_complex()) for arg in node.args]
        return cls(bare)

    def __call__(self, *values: Any) -> Any:
        return self.node.numeric(list(values))


def _with_rest(numeric: _Numeric, rest: list[Any], slab: Array) -> Any:
    return numeric(slab, *rest)


def _flat(numeric: _Numeric, rest: list[Any], slab: Array) -> float:
    return float(np.asarray(numeric(slab.ravel(), *rest)).item())


def _joined(total: Any, first: float, second: float) -> float:
    return float(np.asarray(total(np.array([first, second]))).item())


def _as_slices(key: Any, shape: Shape) -> tuple[slice, ...] | None:
    """A key of whole numbers and rising slices, with a slice for each number."""
    parts = key if isinstance(key, tuple) else (key,)
    if not all(type(p) is int or (isinstance(p, slice) and (p.step or 1) > 0) for p in parts):
        return None
    return tuple(slice(p % n, p % n + 1) if type(p) is int else p for p, n in zip(parts, shape))


def _reshaped(values: Lazy, shape: Shape, order: Any) -> Any:
    """A reshape that keeps the first axis moves entries only within a step."""
    if shape == values.shape:
        return values
    if shape[:1] != values.shape[:1]:
        return np.reshape(load(values), shape, order=order)
    return stepwise(partial(_reshape, shape[1:], order), [values], shape)


def _reshape(rest: Shape, order: Any, slab: Array) -> Array:
    return np.reshape(slab, (len(slab), *rest), order=order)


def _product(matrix: Any, values: Lazy, shape: Shape) -> Any:
    if np.ndim(matrix) > 2:
        return None
    if np.ndim(matrix) == 2:
        return WeightedSums(matrix, values)
    return np.reshape(load(WeightedSums(matrix[None], values)), shape)
