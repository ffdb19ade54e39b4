"""Sums over cells: within groups, and for each gene's mean and variance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stmn._compute.jit import compiled
from stmn._matrix.sparse_rows import SparseRows


def group_sums(values: np.ndarray | sparse.csr_matrix, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Groups × columns, in double precision. Rows of the group -1 are left out."""
    if isinstance(values, np.ndarray):
        rows = np.flatnonzero(groups >= 0)
        return sparse.csr_matrix((np.ones(len(rows)), (groups[rows], rows)), shape=(n_groups, len(groups))) @ values
    values, sums = values.tocsr(), np.zeros((n_groups, values.shape[1]))
    _add_entries(values.indptr, values.indices, values.data, np.asarray(groups, dtype=np.int64), sums)
    return sums


@compiled
def _add_entries(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, groups: np.ndarray, sums: np.ndarray
) -> None:
    for row in range(len(groups)):
        if groups[row] >= 0:
            own = sums[groups[row]]
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):  # so not tested for wrapping
                own[np.uint32(columns[entry])] += entries[entry]


class GeneMoments(NamedTuple):
    """Each gene's mean and variance over some cells, in double precision."""

    n_cells: int
    means: np.ndarray
    variances: np.ndarray

    def plus(self, other: GeneMoments) -> GeneMoments:
        """Those of both sets of cells."""
        n_cells, gaps = self.n_cells + other.n_cells, other.means - self.means
        share = other.n_cells / n_cells
        variances = (1 - share) * (self.variances + share * gaps**2) + share * other.variances
        return GeneMoments(n_cells, self.means + share * gaps, variances)


def gene_moments(values: np.ndarray | sparse.csr_matrix | SparseRows) -> GeneMoments:
    """Of cells × genes. A sparse matrix may have at most one entry for each value."""
    if isinstance(values, np.ndarray):
        return GeneMoments(len(values), values.mean(axis=0, dtype=float), values.var(axis=0, dtype=float))
    if isinstance(values, SparseRows):
        shape, genes, entries = (len(values.spans), values.n_genes), values.entries["gene"], values.entries["value"]
    else:
        shape, genes, entries = values.shape, values.indices, values.data
    sums, squares, n_stored = np.zeros((3, shape[1]))
    _add_about_means(genes, entries, shape[0], sums, squares, n_stored)
    means = sums / shape[0]
    return GeneMoments(shape[0], means, (squares + (shape[0] - n_stored) * means**2) / shape[0])


@compiled
def _add_about_means(
    genes: np.ndarray, entries: np.ndarray, n_cells: int, sums: np.ndarray, squares: np.ndarray, n_stored: np.ndarray
) -> None:
    """The sums come first, as squares about zero would lose digits to a large mean."""
    for entry in range(len(entries)):
        sums[genes[entry]] += entries[entry]
        n_stored[genes[entry]] += 1
    for entry in range(len(entries)):
        squares[genes[entry]] += (entries[entry] - sums[genes[entry]] / n_cells) ** 2
