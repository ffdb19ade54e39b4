"""Cells by sample, and one value for each sample of a study, held in this process or on Dask workers."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, Generic, TypeVar
from uuid import uuid4

import numpy as np
from scipy import sparse

from stmn._compute.threads import Threads
from stmn._compute.workers import on_worker, wait_for_workers

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

    from dask.delayed import Delayed
    from distributed import Client, Future

_Value_co = TypeVar("_Value_co", covariant=True)
_Result = TypeVar("_Result")
_ONE_THREAD = Threads(1)
_ONE_SIDED = 0.9


class PerSample(ABC, Generic[_Value_co]):
    """One value for each sample. Code that is written against this runs alike here and on Dask workers.

    `then` and `gather` call `function(value, *own, **shared)` for each sample, where `own` has that sample's item from
    each of `arguments`. The function may be run again if a worker is lost, so it must not change what it is given.
    """

    @property
    def threads(self) -> Threads:
        """The threads that a function may use within its sample. Pass them among `shared`."""
        return _ONE_THREAD

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def then(self, function: Callable[..., _Result], *arguments: Iterable, **shared: Any) -> PerSample[_Result]:
        """The results, which stay where their samples are."""

    @abstractmethod
    def gather(self, function: Callable[..., _Result], *arguments: Iterable, **shared: Any) -> Iterator[_Result]:
        """Yield the results in this process, in the order of the samples."""

    @abstractmethod
    def paired_with(self, other: PerSample[_Result]) -> PerSample[tuple[_Value_co, _Result]]:
        """Each sample's value together with that of `other`, which must be held in the same place."""


@dataclass(frozen=True)
class LocalSamples(PerSample[_Value_co]):
    """Samples in this process. Many small ones share the threads of `pool`, and a large one has them all in turn."""

    values: list[_Value_co]
    sizes: list[int]
    """Each sample's number of cells."""
    pool: Threads

    @property
    def threads(self) -> Threads:
        return _ONE_THREAD if max(self.sizes) * self.pool.count <= sum(self.sizes) else self.pool

    def __len__(self) -> int:
        return len(self.values)

    def then(self, function: Callable[..., _Result], *arguments: Iterable, **shared: Any) -> LocalSamples[_Result]:
        return LocalSamples(list(self.gather(function, *arguments, **shared)), self.sizes, self.pool)

    def gather(self, function: Callable[..., _Result], *arguments: Iterable, **shared: Any) -> Iterator[_Result]:
        mapper: Callable = map if self.threads is self.pool else self.pool.map
        return mapper(lambda own: function(*own, **shared), zip(self.values, *arguments, strict=True))

    def paired_with(self, other: PerSample[_Result]) -> LocalSamples[tuple[_Value_co, _Result]]:
        assert isinstance(other, LocalSamples)
        return LocalSamples(list(zip(self.values, other.values, strict=True)), self.sizes, self.pool)


def one_sample(value: _Result) -> PerSample[_Result]:
    """A value that stands for all cells, in this process."""
    return LocalSamples([value], [1], _ONE_THREAD)


@dataclass(frozen=True)
class WorkerSamples(PerSample[_Value_co]):
    """Samples on workers, for as long as this object lives.

    Nothing is scattered: every sample follows from tasks, so the scheduler can compute it again if its worker is lost.
    """

    client: Client
    futures: list[Future]

    @classmethod
    def of_tasks(cls, client: Client, tasks: list[Delayed]) -> WorkerSamples:
        """Start one task for each sample. They form one graph, so a step that they share is computed once.

        Samples are dealt out in turn, by threads. Dask would put each where its rows were read, however unevenly.
        """
        from dask import annotate, delayed

        wait_for_workers(client)
        places = [[address] for address, n_threads in client.nthreads().items() for _ in range(n_threads)]
        placed = []
        for task, workers in zip(tasks, cycle(places or [[]])):
            with annotate(workers=workers, allow_other_workers=True):
                placed.append(delayed(_Sized, pure=False)(task))
        with _large_graphs_allowed():
            return cls(client, client.compute(placed))

    def __len__(self) -> int:
        return len(self.futures)

    def then(self, function: Callable[..., _Result], *arguments: Iterable, **shared: Any) -> WorkerSamples[_Result]:
        return WorkerSamples(self.client, list(self._submit(function, arguments, shared)))

    def gather(self, function: Callable[..., _Result], *arguments: Iterable, **shared: Any) -> Iterator[_Result]:
        most_in_hand = 8 * wait_for_workers(self.client)
        running: deque[Future] = deque()
        for future in self._submit(function, arguments, shared):
            running.append(future)
            if len(running) > most_in_hand:
                yield _result(running.popleft())
        while running:
            yield _result(running.popleft())

    def paired_with(self, other: PerSample[_Result]) -> WorkerSamples[tuple[_Value_co, _Result]]:
        assert isinstance(other, WorkerSamples)
        pairs = zip(self.futures, other.futures, strict=True)
        return WorkerSamples(self.client, [self.client.submit(_pair, *pair, key=_key("pair")) for pair in pairs])

    def _submit(self, function: Callable, arguments: tuple[Iterable, ...], shared: dict[str, Any]) -> Iterator[Future]:
        # Wrapped in `partial`, arguments reach the function as they are: Dask would search and rebuild containers.
        with _large_graphs_allowed():
            call = self.client.submit(partial(_bind, function, shared), key=_key("arguments"))
        for future, *own in zip(self.futures, *arguments, strict=True):
            with _large_graphs_allowed():
                task = self.client.submit(partial(_apply, own), call, future, key=_key(function.__name__))
            yield task


@dataclass(frozen=True)
class _Sized:
    """A value that tells Dask its size, so that tasks go to the samples and not the samples to the tasks."""

    value: Any

    def __sizeof__(self) -> int:
        return sum(_arrays_within(self.value, {}).values())


def _bind(function: Callable, shared: dict[str, Any]) -> Callable:
    return partial(function, **shared)


def _apply(own: list, function: Callable, sample: _Sized) -> _Sized:
    return _Sized(on_worker(function, sample.value, *own))


def _pair(first: _Sized, second: _Sized) -> _Sized:
    return _Sized((first.value, second.value))


def _result(future: Future) -> Any:
    from distributed import KilledWorker

    try:
        return future.result().value
    except KilledWorker as error:
        msg = (
            "Several Dask workers were lost on the same sample. "
            "Check that a worker has the memory for the largest sample, or go without `client`."
        )
        raise RuntimeError(msg) from error


def _key(name: str) -> str:
    return f"stmn_{name.strip('_')}-{uuid4().hex}"


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """Dask advises scattering large arguments, but what is scattered is lost with its worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _arrays_within(value: Any, sizes: dict[int, int]) -> dict[int, int]:
    """Add the bytes of each array that `value` refers to, by its identity."""
    if isinstance(value, np.ndarray):
        sizes[id(value)] = value.nbytes
    elif isinstance(value, list | tuple):
        for item in value:
            _arrays_within(item, sizes)
    elif sparse.issparse(value) or type(value).__module__.startswith("stmn."):
        _arrays_within(list(getattr(value, "__dict__", {}).values()), sizes)
    return sizes


def split_by_sample(samples: np.ndarray, order: np.ndarray | None = None) -> list[np.ndarray]:
    """Each sample's cells: in the order of the rows, or in `order`, which must list the cells sample by sample."""
    if order is None:
        order = np.argsort(samples, kind="stable")
    return np.split(order, np.cumsum(np.bincount(samples))[:-1])


def in_cell_order(by_sample: Iterable[np.ndarray], samples: np.ndarray) -> np.ndarray:
    """One array with a row for every cell, from each sample's own rows in turn."""
    parts = list(by_sample)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)[np.argsort(np.argsort(samples, kind="stable"))]


def evenly_chosen(orders: list[np.ndarray], count: int) -> np.ndarray:
    """About `count` cells, or all if there are no more, at even steps through each of `orders`.

    Unlike a random draw, the choice does not depend on the order of the rows.
    """
    share = min(count / sum(map(len, orders)), 1)
    sizes = [int(np.ceil(share * len(order))) for order in orders]
    return np.concatenate(
        [order[np.arange(size) * len(order) // size] for order, size in zip(orders, sizes, strict=True)]
    )


def are_one_sided(labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each label from 0, whether nine tenths of its cells lie in one group. Never so if that holds of all cells."""
    counts = np.zeros((labels.max() + 1, groups.max() + 1))
    np.add.at(counts, (labels[labels >= 0], groups[labels >= 0]), 1)
    is_spread = counts.sum(axis=0).max() < _ONE_SIDED * counts.sum()
    return is_spread & (counts.max(axis=1) > _ONE_SIDED * counts.sum(axis=1))
