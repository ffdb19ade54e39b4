import platform
import threading
import time

import pytest
from threadpoolctl import threadpool_info

from stmn._compute import Threads, resources
from stmn._input.checks.arguments import check_fits_in_memory


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 64)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(
    ("files", "n_cores"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"membership": "0::/job/step", "job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
    ],
)
def test_the_default_threads_keep_to_a_cpu_quota(control_groups, files, n_cores):
    control_groups(files)
    assert Threads().count == n_cores
    assert Threads(100).count == 100


@pytest.mark.parametrize("file", ["memory.max", "memory/memory.limit_in_bytes"])
def test_working_memory_keeps_to_a_containers_limit(control_groups, file):
    unlimited = resources.working_memory()
    control_groups({file: str(unlimited)})
    assert resources.working_memory() <= unlimited / 8


def test_no_more_tasks_are_in_hand_than_fit_in_memory(monkeypatch):
    monkeypatch.setattr("stmn._compute.threads.working_memory", lambda: 3500)
    started, lock, in_hand = [], threading.Lock(), []

    def task(number):
        with lock:
            started.append(number)
        return number

    with Threads(32) as threads:
        for number in threads.map(task, range(20), task_bytes=1000):
            time.sleep(0.005)  # a slow consumer, so that results could pile up
            in_hand.append(len(started) - number)
    assert 1 < max(in_hand) <= 3


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc is asked to give memory back.")
def test_memory_freed_between_live_arrays_is_given_back_when_the_pool_closes(monkeypatch):
    monkeypatch.setattr("stmn._compute.threads._BYTES_WORTH_RELEASING", -(2**60))
    with Threads(1):
        kept = [bytearray(b"x") * 2**16 for _ in range(2000)][::10]
        held = resources.resident_memory()
    assert held - resources.resident_memory() > 4 * sum(map(len, kept))


@pytest.mark.parametrize(
    "job", [{"SLURM_MEM_PER_NODE": "512"}, {"SLURM_MEM_PER_CPU": "128", "SLURM_CPUS_ON_NODE": "4"}, None]
)
def test_dense_arrays_keep_to_a_slurm_jobs_memory(control_groups, monkeypatch, job):
    check_fits_in_memory((5000, 5000), what="It", remedy="")
    for name, value in (job or {}).items():
        monkeypatch.setenv(name, value)
    if job is None:
        control_groups({"membership": "0::/job/step", "job/memory.max": str(512 << 20), "job/step/memory.max": "max"})
    with pytest.raises(ValueError, match="too large for the 0.5 GB"):
        check_fits_in_memory((5000, 5000), what="It", remedy="")


def test_openmp_is_held_to_one_thread_inside_the_pool():
    import sklearn.cluster  # noqa: F401  # loads OpenMP

    with Threads(2) as threads:
        seen = list(threads.map(lambda _: {pool["num_threads"] for pool in threadpool_info()}, range(4)))
    assert seen == [{1}] * 4
