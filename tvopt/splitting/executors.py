"""Where blocks run: on this process's threads, on any Executor, or on a Dask cluster."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from typing import Any

from tvopt.errors import InputError, optional_module
from tvopt.runtime.machine import cores
from tvopt.runtime.threads import parallel_map
from tvopt.splitting.block import Block
from tvopt.splitting.pool import Calls, Listener, Pool


class _LocalPool(Pool):
    def __init__(self, make: Callable[[int], Block]) -> None:
        super().__init__(make)
        self._blocks: dict[int, Block] = {}

    def _fetch(self, calls: Calls) -> None:
        self._blocks.update({k: self._make(k) for k in calls if k not in self._blocks})

    def close(self) -> None:
        for block in self._blocks.values():
            block.stopped = True


class ThreadPool(_LocalPool):
    def stream(self, action: Callable[..., Any], calls: Calls, listener: Listener) -> None:
        self._fetch(calls)
        lock = threading.Lock()

        def serve(k: int) -> None:
            try:
                result = action(self._blocks[k], *calls[k])
                with lock:
                    listener(k, result)
            except KeyboardInterrupt:  # The other threads are waited for, so tell them now.
                self.close()
                raise

        parallel_map(serve, calls)


class ExecutorPool(_LocalPool):
    """An Executor cannot be told where to run a task, so between processes a block travels."""

    def __init__(self, make: Callable[[int], Block], executor: Executor) -> None:
        super().__init__(make)
        self._executor = executor

    def stream(self, action: Callable[..., Any], calls: Calls, listener: Listener) -> None:
        self._fetch(calls)
        submit = self._executor.submit
        futures = {submit(_serve, self._blocks[k], action, calls[k]): k for k in calls}
        try:
            for future in as_completed(futures):
                k = futures.pop(future)
                self._blocks[k], result = future.result()
                listener(k, result)
        finally:
            for future in futures:
                future.cancel()


def _serve(block: Block, action: Callable[..., Any], arguments: Any) -> tuple[Block, Any]:
    return block, action(block, *arguments)


def is_cluster(executor: Any) -> bool:
    """Whether `executor` is a Dask Client. Whoever has one has imported its module."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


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
def open_pool(executor: Any, make: Callable[[int], Block]) -> Iterator[Pool]:
    pool: Pool
    if is_cluster(executor):
        from tvopt.splitting.cluster import ClusterPool

        pool = ClusterPool(make, executor)
    else:
        pool = ThreadPool(make) if executor is None else ExecutorPool(make, executor)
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
