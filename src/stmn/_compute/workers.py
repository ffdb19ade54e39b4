"""Work on Dask: results of one graph as they come, blocks that are sent once, and a client with no workers yet."""

from __future__ import annotations

import logging
from collections import deque
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, Full, Queue
from threading import Event
from typing import TYPE_CHECKING, Any

from stmn._compute.resources import keep_freed_memory

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from dask.delayed import Delayed
    from distributed import Client, Future

_POLL_SECONDS = 0.01
_MOST_ATTEMPTS = 5


def wait_for_workers(client: Client) -> int:
    """The cluster's number of threads, once it has any."""
    if not (n_threads := sum(client.nthreads().values())):
        logging.getLogger("stmn").warning("The Dask cluster has no workers. Waiting for one to start.")
        client.submit(int, pure=False).result()  # an adaptive cluster grows only when it has a task
        n_threads = sum(client.nthreads().values())
    return max(n_threads, 1)


def as_computed(tasks: list[Delayed], client: Client | None = None) -> Iterator[Any]:
    """Yield the results in any order. They come from one graph, so a step that they share is computed once.

    Without a `client`, Dask's default scheduler does the work.
    """
    import dask.base

    client = client or getattr(dask.base.get_scheduler(), "__self__", None)
    return _from_workers(tasks, client) if hasattr(client, "submit") else _from_threads(tasks)


def _from_workers(tasks: list[Delayed], client: Any) -> Iterator[Any]:
    from distributed import as_completed

    wait_for_workers(client)
    for future in as_completed(client.compute(tasks), loop=client.loop):
        yield future.result()


def _from_threads(tasks: list[Delayed]) -> Iterator[Any]:
    """Dask's threads hand each result over through a short queue, so that results do not pile up."""
    import dask

    results: Queue[Any] = Queue(maxsize=1)
    is_abandoned = Event()

    def hand_over(result: Any) -> None:
        while not is_abandoned.is_set():
            with suppress(Full):
                return results.put(result, timeout=_POLL_SECONDS)
        raise InterruptedError

    handed = [dask.delayed(hand_over, pure=False)(task) for task in tasks]
    with ThreadPoolExecutor(1) as pool:
        graph = pool.submit(dask.compute, *handed, scheduler="threads")
        try:
            while not (graph.done() and results.empty()):
                with suppress(Empty):
                    yield results.get(timeout=_POLL_SECONDS)
        finally:
            is_abandoned.set()
        graph.result()


class Scattered:
    """Blocks of cells that are each sent to a worker once, and again only if that worker is lost.

    As tasks, which `WorkerSamples` are, blocks that only this process can read would all be held by the scheduler too.
    """

    def __init__(self, client: Client, loaders: list[Callable[[], object]]) -> None:
        self._client, self._loaders = client, loaders
        self._held: dict[int, Future] = {}

    def release(self) -> None:
        """Let the workers forget the blocks."""
        for future in self._held.values():
            future.release()

    def map(self, function: Callable[..., Any], arguments: tuple[list, ...], shared: object) -> Iterator[Any]:
        """Yield `function(block, *own, shared)` in order, where `own` has the block's item from each of `arguments`."""
        from distributed import KilledWorker

        n_done, n_failures = 0, 0
        while n_done < len(self._loaders):
            try:
                for result in self._attempt(function, arguments, shared, n_done):
                    n_done, n_failures = n_done + 1, 0
                    yield result
            except (CancelledError, KilledWorker, OSError) as error:
                n_failures += 1
                if n_failures == _MOST_ATTEMPTS:
                    msg = (
                        f"The Dask cluster lost the same block of cells {n_failures} times. "
                        "Check that its workers are up and have enough memory, or fit without `client`."
                    )
                    raise RuntimeError(msg) from error

    def _attempt(self, function: Callable, arguments: tuple[list, ...], shared: object, first: int) -> Iterator[Any]:
        n_threads = wait_for_workers(self._client)
        [sent] = self._client.scatter([shared], hash=False)
        running: deque[Future] = deque()
        for index in range(first, len(self._loaders)):
            if index not in self._held or self._held[index].status != "finished":
                # The scheduler deals scattered data out in turn, to those workers that are up at that moment.
                [self._held[index]] = self._client.scatter([self._loaders[index]()], hash=False)
            own = (values[index] for values in arguments)
            running.append(self._client.submit(on_worker, function, self._held[index], *own, sent, pure=False))
            if len(running) > 4 * n_threads:  # results are genes × genes, so they must not pile up
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def on_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a Dask worker, which is first set to reuse freed memory."""
    keep_freed_memory()
    return function(*arguments)
