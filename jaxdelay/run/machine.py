"""The memory and the cores that this process may use.

Containers and batch systems such as Slurm set their limits through Linux's control
groups. A process belongs to one group, and the limits of all its ancestors bind it too.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")

# The lines of memory.stat, in versions 2 and 1, that count what cannot be dropped.
# Cached files are charged to a group too, but they give way to whoever needs the room.
_HELD = ("anon", "shmem", "total_rss", "total_shmem")


def free_memory() -> int:
    """Bytes of host memory that a job can still take."""
    free: int = psutil.virtual_memory().available
    for group in _groups("memory"):
        limit = _numbers(group / "memory.max", group / "memory.limit_in_bytes")
        if limit:
            free = min(free, limit[0] - _memory_held(group))
    return max(free, 0)


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if its time on them is capped."""
    count = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    for group in _groups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        share = _numbers(*(group / name for name in files))
        if len(share) == 2:
            quota, period = share
            count = min(count, math.ceil(quota / period))
    return count


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of their ancestors.

    Each line of the membership file is `number:controllers:path`. Version 2 has one
    tree and names no controller. Version 1 has a tree for each controller.
    """
    for line in _read(_MEMBERSHIP).splitlines() or ["0::/"]:
        _, controllers, place = line.split(":", 2)
        if not controllers:
            tree = _GROUPS
        elif controller in controllers.split(","):
            tree = _GROUPS / controller
        else:
            continue
        group = PurePosixPath(place.lstrip("/"))
        for ancestor in (group, *group.parents):
            yield tree / ancestor


def _memory_held(group: Path) -> int:
    """Bytes that the group's processes hold, or failing that, those of this one."""
    lines = map(str.split, _read(group / "memory.stat").splitlines())
    held = sum(int(fields[1]) for fields in lines if fields and fields[0] in _HELD)
    return held or psutil.Process().memory_info().rss


def _numbers(*files: Path) -> list[int]:
    """The numbers in the files that exist, but not "max" or -1, for no limit."""
    words = " ".join(map(_read, files)).split()
    return [int(word) for word in words if word.isdecimal()]


def _read(file: Path) -> str:
    try:
        with open(file, encoding="utf-8", errors="surrogateescape") as stream:
            return stream.read()
    except OSError:
        return ""
