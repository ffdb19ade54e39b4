"""Expression sample by sample: in this process, or in sections that stay on the workers of a Dask cluster."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import split_by_sample
from stmn._compute.per_sample import LocalSamples
from stmn._matrix.rows import Rows

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample, WorkerSamples
    from stmn._matrix.rows import LogScaling


def rows_by_sample(expression: Rows | WorkerRows, samples: np.ndarray, threads: Threads) -> PerSample[Rows]:
    """Each sample's rows, which are those of `split_by_sample(samples)`. Nothing is copied."""
    if isinstance(expression, WorkerRows):
        return expression.sections
    cells = split_by_sample(samples)
    return LocalSamples([expression.subset(cells=own) for own in cells], list(map(len, cells)), threads)


@dataclass(frozen=True)
class WorkerRows:
    """Some genes of every cell. It stands in for `Rows` where the work is done on `sections`."""

    sections: WorkerSamples[Rows]
    cells: list[np.ndarray]
    """Each section's rows of the whole, in rising order."""
    n_genes: int

    @property
    def shape(self) -> tuple[int, int]:
        """Cells × genes."""
        return sum(map(len, self.cells)), self.n_genes

    def subset(self, *, cells: np.ndarray | None = None, genes: np.ndarray | None = None) -> WorkerRows:
        """These genes, and these cells in rising order. A section that has none of the cells is left out."""
        rows = self
        if cells is not None:
            numbers = np.full(self.shape[0], -1)
            numbers[cells] = np.arange(len(cells))
            kept = {at: found for at, own in enumerate(self.cells) if len(found := np.flatnonzero(numbers[own] >= 0))}
            sections = replace(self.sections, futures=[self.sections.futures[at] for at in kept])
            own_numbers = [numbers[self.cells[at][found]] for at, found in kept.items()]
            rows = WorkerRows(sections.then(_of_cells, kept.values()), own_numbers, self.n_genes)
        if genes is None or np.array_equal(genes, np.arange(self.n_genes)):
            return rows
        return replace(rows, sections=rows.sections.then(Rows.subset, genes=genes), n_genes=len(genes))

    def with_scaling(self, scaling: LogScaling | None) -> WorkerRows:
        """The same cells and genes under `scaling`, which has a factor for each cell."""
        if scaling is None:
            return self
        own = (replace(scaling, factors=scaling.factors[cells]) for cells in self.cells)
        return replace(self, sections=self.sections.then(Rows.with_scaling, own))


def _of_cells(rows: Rows, cells: np.ndarray) -> Rows:
    return rows.subset(cells=cells)


def stack_rows(parts: list[Rows]) -> Rows:
    """The cells of these results of `Rows.detach`, one after the other."""
    matrices, scaling = [part.matrix for part in parts], parts[0].scaling
    if scaling is not None:
        scaling = replace(scaling, factors=np.concatenate([part.scaling.factors for part in parts if part.scaling]))
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return Rows(np.concatenate(matrices), parts[0].genes, scaling=scaling)
    return Rows(sparse.vstack(list(map(sparse.csr_matrix, matrices)), format="csr"), parts[0].genes, scaling=scaling)


def as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Rising rows as a slice if they have no gaps, which is less to send."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
