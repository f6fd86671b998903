"""The cores and memory that this process may use."""

import os
from pathlib import Path

import psutil

from tvopt.errors import InputError


def cores() -> int:
    """The number of threads to use: `TVOPT_THREADS`, or else every core that we may run on."""
    setting = os.environ.get("TVOPT_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"TVOPT_THREADS must be a whole number from 1 up, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory() -> int:
    """Bytes that a solve may allocate, within a container's limit where there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - int(psutil.Process().memory_info().rss))


def exceeds_memory(needed: float) -> bool:
    """Small needs are taken to fit, since asking the system takes as long as a small solve."""
    return needed > 1e8 and needed > available_memory()


def format_bytes(count: float) -> str:
    """Spell a size in decimal units."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
