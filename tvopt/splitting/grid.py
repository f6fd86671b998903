"""Where the cuts fall, and how each variable lies across them.

The grid takes its axes from the largest variable. Another variable is cut along those of its axes
that have about the same length, and is repeated in every block along the rest.
"""

from itertools import product
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError, UnsupportedProblemError
from tvopt.forms.composite import Variable
from tvopt.splitting.selection import Entries

Box = tuple[tuple[int, int], ...]
"""A start and a stop on each axis that is cut."""

MOST_MISMATCH = 8  # A variable of differences is a few entries shorter than its neighbour.


class Grid:
    """The axes that are cut, with the number of blocks on each."""

    def __init__(self, variables: tuple[Variable, ...], blocks: Any) -> None:
        self.variables = variables
        self.lead = max(variables, key=lambda variable: variable.size)
        counts = self._per_axis(blocks, "blocks", least=1, elsewhere=1)
        for axis, (count, length) in enumerate(zip(counts, self.lead.shape)):
            if count > length:
                raise InputError(
                    f"`blocks` asks for {count:,} blocks on axis {axis} of {self.lead.name}, which "
                    f"has only {length:,} entries. Ask for fewer."
                )
        self.axes = tuple(axis for axis, count in enumerate(counts) if count > 1)
        self.counts = tuple(counts[axis] for axis in self.axes)
        self.lengths = tuple(self.lead.shape[axis] for axis in self.axes)
        self.variable_axes = [self._match(variable) for variable in variables]

    def _per_axis(self, value: Any, argument: str, least: int, elsewhere: int) -> tuple[int, ...]:
        """One number stands for the longest axis, which is time in every windowed model."""
        shape = self.lead.shape
        values = tuple(value) if isinstance(value, tuple | list) else (value,)
        if not all(isinstance(v, Integral) and v is not True and int(v) >= least for v in values):
            raise InputError(
                f"`{argument}` must be a whole number from {least} up, or a tuple with one for "
                f"each axis, not {value!r}."
            )
        if not shape:
            raise UnsupportedProblemError("every variable is a single number, so none can be cut")
        if not isinstance(value, tuple | list):
            longest = int(np.argmax(shape))
            return tuple(int(value) if a == longest else elsewhere for a in range(len(shape)))
        if len(values) != len(shape):
            raise InputError(
                f"`{argument}` has {len(values)} entries, and {self.lead.name} has shape {shape}. "
                "Give one for each axis, or a single number."
            )
        return tuple(map(int, values))

    def overlaps(self, overlap: Any) -> tuple[int, ...]:
        """The `overlap` option, on each axis that is cut."""
        widths = self._per_axis(overlap, "overlap", least=0, elsewhere=overlap)
        return tuple(int(widths[axis]) for axis in self.axes)

    def _match(self, variable: Variable) -> tuple[int | None, ...]:
        """The variable's own axis for each axis that is cut."""
        matched: list[int | None] = []
        for axis, length, count in zip(self.axes, self.lengths, self.counts):
            allowed = min(MOST_MISMATCH, length // (4 * count))
            fits = [
                (abs(own_length - length), own != axis, own)
                for own, own_length in enumerate(variable.shape)
                if abs(own_length - length) <= allowed and own not in matched
            ]
            matched.append(min(fits)[2] if fits else None)
        return tuple(matched)

    def intervals(self, overlaps: tuple[int, ...]) -> list[tuple[Array, Array]]:
        """On each axis, the starts and stops of blocks that share `overlaps` entries."""
        intervals = []
        for length, count, overlap in zip(self.lengths, self.counts, overlaps):
            cuts = np.arange(count + 1) * length // count
            starts, stops = cuts[:-1] - overlap // 2, cuts[1:] + (overlap + 1) // 2
            intervals.append((np.maximum(starts, 0), np.minimum(stops, length)))
        return intervals

    def selections(self, box: Box) -> list[Entries]:
        """The part of each variable inside a box."""
        selections = []
        for variable, axes in zip(self.variables, self.variable_axes):
            key = [slice(0, length) for length in variable.shape]
            for axis, (start, stop), length in zip(axes, box, self.lengths):
                if axis is not None:
                    own = variable.shape[axis]
                    key[axis] = slice(start, own if stop == length else min(stop, own))
            selections.append(Entries(variable.shape, tuple(key)))
        return selections

    def local_variables(self, box: Box) -> list[Variable]:
        variables, start = [], 0
        for variable, selection in zip(self.variables, self.selections(box)):
            variables.append(Variable(variable.name, selection.local_shape, start))
            start += selection.size
        return variables

    def localise(self, columns: Array, box: Box) -> Array:
        """The place of each column among a box's own, or -1 if it is outside."""
        places = np.full(len(columns), -1)
        parts = zip(self.variables, self.local_variables(box), self.selections(box))
        for variable, local, selection in parts:
            at = np.flatnonzero((columns >= variable.start) & (columns < variable.span.stop))
            rest, flat, inside = columns[at] - variable.start, 0, np.ones(len(at), bool)
            for axis, part in enumerate(selection.key):
                index, rest = np.divmod(rest, prod(variable.shape[axis + 1 :]))
                inside &= (part.start <= index) & (index < part.stop)
                flat = flat * local.shape[axis] + index - part.start
            places[at] = np.where(inside, local.start + flat, -1)
        return places

    def positions(self, box: Box) -> Array:
        """Where each of a box's columns lies on the first cut axis, which every variable has."""
        parts = []
        for local, axes in zip(self.local_variables(box), self.variable_axes):
            assert axes[0] is not None
            at = np.minimum(
                box[0][0] + np.indices(local.shape, sparse=True)[axes[0]], box[0][1] - 1
            )
            parts.append(np.broadcast_to(at, local.shape).ravel())
        return np.concatenate(parts)

    def marked(self, box: Box, marks: list[Array]) -> Array:
        """Which of a box's columns lie on a mark of some axis, or are not cut along it.

        `marks` has a flag for each position of the box, on each axis that is cut.
        """
        masks = []
        for local, axes in zip(self.local_variables(box), self.variable_axes):
            mask = np.full(local.shape, None in axes)
            for axis, flags in zip(axes, marks):
                if axis is not None:
                    mask |= flags.take(np.indices(local.shape, sparse=True)[axis], mode="clip")
            masks.append(mask.ravel())
        return np.concatenate(masks)


def boxes(intervals: list[tuple[Array, Array]]) -> list[Box]:
    return list(product(*(zip(starts.tolist(), stops.tolist()) for starts, stops in intervals)))


def holders(interval: tuple[Array, Array], first: Array, last: Array) -> Array:
    """How many blocks on one axis hold everything from `first` to `last`."""
    starts, stops = interval
    count = np.searchsorted(starts, first, "right") - np.searchsorted(stops, last, "right")
    return np.maximum(count, 0)
