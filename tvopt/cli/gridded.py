"""A gridded file's variable as a model wants it, and the way back to the file's own axes."""

import re
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, unknown_name, warn
from tvopt.io import cube_gaps, sentinels
from tvopt.io.chunks import left_on_disk
from tvopt.io.cube_times import with_dates
from tvopt.io.cubes import choose_variable, described_by
from tvopt.io.settings import Settings
from tvopt.problems.common.labels import Labels, coordinates_of, time_dimension
from tvopt.times.moments import as_dates, is_dated
from tvopt.times.spacing import on_grid

_LEVEL = re.compile(r"(?i).*(lev|level|depth|height|alt|altitude)|z|member|number|expver")
_IN_DATA_UNITS = re.compile(
    r"(yearly_)?(trend|seasonal|fitted|residual|detrended|forecast|sd|lower|upper)([_ ].*)?"
)


class GriddedInput:
    def __init__(self, dataset: Any, source: str, settings: Settings, resample: str | None) -> None:
        self.dataset, self.source, self.settings, self.resample = (
            dataset,
            source,
            settings,
            resample,
        )
        self.notes: list[str] = []
        self.cube: Any = None
        """The first variable that was read, as the model saw it."""

        self._given: Any = None
        self._even = False
        self._places: Array | None = None
        """Where each of the file's times is among those that the model saw, if they moved."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    @cached_property
    def _dated(self) -> Any:
        ignored = self.settings.time == "none"
        return self.dataset if ignored else with_dates(self.dataset, self.source, self.note)

    def read(self, variable: str | None, even: bool) -> Any:
        """The variable, with time running forwards. A later one gets the first one's times."""
        dataset, first = self._dated, self.cube is None
        time = self.time_of(dataset) if dataset.dims else None
        cube = choose_variable(dataset, variable, self.source, time)
        if variable is None:
            self.note(f"read the variable {cube.name!r}")
        if first:
            self._given, self._even = cube, even
        cube = self._without_spare_axes(
            cube_gaps.masked(left_on_disk(cube), self.settings.numeric_markers, self.note)
        )
        for marker in cube_gaps.likely_markers(cube):
            if (text := sentinels.warning_for(cube.name, marker)) not in self.notes:
                self.note(text)
                warn(f"{text}.")
        time = self.time_of(cube)
        cube = self._along_time(cube, time)
        if time_dimension(cube) != time:
            cube = cube.transpose(time, ...)
        self.cube = cube if first else self.cube
        return cube

    def time_of(self, cube: Any) -> Any:
        """The axis of time, which --time may name by a coordinate along it."""
        given = None if self.settings.time == "none" else self.settings.time
        if given is None or given in cube.dims:
            return given or time_dimension(cube)
        axes = list(self.dataset[given].dims) if given in self.dataset.variables else []
        if len(axes) == 1 and axes[0] in cube.dims:
            return axes[0]
        raise unknown_name("dimension", given, map(str, cube.dims))

    def _without_spare_axes(self, cube: Any) -> Any:
        time = self.time_of(cube)
        if "expver" in cube.dims and cube.sizes["expver"] > 1:
            # ERA5 leaves each time blank in all versions but one, and 1 is the final one.
            self.note("joined the versions along 'expver', which share out the times")
            versions = (
                cube.sortby("expver").transpose("expver", ...).drop_vars("expver", errors="ignore")
            )
            cube = reduce(lambda a, b: a.fillna(b), versions).assign_attrs(cube.attrs)
        single = [dim for dim in cube.dims if cube.sizes[dim] == 1 and dim != time]
        for dim in sorted(single, key=lambda dim: not _LEVEL.fullmatch(str(dim))):
            if cube.ndim > 3 or _LEVEL.fullmatch(str(dim)):
                cube = cube.squeeze(dim)
        return cube

    def _along_time(self, cube: Any, time: Any) -> Any:
        if self.settings.time == "none":
            if self.resample is not None:
                raise InputError("--resample needs times. Drop it, or drop --time none.")
            along = [name for name, coordinate in cube.coords.items() if time in coordinate.dims]
            return cube.drop_vars(along)
        times = self._times(cube, time)
        if times is None and self.resample is None:
            self.note(f"{time!r} has no times, so its steps count as evenly spaced")
            return cube
        if times is not None:
            if times.hasnans:
                raise InputError(
                    f"Step {np.argmax(times.isna()) + 1:,} of {time!r} in {self.source} has no "
                    "time. Cut it out, or take the steps as they come with --time none."
                )
            if not times.equals(cube.indexes.get(time)):
                cube = cube.assign_coords({time: np.asarray(times)})
        if self.resample is not None:
            try:
                return cube.sortby(time).resample({time: self.resample}).mean(keep_attrs=True)
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(
                    f"--resample {self.resample} needs dates and a period such as 1D: {error}"
                ) from error
        return self._in_order(cube, time)

    def _times(self, cube: Any, time: Any) -> pd.Index | None:
        index, given = cube.indexes.get(time), self.settings.time
        if given is not None and given != time:
            index = pd.Index(self._dated[given].values)
        elif as_dates(index) is None:
            labels = Labels("xarray", dims=(time,), coords=coordinates_of(cube))
            if labels.times is not None:
                self.note(f"times from the coordinate {labels.times.name!r}")
                return labels.times
        return (
            index if index is not None and (is_dated(index) or index.dtype.kind in "iuf") else None
        )

    def _in_order(self, cube: Any, time: Any) -> Any:
        times = cube.indexes[time]
        if not times.is_monotonic_increasing:
            self.note("sorted by time")
            order = np.argsort(times.to_numpy(), kind="stable")
            cube, self._places = cube.isel({time: order}), np.argsort(order)
        if self._even:
            grid, places = on_grid(times, self.source, self.note)
            if len(grid) > len(times):
                cube, self._places = cube.reindex({time: np.asarray(grid)}), places
        return cube

    def beside_input(self, results: Mapping[str, Any]) -> Any:
        """A variable for each result, on the file's own axes and in its order."""
        import xarray as xr

        time = self.time_of(self.cube)
        ordered = self.cube.transpose(time, ...)

        def labelled(values: Any) -> Any:
            if isinstance(values, xr.DataArray):
                return values
            array = np.reshape(np.asarray(values), ordered.shape)
            return xr.DataArray(array, ordered.coords, ordered.dims).transpose(*self.cube.dims)

        dataset = xr.Dataset({name: labelled(values) for name, values in results.items()})
        moved = self._places is not None and time in dataset.dims
        return dataset.isel({time: self._places}) if moved else dataset

    def described(self, results: Any) -> Any:
        """The results with the input's units, and its coordinates as the file spells them."""
        given, time = self._given, self.time_of(self.cube)
        for dim in given.dims:
            if dim not in self.cube.dims and given.sizes[dim] == 1:
                full = {n: v for n, v in results.data_vars.items() if v.dims == self.cube.dims}
                order = [d for d in given.dims if d == dim or d in self.cube.dims]
                results = results.drop_vars(dim, errors="ignore").assign(
                    {n: v.variable.set_dims(order) for n, v in full.items()}
                )
        same = {d for d in results.dims if results.sizes[d] == given.sizes.get(d)}
        if self.resample is None and time in same:
            results = results.drop_vars([n for n, c in results.coords.items() if time in c.dims])
        else:
            same.discard(time)
        names = [n for n, c in given.coords.items() if c.dims and set(c.dims) <= same]
        names += [n for c in names for n in described_by(given[c], ("bounds", "climatology"))]
        mapping = described_by(given, ("grid_mapping",))
        kept = [n for n in names + mapping if n in self.dataset.variables and n not in results]
        kept += [n for n in names if n in self.dataset.variables and n in results.coords]
        results = results.assign_coords({n: self.dataset[n].variable for n in kept})
        for name, coordinate in results.coords.items():
            if coordinate.attrs.get("bounds", name) not in results.variables:
                coordinate.attrs = {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
        subject = given.attrs.get("long_name", given.name)
        for name, variable in results.data_vars.items():
            attributes = {"long_name": f"{str(name).replace('_', ' ')} of {subject}"}
            if "units" in given.attrs and _IN_DATA_UNITS.fullmatch(str(name)):
                attributes["units"] = given.attrs["units"]
            if mapping and mapping[0] in results.coords:
                attributes["grid_mapping"] = mapping[0]
            inherited = all(key in variable.attrs for key in given.attrs)
            variable.attrs = attributes | ({} if inherited else variable.attrs)
        credits = ("history", "institution", "license", "licence", "references")
        return results.assign_attrs({k: v for k, v in self.dataset.attrs.items() if k in credits})
