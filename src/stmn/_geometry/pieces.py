"""Separate pieces of tissue on one slide, such as the cores of a tissue microarray."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

_N_PROBES = 2000
_GAP = 2.5  # in distances to the fifth neighbour. Randomly scattered cells leave no such gap across a tissue.
_FEWEST_CELLS, _LEAST_SHARE = 30, 0.05  # the share is of the largest piece. Less is debris.


def typical_distance(positions: np.ndarray, rank: int) -> float:
    """The median distance from a cell to its neighbour of this rank."""
    tree = KDTree(positions, balanced_tree=False, compact_nodes=False)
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
    touching = KDTree(boxes).query_pairs(1, p=np.inf, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(touching)), tuple(touching.T)), shape=(len(boxes),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    sizes = np.bincount(pieces[members])
    is_kept = (sizes >= min(max(_FEWEST_CELLS, _LEAST_SHARE * sizes.max()), sizes.max()))[pieces]
    return np.unique(pieces[is_kept][KDTree(boxes[is_kept]).query(boxes)[1]], return_inverse=True)[1][members]
