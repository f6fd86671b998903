"""Where blocks run: on this process's threads, on any Executor, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from tvopt.errors import InputError, optional_module
from tvopt.runtime.machine import cores
from tvopt.runtime.threads import parallel_map
from tvopt.runtime.workers import is_cluster
from tvopt.splitting.block import Block
from tvopt.splitting.depot import Depot, Letter, perform
from tvopt.splitting.pool import Calls, Listener, Pool


class LocalPool(Pool):
    """On this process's threads, or through an Executor, to whose processes a block travels.

    Blocks on disk take turns, each with all the threads, unless an executor was given.
    """

    def __init__(self, make: Callable[[int], Block], on_disk: bool, executor: Any = None) -> None:
        super().__init__(make, on_disk)
        self._depot, self._executor = Depot(on_disk), executor

    def _run(
        self,
        action: Callable[..., Any],
        calls: Calls,
        mail: dict[int, list[Letter]],
        sort: Listener,
    ) -> None:
        depot, lock = self._depot, threading.Lock()

        def submitted(*call: Any) -> Any:
            return self._executor.submit(perform, *call).result()

        def serve(k: int) -> None:
            try:
                with lock:
                    if k not in depot:
                        depot.put(k, self._make(k))
                parcels = {letter: depot.take(letter) for letter in mail[k]}
                run = submitted if self._executor else None
                reply = depot.serve(self._call, k, action, calls[k], parcels, run)
                with lock:
                    sort(k, reply)
            except KeyboardInterrupt:  # The other threads are waited for, so tell them now.
                self.close()
                raise

        if self._executor:
            waiters = ThreadPoolExecutor(width(self._executor))
            try:
                list(waiters.map(serve, calls))
            finally:
                waiters.shutdown(wait=False, cancel_futures=True)
        elif self._on_disk:
            list(map(serve, calls))
        else:
            parallel_map(serve, calls)

    def close(self) -> None:
        self._depot.close()


def width(executor: Any) -> int:
    """How many blocks run at once. Refuses what is not an executor."""
    if executor is None:
        return cores()
    if is_cluster(executor):
        return max(sum(executor.nthreads().values()), 1)
    if not isinstance(executor, Executor):
        raise InputError(
            "`executor` must be a concurrent.futures.Executor or a dask.distributed.Client, not "
            f"{executor!r}. For a scheduler's address, pass Client(address)."
        )
    return int(getattr(executor, "_max_workers", None) or cores())


@contextmanager
def open_pool(executor: Any, make: Callable[[int], Block], on_disk: bool) -> Iterator[Pool]:
    pool: Pool
    if is_cluster(executor):
        from tvopt.splitting.cluster import ClusterPool

        pool = ClusterPool(make, on_disk, executor)
    else:
        pool = LocalPool(make, on_disk, executor)
    try:
        yield pool
    finally:
        pool.close()


@contextmanager
def connect(address: str, timeout: float = 10.0) -> Iterator[Any]:
    """A Dask Client on the scheduler at `address`, closed on the way out."""
    distributed = optional_module("distributed", "dask", "A scheduler")
    try:
        client = distributed.Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler` "
            "and give the address that it prints, such as tcp://HOST:8786."
        ) from error
    with client:
        yield client
