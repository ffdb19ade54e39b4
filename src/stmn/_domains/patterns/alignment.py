"""Bringing samples into line without assuming that they hold the same domains in the same shares.

Centring each sample would remove a difference in depth, but also what sets a field of view in one layer apart.
Mutual nearest neighbours across samples come from the parts that the samples share, so only they are made to agree.
A sample that shares nothing with the others cannot be told from a batch effect.

Points are matched on their first `n_matched` columns, and the other columns follow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, sparse

from stmn._compute import evenly_chosen, split_by_sample
from stmn._geometry.frame import evenly_spread

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

# Scores are in units of their noise from cell to cell, and so are the constants. Those after the first two were set by
# trial on the sections and cohorts of docs/benchmarks/domains.md and on simulated layers, and are not derived.
_MOST_POINTS, _BATCH_POINTS = 1400, 1200
_N_ROUNDS = 30  # a limit on time: most searches settle sooner
_STEP = 0.75  # every sample moves at once, so whole steps would overshoot
_SETTLED = 0.01  # a change of a score that is far below its noise
_REACH = 0.1  # two samples whose pairs are this share of a sample's variance apart count a quarter as much as twins
_OFFSET_PENALTY = 0.1  # on a squared shift, so that of two shifts that fit about as well the smaller wins
_N_SHRINKING_ROUNDS, _NEAR_SHARE = 8, 0.05  # neighbours are the nearest twentieth of the other groups' points
# A direction in which partners differ by this mean square is shrunk by √2 in a round.
_TOLERATED_GAP, _TOLERATED_TRANSPORT = 0.2, 1.0
_APART = 0.25  # of the variance, between groups. Sections of a brain or a heart have under 0.2, and tumours over 0.3.
_LEAST_VARIANCE = 0.02  # a direction with less counts as unshared
_MOST_PARTNERS = 8  # of a group: it bounds the time
_BLUR, _N_TRANSPORT_ROUNDS = 0.1, 10  # the first is a share of the mean squared distance


@dataclass(frozen=True)
class Alignment:
    """A linear map of the pattern scores that is the same for all samples, and then a shift for each sample."""

    transform: np.ndarray | None
    offsets: np.ndarray
    """Samples × features."""
    is_centered: bool = False
    """Whether groups lay so far apart that each was centred. Scores are then relative to the cell's own group."""

    @classmethod
    def learn(
        cls, points: np.ndarray, samples: np.ndarray, groupings: Sequence[np.ndarray], n_matched: int
    ) -> Alignment:
        """Learn from the smoothed features of some cells of each sample. There is a map only if there are groups."""
        alignment = cls(None, sample_offsets(points, samples, n_matched).astype(np.float32))
        for groups in groupings:
            if np.ptp(groups) > 0:
                aligned, groups = alignment.apply(points.copy(), samples), np.unique(groups, return_inverse=True)[1]
                alignment = alignment.then(_across_groups(aligned, samples, groups, n_matched))
        return alignment

    @property
    def is_identity(self) -> bool:
        """Whether it changes nothing, as for a single sample."""
        return self.transform is None and not self.offsets.any()

    def then(self, other: Alignment) -> Alignment:
        """The alignment that is this one followed by another."""
        transform = other.transform if self.transform is None else other.mapped(self.transform.copy())
        offsets = other.mapped(self.offsets.copy()) + other.offsets
        return Alignment(transform, offsets.astype(np.float32), self.is_centered or other.is_centered)

    def of_each_sample(self) -> list[Alignment]:
        """The alignment of each sample alone, which is little to send to a worker."""
        return [Alignment(self.transform, offsets[None]) for offsets in self.offsets]

    def apply(self, features: np.ndarray, samples: np.ndarray | int = 0) -> np.ndarray:
        """Align cells × features, or their pattern scores alone, in place, and return them."""
        features = self.mapped(features)
        features -= self.offsets[samples, : features.shape[1]]
        return features

    def mapped(self, values: np.ndarray) -> np.ndarray:
        """Apply the linear map alone, in place. Genes × features then give scores that need only a shift."""
        if self.transform is not None:
            values[:, : len(self.transform)] = values[:, : len(self.transform)] @ self.transform
        return values


def sample_offsets(points: np.ndarray, samples: np.ndarray, n_matched: int) -> np.ndarray:
    """Samples × columns: what to subtract from the points of each sample."""
    members = split_by_sample(samples)
    if len(members) == 1:
        return np.zeros((1, points.shape[1]))
    if len(points) <= _MOST_POINTS:
        return _mutual_offsets([points[own] for own in members], n_matched)
    # All pairs of points are compared, so some samples are aligned together, and each other one with those.
    chosen = evenly_spread(len(members), max(len(members) * _BATCH_POINTS // len(points), 2))
    first = [points[evenly_chosen([members[sample]], _BATCH_POINTS // 2)] for sample in chosen]
    reference = np.vstack([own - offset for own, offset in zip(first, _mutual_offsets(first, n_matched), strict=True)])
    return np.array([offset_from_reference(points[own], reference, n_matched) for own in members])


def _mutual_offsets(by_sample: list[np.ndarray], n_matched: int) -> np.ndarray:
    """Every two samples have pairs of their own. Otherwise sections of one batch would pair only with each other."""
    points, sizes = np.vstack(by_sample), np.array([len(own) for own in by_sample])
    samples, ends = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes)
    offsets, everyone = np.zeros((len(sizes), points.shape[1])), np.arange(len(points))
    reach = _REACH * max(float(sizes @ [own[:, :n_matched].var(axis=0).sum() for own in by_sample]) / len(points), 1e-3)
    for _ in range(_N_ROUNDS):
        moved = points - offsets[samples]
        distances = _squared_distances(moved[:, :n_matched], moved[:, :n_matched])
        nearest = np.column_stack([part.argmin(axis=1) for part in np.split(distances, ends[:-1], axis=1)])
        nearest += ends - sizes
        is_mutual = nearest[nearest, samples[:, None]] == everyone[:, None]
        is_mutual[everyone, samples] = False
        first, second = is_mutual.nonzero()[0], nearest[is_mutual]
        links = samples[first] * len(sizes) + samples[second]
        gaps = np.bincount(links, distances[first, second])[links] / np.bincount(links)[links]
        weights = (1 + np.maximum(gaps, 0) / reach) ** -2.0
        pairs = sparse.csr_array((weights, (samples[first], np.arange(len(first)))), shape=(len(sizes), len(first)))
        change = _STEP * (pairs @ (moved[first] - moved[second])) / np.maximum(pairs.sum(axis=1), 1e-30)[:, None]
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


def _across_groups(points: np.ndarray, samples: np.ndarray, groups: np.ndarray, n_matched: int) -> Alignment:
    """What makes the same anatomy meet across groups, for points whose samples are aligned.

    Groups that overlap are matched by mutual neighbours. A region of one group alone has no such partners, since the
    points nearest to it have nearer ones, so it stays apart. Groups that lie apart as wholes, as tumours do, have no
    true neighbours. They are centred, every point must find partners, and only what these share is kept.
    """
    means = _means(points, groups)[groups]
    few = evenly_chosen(split_by_sample(groups), _MOST_POINTS)
    if means[:, :n_matched].var(axis=0).sum() <= _APART * points[:, :n_matched].var(axis=0).sum():
        transform = _shrinking(points[few, :n_matched], groups[few], _local_gaps, _TOLERATED_GAP)
        mapped = Alignment(transform, np.empty(0)).mapped(points.copy())
        return Alignment(transform, sample_offsets(mapped, samples, n_matched))
    centering = Alignment(None, _means(means, samples), is_centered=True)
    centered = centering.apply(points.copy(), samples)
    transform = _shrinking(centered[few, :n_matched], groups[few], _transport_gaps, _TOLERATED_TRANSPORT)
    transform = transform @ _shared_part(centered[few, :n_matched] @ transform, groups[few])
    # Centring hides that one section is mostly tumour and another mostly stroma. Mutual neighbours restore some of it.
    offsets = sample_offsets(Alignment(transform, np.empty(0)).mapped(centered), groups, n_matched)
    return centering.then(Alignment(transform, _means(offsets[groups], samples)))


def _means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.array([points[own].mean(axis=0) for own in split_by_sample(labels)])


def _shrinking(
    points: np.ndarray, groups: np.ndarray, find_gaps: Callable[[np.ndarray, np.ndarray], np.ndarray], tolerated: float
) -> np.ndarray:
    """A linear map that shrinks the directions in which points differ from their partners in the other groups."""
    transform = np.eye(points.shape[1])
    for _ in range(_N_SHRINKING_ROUNDS):
        moved = points @ transform
        gaps = np.vstack([find_gaps(moved[own], np.delete(moved, own, axis=0)) for own in split_by_sample(groups)])
        spreads, directions = np.linalg.eigh(gaps.T @ gaps / len(gaps))
        transform = transform @ (directions / np.sqrt(1 + np.maximum(spreads, 0) / tolerated)) @ directions.T
    return transform


def _shared_part(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A linear map that leaves each direction the share of its variance that partners in other groups have too.

    Groups are matched two at a time, so that what only two similar patients have does not pass for shared.
    """
    parts, ridge = [points[own] for own in split_by_sample(groups)], _LEAST_VARIANCE * np.eye(points.shape[1])
    steps = 1 + evenly_spread(len(parts) - 1, _MOST_PARTNERS)
    gaps = np.vstack([_transport_gaps(own, parts[at - step]) for at, own in enumerate(parts) for step in steps])
    gaps, total = gaps.T @ gaps / len(gaps), np.atleast_2d(np.cov(points.T))
    unshared, directions = linalg.eigh(gaps + ridge, total + ridge)
    shares = np.maximum(1 - unshared, 1e-6)
    return directions * np.sqrt(shares / shares[0]) @ np.linalg.inv(directions)


def _local_gaps(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each point that has mutual neighbours among `others`, its difference from their mean."""
    distances = _squared_distances(points, others)
    row, column = (int(_NEAR_SHARE * size) for size in (len(others), len(points)))
    is_near = distances <= np.partition(distances, row, axis=1)[:, [row]]
    pairs = sparse.csr_array(is_near & (distances <= np.partition(distances, column, axis=0)[column]))
    counts = np.diff(pairs.indptr)
    return points[counts > 0] - (pairs @ others)[counts > 0] / counts[counts > 0, None]


def _transport_gaps(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each point's difference from the mean of its partners among `others`, by unbalanced optimal transport.

    The root in Sinkhorn's update lets a kind of tissue be commoner on one side than on the other.
    """
    distances = _squared_distances(points, others)
    excess = (distances - distances.min(axis=1, keepdims=True)) / max(_BLUR * distances.mean(), 1e-12)
    kernel, loads = np.exp(-np.minimum(excess, 30)), np.ones(len(others), dtype=np.float32)
    for _ in range(_N_TRANSPORT_ROUNDS):
        loads = np.sqrt(len(points) / len(others) / ((1 / (kernel @ loads)) @ kernel))
    return points - kernel @ (loads[:, None] * others).astype(np.float32) / (kernel @ loads)[:, None]


def _squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Points × others: their squared distances, from one product in single precision."""
    left = np.column_stack([-2 * points, (points**2).sum(axis=1), np.ones(len(points))])
    right = np.column_stack([others, np.ones(len(others)), (others**2).sum(axis=1)])
    return left.astype(np.float32) @ right.astype(np.float32).T
