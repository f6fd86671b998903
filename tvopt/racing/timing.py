"""Time calls within one process, for studies that set tvopt against itself."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tvopt.kernels.jit import on_first_compile


def noting_compilation(call: Callable[[], Any]) -> tuple[Any, bool]:
    """The result, and whether numba compiled on the way, which spoils a time and a peak."""
    compiled: list[bool] = []
    with on_first_compile(lambda: compiled.append(True)):
        return call(), bool(compiled)


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The last result, and the median of the seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def saving(together: Callable[[], Any], apart: Callable[[], Any], repeats: int) -> dict[str, float]:
    """One call against the separate fits that it stands for, in turns, by their medians."""
    one, many = np.median([[timed(f)[1] for f in (together, apart)] for _ in range(repeats)], 0)
    return {"seconds": one, "separate seconds": many, "ratio": many / one}
