"""Where one process keeps its blocks and their parcels between calls: in memory, or on disk."""

import io
import pickle
import tempfile
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from tvopt.arrays.lazy import Lazy
from tvopt.arrays.scratch import full_disk_explained
from tvopt.functions.smooth import SmoothFunction
from tvopt.splitting.block import Block, StoppedError
from tvopt.splitting.border import Parcel
from tvopt.splitting.layout import Part

SLACK = 1.25  # A block's state changes size a little from call to call.


class Letter(NamedTuple):
    """The address of a parcel."""

    call: int
    sender: int
    recipient: int


class Depot:
    """On disk, only a block that is at work is in memory."""

    def __init__(self, on_disk: bool) -> None:
        self._shelf = _Shelf() if on_disk else None
        self._items: dict[Hashable, Any] = {}
        self._at_work: dict[int, Block] = {}
        self._is_closed = False

    def __contains__(self, key: Hashable) -> bool:
        return key in self._items

    def put(self, key: Hashable, item: Any) -> None:
        if not self._is_closed:
            self._items[key] = self._shelf.put(item) if self._shelf else item

    def take(self, key: Hashable) -> Any:
        item = self._items.pop(key)
        return self._shelf.take(item) if self._shelf else item

    def serve(
        self,
        call: int,
        k: int,
        action: Callable[..., Any],
        arguments: tuple[Any, ...],
        parcels: dict[Letter, Parcel],
        run: Callable[..., tuple[Block, Any]] | None = None,
    ) -> tuple[Any, list[int]]:
        """Deliver the parcels and run the action, here or through `run`.

        Return its result, and the blocks for which it has left parcels.
        """
        if self._is_closed:
            raise StoppedError
        block = self._at_work[k] = self.take(k)
        try:
            while parcels:
                block.border.receive((letter := min(parcels)).sender, parcels.pop(letter))
            block, result = (run or perform)(block, action, arguments)
        finally:
            self._at_work.pop(k)
        recipients = list(block.border.outbox)
        for m in recipients:
            self.put(Letter(call, k, m), block.border.outbox.pop(m))
        self.put(k, block)
        return result, recipients

    def close(self) -> None:
        self._is_closed = True
        for block in list(self._at_work.values()):
            block.stopped = True
        self._items.clear()
        if self._shelf:
            self._shelf.close()


def perform(block: Block, action: Callable[..., Any], arguments: Any) -> tuple[Block, Any]:
    return block, action(block, *arguments)


class _Shelved(NamedTuple):
    start: int
    room: int
    sizes: list[int]
    outline: bytes
    residents: list[Any]
    """What stays in memory: views of the problem's data, and functions that may not pickle."""


class _Packer(pickle.Pickler):
    def __init__(self, outline: io.BytesIO, buffers: list[pickle.PickleBuffer]) -> None:
        super().__init__(outline, 5, buffer_callback=buffers.append)
        self.residents: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Part | Lazy | SmoothFunction):
            return None
        self.residents.append(value)
        return len(self.residents) - 1

    def reducer_override(self, value: Any) -> Any:
        """NumPy would put a strided view into the outline, which stays in memory."""
        if type(value) is np.ndarray and not (value.flags.c_contiguous or value.flags.f_contiguous):
            return np.asarray, (np.ascontiguousarray(value),)
        return NotImplemented


class _Unpacker(pickle.Unpickler):
    def __init__(self, shelved: _Shelved, buffers: list[Any]) -> None:
        super().__init__(io.BytesIO(shelved.outline), buffers=buffers)
        self._residents = shelved.residents

    def persistent_load(self, number: int) -> Any:
        return self._residents[number]


class _Shelf:
    """One file with no name, so that nothing is left behind if the process is killed."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="tvopt-")  # noqa: SIM115
        self._lock, self._end = threading.Lock(), 0
        self._free: list[tuple[int, int]] = []

    def put(self, item: Any) -> _Shelved:
        outline, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        (packer := _Packer(outline, buffers)).dump(item)
        sizes = [buffer.raw().nbytes for buffer in buffers]
        with self._lock, full_disk_explained():
            room, start = self._space(sum(sizes))
            self._file.seek(start)
            self._file.writelines(buffer.raw() for buffer in buffers)
        return _Shelved(start, room, sizes, outline.getvalue(), packer.residents)

    def take(self, shelved: _Shelved) -> Any:
        buffers = [np.empty(size, np.uint8) for size in shelved.sizes]
        with self._lock:
            self._file.seek(shelved.start)
            for buffer in buffers:
                self._file.readinto(buffer.data)
            self._free.append((shelved.room, shelved.start))
        return _Unpacker(shelved, buffers).load()

    def _space(self, size: int) -> tuple[int, int]:
        """The smallest free extent that will do, or a new one."""
        if extent := min((free for free in self._free if free[0] >= size), default=None):
            self._free.remove(extent)
            return extent
        room = int(SLACK * size)
        self._end += room
        return room, self._end - room

    def close(self) -> None:
        with self._lock:
            self._file.close()
