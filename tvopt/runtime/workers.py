"""Waiting on a Dask cluster, which by itself would wait for ever on workers that take no tasks."""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from tvopt.errors import InputError

ROLL_CALL = 0.5  # Seconds without a reply before asking after the workers.
WORKER_WAIT = 60.0
QUEUE_WAIT = 1800.0  # For workers that have been ordered, and may be in a batch queue.

_READER = ContextVar[Any]("reader", default=None)


def roster(client: Any) -> dict[str, dict[str, Any]]:
    """What the scheduler knows of each worker, by its address."""
    return dict(client.scheduler_info(n_workers=-1)["workers"])


def is_stalled(worker: dict[str, Any]) -> bool:
    """A paused or retiring worker starts no task, but it does finish those that it has begun."""
    busy = worker["metrics"].get("task_counts", {}).get("executing")
    return worker["status"] != "running" and not busy


def sees(client: Any, path: Path) -> bool:
    """Whether a path that exists here does so on every worker."""
    found = client.run(os.path.exists, str(path), on_error="ignore")
    return bool(found) and all(found.values())


class Vigil:
    """One wait for a cluster. It ends in an error once no worker has been of use for too long."""

    def __init__(self, client: Any) -> None:
        self._client, self._since = client, time.monotonic()

    def running(self) -> dict[str, int]:
        """The threads of each worker that takes tasks now."""
        workers = roster(self._client)
        if not all(map(is_stalled, workers.values())):
            self._since = time.monotonic()
        ordered = len(getattr(self._client.cluster, "plan", ())) > len(workers)
        patience = QUEUE_WAIT if ordered else WORKER_WAIT
        if time.monotonic() - self._since > patience:
            raise InputError(
                f"Every worker of the Dask cluster has been paused for {patience:g} s, as happens "
                "when its memory is nearly full. Free some, add workers, or use more `blocks`."
                if workers
                else f"The Dask cluster has had no worker for {patience:g} s. Start some with "
                "`dask worker ADDRESS`."
            )
        return {name: w["nthreads"] for name, w in workers.items() if w["status"] == "running"}


def is_cluster(executor: Any) -> bool:
    """Whether `executor` is a Dask Client. Whoever has one has imported its module."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


@contextmanager
def reading_on(executor: Any) -> Iterator[None]:
    """Have the workers make the passes over stored arrays, if `executor` is a cluster."""
    token = _READER.set(executor if is_cluster(executor) else _READER.get())
    try:
        yield
    finally:
        _READER.reset(token)


def reader() -> Any:
    return _READER.get()


def results(client: Any, tasks: Sequence[Callable[[], Any]]) -> Iterator[Any]:
    """Run the tasks on the cluster, and fetch their results one at a time."""
    # As bytes, Dask does not search them for collections.
    futures = [client.submit(_call, pickle.dumps(task), pure=False) for task in tasks]
    while futures:
        yield _awaited(client, futures.pop(0))


def _call(task: bytes) -> Any:
    return pickle.loads(task)()


def computed(client: Any, collection: Any) -> Any:
    """The value of a Dask collection, computed on the client's cluster."""
    return _awaited(client, client.compute(collection))


def _awaited(client: Any, future: Any) -> Any:
    vigil = Vigil(client)
    try:
        while not future.done():
            try:
                future.exception(timeout=ROLL_CALL)
            except TimeoutError:
                vigil.running()
        return future.result()
    finally:
        future.release()
