"""Limits on memory and cores, read from trees laid out as the kernel's documentation has them."""

import math
import os
import sys
import types

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.common import _cgroups, _memory
from jaxgame.lanes import _cpu

GB = 10**9
JOB = "system.slice/slurmstepd.scope/job_7"


def limits(folder, cgroup, mounts, files):
    """Each mount is its subtree, its folder, and the end of its line in `mountinfo`."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    lines = ["22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw"]
    for root, name, system in mounts:
        place = str(folder / name).replace(" ", r"\040")
        lines.append(f"30 22 0:26 {root} {place} rw,nosuid shared:4 - {system}")
    (folder / "mountinfo").write_text("\n".join(lines))
    (folder / "cgroup").write_text(cgroup)
    return _cgroups.limits(folder)


def slurm(folder):
    files = {
        f"a b/{JOB}/memory.max": 16 * GB,
        f"a b/{JOB}/cpu.max": "250000 100000",
        f"a b/{JOB}/step_0/user/task_0/memory.max": "max",
        f"a b/{JOB}/step_0/user/task_0/cpu.max": "max 100000",
        "a b/system.slice/slurmstepd.scope/job_8/memory.max": GB,
    }
    mounts = [("/", "a b", "cgroup2 cgroup2 rw")]
    return limits(folder, f"0::/{JOB}/step_0/user/task_0\n", mounts, files)


def test_a_slurm_job_has_its_limits_above_its_task(tmp_path):
    assert slurm(tmp_path) == (16 * GB, 2.5)


def test_version_1_has_a_tree_for_each_controller(tmp_path):
    mounts = [
        ("/", "memory", "cgroup cgroup rw,memory"),
        ("/", "cpu", "cgroup cgroup rw,cpu,cpuacct"),
        ("/", "unified", "cgroup2 cgroup2 rw"),
    ]
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/slurm/job_7/memory.limit_in_bytes": 4 * GB,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/other/cpu.cfs_quota_us": 25000,
        "cpu/other/cpu.cfs_period_us": 50000,
    }
    cgroup = "4:memory:/slurm/job_7/step_0\n3:cpuset:/\n2:cpu,cpuacct:/other\n0::/\n"
    assert limits(tmp_path, cgroup, mounts, files) == (4 * GB, 0.5)


@pytest.mark.parametrize(
    ("root", "own"), [("/", "/"), ("/docker/a", "/docker/a"), ("/docker/a", "/"), ("/", "/../b")]
)
def test_a_container_sees_its_own_group_as_the_root(tmp_path, root, own):
    files = {"fs/memory.max": GB, "fs/cpu.max": "200000 100000", "b/memory.max": 1}
    assert limits(tmp_path, f"0::{own}", [(root, "fs", "cgroup2 none rw")], files) == (GB, 2)


@given(st.lists(st.none() | st.integers(1, 2**40), min_size=1, max_size=6))
def test_the_least_limit_on_the_way_up_binds(tmp_path_factory, sizes):
    files = {f"fs/{'g/' * depth}memory.max": size or "max" for depth, size in enumerate(sizes)}
    own, mounts = "0::/" + "g/" * (len(sizes) - 1), [("/", "fs", "cgroup2 none rw")]
    found = limits(tmp_path_factory.mktemp("tree"), own, mounts, files)
    assert found == (min(filter(None, sizes), default=math.inf), math.inf)


def test_what_cannot_be_read_is_no_limit(tmp_path):
    assert _cgroups.limits(tmp_path / "absent") == (math.inf, math.inf)
    files = {"fs/memory.max": "", "fs/cpu.max": "5 0"}
    mounts = [("/", "fs", "cgroup2 none rw"), ("/", "fs", "cgroup2")]
    assert limits(tmp_path, "nonsense\n0::/", mounts, files) == (math.inf, math.inf)


def test_a_sweep_keeps_to_its_jobs_limits(tmp_path, monkeypatch):
    job = slurm(tmp_path)
    for module in (_cpu, _memory):
        monkeypatch.setattr(module, "limits", lambda: job)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    node = {"SC_PHYS_PAGES": 512 * GB // 4096, "SC_PAGE_SIZE": 4096}
    monkeypatch.setattr(os, "sysconf", node.get)
    assert _cpu.cores() == 3
    model = jg.ODE(lambda t, x, p: -x, ["n"], {"a": 1, "b": 1})
    with pytest.raises(jg.InputError, match=r"there are 16\.0 GB\. Give `store="):
        jg.sweep(model, {"a": range(10**5), "b": range(10**5)}, x0=[1])


def test_windows_has_its_memory_from_psutil(monkeypatch):
    psutil = types.SimpleNamespace(virtual_memory=lambda: types.SimpleNamespace(total=8 * GB))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    monkeypatch.setattr(_memory, "sys", types.SimpleNamespace(platform="win32"))
    assert _memory.memory() == 8 * GB
