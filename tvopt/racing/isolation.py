"""Run a function in another process: once, to measure it, or on many replicates."""

import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from tvopt.errors import InputError
from tvopt.racing.timing import noting_compilation
from tvopt.runtime.machine import cores

_to_parent: Any = None
"""The pipe, in a process that `in_fresh_process` started."""


@dataclass(frozen=True)
class Measurement:
    value: Any
    seconds: float
    """Of the call alone, without starting Python or importing the function's module."""

    peak_bytes: float
    compiled: bool


def measure(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    time_limit: float,
    environment: Mapping[str, str] | None = None,
) -> Measurement:
    """Call a module-level function in a fresh process, and again if that compiled a kernel."""
    call = function, arguments, time_limit, environment or {}
    first = in_fresh_process(*call)
    # A small warm-up cannot fill the cache: some kernels serve only large problems.
    return in_fresh_process(*call) if first.compiled else first


def in_fresh_process(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    time_limit: float,
    environment: Mapping[str, str],
) -> Measurement:
    """Raise TimeoutError past the limit, the call's own InputError, or else RuntimeError."""
    spawner = multiprocessing.get_context("spawn")
    ours, theirs = spawner.Pipe(duplex=False)
    process = spawner.Process(target=_serve, args=(theirs, function, arguments))
    with patch.dict(os.environ, environment):
        process.start()
    theirs.close()
    try:
        result = _result(ours, time_limit)
        process.join(10)
    except EOFError:
        raise RuntimeError("the process died, perhaps for lack of memory") from None
    finally:
        process.kill()
        process.join()
    if isinstance(result, Exception):
        raise result
    return result


def _result(pipe: Any, time_limit: float) -> Measurement | Exception:
    """Before its result, a process may send the seconds that it allows itself from then on."""
    end, allowed = time.monotonic() + time_limit, inf
    while pipe.poll(min(allowed, left := max(end - time.monotonic(), 0))):
        if not isinstance(message := pipe.recv(), float):
            return message
        allowed = message
    when = "by its own deadline" if allowed < left else f"after {time_limit:g} s"
    raise TimeoutError(f"not finished {when}")


def in_processes(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
    """A process of one thread on each core: many small solves spend their time in Python."""
    single = dict.fromkeys(("TVOPT_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    pool = ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"))
    with patch.dict(os.environ, single), pool:
        return list(pool.map(function, *zip(*tasks)))


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Have a fresh process ended, even inside a solver's code, unless the block ends in time."""
    tell = _to_parent.send if _to_parent else lambda _: None
    tell(float(seconds))
    try:
        yield
    finally:
        tell(inf)


def peak_bytes() -> float:
    """This process's largest resident size. Linux's getrusage would count the parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024.0 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1.0 if sys.platform == "darwin" else 1024.0
    )


def _serve(pipe: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    global _to_parent
    _to_parent = pipe
    try:
        began = time.perf_counter()
        value, compiled = noting_compilation(lambda: function(*arguments))
        pipe.send(Measurement(value, time.perf_counter() - began, peak_bytes(), compiled))
    except InputError as error:
        pipe.send(InputError(str(error)))
    except KeyboardInterrupt:
        pass  # The parent has it too, and says so.
    except Exception:
        pipe.send(RuntimeError(traceback.format_exc()))
