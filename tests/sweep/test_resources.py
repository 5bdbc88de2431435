"""The cores and memory of a container or a batch job, and workers as Windows needs them."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

import spatialnpz as npz
from spatialnpz import _resources
from spatialnpz._resources import free_memory, usable_cores
from spatialnpz._solver.runtime.threads import make_team
from spatialnpz._sweep import local

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 500 GB, with the given control groups."""

    def arrange(membership="", files=None):
        for name, text in {"membership": membership, **(files or {})}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n" if text else "")
        _resources._core_quotas.cache_clear()

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(_resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GB))
    arrange()
    yield arrange
    _resources._core_quotas.cache_clear()


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/job/task", {"job/cpu.max": "400000 100000", "job/task/cpu.max": "max 100000"}, 4),
        ("3:cpu,cpuacct:/docker/a1", {"cpu/cpu.cfs_quota_us": 300000, "cpu/cpu.cfs_period_us": 100000}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_a_quota_limits_workers_and_threads(machine, membership, files, cores):
    machine(membership, files)
    assert usable_cores() == make_team(0, 100, 10**7).threads == cores


@pytest.mark.parametrize(
    ("variables", "cores", "memory"),
    [
        ({"CPUS_PER_TASK": "4", "MEM_PER_NODE": "0"}, 4, 500),
        ({"CPUS_PER_TASK": "1", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "4000"}, 16, 67),
        ({"CPUS_PER_TASK": "1", "CPUS_ON_NODE": "16", "STEP_ID": "0", "MEM_PER_NODE": "40000"}, 1, 42),
        ({"CPUS_ON_NODE": "128", "MEM_PER_NODE": "much"}, 64, 500),
    ],
)
def test_slurm_is_heeded_where_it_enforces_nothing(machine, monkeypatch, variables, cores, memory):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert usable_cores() == cores
    assert free_memory() / GB == pytest.approx(memory - 1, abs=1.2)  # less what this process holds


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/task",
            {
                "job/task/memory.max": "max",
                "job/task/memory.current": GB,
                "job/memory.max": 4 * GB,
                "job/memory.current": 4 * GB,
                "job/memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {2 * GB}",
            },
        ),
        (
            "4:memory:/job\n0::/",
            {
                "memory/job/memory.limit_in_bytes": 4 * GB,
                "memory/job/memory.usage_in_bytes": 3 * GB,
                "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
            },
        ),
    ],
)
def test_a_result_must_fit_in_the_groups_memory_but_cached_files_give_way(machine, membership, files):
    machine(membership, files)
    assert free_memory() == 3 * GB
    with pytest.raises(npz.InputError, match="3 GB is free"):
        npz.run(npz.load("gourley-ruan", {"domain.cells": 10**5, "time.end": 10**4, "time.save_every": 1}))


def test_a_worker_reads_its_requests_elsewhere_than_descriptor_0():
    script = (
        "import os; from spatialnpz._sweep.worker import _take_standard_input as take;"
        "stream = take(); print(os.read(0, 9), stream.read())"
    )
    said = subprocess.check_output([sys.executable, "-c", script], input="point", text=True)
    assert said.strip() == "b'' b'point'"


def test_on_windows_workers_have_a_process_group_of_their_own(monkeypatch):
    asked = {}
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
        patch.setattr(subprocess, "Popen", lambda command, **options: asked.update(options))
        local._Process()
    assert asked["creationflags"] == 0x200 and "start_new_session" not in asked
