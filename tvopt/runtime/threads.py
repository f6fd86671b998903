"""Run serial `nogil` kernels side by side.

numba's own `parallel=True` is not safe under both forks and threads; a thread pool is.
"""

import os
import threading
from collections.abc import Callable, Iterable
from functools import cache
from queue import SimpleQueue
from typing import TypeVar

from tvopt.runtime.machine import cores

Item = TypeVar("Item")
Value = TypeVar("Value")
Call = tuple[threading.Lock, Callable[[], None]]

_state = threading.local()


def parallel_map(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Map over all cores, in order. A map inside a map runs serially: the cores are taken."""
    work = list(items)
    threads = 1 if len(work) < 2 or getattr(_state, "busy", False) else cores()
    if threads < 2:
        return [function(item) for item in work]

    results: dict[int, Value] = {}
    pending, errors = list(enumerate(work))[::-1], list[BaseException]()

    def drain() -> None:
        _state.busy = True
        try:
            while True:
                try:
                    index, item = pending.pop()
                except IndexError:
                    return
                results[index] = function(item)
        except BaseException as error:
            pending.clear()
            errors.append(error)
        finally:
            _state.busy = False

    # A helper holds its turn while it works. Once the caller has it, a late helper stays out.
    turns = [threading.Lock() for _ in range(min(len(work), threads) - 1)]
    for turn in turns:
        _helpers(os.getpid(), threads).put((turn, drain))
    drain()
    for turn in turns:
        turn.acquire()
    if errors:
        raise errors[0]
    return [results.pop(index) for index in range(len(work))]


@cache
def _helpers(process: int, threads: int) -> SimpleQueue[Call]:
    """One team for each process, because a forked child has none of its parent's threads.

    Futures would cost as much as the short passes that an iteration is made of.
    """
    calls = SimpleQueue[Call]()

    def answer(turn: threading.Lock, drain: Callable[[], None]) -> None:
        if turn.acquire(blocking=False):
            drain()
            turn.release()

    def serve() -> None:
        while True:
            answer(*calls.get())

    for _ in range(threads - 1):
        threading.Thread(target=serve, name="tvopt", daemon=True).start()
    return calls
