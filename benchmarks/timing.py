"""Time calls within one process, for studies that set tvopt against itself."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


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
