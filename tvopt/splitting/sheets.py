"""The whole answer, in memory or in scratch files, with each block writing its own part."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.scratch import Scratch
from tvopt.forms.composite import Composite
from tvopt.splitting.points import Point
from tvopt.splitting.selection import Entries


@dataclass(frozen=True, eq=False)
class Sheets:
    """Blocks agree where they overlap, so the order in which they write does not matter."""

    starts: list[int]
    x: Array | Scratch
    duals: list[Array | Scratch]
    off_kink: list[Array | Scratch]

    @classmethod
    def blank(cls, composite: Composite, with_duals: bool, on_disk: bool) -> "Sheets":
        make = Scratch if on_disk else np.zeros
        shapes = [term.operator.shape for term in composite.terms if with_duals]
        rows = ([make(shape, kind) for shape in shapes] for kind in (float, bool))
        return cls([v.start for v in composite.variables], make((composite.size,), float), *rows)

    def write(self, point: Point) -> list[int]:
        """Return the terms whose knots were written."""
        parts = np.split(point.x, np.cumsum([entries.size for entries in point.columns]))
        for start, entries, values in zip(self.starts, point.columns, parts):
            _put(self.x, entries, values, start)
        for sheets, arrays in ((self.duals, point.duals), (self.off_kink, point.off_kink)):
            for j, values in arrays.items():
                _put(sheets[j], point.rows[j], values)
        return list(point.off_kink)


def opened(sheet: Array | Scratch) -> Array:
    return sheet.mapped() if isinstance(sheet, Scratch) else sheet


def _put(sheet: Array | Scratch, entries: Entries, values: Array, start: int = 0) -> None:
    if isinstance(sheet, Scratch):
        sheet.put(start + entries.indices, values)
    elif isinstance(entries.key, tuple):
        whole = sheet.reshape(-1)[start : start + np.prod(entries.shape, dtype=int)]
        whole.reshape(entries.shape)[entries.key] = values.reshape(entries.local_shape)
    else:
        sheet.reshape(-1)[start + entries.indices] = values.ravel()
