"""Stream a panel in tiles: all the times of a few thousand series, small enough for the cache."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, product
from math import prod
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from tvopt.arrays import Array, Shape
from tvopt.errors import InputError
from tvopt.kernels.lagged_products import LANES
from tvopt.problems.common.inputs import read_array
from tvopt.problems.common.labels import Labels, is_xarray, split_labels
from tvopt.runtime.machine import cores
from tvopt.runtime.threads import parallel_map

TILE_VALUES = 2**20
RESULT_BYTES = 2**26  # The most memory for tiles' results that are not yet added up.

Place = tuple[slice, ...]
Value = TypeVar("Value")


class PanelTile(NamedTuple):
    """The series at `place` in the panel, which are columns `begin` to `end` of `values`."""

    values: Array
    begin: int
    end: int
    place: Place


@dataclass(frozen=True, eq=False)
class SeriesPanel:
    """Data with time first that has not been read, and which of its series to use."""

    data: Any
    labels: Labels
    mask: Array | None

    @classmethod
    def read(cls, x: Any, mask: Any) -> Self:
        data, labels = split_labels(x, "x")
        streams = getattr(getattr(data, "dtype", None), "kind", "O") in "biuf"
        if isinstance(data, pd.Series) or not streams:
            data = read_array(data, "x")[0]
        if not len(data.shape) or not prod(data.shape[1:]) >= 1:  # Dask's unknown lengths are NaN.
            raise InputError(
                f"`x` must have time first and then series, but has shape {data.shape}."
            )
        return cls(data, labels, None if mask is None else _read_mask(mask, data.shape[1:], labels))

    @property
    def length(self) -> int:
        return int(self.data.shape[0])

    @property
    def shape(self) -> Shape:
        return tuple(self.data.shape[1:])

    def map_tiles(
        self, work: Callable[[PanelTile], Value], result_bytes: int = 1
    ) -> Iterator[Value]:
        """Call `work` on all cores with each tile, and yield the results in order."""
        most = LANES * max(TILE_VALUES // (LANES * self.length), 1)
        for slab, origin in self._slabs():

            def run(part: Place, slab: Any = slab, origin: Shape = origin) -> Value:
                place = tuple(slice(s.start + o, s.stop + o) for s, o in zip(part, origin))
                return work(self._tile(slab, part, place))

            parts = _cut(slab.shape[1:], most)
            while batch := list(islice(parts, max(RESULT_BYTES // result_bytes, cores()))):
                yield from parallel_map(run, batch)

    def whole(self) -> Array:
        """Times by series, with NaN for those that the mask leaves out."""
        values = read_array(self.data, "x")[0]
        return (values if self.mask is None else np.where(self.mask, values, np.nan)).reshape(
            self.length, -1
        )

    def _slabs(self) -> Iterator[tuple[Any, Shape]]:
        """The data itself, or for Dask one computed group of chunks at a time."""
        if not hasattr(self.data, "rechunk"):
            yield self.data, (0,) * len(self.shape)
            return
        chunks = self.data.rechunk((-1, *["auto"] * len(self.shape))).chunks[1:]
        for ends in product(*(pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in chunks)):
            slab = self.data[:, *(slice(*pair) for pair in ends)]
            yield slab.compute(), tuple(start for start, _ in ends)

    def _tile(self, slab: Any, part: Place, place: Place) -> PanelTile:
        """Floats in C order are read where they lie, and anything else is copied."""
        dtype = np.float32 if slab.dtype == np.float32 else np.float64
        plain = isinstance(slab, np.ndarray) and not np.ma.isMaskedArray(slab) and self.mask is None
        if plain and slab.dtype == dtype and slab.flags.c_contiguous and slab.flags.aligned:
            values = np.asarray(slab)
            begin = (
                int(np.ravel_multi_index([s.start for s in part], slab.shape[1:])) if part else 0
            )
        else:
            piece = slab[:, *part]
            values, begin = np.array(piece, dtype, order="C"), 0
            if np.ma.is_masked(piece):
                values[np.ma.getmaskarray(piece)] = np.nan
            if self.mask is not None:
                np.copyto(values, np.nan, where=~self.mask[place])
        values = values.reshape(self.length, -1)
        values.flags.writeable = False  # numba would compile again for a writeable array.
        return PanelTile(values, begin, begin + prod(s.stop - s.start for s in part), place)


def _cut(shape: Shape, most: int) -> Iterator[Place]:
    """Boxes of at most `most` series, each of them unbroken in C order."""
    sides: list[int] = []
    for length in shape[::-1]:
        sides.insert(0, min(length, max(most // prod(sides), 1)))
    return product(
        *(
            [slice(start, min(start + side, length)) for start in range(0, length, side)]
            for length, side in zip(shape, sides)
        )
    )


def _read_mask(mask: Any, shape: Shape, labels: Labels) -> Array:
    if is_xarray(mask) and set(mask.dims) == set(labels.dims[1:]):
        mask = mask.transpose(*labels.dims[1:])
        for axis, dim in enumerate(mask.dims, 1):
            ours, theirs = labels.index(axis), mask.indexes.get(dim)
            if ours is not None and theirs is not None and not ours.equals(theirs):
                raise InputError(f"`mask` and `x` differ along {dim}. Align them first.")
    array = np.asarray(mask)
    if array.shape != shape or not np.isin(array, (0, 1)).all():
        raise InputError(
            f"`mask` must be True for each series to fit and False for the others, in shape "
            f"{shape}, but is {array.dtype} in shape {array.shape}."
        )
    return array.astype(bool)
