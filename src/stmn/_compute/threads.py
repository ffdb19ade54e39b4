"""One pool of threads, with BLAS held to one thread inside it so that the cores are not oversubscribed."""

from __future__ import annotations

import operator
import sys
from collections import deque
from contextlib import AbstractContextManager, ExitStack, nullcontext
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

from threadpoolctl import ThreadpoolController

from stmn._compute.pool import Batch, Pool, is_within_task
from stmn._compute.resources import (
    keep_freed_memory,
    release_freed_memory,
    resident_memory,
    usable_cores,
    working_memory,
)

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

    from stmn._compute.pool import Task

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_FEWEST_ROWS_FOR_BLAS = 1000  # its threads go on spinning after a call, which costs the pool more than small calls gain
_BYTES_WORTH_RELEASING = 1 << 29  # pages that are given back cost time when they are needed again
_POOL: ContextVar[Pool | None] = ContextVar("pool", default=None)


def slices(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into the fewest near-equal runs of at most `size`."""
    count = -(-length // size)
    return [slice(length * part // count, length * (part + 1) // count) for part in range(count)]


class Threads:
    """Runs independent pieces of work side by side, in a `with` statement.

    Callers cut work into pieces by its size alone, and results come back in order. Sums over pieces therefore do not
    depend on the number of threads. `n_jobs=None` or a negative number takes every usable core. A statement
    within another shares its threads.
    """

    def __init__(self, n_jobs: int | None = None) -> None:
        if n_jobs is None or n_jobs <= 0:
            n_jobs = usable_cores() if (outer := _POOL.get()) is None else outer.n_threads
        self.count: int = n_jobs

    def __enter__(self) -> Self:
        self._stack, self._bytes_at_start = ExitStack(), resident_memory()
        if (outer := _POOL.get()) is None or outer.n_threads < self.count:
            keep_freed_memory()
            hold_libraries = partial(_thread_pools().limit, limits=1)
            self._stack.enter_context(hold_libraries())
            # OpenMP and the BLAS that are built on it keep a limit for each thread.
            pool = Pool(self.count, prepare=hold_libraries)
            self._stack.callback(pool.close)
            self._stack.callback(_POOL.reset, _POOL.set(pool))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self.release_memory()

    def release_memory(self) -> None:
        """Give freed memory back to the system, if the process has grown much since the pool was opened."""
        if resident_memory() - self._bytes_at_start > _BYTES_WORTH_RELEASING:
            release_freed_memory()

    def map(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item], *, task_bytes: int = 0
    ) -> Iterator[_Result]:
        """Yield `function(item)` in order, with only a few results held at once. `function` may call `map` too.

        If a task needs `task_bytes` of memory, no more are in hand than fit, though threads may then stand idle.
        """
        items, most_in_hand, pool, batch = list(items), 2 * self.count + 1, _POOL.get(), Batch()
        if task_bytes and min(self.count, len(items)) > 1:
            most_in_hand = min(most_in_hand, working_memory() // task_bytes)
        if pool is None or min(self.count, len(items), most_in_hand) <= 1:
            yield from map(function, items)
            return
        running: deque[Task] = deque()
        try:
            for item in items:
                running.append(pool.submit(partial(function, item), batch))
                if len(running) >= most_in_hand:
                    yield pool.result(running.popleft())
            while running:
                yield pool.result(running.popleft())
        finally:
            pool.withdraw(running)

    def both(self, one: Callable[[], _Item], other: Callable[[], _Result]) -> tuple[_Item, _Result]:
        """The results of two calls, made side by side."""
        works: list[Callable[[], Any]] = [one, other]
        first, second = self.map(operator.call, works)
        return first, second

    def would_lend(self, n_rows: int) -> bool:
        """Whether `lend_to_blas` has any effect here."""
        return n_rows >= _FEWEST_ROWS_FOR_BLAS and not is_within_task() and min(self.count, usable_cores()) > 1

    def lend_to_blas(self, n_rows: int) -> AbstractContextManager[object]:
        """Give BLAS the cores while the pool is idle, if square matrices of this size are worth it."""
        if not self.would_lend(n_rows):
            return nullcontext()
        # Its threads wait for each other by spinning, so more of them than cores is many times slower.
        return _thread_pools().limit(limits=min(self.count, usable_cores()), user_api="blas")


def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, and only libraries that are loaded can be found

    return _find_thread_pools(len(sys.modules))


@lru_cache(maxsize=1)
def _find_thread_pools(_n_modules: int) -> ThreadpoolController:
    """The search takes milliseconds, so it is repeated only after further imports."""
    return ThreadpoolController()
