"""The cores and memory that this process may use: in a container or a batch job, less than the machine's."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# The files of version 2 of control groups, then of version 1: the limit, the use, and the prefix of counts.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # A batch script has all of its job's cores on the node, and a task that srun started only its own.
    task, node = _slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")
    granted = (task or node) if "SLURM_STEP_ID" in os.environ else (node or task)
    return min(cores, granted or cores, *_core_quotas())


def free_memory() -> int:
    """In bytes."""
    import psutil

    amounts = [psutil.virtual_memory().available]
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        amounts.append(megabytes * 2**20 - psutil.Process().memory_info().rss)
    for group in _groups("memory"):
        for limit, use, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # no limit is written as "max"
                room = int((group / limit).read_text()) - int((group / use).read_text())
                amounts.append(room + _cached_files(group, prefix))
    return max(min(amounts), 0)


def _cached_files(group: Path, prefix: str) -> int:
    """They count as used, but give way."""
    with suppress(OSError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return 0


@cache  # reading them would take a good part of a short run
def _core_quotas() -> tuple[int, ...]:
    quotas = []
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                if quota > 0:  # rounded down, since threads that wait by spinning would be throttled
                    quotas.append(max(quota // period, 1))
    return tuple(quotas)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of those above it, any of which may set a limit."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text(errors="replace").splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, group = _CGROUPS / (controllers and controller), PurePosixPath(name.lstrip("/"))
                yield from (root / part for part in (group, *group.parents))


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0
