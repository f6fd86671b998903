"""Fold each structure once in a process: the linear maps that hold no data but single numbers.

Equal structures then have the very same operator, so what a method has learnt about one serves
the next problem too. A node is known by its kind and by its arguments' own maps.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache

import numpy as np

from tvopt.arrays import Array, Shape
from tvopt.compiler.affine import Affine
from tvopt.compiler.nodes import Node, kind
from tvopt.operators import Stencil

MOST_KEPT = 2000

# These atoms are described in full by their shape and by this.
_DETAILS: dict[str, Callable[[Node], Hashable]] = {
    "index": lambda node: repr(node.get_data()[-1]),
    "Sum": lambda node: repr(node.axis),
    "reshape": lambda node: node.order,
    "transpose": lambda node: None if node.axes is None else tuple(node.axes),
    **dict.fromkeys(("AddExpression", "NegExpression", "Promote", "broadcast_to"), lambda _: None),
}
_folded: dict[Hashable, Affine] = {}


@lru_cache(MOST_KEPT)
def entries_of(shape: Shape, columns: int, start: int) -> Affine:
    return Affine(Stencil.identity(shape, columns, start), is_structure=True)


@lru_cache(MOST_KEPT)
def _number(spelled: str, shape: Shape, columns: int) -> Affine:
    return Affine(Stencil(shape, columns, ()), np.array(float(spelled)), is_structure=True)


def fixed(value: Array, shape: Shape, columns: int) -> Affine:
    """A constant. A single number goes by its spelling, in which the two zeros differ."""
    if value.ndim:
        return Affine.constant(value, shape, columns)
    return _number(repr(float(value)), shape, columns)


def is_rearrangement(node: Node) -> bool:
    return kind(node) in _DETAILS


def folded_once(
    node: Node, parts: Sequence[Affine], fold: Callable[[], Affine], detail: Hashable = None
) -> Affine:
    """`fold()`, for a node whose arguments were read as `parts`.

    Unless it `is_rearrangement`, `detail` must hold all else that the result depends on.
    """
    if not all(part.is_structure for part in parts):
        return fold()
    key = kind(node), node.shape, _DETAILS.get(kind(node), lambda _: detail)(node), *parts
    if (known := _folded.get(key)) is None:
        if len(_folded) >= MOST_KEPT:
            _folded.clear()
        if not _is_small(found := fold()):
            return found
        known = _folded[key] = Affine(found.operator, found.shift, is_structure=True)
    return known


def _is_small(value: Affine) -> bool:
    """A matrix would hold its memory for as long as the process runs."""
    if not isinstance(operator := value.operator, Stencil):
        return False
    return value.shift.size == 1 and all(tap.weight.size == 1 for tap in operator.taps)
