"""Blocks that stay on Dask workers.

A block is sent once and then lives in its worker's own memory, and every task on it is pinned to
that worker. It holds nothing that cannot be rebuilt: the coordinator has the state of the rounds.
So when a worker dies its blocks are sent to the others, and the round is repeated.
"""

import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import dask
from distributed import KilledWorker

from tvopt.errors import InputError
from tvopt.splitting.block import Block
from tvopt.splitting.pool import Calls, Listener, Pool, WorkerLostError

ROLL_CALL = 0.5  # Seconds without a reply before asking which workers are alive.
WORKER_WAIT = 60.0
MOST_LOSSES = 4  # A block that has gone down this often is probably what kills its workers.

_log = logging.getLogger("tvopt.splitting")
_RESIDENT: dict[tuple[str, int], Block] = {}


class ClusterPool(Pool):
    def __init__(self, make: Callable[[int], Block], client: Any) -> None:
        super().__init__(make)
        self._client, self._solve = client, uuid.uuid4().hex
        self._homes: dict[int, str] = {}
        self._losses: Counter[int] = Counter()

    def stream(self, action: Callable[..., Any], calls: Calls, listener: Listener) -> None:
        new = self._settle([k for k in calls if k not in self._homes])
        pending: dict[Any, int] = {}
        finished: SimpleQueue[Any] = SimpleQueue()
        lost, traffic = False, 0
        try:
            for k, arguments in calls.items():
                # As bytes, Dask neither searches the arguments for tasks nor copies them again.
                message = pickle.dumps((self._make(k) if k in new else None, action, arguments))
                future = self._submit(k, message)
                pending[future] = k
                future.add_done_callback(finished.put)
                traffic += len(message)
            while pending:
                try:
                    future = finished.get(timeout=ROLL_CALL)
                except Empty:
                    lost |= self._roll_call(pending)
                    continue
                if future in pending:
                    k = pending.pop(future)
                    if (reply := self._reply(future, k)) is None:
                        self._evict(k)
                        lost = True
                    else:
                        traffic += len(reply)
                        listener(k, pickle.loads(reply))
        finally:
            for future in pending:
                future.release()
        _log.debug("%s exchanged %d bytes", action.__name__, traffic)
        if lost:
            raise WorkerLostError

    def _settle(self, homeless: list[int]) -> set[int]:
        """Give each block to the live worker with the fewest for each of its threads."""
        threads = self._workers() if homeless else {}
        held = Counter(self._homes.values())
        for k in homeless:
            home = min(threads, key=lambda worker: ((held[worker] + 1) / threads[worker], worker))
            self._homes[k] = home
            held[home] += 1
        return set(homeless)

    def _workers(self) -> dict[str, int]:
        patience = time.monotonic() + WORKER_WAIT
        while not (threads := self._client.nthreads()):
            if time.monotonic() > patience:
                raise InputError(
                    f"The `executor` has had no worker for {WORKER_WAIT:g} s. Start some with "
                    "`dask worker ADDRESS`."
                )
            time.sleep(ROLL_CALL)
        return dict(threads)

    def _submit(self, k: int, message: bytes) -> Any:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return self._client.submit(
                _serve, self._solve, k, message, workers=[self._homes[k]], pure=False
            )

    def _reply(self, future: Any, k: int) -> bytes | None:
        """The reply, or None if its worker has gone: Dask would wait for that worker forever."""
        patience = ROLL_CALL
        while True:
            try:
                return future.result(timeout=patience)
            except KilledWorker:
                return None
            except TimeoutError:
                if self._homes[k] not in self._client.nthreads():
                    return None
                patience *= 2

    def _roll_call(self, pending: dict[Any, int]) -> bool:
        """Give up the blocks of workers that have gone, and say whether there were any."""
        alive = self._client.nthreads()
        gone = [k for k, home in self._homes.items() if home not in alive]
        for future in [future for future, k in pending.items() if k in gone]:
            del pending[future]
            future.release()
        for k in gone:
            self._evict(k)
        return bool(gone)

    def _evict(self, k: int) -> None:
        self._homes.pop(k, None)
        self._losses[k] += 1
        if self._losses[k] >= MOST_LOSSES:
            raise InputError(
                f"Block {k} has lost its worker {MOST_LOSSES} times, probably for want of memory. "
                "Cut the problem into more `blocks`, or give the workers more memory."
            )

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(OSError):
                self._client.run(_forget, self._solve, on_error="ignore")


def _serve(solve: str, k: int, message: bytes) -> bytes | None:
    """Run on the worker. None says that the block is not here: the worker has been restarted."""
    block, action, arguments = pickle.loads(message)
    if block is not None:
        _RESIDENT[solve, k] = block
    if (solve, k) not in _RESIDENT:
        return None
    return pickle.dumps(action(_RESIDENT[solve, k], *arguments))


def _forget(solve: str) -> None:
    for key in [key for key in _RESIDENT if key[0] == solve]:
        _RESIDENT.pop(key).stopped = True
