"""What is learned about a tissue's domains, how it labels cells, and how far new tissue is from every domain.

That is a Mahalanobis distance between smoothed features.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import evenly_chosen, slices
from stmn._compute.block_sizes import TASK_CELLS
from stmn._domains.clustering.mixture import Points, one_hot
from stmn._domains.patterns.smoothing import clip_outliers

if TYPE_CHECKING:
    from collections.abc import Callable

    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.spatial_expression import SampleExpression
    from stmn._geometry.graph import NeighborGraph

_DEPTH_CELLS = 300
# Set by trial on the pairs of sections of docs/benchmarks/domains.md, so that about 1% of like tissue is called novel.
_RIDGE = 0.05  # a twentieth of a feature's noise from cell to cell
_USUAL_QUANTILE, _MARGIN = 0.95, 2.0  # tissue is novel beyond this multiple of that quantile of the squared distances
_MOST_INFLATION = 2.5  # of that limit, or a sample that is novel throughout would set its own standard


@dataclass(frozen=True)
class Features:
    """The linear map from expression to each cell's features: its pattern scores, and then random projections."""

    center: np.ndarray
    weights: np.ndarray
    """Genes × features."""
    n_patterns: int

    def unclipped(self, sample: SampleExpression, threads: Threads) -> np.ndarray:
        """Cells × features. This is the one pass over the expression of all cells."""
        weights = self.weights.astype(np.float32)

        def project(block: np.ndarray) -> np.ndarray:
            block -= self.center.astype(block.dtype)
            return block.astype(np.float32, copy=False) @ weights

        features = sample.map_rows(project, np.arange(len(sample.rows)), weights.shape[1], threads)
        if not np.isfinite(features).all():
            msg = "The expression is NaN or infinite in some cells. Replace these values, or remove their genes."
            raise ValueError(msg)
        return features

    def of(self, sample: SampleExpression, threads: Threads) -> np.ndarray:
        """Cells × features, with outliers clipped."""
        features = self.unclipped(sample, threads)
        for part in (features[:, : self.n_patterns], features[:, self.n_patterns :]):
            part[:] = clip_outliers(part, sample.graph, np.zeros(len(features), dtype=int))
        return features


@dataclass(frozen=True)
class DomainModel:
    """All that is needed to label another sample. Its size does not grow with the number of cells."""

    features: Features
    smoothing: float
    classifier: Classifier
    classifies_smoothed: bool
    """Whether the classifier takes smoothed pattern scores, or else each cell's own."""
    landmarks: np.ndarray
    """The smoothed features of evenly spread cells, with which a new sample is aligned."""
    known: KnownTissue
    gene_totals: np.ndarray | None
    """Each gene's mean before the logarithm, or `None` if the expression was not log-normalised counts."""


def mean_counts(take: Callable[[np.ndarray], np.ndarray], order: np.ndarray) -> np.ndarray:
    """Each gene's mean normalised count, from a few hundred of the cells in `order`, whose expression `take` gives."""
    return np.expm1(take(evenly_chosen([order], _DEPTH_CELLS)), dtype=float).mean(axis=0)


def votes(
    classifier: Classifier, scores: np.ndarray, graph: NeighborGraph, smoothing: float, threads: Threads
) -> np.ndarray:
    """Cells × domains: the share of the vote around each cell, where every cell votes by its `scores`.

    One odd cell has one vote, whereas it could influence the mean score of its whole neighbourhood over a border.
    """
    ballots = threads.map(lambda part: classifier.memberships(scores[part]).T, slices(len(scores), TASK_CELLS))
    return graph.smooth(np.concatenate(list(ballots), dtype=np.float32), smoothing, threads)


def confidence(shares: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The share of the cubed votes that each cell's label has. Its plain share is far below that of right labels."""
    cubes = shares * shares * shares
    return cubes[np.arange(len(labels)), labels] / cubes.sum(axis=1)


@dataclass(frozen=True)
class KnownTissue:
    """The spread of a reference's features about the means of its domains."""

    whitening: np.ndarray
    means: np.ndarray
    """Domains × whitened features."""
    quantiles: np.ndarray
    """The median of the reference's own squared distances, and the top of their usual range."""

    @classmethod
    def learn(cls, features: np.ndarray, labels: np.ndarray) -> KnownTissue:
        """Learn from the features of cells that have every label among them."""
        _, means, within = Points(features, _RIDGE).moments(one_hot(labels))
        whitening = np.linalg.inv(np.linalg.cholesky(within)).T
        distances = _to_nearest(features @ whitening, means @ whitening)
        quantiles = np.maximum(np.quantile(distances, [0.5, _USUAL_QUANTILE]), 1.0)
        return cls(whitening, means @ whitening, quantiles)

    def novelty(self, features: np.ndarray) -> np.ndarray:
        """For the cells of one sample, a ratio that is above 1 where the tissue is like no domain.

        Another sample is always somewhat further from the means than the one that they came from. Up to a limit,
        distances are therefore judged against those of the sample's typical cell.
        """
        distances = _to_nearest(features @ self.whitening, self.means)
        median, usual = self.quantiles
        return distances / (_MARGIN * usual * np.clip(np.median(distances) / median, 1, _MOST_INFLATION))


def _to_nearest(points: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each point's squared distance to the nearest mean."""
    nearest = np.full(len(points), np.inf)
    for mean in means:
        np.minimum(nearest, mean @ mean - 2 * (points @ mean), out=nearest)
    return np.maximum(nearest + np.einsum("ij,ij->i", points, points), 0)
