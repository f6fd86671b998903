"""Run serial `nogil` kernels side by side.

numba's own `parallel=True` is not safe under both forks and threads; a thread pool is.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from tvopt.runtime.machine import cores

Item = TypeVar("Item")
Value = TypeVar("Value")

_state = threading.local()


def parallel_map(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Map over all cores, in order. A map inside a map runs serially: the cores are taken."""
    work = list(items)
    count = min(len(work), 1 if getattr(_state, "busy", False) else cores())
    if count < 2:
        return [function(item) for item in work]

    results: dict[int, Value] = {}
    queue = list(enumerate(work))[::-1]

    def drain() -> None:
        _state.busy = True
        try:
            while True:
                try:
                    index, item = queue.pop()
                except IndexError:
                    return
                results[index] = function(item)
        except BaseException:
            queue.clear()
            raise
        finally:
            _state.busy = False

    helpers = [_pool(os.getpid(), cores()).submit(drain) for _ in range(count - 1)]
    try:
        drain()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(work))]


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool for each process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="tvopt")
