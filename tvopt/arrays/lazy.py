"""Arrays that stay on disk until a part of them is asked for.

Elementwise arithmetic and slices are put off, and reductions read one slab at a time. Anything
else reads the whole array through `__array__`, which costs memory and changes no result.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import is_dataclass, replace
from functools import cached_property, partial, reduce
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from tvopt.errors import InputError
from tvopt.runtime.workers import computed, reader, results, sees

SLAB = 1 << 20  # Entries that a reduction reads at once.
LARGE = 2 * SLAB  # Entries, past which what is made from a stored array stays on disk too.


class Lazy(NDArrayOperatorsMixin, ABC):
    """An array of known shape whose entries are read or computed on demand."""

    shape: tuple[int, ...]

    @abstractmethod
    def _sliced(self, key: tuple[slice, ...]) -> "Lazy":
        """The part picked by one slice for each axis, still unread."""

    @abstractmethod
    def _read(self) -> NDArray[Any]: ...

    def _sources(self) -> Iterator[Any]:
        """The stores that it reads, and any large array in memory that stands for one."""
        for value in vars(self).values():
            for part in value if isinstance(value, list) else [value]:
                if isinstance(part, Lazy):
                    yield from part._sources()
                elif isinstance(part, np.ndarray) and part.size >= self.size:
                    yield part

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._sliced((slice(1),) * self.ndim)._read().dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lazy array of shape {self.shape}>"

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) <= self.ndim and all(
            isinstance(part, slice) and (part.step or 1) > 0 for part in parts
        ):
            return self._sliced(parts + (slice(None),) * (self.ndim - len(parts)))
        return self._read()[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self._read(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if method == "__call__" and not kwargs and ufunc.nout == 1 and ufunc.signature is None:
            return elementwise(ufunc, *args)
        return getattr(ufunc, method)(*load(args), **{k: load(v) for k, v in kwargs.items()})

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in (np.where, np.clip) and len(args) == 3 and not kwargs:
            return elementwise(function, *args)
        if function in (np.min, np.max, np.any, np.all, np.sum, np.mean) and args[0] is self:
            return getattr(self, function.__name__)(*args[1:], **kwargs)
        if function in (np.shape, np.ndim, np.size) and len(args) == 1 and not kwargs:
            return getattr(self, function.__name__)
        return function(*load(args), **{k: load(v) for k, v in kwargs.items()})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name) or name == "shape":
            raise AttributeError(name)
        return getattr(self._read(), name)

    def astype(self, dtype: Any) -> "Lazy":
        return elementwise(_Cast(dtype), self)

    def steps(self) -> list[slice]:
        """The first axis, cut into slabs."""
        step = max(SLAB * len(self) // max(self.size, 1), 1)
        return [slice(start, start + step) for start in range(0, len(self), step)]

    def slabs(self) -> Iterator[NDArray[Any]]:
        """The entries in C order, a few steps of the first axis at a time."""
        return (self[part]._read() for part in self.steps())

    def folded(
        self, summary: Callable[[NDArray[Any]], Any], join: Callable[[Any, Any], Any]
    ) -> Any:
        """The slabs' summaries, joined in order. Within `reading_on`, the workers make them."""
        return reduce(join, spread(partial(_fold, summary, join), self))

    @cached_property
    def _summary(self) -> tuple[Any, Any, Any, bool]:
        """The least, the greatest, the sum, and whether none is zero, in one pass."""
        return tuple(self.folded(_extremes, _both_extremes))

    def _reduced(self, name: str, whole: Callable[[], Any], args: Any, kwargs: Any) -> Any:
        return getattr(self._read(), name)(*args, **kwargs) if args or kwargs else whole()

    def min(self, *args: Any, **kwargs: Any) -> Any:
        return self._reduced("min", lambda: self._summary[0], args, kwargs)

    def max(self, *args: Any, **kwargs: Any) -> Any:
        return self._reduced("max", lambda: self._summary[1], args, kwargs)

    def sum(self, *args: Any, **kwargs: Any) -> Any:
        return self._reduced("sum", lambda: self._summary[2], args, kwargs)

    def mean(self, *args: Any, **kwargs: Any) -> Any:
        return self._reduced("mean", lambda: self._summary[2] / self.size, args, kwargs)

    def all(self, *args: Any, **kwargs: Any) -> Any:
        return self._reduced("all", lambda: self._summary[3], args, kwargs)

    def any(self, *args: Any, **kwargs: Any) -> Any:
        return self._reduced("any", lambda: any(self._summary[:2]), args, kwargs)


def _extremes(slab: NDArray[Any]) -> tuple[Any, ...]:
    return slab.min(), slab.max(), slab.sum(), slab.all()


def _both_extremes(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    with np.errstate(all="ignore"):
        return np.minimum(a[0], b[0]), np.maximum(a[1], b[1]), a[2] + b[2], a[3] and b[3]


@np.errstate(all="ignore")
def _fold(summary: Callable[..., Any], join: Callable[..., Any], part: Lazy, start: int) -> Any:
    return reduce(join, map(summary, part.slabs()))


def spread(task: Callable[[Lazy, int], Any], array: Lazy, *paths: Path) -> Iterator[Any]:
    """task(part, its first step) for parts that make up the array, in order.

    They run on the cluster that is reading, if that can reach the array and these paths.
    """
    steps = array.steps()
    if len(steps) < 2 or (client := cluster_for(array, *paths)) is None:
        return iter([task(array, 0)])
    count = min(len(steps), max(sum(client.nthreads().values()), 1))
    starts = [steps[len(steps) * k // count].start for k in range(count)]
    parts = zip(starts, [*starts[1:], len(array)])
    return results(client, [partial(task, array[start:stop], start) for start, stop in parts])


def cluster_for(array: Lazy, *paths: Path) -> Any:
    """The cluster that is reading, if there is one and it can reach the array and these paths."""
    if (client := reader()) is None:
        return None
    sources = list(array._sources())
    files = [source.path for source in sources if isinstance(source, _MappedFile)]
    is_here = any(isinstance(source, np.ndarray | _Persisted) for source in sources)
    return client if not is_here and all(sees(client, p) for p in {*files, *paths}) else None


def holds_stored(value: Any) -> bool:
    """Whether there is a lazy array inside nested tuples and dataclasses."""
    if is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, name) for name in value.__dataclass_fields__]
    return (
        any(map(holds_stored, value))
        if isinstance(value, tuple | list)
        else isinstance(value, Lazy)
    )


def is_stored(values: Any) -> bool:
    """Whether `values` is memory-mapped, a Dask or Zarr array, or lazy already."""
    if isinstance(values, np.ndarray):
        return _map_of(values) is not None and values.size > 1
    chunked = getattr(values, "chunks", None) is not None and getattr(values, "ndim", 0) > 0
    return isinstance(values, Lazy) or chunked


def is_large(values: Any) -> bool:
    """Whether `values` is stored, and too large to be read for convenience."""
    return is_stored(values) and prod(values.shape) > LARGE


def chunk_of(array: Lazy) -> tuple[int, ...] | None:
    """The shape of the chunks of a store that has any, and of which `array` is the whole."""
    source = array._source if isinstance(array, _Stored) else None
    if getattr(source, "shape", None) != array.shape:
        return None
    if own := getattr(source, "encoding", {}).get("preferred_chunks"):  # A variable of xarray's.
        return tuple(own.get(dim, length) for dim, length in getattr(source, "sizes", {}).items())
    chunks = getattr(source, "chunks", None) or ()
    return tuple(int(np.max(sizes)) for sizes in chunks) if len(chunks) == array.ndim else None


def _map_of(values: NDArray[Any]) -> Any:
    """The memory map behind an array. A plain view, as in xarray, counts only if it is scratch."""
    root: Any = values
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not isinstance(root, np.memmap) or root.filename is None or root.mode == "c":
        return None
    return root if isinstance(values, np.memmap) or "scratch" in vars(root) else None


def lazy(source: Any) -> Lazy:
    """Wrap an array for which `is_stored` holds. Its entries are read as floats."""
    if isinstance(source, Lazy):
        return source
    ranges = tuple(range(length) for length in source.shape)
    if isinstance(source, np.ndarray) and is_stored(source):
        return _Stored(_MappedFile(source), ranges)
    distributed = sys.modules.get("distributed")  # Whoever has persisted an array has imported it.
    if distributed and hasattr(source, "dask") and (futures := distributed.futures_of(source)):
        return _Stored(_Persisted(source, futures[0].client or distributed.get_client()), ranges)
    return _Stored(source, ranges)


def elementwise(function: Callable[..., Any], *args: Any) -> Lazy:
    """function(*args), put off. The arguments broadcast against each other."""
    parts = [arg if isinstance(arg, Lazy) or np.ndim(arg) == 0 else np.asarray(arg) for arg in args]
    return _Computed(function, parts)


def stepwise(function: Callable[..., Any], args: list[Any], shape: tuple[int, ...]) -> Lazy:
    """function(*args), put off, for one that treats each step of the first axis by itself."""
    return _Stepwise(function, args, tuple(map(range, shape[1:])))


def load(value: Any) -> Any:
    """Read every lazy array inside nested tuples and dataclasses. The rest is shared."""
    if type(value) in (np.ndarray, int, float, str, bool):
        return value
    if isinstance(value, Lazy):
        return value._read()
    if isinstance(value, tuple | list):
        parts = [load(part) for part in value]
        if all(new is old for new, old in zip(parts, value)):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if is_dataclass(value) and not isinstance(value, type):
        loaded = {name: load(getattr(value, name)) for name in value.__dataclass_fields__}
        changed = {name: new for name, new in loaded.items() if new is not getattr(value, name)}
        return replace(value, **changed) if changed else value
    return value


class _Stored(Lazy):
    def __init__(self, source: Any, ranges: tuple[range, ...]) -> None:
        self._source, self._ranges = source, ranges
        self.shape = tuple(map(len, ranges))

    def _sliced(self, key: tuple[slice, ...]) -> Lazy:
        return _Stored(self._source, tuple(r[part] for r, part in zip(self._ranges, key)))

    def _read(self) -> NDArray[Any]:
        part = self._source[tuple(slice(r.start, r.stop, r.step) for r in self._ranges)]
        if hasattr(part, "compute"):  # Here and now: on a worker, a cluster would wait on itself.
            part = part.compute(scheduler="synchronous")
        return np.array(part, float)

    def _sources(self) -> Iterator[Any]:
        yield self._source

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._source, _Persisted):  # No other process has its client.
            return _Stored, (self._read(), tuple(map(range, self.shape)))
        return _Stored, (self._source, self._ranges)


class _Computed(Lazy):
    def __init__(self, function: Callable[..., Any], args: list[Any]) -> None:
        self._function, self._args = function, args
        self.shape = np.broadcast_shapes(*map(np.shape, args))

    def _sliced(self, key: tuple[slice, ...]) -> Lazy:
        return _Computed(self._function, [sliced(arg, key, self.shape) for arg in self._args])

    def _read(self) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            return np.asarray(self._function(*load(self._args)))


class _Stepwise(Lazy):
    def __init__(self, function: Callable[..., Any], args: list[Any], rest: tuple[range, ...]):
        self._function, self._args, self._rest = function, args, rest
        self.shape = len(args[0]), *map(len, rest)

    def _sliced(self, key: tuple[slice, ...]) -> Lazy:
        rest = tuple(r[part] for r, part in zip(self._rest, key[1:]))
        return _Stepwise(self._function, [arg[key[0]] for arg in self._args], rest)

    def _read(self) -> NDArray[Any]:
        """In slabs of the arguments, which may be far larger than the result."""
        key = slice(None), *(slice(r.start, r.stop, r.step) for r in self._rest)
        widest = max((arg for arg in self._args if isinstance(arg, Lazy)), key=np.size)
        with np.errstate(all="ignore"):
            slabs = (load([arg[part] for arg in self._args]) for part in widest.steps())
            parts = [np.array(np.asarray(self._function(*slab))[key]) for slab in slabs]
        return np.concatenate(parts) if parts else np.zeros(self.shape)


def sliced(values: Any, key: tuple[slice, ...], shape: tuple[int, ...]) -> Any:
    """What stands for `broadcast_to(values, shape)[key]`, neither expanded nor read."""
    own = np.shape(values)
    if not own:
        return values
    aligned = zip(key[-len(own) :], own, shape[-len(own) :])
    return values[tuple(part if n == full else slice(None) for part, n, full in aligned)]


class _Cast:
    def __init__(self, dtype: Any) -> None:
        self._dtype = dtype

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.astype(self._dtype)


class _Persisted:
    """A Dask array with chunks in a cluster's memory. It is sliced there, so only parts travel."""

    def __init__(self, array: Any, client: Any) -> None:
        self._array, self._client = array, client

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        try:
            if self._client.status == "running":
                return computed(self._client, self._array[key])
        except CancelledError:
            pass
        raise InputError(
            "The data was persisted on a Dask cluster that no longer holds it, or whose client is "
            "closed. Persist it again, or pass the array as it was before `persist`."
        )


class _MappedFile:
    """A memory map by name, so that it pickles small and its pages go when a read is done."""

    def __init__(self, view: NDArray[Any]) -> None:
        root = _map_of(view)
        self.path, self._layout = Path(root.filename), (view.shape, view.dtype)
        self._scratch = vars(root).get("scratch")  # A temporary file lasts as long as this does.
        self._place = root.offset + view.ctypes.data - root.ctypes.data, view.strides

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        """A few columns touch nearly every page, so the file is mapped anew for each slab."""
        part = self._mapped()[key]
        step = max(32 * SLAB // max(abs(part.strides[0]), 1), 1)
        if len(part) <= step:
            return part
        values = np.empty(part.shape)
        for start in range(0, len(part), step):
            values[start : start + step] = self._mapped()[key][start : start + step]
        return values

    def _mapped(self) -> NDArray[Any]:
        try:
            return np.ndarray(*self._layout, np.memmap(self.path, np.uint8, "r"), *self._place)
        except FileNotFoundError:
            raise InputError(
                f"The data in {self.path} is not there. On a cluster, it and the folder TMPDIR "
                "must have the same path on every machine."
            ) from None
