"""Arrays in temporary files, for results that should not be held in memory."""

import errno
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product
from math import prod
from operator import call
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvopt.arrays import lazy as lazy_arrays
from tvopt.arrays.lazy import Lazy, chunk_of, cluster_for, is_large, lazy, spread
from tvopt.errors import InputError
from tvopt.runtime.workers import reader, results

MOST_WASTE = 4  # Times what it needs, that a slab may read.


class Scratch:
    """A file of zeros, which lasts as long as this object or a map of it. It pickles as its name.

    Parts are written to the file and not through a map, since a network file system sends a map
    back in whole pages, and with them stale bytes of another writer's.
    """

    def __init__(self, shape: tuple[int, ...], dtype: Any = float) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        with full_disk_explained():
            handle, name = tempfile.mkstemp(".array", "tvopt-")
            self.path = Path(name)
            weakref.finalize(self, _remove, self.path, os.getpid())
            with open(handle, "wb") as file:
                file.truncate(prod(shape) * self.dtype.itemsize)

    def put(self, indices: NDArray[Any], values: NDArray[Any]) -> None:
        """Write `values` at these rising flat indices, a run at a time."""
        flat = np.ascontiguousarray(values, self.dtype).reshape(-1)
        cuts = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(flat)]
        with full_disk_explained(), self.path.open("r+b") as file:
            for start, stop in zip(cuts, cuts[1:] if len(flat) else []):
                file.seek(int(indices[start]) * flat.itemsize)
                file.write(flat[start:stop].data)

    def mapped(self) -> NDArray[Any]:
        """The array, which takes memory only for the pages that are touched."""
        array = np.memmap(self.path, self.dtype, "r+", shape=self.shape or 1)
        vars(array)["scratch"] = self
        return array.reshape(self.shape)


def spooled(values: Lazy) -> NDArray[Any]:
    """A lazy array's values: in memory if they are few, and otherwise in a scratch file."""
    if not is_large(values):
        return np.asarray(values)
    scratch = Scratch(values.shape)
    list(spread(partial(_spool, scratch), values, scratch.path))
    return scratch.mapped()


def _spool(scratch: Scratch, part: Lazy, step: int) -> None:
    at = step * prod(part.shape[1:])
    for slab in part.slabs():
        scratch.put(np.arange(at, at + slab.size), slab)
        at += slab.size


def by_steps(values: Lazy) -> Lazy:
    """The same values, copied once if the store's chunks are far longer than a slab."""
    chunk, slab = chunk_of(values), values.steps()[0].stop
    if chunk is None or not is_large(values) or min(chunk[0], len(values)) <= MOST_WASTE * slab:
        return values
    scratch, sides = Scratch(values.shape), list(chunk)
    if (client := cluster_for(values, scratch.path)) is None and reader() is not None:
        return values  # The workers could not read the copy.
    for axis in reversed(range(1, values.ndim)):
        more = max(lazy_arrays.LARGE // prod(sides), 1)
        sides[axis] = min(more * sides[axis], values.shape[axis])
    cuts = [
        [slice(at, min(at + side, n)) for at in range(0, n, side)]
        for n, side in zip(values.shape, sides)
    ]
    tasks = [partial(_copy, scratch, values[box], box) for box in product(*cuts)]
    list(results(client, tasks) if client else map(call, tasks))
    return lazy(scratch.mapped())


def _copy(scratch: Scratch, part: Lazy, box: tuple[slice, ...]) -> None:
    scratch.put(np.ravel_multi_index(np.ogrid[box], scratch.shape).ravel(), np.asarray(part))


def _remove(path: Path, owner: int) -> None:
    with suppress(OSError):
        if os.getpid() == owner:  # A forked child must leave its parent's files alone.
            path.unlink()


@contextmanager
def full_disk_explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"The folder for temporary files, {tempfile.gettempdir()}, is full. Set TMPDIR to one "
            "on a larger disk."
        ) from error
