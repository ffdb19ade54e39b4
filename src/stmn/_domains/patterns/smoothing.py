"""How much to smooth, and what to do first about cells that are far from all their neighbours."""

from __future__ import annotations

import numpy as np

from stmn._compute import split_by_sample
from stmn._geometry.graph import NeighborGraph
from stmn._matrix.sparse_product import times

MOST_AUTOMATIC_STEPS = 16
LIGHT_SMOOTHING = 0.15
"""The amount at which, on a grid, a spot's nearest neighbours together count about as much as the spot."""
_MOST_STEPS_AT_UNIT_STRENGTH = 8
_OUTLIER_WIDTH, _OUTLIER_LIMIT = 0.5, 2.0  # the limit is a multiple of the median distance


def choose_smoothing(scores: np.ndarray, strengths: np.ndarray, graph: NeighborGraph) -> float:
    """The number of smoothing steps, from a straight line fitted to the patterns' variogram.

    The line's intercept, the nugget, is the noise that averaging removes. Its slope is the detail that averaging
    blurs. Single cells have a nugget of several times the slope, and large spots have next to none.
    `strengths` are the patterns' eigenvalues, by which they are weighted.
    """
    pairs = graph.squared_distances.tocoo()
    if pairs.nnz == 0 or np.ptp(pairs.data) == 0 or strengths[0] <= 0:
        return 1.0
    weighted = (scores * np.sqrt(np.maximum(strengths, 0))).astype(np.float32)
    differences = weighted.take(pairs.row, axis=0) - weighted.take(pairs.col, axis=0)
    distances, squares = np.sqrt(pairs.data, dtype=float), np.einsum("ij,ij->i", differences, differences)
    slope = (distances - distances.mean()) @ squares / (len(distances) * distances.var())
    nugget = squares.mean(dtype=float) - slope * distances.mean()
    # However flat the variogram is, a strong pattern has little noise left after a few steps.
    most = min(_MOST_STEPS_AT_UNIT_STRENGTH / np.sqrt(strengths[0]), MOST_AUTOMATIC_STEPS)
    return round(float(np.clip(LIGHT_SMOOTHING + nugget / slope, 0, most) if slope > 0 else most), 2)


def clip_outliers(scores: np.ndarray, graph: NeighborGraph, samples: np.ndarray) -> np.ndarray:
    """Winsorise each cell's distance from the mean of its neighbours.

    A spot with almost no counts, or a cell of a rare type, would otherwise be a domain or colour its surroundings.
    """
    weights = graph.neighbor_weights(_OUTLIER_WIDTH)
    deviations = scores - times(weights, scores)
    deviations[np.diff(weights.indptr) == 0] = 0
    distances = np.sqrt(np.einsum("ij,ij->i", deviations, deviations))
    limits = _OUTLIER_LIMIT * np.array([np.median(distances[cells]) for cells in split_by_sample(samples)])[samples]
    excess = 1 - np.divide(limits, distances, out=np.ones_like(distances), where=(distances > limits) & (limits > 0))
    deviations *= excess[:, None]
    return scores - deviations
