"""A tissue's anatomy as terms of a mean, so that the network can leave out what one smooth covariance cannot.

There are two kinds: each cell's region, for sharp borders; and its surroundings, for genes that are far more spatial
than the rest. The regions are more and rougher than domains, since a term too many costs one degree of freedom.
"""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._domains.clustering.mixture import Points, bisect, one_hot
from stmn._domains.model import Features
from stmn._domains.patterns.spatial_signal import N_PATTERNS, find_patterns
from stmn._geometry.ordering import inverse_permutation
from stmn._matrix.sparse_product import times

if TYPE_CHECKING:
    from scipy import sparse

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.spatial_expression import SampleExpression, SpatialExpression

# Chosen on the scenario `layers` of docs/benchmarks/edges.md, and on the redrawn Xenium brain.
N_SURROUNDINGS = 8
"""The first terms. The others are the regions."""
_MOST_REGIONS, _CELLS_PER_TERM = 16, 60
_LEARNING_CELLS, _MIXTURE_ROUNDS, _RIDGE = 3000, 10, 0.02
_BORDER_ROUNDS, _NEAR_WIDTH = 6, 0.4
_LEAST_LOG_ODDS = 3.0  # for a cell to cross a border. Where genes make no step there, no cell has such odds.


class _Sample(NamedTuple):
    rows: np.ndarray
    contrasts: np.ndarray
    """Cells × patterns: the scores less the mean of the nearest neighbours'."""
    smoothed: np.ndarray
    surroundings: np.ndarray
    """The mean scores of each cell's neighbours, without the cell."""
    near: sparse.csr_array
    """Gives a mean in which the nearest neighbours count most."""
    regions: np.ndarray
    votes: np.ndarray
    """Cells × regions: their shares of the nearest neighbours."""

    def in_regions(self, regions: np.ndarray, n_regions: int) -> _Sample:
        """The same cells in other regions."""
        return self._replace(regions=regions, votes=times(self.near, np.eye(n_regions, dtype=np.float32)[regions]))


def anatomy_terms(tissue: SpatialExpression, threads: Threads) -> PerSample[np.ndarray] | None:
    """Each sample's cells × terms. `None` for a tissue too small or with no pattern."""
    most = len(tissue.samples) // _CELLS_PER_TERM
    if most < 2 or not (patterns := find_patterns(tissue, N_PATTERNS, threads)).has_signal:
        return None
    features = Features(patterns.center, patterns.weights, len(patterns.eigenvalues))
    parts = tissue.parts.then(_score, features=features, smoothing=patterns.smoothing, threads=tissue.parts.threads)

    points = Points(tissue.fetch(parts, _smoothed, tissue.drawn(_LEARNING_CELLS)), _RIDGE)
    n_regions, n_surroundings = min(most, _MOST_REGIONS), min(most, N_SURROUNDINGS, features.n_patterns)
    memberships = points.refine(one_hot(bisect(points.values, n_regions)[-1]), _MIXTURE_ROUNDS)
    parts = parts.then(_with_regions, classifier=points.classifier(memberships))
    for _ in range(_BORDER_ROUNDS):
        products = reduce(np.add, parts.gather(_contrast_products))
        parts = parts.then(_with_sharper_borders, steps=_steps(products, n_regions, len(tissue.samples)))
    return parts.then(_terms, n_regions=n_regions, n_surroundings=n_surroundings)


def _score(sample: SampleExpression, *, features: Features, smoothing: float, threads: Threads) -> _Sample:
    scores = features.unclipped(sample, threads)
    scores -= scores.mean(axis=0, dtype=float).astype(np.float32)
    around, near = (sample.graph.neighbor_weights(width) for width in (1.0, _NEAR_WIDTH))
    smoothed, surroundings = sample.graph.smooth(scores, smoothing, threads), times(around, scores[:, :N_SURROUNDINGS])
    return _Sample(sample.rows, scores - times(near, scores), smoothed, surroundings, near, np.empty(0), np.empty(0))


def _smoothed(sample: _Sample, cells: np.ndarray) -> np.ndarray:
    return sample.smoothed[cells]


def _with_regions(sample: _Sample, *, classifier: Classifier) -> _Sample:
    """The region that a cell's neighbours vote for. One drawn round its own noise would take real edges away."""
    own, n_regions = classifier.labels(sample.smoothed), len(classifier.slopes)
    return sample.in_regions(sample.in_regions(own, n_regions).votes.argmax(axis=1), n_regions)


def _contrast_products(sample: _Sample) -> np.ndarray:
    """The products of regions and scores, each as a cell's difference from its nearest neighbours."""
    own = np.eye(sample.votes.shape[1], dtype=np.float32)[sample.regions]
    values = np.hstack([own - sample.votes, sample.contrasts])
    return (values.T @ values).astype(float)


def _steps(products: np.ndarray, n_regions: int, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Each region's level, as the steps at its borders show it, and the precision of what the steps leave."""
    regions, scores = slice(n_regions), slice(n_regions, None)
    levels = np.linalg.solve(products[regions, regions] + np.eye(n_regions), products[regions, scores])
    noise = (products[scores, scores] - products[scores, regions] @ levels) / n_cells
    noise += (1e-4 * np.trace(noise) / len(noise) or 1.0) * np.eye(len(noise))
    return levels.astype(np.float32), np.linalg.inv(noise).astype(np.float32)


def _with_sharper_borders(sample: _Sample, *, steps: tuple[np.ndarray, np.ndarray]) -> _Sample:
    """Move a cell to a neighbour's region if its own scores clearly have that region's level."""
    (levels, precision), own = steps, np.eye(len(steps[0]), dtype=np.float32)[sample.regions]
    slopes = precision @ levels.T
    shown = sample.contrasts @ slopes + sample.votes @ (levels @ slopes)
    odds = shown - np.diag(levels @ slopes) / 2 + _LEAST_LOG_ODDS * own
    return sample.in_regions(np.where(sample.votes + own > 0, odds, -np.inf).argmax(axis=1), len(levels))


def _terms(sample: _Sample, *, n_regions: int, n_surroundings: int) -> np.ndarray:
    regions = np.eye(n_regions, dtype=np.float32)[sample.regions]
    surroundings = np.pad(sample.surroundings[:, :n_surroundings], ((0, 0), (0, N_SURROUNDINGS - n_surroundings)))
    return np.hstack([surroundings, regions - regions.mean(axis=0)])[inverse_permutation(sample.rows)]
