"""Read an objective as a sum of weighted functions of affine expressions.

Weights travel down the tree by the adjoint of each linear node, so `w @ abs(r)`,
`sum(multiply(w, abs(r)))` and `mean(abs(r))` all reach `abs` with one weight for each row.
Each rule checks that its weights keep the term convex, which proves the whole sum convex.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from math import prod
from typing import Any

import numpy as np
from scipy.special import xlogy

from tvopt.arrays import Array, Shape, as_array, collapse, compact, is_finite
from tvopt.compiler import registry, structures
from tvopt.compiler.affine import Affine
from tvopt.compiler.linear_maps import LinearReader, is_linear_atom, reduced_axes
from tvopt.compiler.nodes import Node, constant, is_two_norm, kind, label_of, matrix, unsupported
from tvopt.compiler.pieces import Piece
from tvopt.compiler.quadratic_forms import square_root
from tvopt.functions import GroupNorm, Piecewise, Smooth, SmoothFunction
from tvopt.functions.exponential import NegativeEntropy, NegativeLog
from tvopt.functions.powers import AbsolutePower, Power

Pieces = Iterator[Piece]
ONE = np.ones(())


def read_objective(read: LinearReader, node: Node, weight: Array) -> Pieces:
    """The pieces of the sum of weight * node, for a weight that broadcasts to the node."""
    pending: list[tuple[Node, Array, str | None]] = [(node, weight, None)]
    while pending:
        node, weight, label = pending.pop()
        label = label_of(node) or label
        if node.size == 0:
            continue
        if not is_finite(weight):
            raise unsupported(node, "has an infinite weight")
        opens = is_linear_atom(node) and (_is_opened(node) or not read.is_affine(node))
        if opens and not node.is_constant():
            pending += [(arg, w, label) for arg, w in reversed(_pass_down(read, node, weight))]
        else:
            find = partial(_pieces, read, node, weight, label)
            yield from read.kept(node, ("pieces", label), find, weight)


def _pieces(read: LinearReader, node: Node, weight: Array, label: str | None) -> list[Piece]:
    rule = _linear if read.is_affine(node) else _RULES.get(kind(node), _registered)
    pieces = rule(read, node, weight)
    return [replace(piece, label=label) if label and not piece.label else piece for piece in pieces]


def _is_opened(node: Node) -> bool:
    """Sums are opened even when affine, so that sum(x) stays separable and is not one row.

    A residual y - x stays whole, so that it can merge with another function of it.
    """
    if kind(node) == "AddExpression":
        return node.size == 1 or sum(not arg.is_constant() for arg in node.args) > 1
    return kind(node) in ("NegExpression", "Sum", "multiply", "DivExpression")


def _pass_down(read: LinearReader, node: Node, weight: Array) -> list[tuple[Node, Array]]:
    """The weight that a linear node gives to each of its arguments."""
    name = kind(node)
    if name == "AddExpression":
        return [(arg, _unbroadcast(weight, node.shape, arg.shape)) for arg in node.args]
    if name == "NegExpression":
        return [(node.args[0], as_array(-weight))]
    if name == "Sum":
        return [(node.args[0], _per_row(node, weight))]
    if name in ("multiply", "DivExpression"):
        fixed, arg = node.args if node.args[0].is_constant() else node.args[::-1]
        product = constant(fixed)
        if name == "DivExpression" or not (weight.size == 1 and weight.item() == 1):
            with np.errstate(divide="ignore", invalid="ignore"):
                product = weight * (product if name == "multiply" else 1 / product)
        return [(arg, _unbroadcast(as_array(product), node.shape, arg.shape))]

    varying = list({id(arg): arg for arg in node.args if not arg.is_constant()}.values())
    starts = np.cumsum([0, *(arg.size for arg in varying)]).tolist()
    local = LinearReader.over(varying)(node)
    pulled = local.operator.adjoint(np.broadcast_to(weight, node.shape))
    passed = [
        (arg, collapse(pulled[start : start + arg.size].reshape(arg.shape)))
        for arg, start in zip(varying, starts)
    ]
    fixed_part = float(np.sum(weight * local.full))
    return [*passed, (node.cast_to_const(fixed_part), ONE)] if fixed_part else passed


def _unbroadcast(weight: Array, shape: Shape, target: Shape) -> Array:
    if shape == target:
        return weight
    padded = (1,) * (len(shape) - len(target)) + target
    repeated = tuple(axis for axis, length in enumerate(padded) if length == 1)
    return np.asarray(np.broadcast_to(weight, shape).sum(repeated)).reshape(target)


def _per_row(node: Node, weight: Array) -> Array:
    """The weight on a sum or a norm, laid along the rows of its argument."""
    if weight.size == 1:
        return weight.reshape(())
    axes = reduced_axes(node)
    kept = [1 if axis in axes else n for axis, n in enumerate(node.args[0].shape)]
    return compact(np.broadcast_to(weight, node.shape).reshape(kept))


def _convex(node: Node, weight: Array) -> Array:
    if (weight.min() if weight.ndim else weight) < 0:
        raise unsupported(node, "has a sign that makes it concave")
    return weight


def _linear(read: LinearReader, node: Node, weight: Array) -> Pieces:
    yield Piece(Piecewise.of(weight, weight), read(node), node)


def _restated(read: LinearReader, node: Node, weight: Array) -> Pieces:
    """The last rule, for any atom and for those uses of an atom that its own rule leaves."""
    return read_objective(read, read.restated(node), weight)


def _even(read: LinearReader, node: Node, weight: Array, inner: Node, f: Piecewise) -> Pieces:
    """An even function of r, of abs(r), of pos(r) or of neg(r)."""
    while kind(inner) in ("abs", "NegExpression") and not read.is_affine(inner):
        inner = inner.args[0]
    if kind(inner) in ("maximum", "minimum") and len(inner.args) == 2:
        zero, other = inner.args if inner.args[0].is_constant() else inner.args[::-1]
        if zero.is_constant() and not constant(zero).any() and other.shape == inner.shape:
            lo, hi = (0, f.hi) if kind(inner) == "maximum" else (f.lo, 0)
            inner, f = other, Piecewise.of(lo, hi, f.q)
    yield Piece(f.times(_convex(node, weight)), read(inner), node)


def _abs(read: LinearReader, node: Node, weight: Array) -> Pieces:
    inner = node.args[0]
    if not read.is_affine(inner) and inner.is_nonneg():
        return read_objective(read, inner, _convex(node, weight))
    return _even(read, node, weight, inner, Piecewise.of(-1, 1))


def _huber(read: LinearReader, node: Node, weight: Array) -> Pieces:
    if is_two_norm(node.args[0]):
        return _restated(read, node, weight)
    slope = 2 * constant(node.M)
    return _even(read, node, weight, node.args[0], Piecewise.of(-slope, slope, 0.5))


def _square(read: LinearReader, node: Node, weight: Array, inner: Node) -> Pieces:
    # cvxpy turns any norm of a single entry into a 1-norm.
    single = kind(inner) == "norm1" and inner.size == inner.args[0].size
    if single or is_two_norm(inner):
        inner, weight = inner.args[0], _per_row(inner, weight)
    return _even(read, node, weight, inner, Piecewise.of(-np.inf, np.inf, 0.5))


def _power(read: LinearReader, node: Node, weight: Array) -> Pieces:
    exponent = constant(node.p).item()
    if exponent == 1:
        return read_objective(read, node.args[0], weight)
    if exponent == 2:
        return _square(read, node, weight, node.args[0])
    if exponent == 0 or registry.look_up(node):
        return _registered(read, node, weight)
    (inner,) = node.args
    if exponent > 1 and kind(inner) in ("Pnorm", "PnormApprox") and inner.p == exponent:
        inner, weight = inner.args[0], _per_row(inner, weight)
    elif exponent > 1 and kind(inner) == "abs":
        inner = inner.args[0]
    elif exponent < 1 or not _is_even(node, exponent):
        atom = _shared(Power, exponent)
        return _smooth(node, as_array(weight * atom.sign), atom, read(inner))
    return _smooth(node, weight, _shared(AbsolutePower, exponent), read(inner))


def _is_even(node: Node, exponent: float) -> bool:
    """Whether cvxpy lets the base of a power be negative."""
    return exponent % 2 == 0 and (kind(node) == "Power" or np.log2(exponent) % 1 == 0)


@lru_cache(maxsize=64)
def _shared(family: Callable[[float], Any], exponent: float) -> Any:
    """One object for each power, so that like terms are seen to be alike."""
    return family(exponent)


def _sum_squares(read: LinearReader, node: Node, weight: Array) -> Pieces:
    inner, divisor = node.args
    if not divisor.is_constant():
        return _restated(read, node, weight)
    if constant(divisor).min() <= 0:
        raise unsupported(node, "divides by a constant that is not positive")
    return _square(read, node, _per_row(node, as_array(weight / constant(divisor))), inner)


def _quad_form(read: LinearReader, node: Node, weight: Array) -> Pieces:
    vector, form = node.args
    if not form.is_constant():
        raise unsupported(node, "has a matrix that is not constant")
    sign = -1.0 if weight.item() < 0 else 1.0
    root = read.kept(form, sign, lambda: square_root(sign * matrix(form)))
    if root is None:
        raise unsupported(node, "has a matrix with no real, narrow square root")
    rows, row_weights = root
    if len(row_weights):
        square = Piecewise.of(-np.inf, np.inf, 0.5).times(abs(weight.item()) * row_weights)
        yield Piece(square, read(vector).reshaped((vector.size,)).multiplied(rows, 0), node)


def _norm(read: LinearReader, node: Node, weight: Array) -> Pieces:
    if node.p == 1:
        return _abs(read, node, _per_row(node, weight))
    if node.p != 2:
        return _restated(read, node, weight)
    if node.size == node.args[0].size:
        return _abs(read, node, _per_row(node, weight))
    grouped = read_groups(read, node)
    groups = grouped.shape[:-1]
    per_group = compact(np.broadcast_to(_convex(node, weight), node.shape).reshape((*groups, 1)))
    return iter([Piece(GroupNorm(per_group), grouped, node)])


def read_groups(read: LinearReader, norm: Node) -> Affine:
    """The argument of a norm, with the entries of each group along the last axis."""
    inner, axes = read(norm.args[0]), reduced_axes(norm)
    kept = [axis for axis in range(len(inner.shape)) if axis not in axes]
    groups, size = tuple(inner.shape[a] for a in kept), prod(inner.shape[a] for a in axes)
    return structures.folded_once(
        norm, [inner], lambda: inner.transposed([*kept, *axes]).reshaped((*groups, size)), axes
    )


def _extremum(read: LinearReader, node: Node, weight: Array) -> Pieces:
    """max(a, b) = b + pos(a - b), and min(a, b) = b - neg(a - b)."""
    if len(node.args) != 2:
        yield from _restated(read, node, weight)
        return
    a, b = node.args[::-1] if node.args[0].is_constant() else node.args
    if kind(node) == "maximum":
        hinge = Piecewise.of(0, _convex(node, weight))
    else:
        hinge = Piecewise.of(-_convex(node, -weight), 0)
    yield Piece(hinge, read(a).minus(read(b)), node)
    yield Piece(Piecewise.of(weight, weight), read(b).broadcast(node.shape), node)


def _smooth(node: Node, weight: Array, atom: SmoothFunction, argument: Affine) -> Pieces:
    yield Piece(Smooth(atom, _convex(node, weight)), argument, node)
    for end, side in zip(atom.domain, (Piecewise.of(-np.inf, 0), Piecewise.of(0, np.inf))):
        if not np.isfinite(end):
            continue
        # The domain is a constraint of its own where the function does not keep x from its end:
        # where its value there is finite, as for entropy, or under a weight of zero.
        with np.errstate(all="ignore"):
            unguarded = np.isfinite(atom.value(np.array([end]))).item() | (weight == 0)
        if unguarded.any():
            limit = side.times(as_array(unguarded, float))
            yield Piece(limit, argument.shifted(-end), node, implied=bool(weight.all()))


def _registered(read: LinearReader, node: Node, weight: Array) -> Pieces:
    found = registry.look_up(node)
    if found is None:
        return _restated(read, node, weight)
    atom, sign = found
    return _smooth(node, weight if sign > 0 else as_array(-weight), atom, read(node.args[0]))


def _log1p(read: LinearReader, node: Node, weight: Array) -> Pieces:
    return _smooth(node, as_array(-weight), NegativeLog(), read(node.args[0]).shifted(1.0))


def _divergence(read: LinearReader, node: Node, weight: Array) -> Pieces:
    """a log(a / b), and for kl_div also b - a, where one of the two is data."""
    a, b = (read(arg).broadcast(node.shape) for arg in node.args)
    if node.args[0].is_constant() and a.shift.min() >= 0:
        yield from _smooth(node, as_array(weight * a.shift), NegativeLog(), b)
        fixed = Affine(a.operator, as_array(xlogy(a.shift, a.shift)))
        yield Piece(Piecewise.of(weight, weight), fixed, node)
    elif node.args[1].is_constant() and b.shift.min() > 0:
        yield from _smooth(
            node, as_array(weight * b.shift), NegativeEntropy(), a.scaled(1 / b.shift)
        )
    else:
        raise unsupported(node, "needs one of its two arguments to be positive data")
    if kind(node) == "kl_div":
        yield Piece(Piecewise.of(weight, weight), b.minus(a), node)


_RULES: dict[str, Callable[[LinearReader, Node, Array], Pieces]] = {
    "abs": _abs,
    "norm1": lambda read, node, weight: _abs(read, node, _per_row(node, weight)),
    "huber": _huber,
    "Power": _power,
    "PowerApprox": _power,
    "quad_over_lin": _sum_squares,
    "QuadForm": _quad_form,
    "Pnorm": _norm,
    "PnormApprox": _norm,
    "maximum": _extremum,
    "minimum": _extremum,
    "log1p": _log1p,
    "kl_div": _divergence,
    "rel_entr": _divergence,
}
