"""What a block shares with its neighbours, and the one thing that they do together: add it up.

A block posts an array under a topic in one call, and reads the total over all holders in a later
one. The pool carries the parcels in between, straight from block to block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.splitting.grid import Box, Grid
from tvopt.splitting.selection import Entries

Parcel = dict[str, Any]
"""All that one call of a block has for one neighbour, by topic."""


class Territory(NamedTuple):
    box: Box
    extras: Array
    """The columns beyond the box of which the block holds copies."""

    rows: dict[int, Entries]


@dataclass(frozen=True, eq=False)
class Surroundings:
    grid: Grid
    own: int
    territories: dict[int, Territory]
    """Of this block and of those that it may meet, by number."""


class Border:
    """Values on the shared columns are flat arrays, in the order of `places`."""

    def __init__(self, surroundings: Surroundings) -> None:
        self.grid, self.number = surroundings.grid, surroundings.own
        self._others = dict(surroundings.territories)
        self.own = self._others.pop(self.number)
        self.outbox: dict[int, Parcel] = {}
        self._inbox: dict[str, dict[int, Any]] = {}

    def receive(self, sender: int, parcel: Parcel) -> None:
        for topic, values in parcel.items():
            self._inbox.setdefault(topic, {})[sender] = values

    def post(self, topic: str, values: Array) -> None:
        """The shared columns are on the last axis of `values`."""
        self.receive(self.number, {topic: values})
        for neighbour, at in self._geometry[1].items():
            self.outbox.setdefault(neighbour, {})[topic] = values.take(at, axis=-1)

    def total(self, topic: str) -> Array:
        """Every holder adds in the same order, so all get the same total to the last bit."""
        parts = self._inbox.pop(topic)
        total = np.zeros(parts[self.number].shape)
        for sender in sorted(parts):
            at = slice(None) if sender == self.number else self._geometry[1][sender]
            for line, part in zip(np.atleast_2d(total), np.atleast_2d(parts.pop(sender))):
                line[at] += part
        return total

    def post_rows(self, topic: str, values: dict[int, Array], weights: dict[int, Array]) -> None:
        """Post the weighted values on the shared rows of some terms."""
        for neighbour, keys in self._row_keys.items():
            self.outbox.setdefault(neighbour, {})[topic] = {
                j: np.broadcast_to(weights.get(j, 1.0), values[j].shape)[key] * values[j][key]
                for j, key in keys.items()
                if j in values
            }

    def add_rows(self, topic: str, values: dict[int, Array]) -> None:
        """Add to `values` what the neighbours have posted."""
        for sender, parts in sorted(self._inbox.pop(topic, {}).items()):
            for j, part in parts.items():
                values[j][self._row_keys[sender][j]] += part

    @property
    def places(self) -> Array:
        """Where the shared columns stand among the block's own."""
        return self._geometry[0]

    @property
    def copies(self) -> Array:
        """For each shared column, the number of blocks that hold it."""
        return self._geometry[2]

    @property
    def variable(self) -> Array:
        """For each shared column, the number of the variable that it is part of."""
        return self._geometry[3]

    @cached_property
    def _geometry(self) -> tuple[Array, dict[int, Array], Array, Array]:
        """Worked out where the block runs, since it is as large as the overlaps."""
        grid, (box, extras, _) = self.grid, self.own
        variables = grid.local_variables(box)
        common = {m: at for m, other in self._others.items() if len(at := self._common(other))}
        copies = np.ones(variables[-1].span.stop + len(extras), np.int32)
        for at in common.values():
            copies[at] += 1
        places, ranks = np.flatnonzero(copies > 1), np.cumsum(copies > 1) - 1
        variable = np.searchsorted([v.start for v in variables], places, "right") - 1
        if len(extras):
            starts = [v.start for v in grid.variables]
            variable[-len(extras) :] = np.searchsorted(starts, extras, "right") - 1
        links = {m: ranks[at] for m, at in common.items()}
        return places, links, copies[places], variable.astype(np.min_scalar_type(len(variables)))

    def _common(self, other: Territory) -> Array:
        """The places of the columns that another block holds too, in the whole's order."""
        grid, (box, extras, _) = self.grid, self.own
        variables = grid.local_variables(box)
        pairs = list(zip(grid.selections(box), grid.selections(other.box)))
        places = [v.start + mine.common(theirs)[0] for v, (mine, theirs) in zip(variables, pairs)]
        if not len(extras) and not len(other.extras):
            return np.concatenate(places)
        columns = [v.start + (a & b).indices for v, (a, b) in zip(grid.variables, pairs)]
        lent = grid.localise(other.extras, box)
        borrowed = (grid.localise(extras, other.box) >= 0) | np.isin(extras, other.extras)
        places += [lent[lent >= 0], variables[-1].span.stop + np.flatnonzero(borrowed)]
        columns += [other.extras[lent >= 0], extras[borrowed]]
        return np.concatenate(places)[np.argsort(np.concatenate(columns))]

    @cached_property
    def _row_keys(self) -> dict[int, dict[int, Any]]:
        """For each neighbour and term, the index of the rows that both hold."""
        keys: dict[int, dict[int, Any]] = {}
        for neighbour, other in self._others.items():
            for j, rows in self.own.rows.items():
                if j in other.rows and (both := rows & other.rows[j]).size:
                    keys.setdefault(neighbour, {})[j] = rows.locate(both)
        return keys
