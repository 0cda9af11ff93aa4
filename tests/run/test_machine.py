"""Limits of control groups, in trees laid out as Slurm lays them out."""

import os
from types import SimpleNamespace

import psutil
import pytest

from jaxdelay.run import machine

GB = 10**9
VERSION_2 = {
    "membership": "0::/slurm/job_7/step_0/task_0\n",
    "slurm/memory.max": "max\n",
    "slurm/job_7/memory.max": f"{4 * GB}\n",
    "slurm/job_7/memory.stat": f"anon {GB}\nfile {2 * GB}\nshmem 0\n",
    "slurm/job_7/cpu.max": "250000 100000\n",
    "slurm/job_7/step_0/task_0/memory.max": "max\n",
    "slurm/job_7/step_0/task_0/cpu.max": "max 100000\n",
}
VERSION_1 = {
    "membership": "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/slurm/job_7\n0::/\n",
    "memory/memory.limit_in_bytes": "9223372036854771712\n",
    "memory/slurm/job_7/memory.limit_in_bytes": f"{4 * GB}\n",
    "memory/slurm/job_7/memory.stat": f"total_cache {2 * GB}\ntotal_rss {GB}\n",
    "cpu/cpu.cfs_quota_us": "-1\n",
    "cpu/cpu.cfs_period_us": "100000\n",
    "cpu/slurm/job_7/cpu.cfs_quota_us": "250000\n",
    "cpu/slurm/job_7/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize(
    ("files", "memory", "cores"),
    [(VERSION_2, 3 * GB, 3), (VERSION_1, 3 * GB, 3), ({}, 500 * GB, 64)],
)
def test_the_limits_of_a_job_bind_its_tasks(
    files, memory, cores, tmp_path, monkeypatch
):
    """The job may hold 4 GB and holds 1, and may use the time of 2.5 cores."""
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    node = SimpleNamespace(available=500 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: node)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.free_memory() == memory
    assert machine.usable_cores() == cores
