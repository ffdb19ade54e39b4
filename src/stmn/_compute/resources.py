"""The cores and the memory that this process may use, which in a container are fewer than the machine has."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
import psutil

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


def usable_cores() -> int:
    """The least of the CPU affinity, a container's CPU quota and `NUMBA_NUM_THREADS`."""
    quotas = [_numbers(group / "cpu.max") for group in _groups("")]
    quotas += [_numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us") for group in _groups("cpu")]
    cores = [-(-quota[0] // quota[1]) for quota in quotas if len(quota) == 2]
    return min([numba.config.NUMBA_NUM_THREADS, *cores])  # type: ignore[attr-defined]


def memory_limit() -> int:
    """The least of the machine's memory and the limits of a container or a Slurm job, in bytes."""
    limits = [limit for group in _groups("") for limit in _numbers(group / "memory.max")]
    limits += [limit for group in _groups("memory") for limit in _numbers(group / "memory.limit_in_bytes")]
    # Slurm does not always enforce its limit through a control group. It gives it in MiB, with 0 for none.
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        if all(os.environ.get(name, "").isdigit() for name in names):
            limits.append(math.prod(int(os.environ[name]) for name in names) << 20)
    return min([psutil.virtual_memory().total, *filter(None, limits)])


def working_memory() -> int:
    """The bytes that running tasks may take together: an eighth of the limit, and at most half of what is free."""
    machine, process = psutil.virtual_memory(), _process(os.getpid())
    limit, used = memory_limit(), process.memory_info()
    free = min(machine.available, limit - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:  # `ulimit -v`
        limit, free = min(limit, address_space), min(free, address_space - used.vms)
    return max(min(limit // 8, free // 2), 0)


@cache
def keep_freed_memory() -> None:
    """Have glibc reuse the memory of temporary arrays, in place of asking the system for new pages each time.

    The thresholds are the highest that it would reach by itself (see mallopt(3)), which on a Dask worker it is told not
    to do. That spares a fit nine page faults in ten.
    """
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, 32 << 20)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, 64 << 20)


def resident_memory() -> int:
    """The bytes that this process holds."""
    return _process(os.getpid()).memory_info().rss


def release_freed_memory() -> None:
    """Have glibc give back what was freed between arrays still in use. It keeps 0.9 GB after a million cells."""
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):  # other C libraries have no such function
            getattr(ctypes.CDLL(None), name)(*arguments)


_process = cache(psutil.Process)  # making one reads several files


def _groups(controller: str) -> list[Path]:
    """The folders of this process's Linux control group and of those above it. Version 2 has the controller ""."""
    groups = [_CONTROL_GROUPS / controller]
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                groups += [groups[0] / group.relative_to("/") for group in (Path(path), *Path(path).parents)]
    return groups


def _numbers(file: Path) -> list[int]:
    """The positive numbers in a file, if there is one. No limit is written as "max" or -1."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdigit() and int(word) > 0]
    except OSError:
        return []
