"""A table: its cells, and which of them are times and which are values."""

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.io.cells import Cells, name_key
from tvopt.io.time_columns import read_times, time_columns
from tvopt.times.spacing import Spacing, lay_out


class Table(Cells):
    @cached_property
    def time_columns(self) -> list[str]:
        return time_columns(self)

    @cached_property
    def times(self) -> pd.Index | None:
        """A time for each row, or None if the table has none."""
        return read_times(self, self.time_columns) if self.time_columns else None

    def part(self, rows: Array) -> Self:
        times = self.times  # Of the whole, where more rows show how the dates are to be read.
        part = super().part(rows)
        part.times = None if times is None else times[rows]
        return part

    @property
    def value_columns(self) -> list[str]:
        """The columns of numbers, apart from the times and a mere count of the rows."""
        names = [
            n for n in self.names if n not in self.time_columns and self.shape_of(n) == "number"
        ]
        return names[1:] if len(names) > 1 and self._counts_rows(names[0]) else names

    def _counts_rows(self, name: str) -> bool:
        if name != self.names[0] or name_key(name) not in (
            "1",
            "",
            "index",
            "row",
            "id",
            "no",
            "unnamed0",
        ):
            return False
        return bool(np.all(np.diff(self.numbers(name, quiet=True)) == 1))


def space(table: Table, even: bool, resample: str | None) -> Spacing:
    """Lay the rows along the table's times, or in their own order if it has none."""
    if table.times is not None:
        return lay_out(table.times, even, resample, table.source, table.note)
    if resample is not None:
        raise InputError(
            f"--resample needs times, and {table.source} has none. Name them with --time."
        )
    return Spacing(pd.RangeIndex(len(table)), np.arange(len(table)))
