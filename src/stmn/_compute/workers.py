"""Work on Dask: results of one graph as they come, and a client that may have no workers yet."""

from __future__ import annotations

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, Full, Queue
from threading import Event
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Iterator

    from dask.delayed import Delayed
    from distributed import Client

_POLL_SECONDS = 0.01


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
