"""The input of a subcommand, as the series, panel or cube that its model wants."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tvopt.cli.gridded import GriddedInput
from tvopt.cli.groups import selected
from tvopt.errors import InputError, listed
from tvopt.io.header import distinct
from tvopt.io.long_tables import doubt_one_series
from tvopt.io.numbers import CODE
from tvopt.io.reading import open_file
from tvopt.io.settings import Settings
from tvopt.io.table import Table, space
from tvopt.problems.common.labels import time_dimension
from tvopt.times.moments import is_dated
from tvopt.times.spacing import Spacing


class Source:
    """Reads the file, and later puts results back beside the rows that they came from."""

    def __init__(
        self, path: str, settings: Settings, resample: str | None, select: Sequence[str] = ()
    ) -> None:
        self.path, self.settings, self.resample, self._select = path, settings, resample, select
        self._spacing: Spacing | None = None
        self._columns: dict[str, Any] = {}
        self._keys: list[str] = []
        """The columns that chose these rows, which therefore hold no values."""

        self._pooled = False
        """Whether the user said that the rows are one series, whatever tells them apart."""

    @cached_property
    def _content(self) -> Any:
        content = open_file(self.path, self.settings)
        notes = content.notes if isinstance(content, Table) else []
        for choice in self._select:
            content, key = selected(content, choice)
            self._keys.append(key)
        if isinstance(content, Table):
            content.notes = notes
        return content

    @cached_property
    def _gridded(self) -> GriddedInput:
        return GriddedInput(self._content, self.path, self.settings, self.resample)

    @property
    def is_cube(self) -> bool:
        """Whether the file is gridded (NetCDF, Zarr, an array of three axes) and not a table."""
        return not isinstance(self._content, Table)

    @property
    def table(self) -> Table:
        """The file's own rows, for a layout that `series` and `frame` do not cover."""
        if self.is_cube:
            raise InputError(f"{self.path} is gridded, and this needs a table. Export it as CSV.")
        return self._content

    @property
    def notes(self) -> list[str]:
        return self._gridded.notes if self.is_cube else self.table.notes

    def side_table(self, path: Any, timed: bool = False) -> Table:
        """Another table, such as a list of nodes. Only hints on its text apply to it."""
        given = self.settings
        table = open_file(
            path,
            Settings(
                None if timed else "none",
                decimal=given.decimal,
                encoding=given.encoding,
                transpose=False,
            ),
        )
        if not isinstance(table, Table):
            raise InputError(f"{path} is gridded, and must be a table. Export it as CSV.")
        return table

    def series(self, column: str | None = None, *, even: bool = False) -> pd.Series:
        """One column, indexed by its times (dates or numbers), or by a RangeIndex without any.

        The rows are in the file's order, unless `even` asks for a grid in order of time.
        """
        if column is None and not self.is_cube:
            column = self._only_column()
        frame = self.frame(None if column is None else [column], even=even)
        if frame.shape[1] > 1:
            raise InputError(
                f"{self.path} holds {frame.shape[1]:,} series, and this takes one. Choose it "
                "with --select AXIS=VALUE, or fit each with --by AXIS."
            )
        return frame.iloc[:, 0]

    def frame(
        self, columns: str | Sequence[str] | None = None, *, even: bool = False
    ) -> pd.DataFrame:
        """Like `series`, for a list of columns, a comma-separated one, or all that hold numbers."""
        if self.is_cube:
            return self._cube_as_frame(
                columns if isinstance(columns, str | None) else ",".join(columns), even
            )
        table = self.table
        names = table.find_all(columns) if isinstance(columns, str) else columns or self._values
        if not names:
            self._only_column()
        if self._spacing is None:
            if not self._pooled:
                doubt_one_series(table, list(map(table.find, names)))
            self._spacing = space(table, even, self.resample)
        values = {
            name: self._spacing.arrange(table.numbers(name)) for name in map(table.find, names)
        }
        for name, column in values.items():
            if np.isnan(column).all() and len(values) == 1:
                raise InputError(
                    f"The column {name!r} of {table.source} has no values. Choose another."
                )
        self._columns |= values
        return pd.DataFrame(values, self._spacing.index)

    def cube(self, variable: str | None = None, *, even: bool = True) -> Any:
        """A gridded file's variable as a DataArray, not yet read, with time running forwards."""
        if not self.is_cube:
            raise InputError(f"{self.path} is a table, and this needs NetCDF or Zarr.")
        cube = self._gridded.read(variable, even)
        if (found := time_dimension(cube)) != self._gridded.time_of(cube):
            raise InputError(
                f"This model takes the axis {found!r} of {self.path} for time. Rename that axis, "
                f"or fit each of its slices with --by {found}."
            )
        return cube

    def beside_input(self, results: Mapping[str, Any], as_text: bool) -> Any:
        """The input with a column, or a variable, for each result."""
        if self.is_cube:
            return self._gridded.beside_input(results)
        if self._spacing is not None and self._spacing.averaged:
            rows = pd.DataFrame(self._columns, self._spacing.index)
            return beside(rows.reset_index(allow_duplicates=True), self._by_row(results))
        return beside(self._typed_rows(as_text), self._by_row(results))

    def _by_row(self, results: Mapping[str, Any]) -> pd.DataFrame:
        added = pd.DataFrame({name: np.asarray(values) for name, values in results.items()})
        if self._spacing is None or self._spacing.averaged:
            return added
        return added.reindex(self._spacing.places).reset_index(drop=True)

    def _cube_as_frame(self, variable: str | None, even: bool) -> pd.DataFrame:
        cube = self._gridded.read(variable, even)
        time = self._gridded.time_of(cube)
        values = np.asarray(cube.transpose(time, ...), float)
        values = values.reshape(len(values), -1)
        names = [cube.name] if values.shape[1] == 1 else None
        if set(cube.dims) == {time, "variable"}:
            names = list(cube.get_index("variable"))
        index = cube.indexes.get(time)
        timed = index is not None and (is_dated(index) or index.dtype.kind in "iuf")
        return pd.DataFrame(
            values, index if timed else pd.RangeIndex(len(values), name=time), names
        )

    def _typed_rows(self, as_text: bool) -> pd.DataFrame:
        """Numbers become plain numbers. In a text file, times stay as the input spelled them."""
        table = self.table
        notes, frame = list(table.notes), table.as_spelled() if as_text else table.raw.copy()
        for name in table.value_columns:
            codes = any(CODE.fullmatch(str(text)) for text in table.sample(name))
            if not codes and (frame[name].dtype.kind not in "iub" or self.settings.missing):
                with suppress(InputError):
                    frame[name] = table.numbers(name, quiet=True)
        if not as_text and len(table.time_columns) == 1:
            frame[table.time_columns[0]] = table.times
        table.notes[:] = notes  # Columns that the model never saw need no remarks.
        return frame

    @property
    def _values(self) -> list[str]:
        return [name for name in self.table.value_columns if name not in self._keys]

    def _only_column(self) -> str:
        table = self.table
        names = self._values
        if not names:
            raise InputError(
                f"{table.source} has no column of numbers among {listed(table.names)}. "
                "Try --delimiter, --header or --missing."
            )
        if len(names) > 1:
            raise InputError(f"Choose a column of {table.source} with --column: {listed(names)}.")
        table.note(f"values from the column {names[0]!r}")
        return names[0]


def beside(rows: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """Side by side. An input's column that has a result's name gives way."""
    names = [f"{name} (input)" if name in added else name for name in rows]
    frame = pd.concat([rows, added], axis=1)
    return frame.set_axis([*distinct([*added, *names])[added.shape[1] :], *added], axis=1)
