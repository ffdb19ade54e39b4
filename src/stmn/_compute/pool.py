"""A pool of threads whose tasks may hand out tasks of their own.

A thread that waits for a result works on what that result needs. So steps can run side by side and each cut its work
into blocks, while no more threads are ever busy than were asked for. `concurrent.futures` would deadlock there.
"""

from __future__ import annotations

import sys
from concurrent.futures import CancelledError
from contextvars import ContextVar, copy_context
from threading import Condition, Thread
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable, Collection

_PLACES: ContextVar[tuple[tuple[Batch, int], ...]] = ContextVar("places", default=())


def is_within_task() -> bool:
    """Whether other tasks may be running beside this code."""
    return bool(_PLACES.get())


class Batch:
    """Tasks whose results are taken in order, so that those after one that failed are of no use."""

    n_tasks = 0
    first_failed = sys.maxsize


class Task:
    """One call, in the context variables of the code that asked for it."""

    def __init__(self, work: Callable[[], Any], batch: Batch) -> None:
        self.batch, self.number, batch.n_tasks = batch, batch.n_tasks, batch.n_tasks + 1
        self.places = (*_PLACES.get(), (batch, self.number))
        """Its batch and number, after those of the tasks that it is part of."""
        self.is_done, self._work, self._context = False, work, copy_context()
        self.result: Any = None
        self.error: BaseException | None = None

    @property
    def is_pending(self) -> bool:
        """Whether its result is still to come, and of use."""
        return not self.is_done and all(number <= batch.first_failed for batch, number in self.places)

    def run(self) -> None:
        """Keep the result or the error."""
        try:
            self._context.run(_PLACES.set, self.places)
            self.result = self._context.run(self._work)
        except BaseException as error:  # noqa: BLE001  # the thread that waits for it raises it
            self.error = error


class Pool:
    """The calling thread and up to `n_threads - 1` others, each of which first calls `prepare`."""

    def __init__(self, n_threads: int, prepare: Callable[[], object]) -> None:
        self.n_threads, self._prepare, self._is_closed, self._changed = n_threads, prepare, False, Condition()
        self._waiting: list[Task] = []
        self._threads: list[Thread] = []

    def submit(self, work: Callable[[], Any], batch: Batch) -> Task:
        """Queue a call."""
        with self._changed:
            self._waiting.append(task := Task(work, batch))
            if len(self._threads) < min(self.n_threads - 1, len(self._waiting)) and not self._is_closed:
                (thread := Thread(target=self._serve, name="stmn", daemon=True)).start()
                self._threads.append(thread)
            self._changed.notify_all()
        return task

    def result(self, task: Task) -> Any:
        """Wait for a task, and meanwhile work on its batch. Other work could need a lock that this thread holds."""
        while (other := self._take(task)) is not None:
            self._run(other)
            if not isinstance(other.error, Exception | None):  # an interrupt cannot wait for its turn
                raise other.error
        if task.error is not None:
            raise task.error
        if not task.is_done:
            raise CancelledError
        return task.result

    def withdraw(self, tasks: Collection[Task]) -> None:
        """Forget those that have not started."""
        with self._changed:
            self._waiting = [task for task in self._waiting if task not in tasks]

    def close(self) -> None:
        """Wait for the running tasks. Each is cancelled when it next waits for one of its own."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        self._prepare()
        while (task := self._take(None)) is not None:
            self._run(task)
            del task  # or its result would be held until the next one comes

    def _take(self, awaited: Task | None) -> Task | None:
        """The oldest task, or the oldest that is part of the batch of `awaited`. `None` once there is no more need."""
        with self._changed:
            while not self._is_closed and (awaited is None or awaited.is_pending):
                for place, task in enumerate(self._waiting):
                    if awaited is None or any(batch is awaited.batch for batch, _ in task.places):
                        return self._waiting.pop(place)
                self._changed.wait()
        return None

    def _run(self, task: Task) -> None:
        task.run()
        with self._changed:
            task.is_done = True
            if task.error is not None:
                task.batch.first_failed = min(task.batch.first_failed, task.number)
            self._changed.notify_all()
