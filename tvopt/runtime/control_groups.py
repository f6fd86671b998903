"""The limits that a container or a batch scheduler sets through Linux control groups, v1 or v2.

A process is bound by its own group and by every group above it.
"""

import re
from collections.abc import Iterator
from functools import cache
from math import inf
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
_NO_LIMIT = 2**62  # v1 spells "no limit" as a number just under 2^63.


def cpu_quota() -> float:
    """The cores' worth of time that this process may use."""
    return _cpu_quota(PROCESS)


@cache  # It is asked before every parallel loop.
def _cpu_quota(process: Path) -> float:
    least = inf
    for group in _groups(process, "cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota > 0 and period > 0:
                least = min(least, quota / period)
    return least


def memory_room() -> float:
    """Bytes left in the tightest group, with all of its processes counted."""
    return min(map(_room, _limited_groups(PROCESS)), default=inf)


@cache
def _limited_groups(process: Path) -> list[Path]:
    return [group for group in _groups(process, "memory") if _room(group) < inf]


def _room(group: Path) -> float:
    limits = _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    stat = dict(re.findall(r"^(\w+) (\d+)$", _text(group / "memory.stat"), re.MULTILINE))
    # This one tells of v1 groups that lie above what a container is shown.
    limit = min([*limits, int(stat.get("hierarchical_memory_limit", _NO_LIMIT))])
    if limit >= _NO_LIMIT:
        return inf
    used = sum(_numbers(group, "memory.current", "memory.usage_in_bytes"))
    # Cached files count as used, but the kernel drops them before it kills anything.
    lists = "active_file", "inactive_file"
    cached = sum(int(stat.get(f"total_{name}", stat.get(name, 0))) for name in lists)
    return limit - max(used - cached, 0)


@cache
def _groups(process: Path, controller: str) -> list[Path]:
    """The folders of the process's group and of those above it, as far as they are mounted."""
    memberships = re.findall(r"^\d+:([^:]*):(.*)$", _text(process / "cgroup"), re.MULTILINE)
    paths = {name: PurePosixPath(path) for names, path in memberships for name in names.split(",")}
    name = controller if controller in paths else ""  # v2 has one tree, with no name.
    folders = []
    for root, mount in _mounts(process, name) if name in paths else ():
        # A group outside the mount's root is one that a container knows by another name.
        inside = paths[name].is_relative_to(root) and ".." not in paths[name].parts
        own = paths[name].relative_to(root) if inside else PurePosixPath()
        folders += [Path(mount, group) for group in (own, *own.parents)]
    return folders


def _mounts(process: Path, name: str) -> Iterator[list[str]]:
    """For each mount of a tree, the group at its root and the folder where it is mounted."""
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for *places, kind, options in re.findall(pattern, _text(process / "mountinfo"), re.MULTILINE):
        if name in (options.split(",") if kind == "cgroup" else [""]):
            yield [re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), p) for p in places]


def _numbers(group: Path, *files: str) -> list[int]:
    """The counts in those of the files that exist. "max" and -1, for no limit, are left out."""
    return [int(word) for file in files for word in _text(group / file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""
