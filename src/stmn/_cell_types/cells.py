"""One sample's segmented cells: their counts, their types and their neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_VALUES
from stmn._geometry.kdtree import nearest_neighbors

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._matrix import Rows

MOST_TYPES = 500
"""A column with more labels than this is taken for something other than types."""
N_NEIGHBORS = 15
"""About two rings of cells."""


@dataclass(frozen=True)
class TypedCells:
    """The cells of one sample."""

    counts: Rows
    types: np.ndarray
    """From 0, and -1 for a cell with no label."""
    n_types: int
    neighbors: np.ndarray
    """Cells × `N_NEIGHBORS`, nearest first and padded with -1."""

    @classmethod
    def of(
        cls, counts: Rows, positions: np.ndarray, types: np.ndarray, *, n_types: int, threads: Threads
    ) -> TypedCells:
        """Find the neighbours."""
        return cls(
            counts, types, n_types, nearest_neighbors(positions - positions.min(axis=0), N_NEIGHBORS, threads)[0]
        )

    def blocks(self) -> list[np.ndarray]:
        """Runs of cells that are small enough to work on at once."""
        n_cells, matrix = len(self.types), self.counts.matrix
        width = matrix.shape[1] if isinstance(matrix, np.ndarray) else matrix.nnz // matrix.shape[0]
        return [np.arange(run.start, run.stop) for run in slices(n_cells, TASK_VALUES // (width + self.n_types) + 1)]

    def neighbor_shares(self, cells: np.ndarray, n_nearest: int = N_NEIGHBORS) -> np.ndarray:
        """Cells × types: the share of each type among the labelled ones of so many neighbours."""
        neighbors = self.neighbors[cells, :n_nearest]
        types = np.where(neighbors >= 0, self.types[neighbors], -1) + 1
        places = (np.arange(len(cells))[:, None] * (self.n_types + 1) + types).ravel()
        counts = np.bincount(places, minlength=len(cells) * (self.n_types + 1)).reshape(-1, self.n_types + 1)[:, 1:]
        return (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)).astype(np.float32)


def take_counts(counts: Rows, cells: np.ndarray) -> sparse.csr_matrix:
    """These cells in single precision, with 0 for a gene that their sample did not measure."""
    block = counts.take_sparse(cells, dtype=np.float32)
    block.data[np.isnan(block.data)] = 0
    block.eliminate_zeros()
    return block


def with_entries(counts: sparse.csr_matrix, entries: np.ndarray) -> sparse.csr_matrix:
    """A matrix with the pattern of `counts`, and these values."""
    return sparse.csr_matrix((entries, counts.indices, counts.indptr), shape=counts.shape)


def row_totals(counts: sparse.csr_matrix) -> np.ndarray:
    """Each cell's molecules."""
    return counts @ np.ones(counts.shape[1], dtype=np.float32)
