"""From expression to smoothed pattern scores that mean the same in every sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stmn._domains.model import DomainModel, Features, KnownTissue, mean_counts
from stmn._domains.patterns.alignment import Alignment
from stmn._domains.spatial_expression import SampleExpression

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.patterns.spatial_signal import Patterns
    from stmn._domains.spatial_expression import SpatialExpression
    from stmn._geometry.graph import NeighborGraph

_N_LANDMARKS, _LANDMARKS_PER_SAMPLE = 1200, 24  # a mean of fewer would be as noisy as the shifts that it is to find


class EmbeddedSample(NamedTuple):
    """One sample's features, before it is aligned with the others."""

    own: np.ndarray
    """Cells × patterns, before smoothing."""
    smoothed: np.ndarray
    """Cells × features."""
    graph: NeighborGraph


@dataclass(frozen=True)
class Embedding:
    """The features of all cells. They stay with their samples, and are aligned as they are fetched."""

    tissue: SpatialExpression
    features: Features
    smoothing: float
    parts: PerSample[EmbeddedSample]
    alignment: Alignment

    @classmethod
    def of(
        cls,
        tissue: SpatialExpression,
        patterns: Patterns,
        smoothing: float,
        groupings: Sequence[np.ndarray] = (),
        *,
        aligns: bool = True,
    ) -> Embedding:
        """Score, smooth and align. The same anatomy also meets across the groups of each of `groupings`."""
        count = len(patterns.eigenvalues)
        features = Features(patterns.center, np.hstack([patterns.weights, patterns.projections]), count)
        parts = tissue.parts.then(_embed, features=features, smoothing=smoothing, threads=tissue.parts.threads)
        alignment = Alignment(None, np.zeros((len(parts), features.weights.shape[1]), dtype=np.float32))
        if aligns:
            cells = tissue.drawn(max(_N_LANDMARKS, _LANDMARKS_PER_SAMPLE * len(parts)))
            own_groups = [groups[cells] for groups in groupings]
            alignment = Alignment.learn(tissue.fetch(parts, _smoothed, cells), tissue.samples[cells], own_groups, count)
        return cls(tissue, features, smoothing, parts, alignment)

    def own(self, cells: np.ndarray) -> np.ndarray:
        """Cells × patterns: the scores before smoothing."""
        return self._fetch(_own, cells)

    def smoothed(self, cells: np.ndarray) -> np.ndarray:
        """Cells × features: the smoothed scores, and then the smoothed random projections."""
        return self._fetch(_smoothed, cells)

    def around(self, cells: np.ndarray) -> np.ndarray:
        """Cells × patterns: the smoothed scores, averaged once more over the neighbours."""
        return self._fetch(_around, cells, amount=1 + self.smoothing, threads=self.parts.threads)

    def scores(self) -> np.ndarray:
        """The smoothed scores of all cells."""
        return self.tissue.assemble(self.parts.gather(_aligned_scores, self.alignment.of_each_sample()))[0]

    def to_model(self, classifier: Classifier, cells: np.ndarray, labels: np.ndarray, *, smoothed: bool) -> DomainModel:
        """The model of `classifier`, which gives `cells` their `labels`, from `smoothed` scores or their own."""
        tissue = self.tissue
        take = partial(tissue.fetch, tissue.parts, SampleExpression.take)
        return DomainModel(
            features=replace(self.features, weights=self.alignment.mapped(self.features.weights.copy())),
            smoothing=self.smoothing,
            classifier=classifier,
            classifies_smoothed=smoothed,
            landmarks=self.smoothed(tissue.drawn(_N_LANDMARKS)),
            known=KnownTissue.learn(self.smoothed(cells), labels),
            gene_totals=mean_counts(take, tissue.cell_order) if tissue.is_log_normalized else None,
        )

    def _fetch(self, function: Callable[..., np.ndarray], cells: np.ndarray, **shared: Any) -> np.ndarray:
        return self.alignment.apply(
            self.tissue.fetch(self.parts, function, cells, **shared), self.tissue.samples[cells]
        )


def _embed(sample: SampleExpression, *, features: Features, smoothing: float, threads: Threads) -> EmbeddedSample:
    own = features.of(sample, threads)
    smoothed = sample.graph.smooth(own, smoothing, threads)
    return EmbeddedSample(own[:, : features.n_patterns].copy(), smoothed, sample.graph)


def _own(part: EmbeddedSample, cells: np.ndarray) -> np.ndarray:
    return part.own[cells]


def _smoothed(part: EmbeddedSample, cells: np.ndarray) -> np.ndarray:
    return part.smoothed[cells]


def _around(part: EmbeddedSample, cells: np.ndarray, *, amount: float, threads: Threads) -> np.ndarray:
    return part.graph.smooth(part.smoothed[:, : part.own.shape[1]], amount, threads)[cells]


def _aligned_scores(part: EmbeddedSample, alignment: Alignment) -> tuple[np.ndarray]:
    scores = part.smoothed[:, : part.own.shape[1]]
    return (scores if alignment.is_identity else alignment.apply(scores.copy()),)
