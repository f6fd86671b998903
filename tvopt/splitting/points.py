"""A primal and dual point on part of the problem, and how one is written into another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.arrays import Array, Shape
from tvopt.forms.composite import Composite
from tvopt.functions import GroupNorm
from tvopt.solvers.base import Outcome
from tvopt.splitting.layout import Part
from tvopt.splitting.selection import Entries


@dataclass(frozen=True, eq=False)
class Point:
    """Values on some columns and rows. The dicts go by the term's number in the whole problem."""

    columns: list[Entries]
    rows: dict[int, Entries]
    x: Array
    duals: dict[int, Array]
    off_kink: dict[int, Array]
    """One flag for each row, also in a group. Empty if the method gave none."""

    @classmethod
    def blank(cls, columns: list[Entries], rows: dict[int, Entries]) -> "Point":
        x = np.zeros(sum(selection.size for selection in columns))
        duals = {j: np.zeros(selection.local_shape) for j, selection in rows.items()}
        return cls(columns, rows, x, duals, {})

    @classmethod
    def of(cls, part: Part, composite: Composite, outcome: Outcome) -> "Point":
        """The outcome's own arrays, for a composite whose first terms are the part's."""
        assert outcome.x is not None and outcome.duals is not None
        duals, off_kink = {}, {}
        for index, (j, term) in enumerate(zip(part.rows, composite.terms)):
            duals[j] = _filled(outcome.duals[index], term.operator.shape, float)
            if outcome.off_kink and (flags := outcome.off_kink[index]) is not None:
                flags = flags[..., None] if isinstance(term.function, GroupNorm) else flags
                off_kink[j] = _filled(flags, term.operator.shape, bool)
        return cls(part.columns, part.rows, outcome.x, duals, off_kink)

    def within(self, columns: list[Entries], rows: dict[int, Entries]) -> "Point":
        """What this point has of some other columns and rows."""
        shared = {j: self.rows[j] & selection for j, selection in rows.items() if j in self.rows}
        part = Point.blank([a & b for a, b in zip(self.columns, columns)], shared)
        part.take_primal(self)
        part.add_duals(self)
        return part

    def add_duals(self, source: "Point") -> None:
        """Add a block's multipliers: a shared row's is the sum of those of its copies."""
        for j in source.duals.keys() & self.duals.keys():
            mine, theirs = self.rows[j].common(source.rows[j])
            self.duals[j].reshape(-1)[mine] += source.duals[j].ravel()[theirs]

    def take_duals(self, source: "Point", shares: dict[int, Array]) -> None:
        """Replace a block's multipliers by its share of the whole's."""
        for j in source.duals.keys() & self.duals.keys():
            mine, theirs = self.rows[j].common(source.rows[j])
            share = np.broadcast_to(shares[j], self.duals[j].shape).flat[mine]
            self.duals[j].reshape(-1)[mine] = share * source.duals[j].ravel()[theirs]

    def take_primal(self, source: "Point") -> None:
        """Replace x, and the kinks that go with it, wherever `source` has them."""
        start = source_start = 0
        for own, other in zip(self.columns, source.columns):
            mine, theirs = own.common(other)
            self.x[start + mine] = source.x[source_start + theirs]
            start, source_start = start + own.size, source_start + other.size
        for j in source.off_kink.keys() & self.rows.keys():
            mine, theirs = self.rows[j].common(source.rows[j])
            flags = self.off_kink.setdefault(j, np.zeros(self.rows[j].local_shape, bool))
            flags.reshape(-1)[mine] = source.off_kink[j].ravel()[theirs]


def _filled(values: Any, shape: Shape, dtype: type) -> Array:
    """An array of this shape that may be written to, which is `values` itself if that is one."""
    whole = values if np.shape(values) == shape else np.broadcast_to(values, shape)
    return np.require(whole, dtype, ["C", "W"])
