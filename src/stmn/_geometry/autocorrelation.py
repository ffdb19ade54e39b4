"""Moran's I: of every gene on a graph of nearest neighbours, and of dense columns on a weighted graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import chain, islice
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import Threads, compiled, slices, split_by_sample
from stmn._compute.block_sizes import CACHED_VALUES, HEAVY_TASK_CELLS
from stmn._geometry.kdtree import nearest_neighbors
from stmn._matrix.sparse_product import sparse_product

if TYPE_CHECKING:
    from scipy import sparse

    from stmn._geometry.graph import NeighborGraph
    from stmn._matrix import Rows

_N_NEIGHBORS = 6
_MAX_CENTERS = 20_000  # the standard error of Moran's I is then about 0.003
_CLEAR_Z_OF_ALL, _CLEAR_Z_OF_ONE = 4.0, 5.0
_CELLS_PER_TASK = 1600


@dataclass(frozen=True)
class Neighborhoods:
    """Some or all cells of each sample, with their nearest neighbours."""

    cells: np.ndarray
    """Every cell that is needed, in rising order."""
    members: list[np.ndarray]
    """For each sample, neighbourhoods × (1 + neighbours): positions in `cells`, with the centre first."""


def neighborhoods(
    coordinates: np.ndarray, samples: np.ndarray, *, n_jobs: int | None = None, n_cells: int | None = None
) -> Neighborhoods:
    """Take every cell as a centre, or in a large tissue an even spread that does not depend on the order of rows.

    `n_cells` is the size of the tissue, if these samples are only part of it.
    """
    step = -(-(n_cells or len(samples)) // _MAX_CENTERS)
    members = []
    with Threads(n_jobs) as threads:
        for cells in split_by_sample(samples, np.lexsort((*coordinates.T, samples))):
            count = min(_N_NEIGHBORS, len(cells) - 1)
            nearest = nearest_neighbors(coordinates[cells], _N_NEIGHBORS, threads)[0][::step, :count]
            members.append(np.column_stack([cells[::step], cells[nearest]]))
    needed = np.unique(np.concatenate([sample.ravel() for sample in members]))
    return Neighborhoods(needed, [np.searchsorted(needed, sample) for sample in members])


def morans_i(expression: Rows, graph: Neighborhoods, *, n_jobs: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Samples × genes, with NaN for a constant gene; and whether each gene's values were finite.

    `expression` holds every gene of `graph.cells`. A sparse matrix stays sparse.
    """
    matrix, n_genes = expression.matrix, expression.shape[1]
    rows = np.arange(matrix.shape[0]) if expression.cells is None else expression.cells

    def add_up(members: np.ndarray) -> np.ndarray:
        return (_dense_sums if isinstance(matrix, np.ndarray) else _sparse_sums)(matrix, rows[members])

    scores, finite = np.full((len(graph.members), n_genes), np.nan), np.ones(n_genes, dtype=bool)
    size = max(CACHED_VALUES // n_genes, 1) if isinstance(matrix, np.ndarray) else HEAVY_TASK_CELLS
    with Threads(n_jobs) as threads, np.errstate(all="ignore"):
        tasks = [[members[part] for part in slices(len(members), size)] for members in graph.members]
        parts = threads.map(add_up, chain.from_iterable(tasks))  # all at once, as a small sample is only one task
        for sample, members in enumerate(graph.members):
            n_centers, n_neighbors = len(members), members.shape[1] - 1
            sums = reduce(np.add, islice(parts, len(tasks[sample])))
            finite &= np.isfinite(sums).all(axis=(0, 2))
            mean, square = sums[0].T / n_centers
            lag, product = sums[1].T / (n_centers * n_neighbors)
            variance = square - mean**2
            scores[sample] = np.where(variance > 1e-12 * square, (product - mean * lag) / variance, np.nan)
    return scores, finite


def _dense_sums(matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
    """For the centres and for their neighbours, genes × 2: the sum of the values, and of them times the centre's."""
    values = matrix[members]
    with np.errstate(all="ignore"):
        centers, neighbors = values[:, 0].astype(np.float64), values[:, 1:].sum(axis=1, dtype=np.float64)
        return np.array(
            [np.column_stack([x.sum(axis=0), np.einsum("cg,cg->g", x, centers)]) for x in (centers, neighbors)]
        )


def _sparse_sums(matrix: sparse.csr_matrix, members: np.ndarray) -> np.ndarray:
    """The same sums from the entries of a CSR matrix."""
    sums, center = np.zeros((2, 2, matrix.shape[1])), np.zeros(matrix.shape[1])
    _add_sparse_sums(matrix.indptr, matrix.indices, matrix.data, members, sums, center)
    return sums.transpose(0, 2, 1)


@compiled
def _add_sparse_sums(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, members: np.ndarray, sums: np.ndarray, center: np.ndarray
) -> None:
    """`center` is scratch space of zeros. Indices are unsigned, so that they are not tested for wrapping."""
    for row in range(len(members)):
        own_entries = range(np.uint64(indptr[members[row, 0]]), np.uint64(indptr[members[row, 0] + 1]))
        for entry in own_entries:
            center[np.uint32(indices[entry])] += data[entry]
        for place in range(members.shape[1]):
            cell, totals, products = members[row, place], sums[min(place, 1), 0], sums[min(place, 1), 1]
            for entry in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
                gene, value = np.uint32(indices[entry]), data[entry]
                totals[gene] += value
                products[gene] += value * center[gene]
        for entry in own_entries:
            center[np.uint32(indices[entry])] = 0


def neighbor_products(values: np.ndarray, graph: NeighborGraph, width: float, threads: Threads) -> np.ndarray:
    """Each value times the mean of its neighbours'. For a centred column, their mean over its variance is Moran's I."""
    weights, products = graph.neighbor_weights(width), np.zeros(values.shape, values.dtype)

    def fill(cells: slice) -> None:
        starts = weights.indptr[cells.start : cells.stop + 1]
        sparse_product(starts, weights.indices, weights.data, values, add_to=products[cells])
        products[cells] *= values[cells]

    list(threads.map(fill, slices(len(values), _CELLS_PER_TASK)))
    return products


def are_autocorrelated(products: np.ndarray) -> bool:
    """Whether Moran's I is clearly above zero for all genes together, or for any one of them.

    `products` is cells × genes: a cell's centred value times the mean of its neighbours'.
    """
    together = products.sum(axis=1, keepdims=True)
    return bool(_z_scores(together)[0] > _CLEAR_Z_OF_ALL or _z_scores(products).max() > _CLEAR_Z_OF_ONE)


def _z_scores(products: np.ndarray) -> np.ndarray:
    """Column sums over their standard errors. Each pair of neighbours is in a sum twice, which doubles its variance."""
    return products.sum(axis=0) / np.sqrt(np.maximum(2 * np.einsum("ij,ij->j", products, products), 1e-30))
