"""The cores and memory that this process may use."""

import os
import re
from math import ceil, inf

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
    """Bytes that a solve may allocate, within any limit of a container or a user. At least one."""
    return int(max(min(psutil.virtual_memory().available, memory_room(), _allowance()), 1))


def _allowance() -> float:
    """What `TVOPT_MEMORY` leaves, beside all that this process holds already."""
    if not (setting := os.environ.get("TVOPT_MEMORY")):
        return inf
    if not (size := re.fullmatch(r"(?i)\s*(\d+\.?\d*)\s*([MGT])(i?)B?\s*", setting)):
        raise InputError(f"TVOPT_MEMORY must be a size such as 800MB or 2GB, not {setting!r}.")
    unit = (1024 if size[3] else 1000) ** ("MGT".index(size[2].upper()) + 2)
    return float(size[1]) * unit - psutil.Process().memory_info().rss


def exceeds_memory(needed: float) -> bool:
    return needed > SURELY_FREE and needed > available_memory()


def format_bytes(count: float) -> str:
    """Spell a size in decimal units."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
