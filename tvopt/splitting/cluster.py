"""Blocks that stay on Dask workers.

A block is sent once and then lives in its worker's own depot, and every task on it is pinned to
that worker. Its parcels wait there until their recipients' workers fetch them, so the coordinator
sends only addresses. When a worker dies or stays paused, its blocks are sent to the others, they
take up from their neighbours what had been agreed, and the round is repeated.

Dask cannot see these blocks, so a worker that has any also runs a lease: a task that only waits.
It keeps an adaptive cluster from retiring the worker between rounds. When it is cancelled, as it
is if the caller dies, it drops the blocks.
"""

import logging
import pickle
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import dask
from distributed import KilledWorker

from tvopt.errors import InputError
from tvopt.runtime.workers import ROLL_CALL, Vigil, is_stalled, roster, sees
from tvopt.splitting import hosting
from tvopt.splitting.block import Block
from tvopt.splitting.depot import Letter
from tvopt.splitting.pool import Calls, Listener, Pool, WorkerLostError

PAUSE_WAIT = 5.0  # Seconds. Most pauses end sooner, and a block that moves starts cold.
MOST_LOSSES = 4  # A block that has gone down this often is probably what kills its workers.

_log = logging.getLogger("tvopt.splitting")


class ClusterPool(Pool):
    def __init__(self, make: Callable[[int], Block], on_disk: bool, client: Any) -> None:
        super().__init__(make, on_disk)
        self._client = client
        self._homes: dict[int, str] = {}
        self._leases: dict[str, Any] = {}
        self._stalled_since: dict[str, float] = {}
        self._losses: Counter[int] = Counter()
        self._unreachable: set[str] = set()

    def sees(self, path: Path) -> bool:
        self._workers()
        return sees(self._client, path)

    def _run(
        self,
        action: Callable[..., Any],
        calls: Calls,
        mail: dict[int, list[Letter]],
        sort: Listener,
    ) -> None:
        new = self._settle([k for k in calls if k not in self._homes])
        pending: dict[Any, int] = {}
        finished: SimpleQueue[Any] = SimpleQueue()
        lost, traffic, halos, self._stalled_since = False, 0, 0, {}
        origins = {k: self._by_origin(mail[k]) for k in calls}

        def send(k: int) -> int:
            # As bytes, Dask neither searches the arguments for tasks nor copies them again.
            block = self._make(k) if k in new else None
            task = hosting.Errand(self._call, k, block, self._on_disk, action, calls[k], origins[k])
            message = pickle.dumps(task)
            future = self._submit(k, message)
            pending[future] = k
            future.add_done_callback(finished.put)
            return len(message)

        try:
            traffic += sum(map(send, calls))
            while pending:
                try:
                    future = finished.get(timeout=ROLL_CALL)
                except Empty:
                    lost |= self._roll_call(pending)
                    traffic += sum(map(send, self._spread(pending, new)))
                    continue
                if future in pending:
                    k = pending.pop(future)
                    if (reply := self._reply(future, k)) is None:
                        self._evict(k)
                        lost = True
                    elif isinstance(reply, str):
                        self._unreachable.add(reply)
                        lost = True
                    else:
                        served, fetched = pickle.loads(reply)
                        traffic, halos = traffic + len(reply), halos + fetched
                        sort(k, served)
        finally:
            for future in pending:
                future.release()
        _log.debug(
            "%s: %d bytes with the caller, %d between workers", action.__name__, traffic, halos
        )
        if lost:
            self._roll_call({})
            raise WorkerLostError

    def _by_origin(self, letters: list[Letter]) -> dict[tuple[str, str], list[Letter]]:
        """Letters by the address and the lease of the worker that holds their parcels."""
        origins: dict[tuple[str, str], list[Letter]] = {}
        for letter in letters:
            home = self._homes[letter.sender]
            origins.setdefault((home, self._leases[home].key), []).append(letter)
        return origins

    def _settle(self, homeless: list[int]) -> set[int]:
        """Give each block to a running worker."""
        threads = self._workers() if homeless else {}
        held = Counter(self._homes.values())
        for k in homeless:
            home = _emptiest(held, threads)
            self._house(k, home)
            held[home] += 1
        return set(homeless)

    def _spread(self, pending: dict[Any, int], new: set[int]) -> list[int]:
        """Move blocks that still queue for their first task to workers that have joined since."""
        unsolved = [(future, k) for future, k in pending.items() if k in new]
        threads = Vigil(self._client).running() if unsolved else {}
        held = Counter(self._homes.values())
        queue = Counter(self._homes[k] for future, k in unsolved if not future.done())
        moved = []
        for future, k in reversed(unsolved):
            old = self._homes[k]
            if old in threads and queue[old] > threads[old] and not future.done():
                home = _emptiest(held, threads)
                if (held[home] + 1) / threads[home] < held[old] / threads[old]:
                    del pending[future]
                    future.release()
                    self._house(k, home)
                    held.update({home: 1, old: -1})
                    queue[old] -= 1
                    moved.append(k)
        return moved

    def _house(self, k: int, home: str) -> None:
        self._homes[k] = home
        if home not in self._leases:
            self._leases[home] = self._client.submit(
                hosting.hold, workers=[home], priority=1, pure=False
            )

    def _workers(self) -> dict[str, int]:
        vigil = Vigil(self._client)
        if threads := vigil.running():
            return threads
        demand = self._client.submit(int, pure=False)  # An adaptive cluster grows only for a task.
        try:
            while not (threads := vigil.running()):
                time.sleep(ROLL_CALL)
                if demand.done():  # Its worker came and went.
                    demand = self._client.submit(int, pure=False)
        finally:
            demand.release()
        return threads

    def _submit(self, k: int, message: bytes) -> Any:
        home = self._homes[k]
        # As a string, the lease's key would be taken for a task to wait for.
        lease = self._leases[home].key.encode()
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            # In the order of the blocks, so that the last ones are those that have not begun.
            return self._client.submit(
                hosting.serve, lease, message, workers=[home], priority=-k, pure=False
            )

    def _reply(self, future: Any, k: int) -> bytes | str | None:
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
        """Give up the blocks of workers that have gone or stalled. Say whether there were any."""
        workers, now = roster(self._client), time.monotonic()
        awaited = {self._homes[k] for k in pending.values()} & workers.keys()
        self._stalled_since = {
            home: self._stalled_since.get(home, now)
            for home in awaited
            if is_stalled(workers[home])
        }
        for home in list(self._leases):
            is_over = now - self._stalled_since.get(home, now) > PAUSE_WAIT
            if home not in workers or home in self._unreachable or is_over:
                self._leases.pop(home).release()
        self._unreachable.clear()
        gone = [k for k, home in self._homes.items() if home not in self._leases]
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
                f"Block {k} has lost its worker {MOST_LOSSES} times to a death or a pause, "
                "probably for want of memory. Cut the problem into more `blocks`, or give the "
                "workers more memory. They must also be able to connect to each other."
            )

    def close(self) -> None:
        if self._client.status == "running" and self._leases:
            keys = [lease.key for lease in self._leases.values()]
            while self._leases:
                self._leases.popitem()[1].release()
            with suppress(OSError):  # Sooner than the leases would, but not if a worker is frozen.
                self._client.run(
                    hosting.forget, keys, on_error="ignore", callback_timeout=PAUSE_WAIT
                )


def _emptiest(held: Counter[str], threads: dict[str, int]) -> str:
    """The worker that, given one more block, has the fewest for each of its threads."""
    return min(threads, key=lambda worker: ((held[worker] + 1) / threads[worker], worker))
