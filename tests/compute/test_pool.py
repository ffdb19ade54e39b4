"""Tasks that hand out tasks, and steps that run side by side."""

import threading
import time

import pytest

from stmn._compute import Threads
from stmn._compute.pool import Pool, is_within_task

PATIENCE = 20  # seconds, after which a thread that waits for another gives up


@pytest.mark.parametrize("n_jobs", [1, 2, 3])
def test_nested_work_keeps_its_order_and_the_number_of_threads(n_jobs):
    names = set()

    def tree(path):
        names.add(threading.get_ident())
        time.sleep(0.001)
        with Threads() as inner:
            return [path] if len(path) == 3 else sum(inner.map(tree, [path + step for step in "abcd"]), [])

    with Threads(n_jobs):
        leaves = tree("")
    assert leaves == [a + b + c for a in "abcd" for b in "abcd" for c in "abcd"]
    assert len(names) == n_jobs


def test_a_thread_that_has_finished_helps_with_the_blocks_of_another():
    meeting = threading.Barrier(2, timeout=PATIENCE)
    with Threads(2) as threads:
        quick, blocks = threads.both(lambda: "done", lambda: sorted(threads.map(lambda _: meeting.wait(), range(2))))
    assert (quick, blocks) == ("done", [0, 1])


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("delay", [0, 0.1], ids=["in either thread", "not in the calling thread"])
def test_an_error_ends_the_work_beside_it_and_leaves_no_thread(error, delay, monkeypatch):
    result = Pool.result
    monkeypatch.setattr(Pool, "result", lambda *own: (is_within_task() or time.sleep(delay), result(*own))[1])
    has_started, rounds, before = threading.Event(), [], threading.active_count()

    def fail():
        assert has_started.wait(PATIENCE)
        raise error

    def long_work():
        has_started.set()
        for _ in range(2000):
            rounds.append(list(threads.map(time.sleep, [0.002, 0.002])))

    with pytest.raises(error), Threads(2) as threads:
        threads.both(fail, long_work)
    assert len(rounds) < 1000
    assert threading.active_count() == before


def test_tasks_that_do_not_fit_in_memory_together_take_turns(monkeypatch):
    monkeypatch.setattr("stmn._compute.threads.working_memory", lambda: 150)
    with Threads(2) as threads:
        names = set(threads.map(lambda _: time.sleep(0.002) or threading.get_ident(), range(20), task_bytes=100))
    assert names == {threading.get_ident()}
