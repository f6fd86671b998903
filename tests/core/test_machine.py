"""Memory limits and CPU quotas, read from made-up control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from tvopt.runtime import control_groups
from tvopt.runtime.machine import available_memory, cores

FREE, CORES, UNLIMITED = 10**9, 16, 9223372036854771712


@pytest.fixture
def confine(tmp_path, monkeypatch):
    """Put the process in group `own` of a tree that is mounted from `root` down."""
    monkeypatch.delenv("TVOPT_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(CORES), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=FREE))
    monkeypatch.setattr(control_groups, "PROCESS", tmp_path)

    def write(version, own, files, root="/"):
        tree = tmp_path / "the tree"
        mount = str(tree).replace(" ", r"\040")
        if version == 1:  # Beside an empty v2 tree, as systemd mounts them.
            groups = f"5:cpuset:/other\n4:memory:{own}\n3:cpu,cpuacct:{own}\n0::/\n"
            mounts = [f"/ {tmp_path}/unified rw - cgroup2 cgroup2 rw"] + [
                f"{root} {mount} rw shared:9 - cgroup cgroup rw,{names}"
                for names in ("memory", "cpu,cpuacct")
            ]
        else:
            groups, mounts = f"0::{own}\n", [f"{root} {mount} rw - cgroup2 none rw,nsdelegate"]
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text("".join(f"30 20 0:25 {line}\n" for line in mounts))
        for name, text in files.items():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            (tree / name).write_text(f"{text}\n")

    return write


def group(version, folder, limit=None, used=0, quota=None):
    if version == 1:
        files = {"memory.limit_in_bytes": limit or UNLIMITED, "memory.usage_in_bytes": used}
        files |= {"cpu.cfs_quota_us": quota or -1, "cpu.cfs_period_us": 1000}
    else:
        files = {"memory.max": limit or "max", "memory.current": used}
        files |= {"cpu.max": f"{quota or 'max'} 1000"}
    return {f"{folder}/{name}": text for name, text in files.items()}


@pytest.mark.parametrize("version", [1, 2])
class TestEitherVersion:
    def test_no_limit_leaves_the_machine(self, confine, version):
        confine(version, "/job", group(version, "job", used=500))
        assert (available_memory(), cores()) == (FREE, CORES)

    def test_limits_above_the_machine_do_not_raise_it(self, confine, version):
        confine(version, "/job", group(version, "job", 5 * FREE, 0, 64_000))
        assert (available_memory(), cores()) == (FREE, CORES)

    def test_the_tightest_of_nested_groups_binds(self, confine, version):
        files = group(version, "job", 9000, 8000, 2500) | group(version, "job/step", 4000, 10, 8000)
        files |= group(version, "job/step/task") | group(version, "job/sibling", 1, 0, 1)
        confine(version, "/job/step/task", files)
        assert (available_memory(), cores()) == (1000, 3)

    @pytest.mark.parametrize(
        ("own", "root"), [("/", "/"), ("/box/1", "/box/1"), ("/", "/box/1"), ("/../2", "/")]
    )
    def test_a_container_sees_its_group_at_the_mount(self, confine, version, own, root):
        confine(version, own, group(version, ".", 4000, 1000, 200), root)
        assert (available_memory(), cores()) == (3000, 1)

    def test_cached_files_are_not_counted_as_used(self, confine, version):
        stat = "active_file 1000\ninactive_file 2000"
        if version == 1:
            stat = (
                "active_file 1\ninactive_file 2\ntotal_active_file 1000\ntotal_inactive_file 2000"
            )
        confine(version, "/", group(version, ".", 4000, 3900) | {"memory.stat": stat})
        assert available_memory() == 3100

    def test_a_full_group_leaves_a_number_that_can_divide(self, confine, version):
        confine(version, "/", group(version, ".", 4000, 4100))
        assert available_memory() == 1


def test_a_v1_limit_above_the_mount_is_seen(confine):
    confine(1, "/", group(1, ".", used=500) | {"memory.stat": "hierarchical_memory_limit 2000"})
    assert available_memory() == 1500


def test_the_level_at_which_v2_throttles_is_a_limit(confine):
    confine(2, "/", group(2, ".", 4000, 500) | {"memory.high": 2000})
    assert available_memory() == 1500


def test_the_setting_overrides_a_quota(confine, monkeypatch):
    confine(2, "/", group(2, ".", quota=1000))
    monkeypatch.setenv("TVOPT_THREADS", "5")
    assert cores() == 5


def test_nonsense_in_the_files_sets_no_limit(confine):
    confine(2, "/", {"memory.max": "lots", "cpu.max": "100 0", "memory.stat": "?"})
    assert (available_memory(), cores()) == (FREE, CORES)


def test_a_system_without_control_groups(confine):
    assert (available_memory(), cores()) == (FREE, CORES)
