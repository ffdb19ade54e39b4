"""From expression to smoothed program scores that mean the same in every sample.

Samples are brought into line without assuming that they hold the same domains in the same shares.
Centring each sample would remove a difference in depth, but also what sets a field of view in one layer apart.
Mutual nearest neighbours across samples come from the parts that the samples share, so only they are made to agree.
A sample that shares nothing with the others cannot be told from a batch effect.

Points are matched on their first `n_matched` columns, and the other columns follow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from stmn._compute import evenly_chosen, split_by_sample
from stmn._domains.model import DomainModel, Features, KnownTissue, mean_counts
from stmn._domains.spatial_expression import SampleExpression
from stmn._geometry.frame import evenly_spread

if TYPE_CHECKING:
    from collections.abc import Callable

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.programs.spatial_signal import Programs
    from stmn._domains.spatial_expression import SpatialExpression
    from stmn._geometry.graph import NeighborGraph

_N_LANDMARKS, _LANDMARKS_PER_SAMPLE = 1200, 24  # a mean of fewer would be as noisy as the shifts that it is to find
# Scores are in units of their noise from cell to cell, and so are the constants. The last three lines were set by trial
# on the sections of docs/benchmarks/domains.md and on simulated layers, and are not derived.
_MOST_POINTS, _BATCH_POINTS = 1400, 1200
_N_ROUNDS = 30  # a limit on time: most searches settle sooner
_STEP = 0.75  # every sample moves at once, so whole steps would overshoot
_SETTLED = 0.01  # a change of a score that is far below its noise
_OFFSET_PENALTY = 0.1  # on a squared shift, so that of two shifts that fit about as well the smaller wins
_N_SHRINKING_ROUNDS, _NEAR_SHARE = 8, 0.05  # neighbours are the nearest twentieth of the other groups' points
_TOLERATED_GAP = 0.2  # a direction in which neighbours differ by this mean square is shrunk by √2 in a round


class EmbeddedSample(NamedTuple):
    """One sample's features, before it is aligned with the others."""

    own: np.ndarray
    """Cells × programs, before smoothing."""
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
        programs: Programs,
        smoothing: float,
        groups: np.ndarray | None = None,
        *,
        aligns: bool = True,
    ) -> Embedding:
        """Score, smooth and align. With each cell's group in `groups`, the same anatomy also meets across them."""
        count = len(programs.eigenvalues)
        features = Features(programs.center, np.hstack([programs.weights, programs.projections]), count)
        parts = tissue.parts.then(_embed, features=features, smoothing=smoothing, threads=tissue.parts.threads)
        alignment = Alignment(None, np.zeros((len(parts), features.weights.shape[1]), dtype=np.float32))
        if aligns:
            cells = evenly_chosen(tissue.orders, max(_N_LANDMARKS, _LANDMARKS_PER_SAMPLE * len(parts)))
            own_groups = None if groups is None else groups[cells]
            alignment = Alignment.learn(tissue.fetch(parts, _smoothed, cells), tissue.samples[cells], own_groups, count)
        return cls(tissue, features, smoothing, parts, alignment)

    def own(self, cells: np.ndarray) -> np.ndarray:
        """Cells × programs: the scores before smoothing."""
        return self._fetch(_own, cells)

    def smoothed(self, cells: np.ndarray) -> np.ndarray:
        """Cells × features: the smoothed scores, and then the smoothed random projections."""
        return self._fetch(_smoothed, cells)

    def around(self, cells: np.ndarray) -> np.ndarray:
        """Cells × programs: the smoothed scores, averaged once more over the neighbours."""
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
            landmarks=self.smoothed(evenly_chosen(tissue.orders, _N_LANDMARKS)),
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
    return EmbeddedSample(own[:, : features.n_programs].copy(), smoothed, sample.graph)


def _own(part: EmbeddedSample, cells: np.ndarray) -> np.ndarray:
    return part.own[cells]


def _smoothed(part: EmbeddedSample, cells: np.ndarray) -> np.ndarray:
    return part.smoothed[cells]


def _around(part: EmbeddedSample, cells: np.ndarray, *, amount: float, threads: Threads) -> np.ndarray:
    return part.graph.smooth(part.smoothed[:, : part.own.shape[1]], amount, threads)[cells]


def _aligned_scores(part: EmbeddedSample, alignment: Alignment) -> tuple[np.ndarray]:
    scores = part.smoothed[:, : part.own.shape[1]]
    return (scores if alignment.is_identity else alignment.apply(scores.copy()),)


@dataclass(frozen=True)
class Alignment:
    """A linear map of the program scores that is the same for all samples, and then a shift for each sample."""

    transform: np.ndarray | None
    offsets: np.ndarray
    """Samples × features."""

    @classmethod
    def learn(cls, points: np.ndarray, samples: np.ndarray, groups: np.ndarray | None, n_matched: int) -> Alignment:
        """Learn from the smoothed features of some cells of each sample. There is a map only if `groups` differ."""
        if len(points) > _MOST_POINTS:
            return cls._learn_in_batches(points, samples, groups, n_matched)
        offsets = sample_offsets(points, samples, n_matched)
        if groups is None or np.ptp(groups) == 0:
            return cls(None, offsets.astype(np.float32))
        aligned = points - offsets[samples]
        transform = shrink_group_differences(aligned[:, :n_matched], groups)
        for values in (aligned, offsets):
            values[:, :n_matched] = values[:, :n_matched] @ transform
        return cls(transform, (offsets + sample_offsets(aligned, samples, n_matched)).astype(np.float32))

    @classmethod
    def _learn_in_batches(
        cls, points: np.ndarray, samples: np.ndarray, groups: np.ndarray | None, n_matched: int
    ) -> Alignment:
        """All pairs of points are compared, so some samples are aligned together, and each other one with those."""
        members = split_by_sample(samples)
        chosen = evenly_spread(len(members), max(len(members) * _BATCH_POINTS // len(points), 2))
        cells = evenly_chosen([members[sample] for sample in chosen], _BATCH_POINTS)
        own_samples = np.searchsorted(chosen, samples[cells])
        first = cls.learn(points[cells], own_samples, None if groups is None else groups[cells], n_matched)
        reference, mapped = first.apply(points[cells].copy(), own_samples), first.mapped(points.copy())
        offsets = [offset_from_reference(mapped[own], reference, n_matched) for own in members]
        return cls(first.transform, np.array(offsets, dtype=np.float32))

    @property
    def is_identity(self) -> bool:
        """Whether it changes nothing, as for a single sample."""
        return self.transform is None and not self.offsets.any()

    def of_each_sample(self) -> list[Alignment]:
        """The alignment of each sample alone, which is little to send to a worker."""
        return [Alignment(self.transform, offsets[None]) for offsets in self.offsets]

    def apply(self, features: np.ndarray, samples: np.ndarray | int = 0) -> np.ndarray:
        """Align cells × features, or their program scores alone, in place, and return them."""
        features = self.mapped(features)
        features -= self.offsets[samples, : features.shape[1]]
        return features

    def mapped(self, values: np.ndarray) -> np.ndarray:
        """Apply the linear map alone, in place. Genes × features then give scores that need only a shift."""
        if self.transform is not None:
            values[:, : len(self.transform)] = values[:, : len(self.transform)] @ self.transform
        return values


def sample_offsets(points: np.ndarray, samples: np.ndarray, n_matched: int) -> np.ndarray:
    """Samples × columns: what to subtract from the points of each sample. The samples come in order."""
    sizes = np.bincount(samples)
    if len(sizes) == 1:
        return np.zeros((1, points.shape[1]))
    starts, everyone = np.cumsum(sizes) - sizes, np.arange(len(points))
    within = np.where(samples[:, None] == samples, np.float32(np.inf), np.float32(0))
    offsets = np.zeros((len(sizes), points.shape[1]))
    for _ in range(_N_ROUNDS):
        moved = points - offsets[samples]
        distances = _squared_distances(moved[:, :n_matched], moved[:, :n_matched])
        distances += within
        nearest = distances.argmin(axis=1)
        is_mutual = distances[nearest, everyone] <= np.minimum.reduceat(distances, starts, axis=1)[nearest, samples]
        gaps = np.add.reduceat((moved - moved[nearest]) * is_mutual[:, None], starts)
        change = _STEP * gaps / np.maximum(np.add.reduceat(is_mutual, starts, dtype=int), 1)[:, None]
        offsets += change
        if np.abs(change[:, :n_matched]).max() < _SETTLED:
            break
    return offsets - sizes @ offsets / len(points)


def offset_from_reference(points: np.ndarray, reference: np.ndarray, n_matched: int) -> np.ndarray:
    """What to subtract from the points of one sample to lay them over `reference`.

    The search starts from no shift, as suits part of a tissue, and from equal means, as suits a strong batch effect.
    """

    def settle(offset: np.ndarray) -> tuple[float, np.ndarray]:
        for _ in range(_N_ROUNDS):
            distances = _squared_distances((points - offset)[:, :n_matched], reference[:, :n_matched])
            nearest = distances.argmin(axis=1)
            gaps = distances[np.arange(len(points)), nearest]
            is_mutual = gaps <= distances.min(axis=0)[nearest]
            change = (points[is_mutual] - reference[nearest[is_mutual]]).mean(axis=0) - offset
            offset = offset + change
            if np.abs(change[:n_matched]).max() < _SETTLED:
                break
        size = min((offset[:n_matched] ** 2).sum(), reference[:, :n_matched].var(axis=0).sum())
        return float(np.median(gaps) + _OFFSET_PENALTY * size), offset

    starts = np.zeros(points.shape[1]), points.mean(axis=0) - reference.mean(axis=0)
    return min(map(settle, starts), key=lambda found: found[0])[1]


def shrink_group_differences(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A linear map that shrinks the directions in which the same anatomy differs between groups.

    Those are the directions between mutual neighbours in different groups. A region of one group alone has no such
    partners, since the points nearest to it have nearer ones, so it stays apart.
    """
    transform = np.eye(points.shape[1])
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    for _ in range(_N_SHRINKING_ROUNDS):
        moved = points @ transform
        gaps = np.concatenate([_local_gaps(moved[own], np.delete(moved, own, axis=0)) for own in members])
        spreads, directions = np.linalg.eigh(gaps.T @ gaps / len(gaps))
        transform = transform @ (directions / np.sqrt(1 + np.maximum(spreads, 0) / _TOLERATED_GAP)) @ directions.T
    return transform


def _local_gaps(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each point that has mutual neighbours among `others`, its difference from their mean."""
    distances = _squared_distances(points, others)
    row, column = (int(_NEAR_SHARE * size) for size in (len(others), len(points)))
    is_near = distances <= np.partition(distances, row, axis=1)[:, [row]]
    pairs = sparse.csr_array(is_near & (distances <= np.partition(distances, column, axis=0)[column]))
    counts = np.diff(pairs.indptr)
    return points[counts > 0] - (pairs @ others)[counts > 0] / counts[counts > 0, None]


def _squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Points × others: their squared distances, from one product in single precision."""
    left = np.column_stack([-2 * points, (points**2).sum(axis=1), np.ones(len(points))])
    right = np.column_stack([others, np.ones(len(others)), (others**2).sum(axis=1)])
    return left.astype(np.float32) @ right.astype(np.float32).T
