"""From expression to smoothed program scores that mean the same in every sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._domains.labels import evenly_chosen
from stmn._domains.model import DomainModel, Features
from stmn._domains.programs.alignment import Alignment
from stmn._domains.transfer.novelty import KnownTissue

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.programs.spatial_signal import Programs
    from stmn._domains.spatial_expression import SpatialExpression

N_LANDMARKS = 1200
DEPTH_CELLS = 300


@dataclass(frozen=True)
class Embedding:
    """The features of all cells, less their samples' offsets."""

    features: Features
    smoothing: float
    own: np.ndarray
    """Cells × programs, before smoothing."""
    smoothed: np.ndarray
    """Cells × features."""

    @property
    def scores(self) -> np.ndarray:
        """The smoothed program scores."""
        return self.smoothed[:, : self.features.n_programs]

    def to_model(
        self,
        tissue: SpatialExpression,
        classifier: Classifier,
        cells: np.ndarray,
        labels: np.ndarray,
        *,
        smoothed: bool,
    ) -> DomainModel:
        """The model of `classifier`, which gives `cells` their `labels`, from `smoothed` scores or their own."""
        return DomainModel(
            features=self.features,
            smoothing=self.smoothing,
            classifier=classifier,
            classifies_smoothed=smoothed,
            landmarks=self.smoothed[evenly_chosen(tissue.orders, N_LANDMARKS)],
            known=KnownTissue.learn(self.smoothed[cells], labels),
            gene_totals=mean_counts(tissue, tissue.cell_order) if tissue.is_log_normalized else None,
        )


def embed(
    tissue: SpatialExpression, programs: Programs, smoothing: float, threads: Threads, groups: np.ndarray | None = None
) -> Embedding:
    """Score, smooth and align. With each cell's group in `groups`, the same anatomy also comes together across them."""
    count = len(programs.eigenvalues)
    features = Features(programs.center, np.hstack([programs.weights, programs.projections]), count)
    own = features.of(tissue, threads)
    smoothed, own = tissue.graph.smooth(own, smoothing, threads), own[:, :count].copy()
    landmarks = evenly_chosen(tissue.orders, N_LANDMARKS)

    of_landmarks = None if groups is None else groups[landmarks]
    alignment = Alignment.learn(smoothed[landmarks], tissue.samples[landmarks], of_landmarks, count)
    for scores in (own, smoothed):
        alignment.apply(scores, tissue.samples)
    alignment.apply_to_weights(features.weights)
    return Embedding(features, smoothing, own, smoothed)


def mean_counts(tissue: SpatialExpression, order: np.ndarray) -> np.ndarray:
    """Each gene's mean normalised count in the cells that `order` lists, from a few hundred of them."""
    return np.expm1(tissue.expression.take(evenly_chosen([order], DEPTH_CELLS))).mean(axis=0)
