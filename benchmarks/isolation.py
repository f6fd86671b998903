"""Run a function in another process: once, to measure it, or on many replicates."""

import multiprocessing
import os
import resource
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.timing import noting_compilation
from tvopt.runtime.machine import cores


@dataclass(frozen=True)
class Measurement:
    value: Any
    seconds: float
    """Of the call alone, without starting Python or importing the function's module."""

    peak_bytes: float
    compiled: bool


def in_fresh_process(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    time_limit: float,
    environment: Mapping[str, str],
) -> Measurement:
    """Raise TimeoutError past the limit, and RuntimeError if the call fails."""
    spawner = multiprocessing.get_context("spawn")
    ours, theirs = spawner.Pipe(duplex=False)
    process = spawner.Process(target=_serve, args=(theirs, function, arguments))
    with patch.dict(os.environ, environment):
        process.start()
    theirs.close()
    try:
        if not ours.poll(time_limit):
            raise TimeoutError(f"not finished after {time_limit:g} s")
        result = ours.recv()
        process.join(10)
    except EOFError:
        process.join(10)
        if process.exitcode == -signal.SIGALRM:
            raise TimeoutError("not finished by its own deadline") from None
        raise RuntimeError("the process died, perhaps for lack of memory") from None
    finally:
        process.kill()
        process.join()
    if isinstance(result, str):
        raise RuntimeError(result)
    return result


def in_processes(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
    """A process of one thread on each core: many small solves spend their time in Python."""
    single = dict.fromkeys(("TVOPT_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    pool = ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"))
    with patch.dict(os.environ, single), pool:
        return list(pool.map(function, *zip(*tasks)))


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """End this process, even inside a solver's own code, unless the block finishes in time."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def peak_bytes() -> float:
    """This process's largest resident size. Linux's getrusage would count the parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024.0 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1.0 if sys.platform == "darwin" else 1024.0
    )


def _serve(pipe: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    try:
        began = time.perf_counter()
        value, compiled = noting_compilation(lambda: function(*arguments))
        pipe.send(Measurement(value, time.perf_counter() - began, peak_bytes(), compiled))
    except Exception:
        pipe.send(traceback.format_exc())
