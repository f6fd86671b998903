"""Merge pieces, so that the number of terms does not depend on how a model was spelled."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from tvopt.arrays import Array, collapse, spread
from tvopt.compiler.affine import Affine
from tvopt.compiler.pieces import Piece
from tvopt.functions import Function, GroupNorm, Piecewise, SecondOrderCone, Smooth
from tvopt.operators import Stencil

MOST_SEPARATE = 12  # With more like terms than this, the small ones are stacked.
SMALL = 4096
CANDIDATES = 4  # Compare with this many earlier pieces at most, to stay linear in their number.


def add_proportional(pieces: list[Piece]) -> list[Piece]:
    """Add up piecewise linear functions of one argument: the check loss, however spelled."""
    merged: list[Piece] = []
    seen: dict[Hashable, list[int]] = defaultdict(list)
    for piece in pieces:
        function, operator = piece.function, piece.argument.operator
        if not isinstance(function, Piecewise) or function.q.any() or function.is_constraint:
            merged.append(piece)
            continue
        views = tuple(t[:2] for t in operator.taps) if isinstance(operator, Stencil) else None
        earlier = seen[piece.label, operator.shape, views]
        for index in earlier[-CANDIDATES:]:
            total = _sum_of(merged[index], piece)
            if total is not None:
                merged[index] = total
                break
        else:
            earlier.append(len(merged))
            merged.append(piece)
    return merged


def _sum_of(first: Piece, second: Piece) -> Piece | None:
    ratio = _ratio(second.argument, first.argument)
    if ratio is None:
        return None
    f, g = first.function, second.function
    assert isinstance(f, Piecewise) and isinstance(g, Piecewise)
    ends = g.lo * ratio, g.hi * ratio
    total = Piecewise.of(f.lo + np.minimum(*ends), f.hi + np.maximum(*ends))
    return replace(first, function=total, node=second.node if f.is_linear else first.node)


def _ratio(a: Affine, b: Affine) -> Array | None:
    """The k, one for each row, with a = k b up to rounding, if there is one."""
    pairs, ratio = [(a.shift, b.shift)], np.ones(())
    if isinstance(a.operator, Stencil) and isinstance(b.operator, Stencil):
        weights = [(s.weight, t.weight) for s, t in zip(a.operator.taps, b.operator.taps)]
        if not weights[0][1].all():
            return None
        pairs, ratio = weights + pairs, np.asarray(weights[0][0] / weights[0][1])
    elif not a.operator.equals(b.operator):
        return None
    close = all(np.all(np.abs(s - ratio * t) <= 1e-14 * np.abs(s)) for s, t in pairs)
    return ratio if close else None


def stack_small(pieces: list[Piece]) -> list[Piece]:
    """Turn the many small pieces that a Python loop leaves into one for each kind of function."""
    small = [p for p in pieces if p.argument.operator.rows <= SMALL and p.label is None]
    if len(small) <= MOST_SEPARATE:
        return pieces
    families: dict[Hashable, list[Piece]] = defaultdict(list)
    for piece in small:
        families[_family(piece)].append(piece)
    crowds = [family for family in families.values() if len(family) > MOST_SEPARATE]
    stacked = {id(piece) for crowd in crowds for piece in crowd}
    return [piece for piece in pieces if id(piece) not in stacked] + [_stack(c) for c in crowds]


def _family(piece: Piece) -> Hashable:
    if isinstance(piece.function, GroupNorm | SecondOrderCone):
        return piece.function.name, piece.argument.shape[-1]
    return id(piece.function.atom) if isinstance(piece.function, Smooth) else piece.function.name


def _stack(pieces: list[Piece]) -> Piece:
    argument = Affine.stacking([piece.argument for piece in pieces])

    def joined(name: str) -> Array:
        rows = [spread(getattr(piece.function, name), piece.argument.shape) for piece in pieces]
        return collapse(np.concatenate(rows).reshape(argument.shape))

    function: Function = pieces[0].function
    if isinstance(function, GroupNorm | SecondOrderCone):
        size = pieces[0].argument.shape[-1]
        shape = (argument.shape[0] // size, size)
        operator = replace(argument.operator, shape=shape)  # type: ignore[type-var]
        argument = Affine(operator, argument.shift.reshape(shape))
    if isinstance(function, GroupNorm):
        function = GroupNorm(joined("weight"))
    elif isinstance(function, Smooth):
        function = Smooth(function.atom, joined("weight"))
    elif isinstance(function, Piecewise):
        function = Piecewise(joined("lo"), joined("hi"), joined("q"))

    starts = np.cumsum([0, *(piece.argument.operator.rows for piece in pieces)]).tolist()
    shares = tuple(s.moved(start) for piece, start in zip(pieces, starts) for s in piece.shares)
    return Piece(function, argument, pieces[0].node, None, shares, count=len(pieces))
