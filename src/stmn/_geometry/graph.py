"""Each cell's neighbours in space, weighted averages over them, and the separate pieces of tissue on a slide."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_CELLS
from stmn._compute.lanes import LANE_BYTES, aligned_zeros
from stmn._geometry.kdtree import KDTree
from stmn._matrix.sparse_product import sparse_product

if TYPE_CHECKING:
    from stmn._compute import Threads

_N_NEIGHBORS = 15
_LEAST_SQUARE = 1e-12  # keeps the entry of two cells in one place
_COLUMNS_AT_ONCE = LANE_BYTES // 4
_LEAST_LOG_WEIGHT = -30
_N_PROBES = 2000
_GAP = 2.5  # in distances to the fifth neighbour. Randomly scattered cells leave no such gap across a tissue.
_FEWEST_CELLS, _LEAST_SHARE = 30, 0.05  # the share is of the largest piece. Less is debris.


@dataclass(frozen=True)
class NeighborGraph:
    """Neighbours, with distances that depend neither on the units nor on the density of cells."""

    squared_distances: sparse.csr_array
    """Between neighbours. Each row is divided by its mean."""

    @classmethod
    def of(cls, points: np.ndarray, threads: Threads) -> NeighborGraph:
        """Join each cell to its nearest ones, and those to it. All is far quicker if near cells have near rows."""
        n_cells = len(points)
        nearest, distances = KDTree(points).nearest(_N_NEIGHBORS, np.arange(n_cells), threads, earlier=False)
        squares = (np.square(distances, out=distances) + _LEAST_SQUARE).astype(np.float32)
        del distances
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

    def neighbor_weights(self, width: float) -> sparse.csr_array:
        """The matrix that gives the weighted mean of each cell's neighbours. A cell with none gets zero."""
        return self._normalized_kernel(width, own_weight=0)[0]

    def smooth(self, values: np.ndarray, amount: float, threads: Threads) -> np.ndarray:
        """Average each cell's row with its neighbours' `amount` times. The result has single precision.

        A fraction of a step gives less weight to the further neighbours, so that the blur has that share of the area.
        """
        smoothed = values.astype(np.float32)
        if amount == 0:
            return smoothed
        n_steps = int(np.ceil(amount))
        weights, own_weights = self._normalized_kernel(amount / n_steps, own_weight=1)

        def step(before: np.ndarray, after: np.ndarray, cells: slice) -> None:
            np.multiply(before[cells], own_weights[cells, None], out=after[cells])
            starts = weights.indptr[cells.start : cells.stop + 1]
            sparse_product(starts, weights.indices, weights.data, before, add_to=after[cells])

        before, after = (aligned_zeros(len(values), _COLUMNS_AT_ONCE, np.float32) for _ in range(2))
        for columns in slices(values.shape[1], _COLUMNS_AT_ONCE):
            width = columns.stop - columns.start
            before[:, :width] = smoothed[:, columns]
            for _ in range(n_steps):
                list(threads.map(partial(step, before, after), slices(len(values), TASK_CELLS)))
                before, after = after, before
            smoothed[:, columns] = before[:, :width]
        return smoothed

    def _normalized_kernel(self, width: float, *, own_weight: float) -> tuple[sparse.csr_array, np.ndarray]:
        """Gaussian weights of the neighbours, equal at a `width` of 1, and of the cell itself. Together they are 1."""
        graph = self.squared_distances
        weights = np.ones(graph.nnz, dtype=np.float32)
        if width != 1:
            np.exp(np.maximum(graph.data * np.float32(1 - 1 / width), _LEAST_LOG_WEIGHT, out=weights), out=weights)
        kernel = sparse.csr_array((weights, graph.indices, graph.indptr), shape=graph.shape)
        totals = kernel @ np.ones(graph.shape[0], dtype=np.float32) + own_weight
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
