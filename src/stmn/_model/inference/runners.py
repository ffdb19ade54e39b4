"""Where the blocks are visited: on this process's threads, or on the workers of a Dask cluster."""

from __future__ import annotations

from collections import deque
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Protocol, Self, TypeVar

from stmn._compute.workers import wait_for_workers
from stmn._model.blocks import count_cells
from stmn._model.inference.block_update import block_pair_moments

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sized

    from distributed import Client, Future

    from stmn._compute import Threads
    from stmn._model.blocks import Block
    from stmn._model.inference.block_update import BlockStatistics, Factor, State
    from stmn._model.pair_moments import PairMoments

    BlockUpdate = Callable[[Block, State], BlockStatistics]

_Result = TypeVar("_Result")

_MOST_ATTEMPTS = 5


class Runner(Protocol):
    """Applies one function to every block."""

    @property
    def blocks(self) -> Sized:
        """The same object for as long as the same cells are visited in the same order."""

    @property
    def n_cells(self) -> int:
        """How many cells have a say in Λ."""

    def map(self, function: BlockUpdate, state: State) -> Iterator[BlockStatistics]:
        """Yield the results in the order of the blocks."""

    def pair_moments(self, state: State, factors: list[Factor]) -> Iterator[PairMoments]:
        """Yield those of the blocks, from the state and the `factors` of the last `map`."""


class LocalRunner:
    """Reads each block anew from the input, so that only a few are dense at any time."""

    def __init__(self, blocks: list[Block], threads: Threads) -> None:
        self.blocks, self.n_cells, self._threads = blocks, count_cells(blocks), threads

    def map(self, function: BlockUpdate, state: State) -> Iterator[BlockStatistics]:
        return self._map(function, state)

    def pair_moments(self, state: State, factors: list[Factor]) -> Iterator[PairMoments]:
        return self._map(block_pair_moments, state, factors)

    def _map(self, function: Callable[..., _Result], state: State, *arguments: list) -> Iterator[_Result]:
        task_bytes = max(block.working_bytes(state.dtype) for block in self.blocks)
        tasks = zip(self.blocks, *arguments, strict=True)
        return self._threads.map(lambda task: function(*task, state), tasks, task_bytes=task_bytes)


class ClusterRunner:
    """Sends each block to a worker once, and again only if that worker is lost. Use it in a `with` statement."""

    def __init__(self, blocks: list[Block], client: Client) -> None:
        self.blocks, self.n_cells, self._client = blocks, count_cells(blocks), client
        self._held: dict[int, Future] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for future in self._held.values():
            future.release()

    def map(self, function: BlockUpdate, state: State) -> Iterator[BlockStatistics]:
        return self._map(function, state)

    def pair_moments(self, state: State, factors: list[Factor]) -> Iterator[PairMoments]:
        return self._map(block_pair_moments, state, factors)

    def _map(self, function: Callable[..., _Result], state: State, *arguments: list) -> Iterator[_Result]:
        from distributed import KilledWorker

        n_done, n_failures = 0, 0
        while n_done < len(self.blocks):
            try:
                for summary in self._attempt(function, state, arguments, n_done):
                    n_done, n_failures = n_done + 1, 0
                    yield summary
            except (CancelledError, KilledWorker, OSError) as error:
                n_failures += 1
                if n_failures == _MOST_ATTEMPTS:
                    msg = (
                        f"The Dask cluster lost the same block of cells {n_failures} times. "
                        "Check that its workers are up and have enough memory, or fit without `client`."
                    )
                    raise RuntimeError(msg) from error

    def _attempt(
        self, function: Callable[..., _Result], state: State, arguments: tuple[list, ...], first: int
    ) -> Iterator[_Result]:
        n_threads = wait_for_workers(self._client)
        [shared] = self._client.scatter([state], hash=False)
        running: deque[Future] = deque()
        for index in range(first, len(self.blocks)):
            if index not in self._held or self._held[index].status != "finished":
                # The scheduler deals scattered data out in turn, to those workers that are up at that moment.
                [self._held[index]] = self._client.scatter([self.blocks[index].detached()], hash=False)
            own = (values[index] for values in arguments)
            running.append(self._client.submit(function, self._held[index], *own, shared, pure=False))
            if len(running) > 4 * n_threads:  # results are genes × genes, so they must not pile up
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
