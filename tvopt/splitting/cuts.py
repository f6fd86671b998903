"""Where to cut a problem, if the caller has not said."""

import re
from math import ceil, prod

from tvopt.arrays import Shape
from tvopt.forms.composite import Composite
from tvopt.runtime.machine import available_memory
from tvopt.solvers.interior_point import least_memory
from tvopt.splitting import margins
from tvopt.splitting.layout import least_overlap, span_on

LONG = 100  # A series has an axis this many times its width; anything else is a cube.
SHORTEST_WINDOW = 64


def shape_of(composite: Composite) -> Shape:
    return max(composite.variables, key=lambda variable: variable.size).shape


def length_and_series(composite: Composite) -> tuple[int, int]:
    """The longest axis of the largest variable, and the entries across it."""
    length = max(shape := shape_of(composite), default=1)
    return length, prod(shape) // length


def is_series(composite: Composite) -> bool:
    length, series = length_and_series(composite)
    return length >= LONG * series or series == 1


def windows(composite: Composite, width: int) -> int:
    """Enough to keep every worker busy, in a quarter of the free memory."""
    length, _ = length_and_series(composite)
    to_fit = ceil(4 * least_memory(composite) / available_memory()) * width
    return max(min(to_fit, length // SHORTEST_WINDOW), min(max(width, 2), length))


def sub_cubes(composite: Composite, share: float, workers: int) -> tuple[int, ...]:
    """The fewest blocks that each hold at most `share` of a cube, and go round the workers.

    Tiles on the longest axis come first, since they are solved once. Otherwise each further cut
    goes where the blocks are thickest, in widths of a row. An axis that wraps is cut last.
    """
    shape, least = shape_of(composite), max(workers, 2)
    spans = {axis: span_on(composite, axis) for axis, length in enumerate(shape) if length > 1}
    counts, longest = [1] * len(shape), shape.index(max(shape))
    length, (reach, wraps) = shape[longest], spans.get(longest, (0, True))
    for count in range(least, 0 if wraps else length + 1, workers):
        if (overlap := margins.default_overlap(length, count, reach)) is None:
            break
        if ceil(length / count) + overlap <= share * length:
            return tuple(count if axis == longest else 1 for axis in range(len(shape)))

    def part(axis: int) -> float:
        length, count = shape[axis], counts[axis]
        overlap = least_overlap(spans[axis][0], length, count)
        return min((ceil(length / count) + overlap) / length, 1.0)

    def thickness(axis: int) -> float:
        return shape[axis] / (counts[axis] + 1) / max(spans[axis][0], 1)

    while prod(counts) < least or prod(map(part, spans)) > share:
        if not (able := [axis for axis in spans if thickness(axis) >= 1]):
            break
        counts[max(able, key=lambda a: (thickness(a) >= 2 and not spans[a][1], thickness(a)))] += 1
    return tuple(counts)


def described(composite: Composite, words: str) -> tuple[Shape, Shape] | None:
    """The blocks and the overlap of `BlockLayout.describe`, if they suit this problem."""
    shape = shape_of(composite)
    counts, overlaps = [1] * len(shape), [0] * len(shape)
    for found in re.findall(r"(\d+) blocks on axis (\d+) that share (\d+)", words.replace(",", "")):
        count, axis, overlap = map(int, found)
        if axis >= len(shape) or count > shape[axis]:
            return None
        counts[axis], overlaps[axis] = count, overlap
    return (tuple(counts), tuple(overlaps)) if prod(counts) > 1 else None
