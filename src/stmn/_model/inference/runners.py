"""Where the blocks are visited: on this process's threads, or on the workers of a Dask cluster."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, Self, TypeVar

from stmn._compute.workers import Scattered
from stmn._model.blocks import count_cells
from stmn._model.inference.block_update import block_pair_moments

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sized

    from distributed import Client

    from stmn._compute import Threads
    from stmn._model.blocks import Block
    from stmn._model.inference.block_update import BlockStatistics, Factor, State
    from stmn._model.pair_moments import PairMoments

    BlockUpdate = Callable[[Block, State], BlockStatistics]

_Result = TypeVar("_Result")


class Runner(Protocol):
    """Applies one function to every block."""

    is_local: bool
    """Whether it does so in this process."""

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


class BlockRunner:
    """Reads each block anew from the input, so that only a few are dense at any time.

    With a `client`, its workers are sent the blocks, and hold them until the end of a `with` statement.
    """

    def __init__(self, blocks: list[Block], threads: Threads, client: Client | None = None) -> None:
        self.blocks, self.n_cells, self._threads = blocks, count_cells(blocks), threads
        self._scattered = None if client is None else Scattered(client, [block.detached for block in blocks])
        self.is_local = client is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._scattered is not None:
            self._scattered.release()

    def map(self, function: BlockUpdate, state: State) -> Iterator[BlockStatistics]:
        return self._map(function, state)

    def pair_moments(self, state: State, factors: list[Factor]) -> Iterator[PairMoments]:
        return self._map(block_pair_moments, state, factors)

    def _map(self, function: Callable[..., _Result], state: State, *arguments: list) -> Iterator[_Result]:
        if self._scattered is not None:
            return self._scattered.map(function, arguments, state)
        task_bytes = max(block.working_bytes(state.dtype) for block in self.blocks)
        tasks = zip(self.blocks, *arguments, strict=True)
        return self._threads.map(lambda task: function(*task, state), tasks, task_bytes=task_bytes)
