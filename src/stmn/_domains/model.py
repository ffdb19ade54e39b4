"""What is learned about a tissue's domains, and how it labels cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import evenly_chosen, slices
from stmn._compute.block_sizes import TASK_CELLS
from stmn._domains.programs.smoothing import clip_outliers

if TYPE_CHECKING:
    from collections.abc import Callable

    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.spatial_expression import SampleExpression
    from stmn._domains.transfer.novelty import KnownTissue
    from stmn._geometry.graph import NeighborGraph

_DEPTH_CELLS = 300


@dataclass(frozen=True)
class Features:
    """The linear map from expression to each cell's features: its program scores, and then random projections."""

    center: np.ndarray
    weights: np.ndarray
    """Genes × features."""
    n_programs: int

    def unclipped(self, sample: SampleExpression, threads: Threads) -> np.ndarray:
        """Cells × features. This is the one pass over the expression of all cells."""
        weights = self.weights.astype(np.float32)

        def project(block: np.ndarray) -> np.ndarray:
            block -= self.center.astype(block.dtype)
            return block.astype(np.float32, copy=False) @ weights

        features = sample.map_rows(project, np.arange(len(sample.order)), weights.shape[1], threads)
        if not np.isfinite(features).all():
            msg = "The expression is NaN or infinite in some cells. Replace these values, or remove their genes."
            raise ValueError(msg)
        return features

    def of(self, sample: SampleExpression, threads: Threads) -> np.ndarray:
        """Cells × features, with outliers clipped."""
        features = self.unclipped(sample, threads)
        for part in (features[:, : self.n_programs], features[:, self.n_programs :]):
            part[:] = clip_outliers(part, sample.graph, np.zeros(len(features), dtype=int))
        return features


@dataclass(frozen=True)
class DomainModel:
    """All that is needed to label another sample. Its size does not grow with the number of cells."""

    features: Features
    smoothing: float
    classifier: Classifier
    classifies_smoothed: bool
    """Whether the classifier takes smoothed program scores, or else each cell's own."""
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
