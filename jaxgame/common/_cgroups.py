"""The limits that Linux's control groups put on this process, as in a container or a SLURM job.

A limit may be set on the process's own group or on any above it: SLURM's is on the job, several
levels up. The least of them binds. Versions 1 and 2 name their files differently, and one machine
may mount both.
"""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class Limits(NamedTuple):
    """Each is infinite where none is set."""

    memory: float
    """In bytes."""
    cores: float
    """A quota of time, so it need not be whole. A set of cores shows in the affinity instead."""


@functools.cache
def limits(process: Path = Path("/proc/self")) -> Limits:
    """The limits on the process that this folder describes. They are read once."""
    memory = cores = math.inf
    for group in _groups(process, "memory"):
        for size in _words(group / "memory.max") + _words(group / "memory.limit_in_bytes"):
            memory = min(memory, _positive(size))
    for group in _groups(process, "cpu"):
        share = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(share) == 2 and (period := _positive(share[1])) < math.inf:
            cores = min(cores, _positive(share[0]) / period)
    return Limits(memory, cores)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's group and of those above it, as far as they are mounted."""
    # By controller. Version 2 has one tree for all, whose line names none.
    own: dict[str, PurePosixPath] = {}
    for line in _text(process / "cgroup").splitlines():
        with contextlib.suppress(ValueError):
            _, names, path = line.split(":", 2)
            own |= dict.fromkeys(names.split(","), PurePosixPath(path))
    for kind, options, root, folder in _mounts(process):
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            group = own.get("" if kind == "cgroup2" else controller, root)
            # A container may have a subtree mounted, and be told a path that lies outside it.
            is_inside = group.is_relative_to(root) and ".." not in group.parts
            below = group.relative_to(root) if is_inside else PurePosixPath()
            yield from (folder / part for part in (below, *below.parents))


def _mounts(process: Path) -> Iterator[tuple[str, list[str], PurePosixPath, Path]]:
    """Each mount's file system, its options, the subtree that it shows, and where (see proc(5))."""
    for line in _text(process / "mountinfo").splitlines():
        with contextlib.suppress(ValueError):
            mount, system = line.split(" - ")
            root, folder = map(_unescaped, mount.split(" ")[3:5])
            kind, _, options = system.split(" ")
            yield kind, options.split(","), PurePosixPath(root), Path(folder)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:  # Another system, or a group that lacks this controller.
        return ""


def _words(file: Path) -> list[str]:
    return _text(file).split()


def _positive(word: str) -> float:
    """No limit is written as "max" in version 2, and as -1 in version 1."""
    return int(word) if word.isdecimal() and int(word) else math.inf
