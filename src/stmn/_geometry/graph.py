"""Each cell's neighbours in space, weighted averages over them, and the separate pieces of tissue on a slide."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from stmn._compute import slices
from stmn._compute.block_sizes import MOST_BLOCK_VALUES
from stmn._geometry.kdtree import KDTree
from stmn._matrix.sparse_product import times

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._geometry.frame import Sample

_N_NEIGHBORS = 15
_LEAST_SQUARE = 1e-12  # keeps the entry of two cells in one place
_FEWEST_COLUMNS, _MOST_COLUMNS = 8, 16  # of a block: eight doubles fill a line of the cache
_LEAST_LOG_WEIGHT = -30
_N_PROBES = 2000
_GAP = 2.5  # in distances to the fifth neighbour. Randomly scattered cells leave no such gap across a tissue.
_FEWEST_CELLS, _LEAST_SHARE = 30, 0.05  # the share is of the largest piece. Less is debris.


def column_blocks(values: np.ndarray) -> list[slice]:
    """The columns of cells × features that are averaged together. They are copied to double precision for that."""
    return slices(values.shape[1], int(np.clip(MOST_BLOCK_VALUES // len(values), _FEWEST_COLUMNS, _MOST_COLUMNS)))


@dataclass(frozen=True)
class NeighborGraph:
    """Neighbours, with distances that depend neither on the units nor on the density of cells."""

    squared_distances: sparse.csr_array
    """Between neighbours. Each row is divided by its mean."""

    @classmethod
    def from_samples(cls, samples: list[Sample], threads: Threads) -> NeighborGraph:
        """Join each cell to its nearest ones in its sample, and those to it."""
        n_cells = sum(len(sample.cells) for sample in samples)
        nearest = np.empty((n_cells, _N_NEIGHBORS), dtype=np.int32)
        squares = np.empty(nearest.shape, dtype=np.float32)
        for sample in samples:
            ranks = np.arange(len(sample.cells))
            found, distances = KDTree(sample.points).nearest(_N_NEIGHBORS, ranks, threads, earlier=False)
            nearest[sample.cells] = np.append(sample.cells, -1)[found]
            squares[sample.cells] = distances**2 + _LEAST_SQUARE
        exists = nearest >= 0
        starts = np.append(0, np.cumsum(exists.sum(axis=1)))
        one_way = sparse.csr_matrix((squares[exists], nearest[exists], starts), shape=(n_cells, n_cells))
        graph = sparse.csr_array(one_way.maximum(one_way.T))
        counts = np.diff(graph.indptr)
        graph.data /= np.repeat(graph @ np.ones(n_cells) / np.maximum(counts, 1), counts)
        return cls(graph)

    def among(self, cells: np.ndarray) -> NeighborGraph:
        """The graph of these cells alone, in this order."""
        return NeighborGraph(self.squared_distances[cells][:, cells].sorted_indices())

    def neighbor_weights(self, width: float, dtype: type = np.float64) -> sparse.csr_array:
        """The matrix that gives the weighted mean of each cell's neighbours. A cell with none gets zero."""
        weights = self._normalized_kernel(width, own_weight=0)[0]
        weights.data = weights.data.astype(dtype, copy=False)
        return weights

    def smooth(self, values: np.ndarray, amount: float, threads: Threads) -> np.ndarray:
        """Average each cell's row with its neighbours' `amount` times. The result has single precision.

        A fraction of a step gives less weight to the further neighbours, so that the blur has that share of the area.
        """
        smoothed = values.astype(np.float32)
        if amount == 0:
            return smoothed
        n_steps = int(np.ceil(amount))
        weights, own_weights = self._normalized_kernel(amount / n_steps, own_weight=1)
        step = weights + sparse.diags_array(own_weights)
        del weights  # as large as `step`

        def fill(columns: slice) -> None:
            block = values[:, columns].astype(float)  # so that the order of the neighbours does not show
            for _ in range(n_steps):
                block = times(step, block)
            smoothed[:, columns] = block

        list(threads.map(fill, column_blocks(values)))
        return smoothed

    def _normalized_kernel(self, width: float, *, own_weight: float) -> tuple[sparse.csr_array, np.ndarray]:
        """Gaussian weights of the neighbours, equal at a `width` of 1, and of the cell itself. Together they are 1."""
        graph = self.squared_distances
        weights = np.ones(graph.nnz)
        if width != 1:
            np.exp(np.maximum(graph.data * np.float64(1 - 1 / width), _LEAST_LOG_WEIGHT, out=weights), out=weights)
        kernel = sparse.csr_array((weights, graph.indices, graph.indptr), shape=graph.shape)
        totals = kernel @ np.ones(graph.shape[0]) + own_weight
        kernel.data /= np.repeat(totals, np.diff(graph.indptr))
        return kernel, own_weight / np.where(totals > 0, totals, 1)


def typical_distance(positions: np.ndarray, rank: int) -> float:
    """The median distance from a cell to its neighbour of this rank."""
    tree = spatial.KDTree(positions, balanced_tree=False, compact_nodes=False)
    probes = positions[np.lexsort(positions.T)[:: len(positions) // _N_PROBES + 1]]
    return float(np.median(tree.query(probes, [min(rank + 1, len(positions))])[0]))


def find_pieces(positions: np.ndarray) -> np.ndarray:
    """Each cell's piece, from 0. Debris goes with the nearest piece."""
    if len(positions) < 2 * _FEWEST_CELLS or not (side := _GAP * typical_distance(positions, 5)):
        return np.zeros(len(positions), dtype=np.int64)
    places = np.floor((positions - positions.min(axis=0)) / side)
    _, first, members = np.unique(
        places @ np.cumprod([1, *places.max(axis=0)[:-1] + 1]), return_index=True, return_inverse=True
    )
    boxes = places[first]
    touching = spatial.KDTree(boxes).query_pairs(1, p=np.inf, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(touching)), tuple(touching.T)), shape=(len(boxes),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    sizes = np.bincount(pieces[members])
    is_kept = (sizes >= min(max(_FEWEST_CELLS, _LEAST_SHARE * sizes.max()), sizes.max()))[pieces]
    return np.unique(pieces[is_kept][spatial.KDTree(boxes[is_kept]).query(boxes)[1]], return_inverse=True)[1][members]
