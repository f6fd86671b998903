"""The input of a subcommand, as the series, panel or cube that its model wants."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, listed, unknown_name
from tvopt.io.cubes import choose_variable
from tvopt.io.numbers import CODE
from tvopt.io.reading import open_file
from tvopt.io.settings import Settings
from tvopt.io.table import Table, space
from tvopt.problems.common.labels import time_dimension
from tvopt.times.moments import is_dated
from tvopt.times.spacing import Spacing, on_grid


class Source:
    """Reads the file, and later puts results back beside the rows that they came from."""

    def __init__(self, path: str, settings: Settings, resample: str | None) -> None:
        self.path, self.settings, self.resample = path, settings, resample
        self._spacing: Spacing | None = None
        self._columns: dict[str, Any] = {}
        self._notes: list[str] = []
        self._cube: Any = None
        self._places: Array | None = None
        """Where each of the cube's own times is among those that the model saw, if they moved."""

    @cached_property
    def _content(self) -> Any:
        return open_file(self.path, self.settings)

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
        return self._notes + ([] if self.is_cube else self.table.notes)

    def side_table(self, path: Any, timed: bool = False) -> Table:
        """Another table, such as a list of nodes. Only hints on its text apply to it."""
        given = self.settings
        table = open_file(
            path,
            Settings(None if timed else "none", decimal=given.decimal, encoding=given.encoding),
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
                f"{self.path} holds {frame.shape[1]:,} series, and this takes one. Save one alone."
            )
        return frame.iloc[:, 0]

    def frame(
        self, columns: str | Sequence[str] | None = None, *, even: bool = False
    ) -> pd.DataFrame:
        """Like `series`, for a list of columns, a comma-separated one, or all that hold numbers."""
        if self.is_cube:
            return self._cube_as_frame(
                columns if isinstance(columns, str | None) else columns[0], even
            )
        table = self.table
        names = (
            table.find_all(columns) if isinstance(columns, str) else columns or table.value_columns
        )
        if not names:
            self._only_column()
        self._spacing = self._spacing or space(table, even, self.resample)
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
        cube = choose_variable(self._content, variable, self.path)
        if variable is None:
            self._notes.append(f"read the variable {cube.name!r}")
        for marker in self.settings.missing:
            with suppress(ValueError):
                cube = cube.where(cube != float(marker))
        time = self._time_of(cube)
        if self.resample is not None:
            try:
                cube = cube.sortby(time).resample({time: self.resample}).mean(keep_attrs=True)
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"--resample {self.resample} needs dates and a period such as 1D: {error}"
                ) from error
        cube = self._in_order(cube, time, even) if time in cube.indexes else cube
        self._cube = cube
        return cube if self.settings.time in (None, "none") else cube.transpose(time, ...)

    def _in_order(self, cube: Any, time: Any, even: bool) -> Any:
        times = cube.indexes[time]
        if self.settings.time == "none":
            return cube
        if not times.is_monotonic_increasing:
            self._notes.append("sorted by time")
            order = np.argsort(times.to_numpy(), kind="stable")
            cube, self._places = cube.isel({time: order}), np.argsort(order)
        if even and (is_dated(times) or times.dtype.kind in "iuf"):
            grid, places = on_grid(times, self.path, self._notes.append)
            if len(grid) > len(times):
                cube, self._places = cube.reindex({time: grid}), places
        return cube

    def beside_input(self, results: Mapping[str, Any], as_text: bool) -> Any:
        """The input with a column, or a variable, for each result."""
        if self.is_cube:
            return self._as_dataset(results)
        spacing = self._spacing
        if spacing is not None and spacing.averaged:
            frame = pd.DataFrame(self._columns, spacing.index).reset_index()
        else:
            frame = self._typed_rows(as_text)
        added = {}
        for name, values in results.items():
            added[name] = pd.Series(np.asarray(values))
            if spacing is not None and not spacing.averaged:
                added[name] = added[name].reindex(spacing.places).reset_index(drop=True)
        frame = frame.rename(columns={name: f"{name} (input)" for name in added})
        return pd.concat([frame, pd.DataFrame(added)], axis=1)

    def _cube_as_frame(self, variable: str | None, even: bool) -> pd.DataFrame:
        cube = self.cube(variable, even=even)
        values = np.asarray(cube.transpose(self._time_of(cube), ...), float)
        values = values.reshape(len(values), -1)
        names = [cube.name] if values.shape[1] == 1 else None
        return pd.DataFrame(values, cube.indexes.get(self._time_of(cube)), names)

    def _typed_rows(self, as_text: bool) -> pd.DataFrame:
        """Numbers become plain numbers. In a text file, times stay as the input spelled them."""
        table = self.table
        notes, frame = list(table.notes), table.as_spelled() if as_text else table.raw.copy()
        for name in table.value_columns:
            codes = any(CODE.fullmatch(str(text)) for text in table.sample(name))
            if not codes and (frame[name].dtype.kind not in "iub" or self.settings.missing):
                with suppress(InputError):
                    frame[name] = table.numbers(name)
        if not as_text and len(table.time_columns) == 1:
            frame[table.time_columns[0]] = table.times
        table.notes[:] = notes  # Columns that the model never saw need no remarks.
        return frame

    def _as_dataset(self, results: Mapping[str, Any]) -> Any:
        import xarray as xr

        time = self._time_of(self._cube)
        ordered = self._cube.transpose(time, ...)

        def labelled(values: Any) -> Any:
            if isinstance(values, xr.DataArray):
                return values
            array = xr.DataArray(
                np.reshape(np.asarray(values), ordered.shape), ordered.coords, ordered.dims
            )
            return array.transpose(*self._cube.dims)

        dataset = xr.Dataset({name: labelled(values) for name, values in results.items()})
        moved = self._places is not None and time in dataset.dims
        return dataset.isel({time: self._places}) if moved else dataset

    def _time_of(self, cube: Any) -> Any:
        given = None if self.settings.time == "none" else self.settings.time
        if given is not None and given not in cube.dims:
            raise unknown_name("dimension", given, map(str, cube.dims))
        return given or time_dimension(cube)

    def _only_column(self) -> str:
        table = self.table
        names = table.value_columns
        if not names:
            raise InputError(
                f"{table.source} has no column of numbers among {listed(table.names)}. "
                "Try --delimiter, --header or --missing."
            )
        if len(names) > 1:
            raise InputError(f"Choose a column of {table.source} with --column: {listed(names)}.")
        table.note(f"values from the column {names[0]!r}")
        return names[0]
