"""Distances from the border of a set of cells, and how many separate structures that border has."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

_N_TOUCHING = 8


def signed_distances(positions: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """Each cell's distance from the border, negative inside. All NaN if the cells are on one side of it.

    The border runs midway between cells of the two sides, so the edge of the section is no part of it.
    """
    sides = np.flatnonzero(is_inside), np.flatnonzero(~is_inside)
    if not all(map(len, sides)):
        return np.full(len(positions), np.nan)
    distances, nearest = np.empty(len(positions)), np.empty(len(positions), dtype=np.int64)
    for own, other in (sides, sides[::-1]):
        distances[own], found = _tree(positions[other]).query(positions[own])
        nearest[own] = other[found]
    return (distances - distances[nearest] / 2) * np.where(is_inside, -1, 1)


def count_structures(positions: np.ndarray, is_inside: np.ndarray) -> float:
    """The connected pieces of the side that has more of them. Small pieces count for less than one."""
    n_touching = min(_N_TOUCHING, len(positions) - 1)
    others = _tree(positions).query(positions, range(2, n_touching + 2))[1].ravel()
    cells = np.repeat(np.arange(len(positions)), n_touching)
    is_joined = is_inside[cells] == is_inside[others]
    graph = sparse.coo_array((is_joined[is_joined], (cells[is_joined], others[is_joined])), (len(positions),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    sizes = (np.bincount(pieces[side]) for side in (is_inside, ~is_inside) if side.any())
    return max(float(own.sum() ** 2 / (own @ own)) for own in sizes)


def _tree(positions: np.ndarray) -> KDTree:
    return KDTree(positions, balanced_tree=False)
