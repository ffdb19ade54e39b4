"""A study of many samples on disk, which Dask's workers read for themselves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._compute import split_by_sample
from stmn._compute.block_sizes import LARGEST_WHOLE_PILOT
from stmn._compute.per_sample import WorkerSamples
from stmn._input.expression.matrix import as_dask_array, chunk_tasks, compact
from stmn._matrix import Rows
from stmn._matrix.by_sample import WorkerRows, as_slice, stack_rows

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

    from dask.delayed import Delayed
    from distributed import Client

_LARGEST_SHARE = 0.6  # of the cells, in one sample
_MOST_READS = 4  # of a chunk by a sample, for each chunk and sample


@dataclass(frozen=True)
class Placement:
    """Where in a Dask array each sample is."""

    client: Client
    matrix: Any
    cells: list[np.ndarray]
    """Each sample's rows, in rising order."""

    def read(self, genes: np.ndarray) -> WorkerRows:
        """Have the workers read these columns, and hold them."""
        return WorkerRows(WorkerSamples.of_tasks(self.client, self._tasks(genes)), self.cells, len(genes))

    def scan(self, function: Callable[..., Any], *arguments: Iterable) -> Iterator[Any]:
        """Yield `function(every gene of a sample, *own)` for each. No worker holds a sample for longer than that."""
        from dask import delayed

        per_sample = zip(self._tasks(np.arange(self.matrix.shape[1])), *arguments, strict=True)
        tasks = [delayed(partial(_call, function, own), pure=False)(task) for task, *own in per_sample]
        return WorkerSamples.of_tasks(self.client, tasks).gather(_identity)

    def _tasks(self, genes: np.ndarray) -> list[Delayed]:
        from dask import delayed

        chunks = chunk_tasks(self.matrix, genes, compact)
        starts, tasks = np.array(list(chunks)), []
        for cells in self.cells:
            owners, firsts = np.unique(np.searchsorted(starts, cells, side="right") - 1, return_index=True)
            parts = zip(starts[owners], np.split(cells, firsts[1:]), strict=True)
            join = partial(_join, [as_slice(rows - start) for start, rows in parts])
            tasks.append(delayed(join, pure=False)(*(chunks[start] for start in starts[owners])))
        return tasks


def place_samples(matrix: Any, samples: np.ndarray, client: Client) -> Placement | None:
    """A placement, if the expression is a Dask array or in zarr, and its samples can share out the work.

    They cannot if one holds most cells, or if their rows are so mixed that each would need most of the chunks.
    """
    if len(samples) <= LARGEST_WHOLE_PILOT or np.bincount(samples).max() > _LARGEST_SHARE * len(samples):
        return None
    matrix = as_dask_array(matrix)
    if matrix is None:
        return None
    cells, starts = split_by_sample(samples), np.cumsum(matrix.chunks[0])
    n_reads = sum(len(np.unique(np.searchsorted(starts, own, side="right"))) for own in cells)
    return Placement(client, matrix, cells) if n_reads <= _MOST_READS * (len(starts) + len(cells)) else None


def _join(rows: list[np.ndarray | slice], *chunks: Rows) -> Rows:
    return stack_rows([Rows(chunk.matrix[own], chunk.genes) for chunk, own in zip(chunks, rows, strict=True)])


def _call(function: Callable[..., Any], own: list, sample: Rows) -> Any:
    return function(sample, *own)


def _identity(value: Any) -> Any:
    return value
