"""The cores and memory that this process may use."""

import os
from math import ceil

import psutil

from tvopt.errors import InputError
from tvopt.runtime.control_groups import cpu_quota, memory_room

SURELY_FREE = 1e8  # Bytes. Asking the system takes as long as a solve that needs fewer.


def cores() -> int:
    """The number of threads to use: `TVOPT_THREADS`, or else the cores that we may keep busy."""
    setting = os.environ.get("TVOPT_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"TVOPT_THREADS must be a whole number from 1 up, not {setting!r}.")
        return int(setting)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ceil(min(allowed or 1, cpu_quota()))


def available_memory() -> int:
    """Bytes that a solve may allocate, within a container's or a job's limit. At least one."""
    return int(max(min(psutil.virtual_memory().available, memory_room()), 1))


def exceeds_memory(needed: float) -> bool:
    return needed > SURELY_FREE and needed > available_memory()


def format_bytes(count: float) -> str:
    """Spell a size in decimal units."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
