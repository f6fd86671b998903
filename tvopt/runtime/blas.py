"""Keep BLAS on one thread. Beside ours, or on a busy machine, its threads wait for each other."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_lock, _limit, _holders = Lock(), ExitStack(), 0
_controller = cache(ThreadpoolController)


@contextmanager
def serial_blas(wanted: bool = True) -> Iterator[None]:
    """The limit is the whole process's, so the last of several solves to end lifts it."""
    global _holders
    if not wanted:
        yield
        return
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
