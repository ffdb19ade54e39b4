"""Domains from a few marked cells: Gaussian mixtures whose named components are held to their marks.

One mixture starts from the marks, and one from the domains that would be found without them. Where the two disagree,
the confidence is low, and one more mark helps most.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import softmax

from stmn._domains.clustering.merging import information
from stmn._domains.clustering.mixture import SIZE_WEIGHT, Classifier, one_hot
from stmn._domains.marks import MarkRegression
from stmn._domains.model import votes

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Points
    from stmn._domains.marks import Marks, Places
    from stmn._geometry.graph import NeighborGraph

# Chosen on the sixteen sections of docs/benchmarks/domains.md, with other draws of marks than are reported.
_N_ROUNDS, _CHECKING_ROUND = 6, 2
_STROKES_PER_HOLD = 1.5  # so many scattered marks count as much for a domain's mean as all its cells
_REGRESSION_ODDS = 10.0  # log odds for each unit of the regression on the marks
_REGRESSION_SHARE = 1.5  # its weight in the final vote, at up to one step of smoothing. More blurs marks at borders.
_INFORMATION_ODDS = 30.0  # log odds between the mixtures, for each relative gain in information
_BORROWED = 0.03  # of a region's marks: what a cluster takes from those that resemble it
_CONTRADICTED = 18.0  # log odds against a mark


class _Mixture(NamedTuple):
    memberships: np.ndarray
    of_smoothed: Classifier
    of_own: Classifier
    is_contradicted: np.ndarray


@dataclass(frozen=True)
class Guide:
    """All that is learned from the marks. Its size does not grow with the number of cells."""

    classifiers: list[tuple[Classifier, Classifier]]
    """For each mixture, that of the smoothed scores and that of a cell's own."""
    weights: np.ndarray
    regression: MarkRegression

    def shares(
        self,
        smoothed: np.ndarray,
        own: np.ndarray,
        places: Places,
        graph: NeighborGraph,
        smoothing: float,
        threads: Threads,
    ) -> np.ndarray:
        """Cells × domains, for the cells of one sample."""
        expected = _for_all_domains(self.regression.at(smoothed, places).T, len(self.classifiers[0][0].slopes)).T
        prior = _REGRESSION_ODDS * self.regression.spatial_weight * expected
        shares = _REGRESSION_SHARE / max(smoothing, 1) * expected
        for weight, (of_smoothed, of_own) in zip(self.weights, self.classifiers, strict=True):
            chances = softmax(smoothed @ of_smoothed.slopes.T + of_smoothed.intercepts + prior, axis=1)
            shares += weight * (chances + votes(of_own, own, graph, smoothing, threads)) / 2
        return np.maximum(shares, 0, dtype=np.float32)


def learn_guide(
    smoothed: Points, own: Points, marks: Marks, cells: np.ndarray, unguided: np.ndarray
) -> tuple[Guide, np.ndarray, np.ndarray]:
    """The guide, the labels of `cells`, and which of them have a mark that the data contradict.

    The points and the labels `unguided` are those of `cells`. Domains beyond the marked regions come last.
    """
    regions, places, clusters = marks.regions[cells], marks.places.take(cells), one_hot(unguided)
    regression = MarkRegression.learn(smoothed.values, places, regions, marks.scatter)
    expected = _for_all_domains(regression.at(smoothed.values, places).T, len(clusters))
    marked = one_hot(regions)
    overlaps = marked @ clusters.T / marked.sum(axis=1, keepdims=True)
    if len(clusters) > len(marked):
        starts = [_with_further_domains(smoothed, marked, clusters, overlaps)]
    else:
        starts = [softmax(_REGRESSION_ODDS * expected, axis=0), _named(own, clusters, overlaps)]
    hold = marks.scatter * marks.n_strokes / _STROKES_PER_HOLD
    prior = _REGRESSION_ODDS * marks.scatter * expected
    mixtures = [_held_mixture(smoothed, own, start, regions, hold, prior) for start in starts]

    # Scattered marks judge the mixtures themselves. Strokes cannot, so the one that tells more about cells counts more.
    gains = np.array([information(own, mixture.memberships) for mixture in mixtures])
    weights = softmax(_INFORMATION_ODDS * (1 - marks.scatter) * gains / max(gains.mean(), 1e-9))
    memberships = np.tensordot(weights, [mixture.memberships for mixture in mixtures], axes=1)
    is_contradicted = np.all([mixture.is_contradicted for mixture in mixtures], axis=0)
    if is_contradicted.any():
        regression = MarkRegression.learn(
            smoothed.values, places, np.where(is_contradicted, -1, regions), marks.scatter
        )
    guide = Guide([(mixture.of_smoothed, mixture.of_own) for mixture in mixtures], weights, regression)
    return guide, _labels_with_every_domain(memberships), is_contradicted


def _for_all_domains(by_region: np.ndarray, n_domains: int) -> np.ndarray:
    """Regions × cells as domains × cells. The marks do not speak against a domain that has none."""
    if n_domains == len(by_region):
        return by_region
    return np.pad(by_region - by_region.max(axis=0), ((0, n_domains - len(by_region)), (0, 0)))


def _named(own: Points, clusters: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Memberships in which each cluster is shared among the regions marked in it, or else in similar clusters."""
    _, means, within = own.moments(clusters)
    whitened = np.linalg.solve(np.linalg.cholesky(within), means.T).T
    separations = cdist(whitened, whitened, "sqeuclidean")
    borrowed = overlaps @ (np.exp(-4 * separations / (np.median(separations) or 1.0)) + 1e-9)
    shares = overlaps + _BORROWED * borrowed / borrowed.sum(axis=0)
    return shares / shares.sum(axis=0) @ clusters


def _with_further_domains(points: Points, marked: np.ndarray, clusters: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Memberships about the marks' means, and about those of the clusters that have fewest marks."""
    taken = linear_sum_assignment(overlaps, maximize=True)[1]
    means = points.moments(np.vstack([marked, np.delete(clusters, taken, axis=0)]))[1]
    return softmax(-cdist(means, points.values, "sqeuclidean") / (points.values.var(axis=0).mean() or 1.0), axis=0)


def _held_mixture(
    points: Points, own: Points, start: np.ndarray, regions: np.ndarray, hold: np.ndarray, prior: np.ndarray
) -> _Mixture:
    """Refine `start`. Marked points keep their region, whose mean is drawn to theirs with the weight `hold`."""
    memberships, marked, is_contradicted = start, np.flatnonzero(regions >= 0), np.zeros(len(regions), dtype=bool)
    for step in range(_N_ROUNDS):
        marks = one_hot(regions[marked])
        memberships[:, marked] = np.eye(len(start))[:, regions[marked]]
        shares, means, within = points.moments(memberships + 1e-9)
        marked_means = marks @ points.values[marked] / marks.sum(axis=1, keepdims=True)
        means[: len(hold)] += (hold / (1 + hold))[:, None] * (marked_means - means[: len(hold)])
        slopes = np.linalg.solve(within, means.T).T
        classifier = Classifier(slopes, SIZE_WEIGHT * np.log(shares) - (slopes * means).sum(axis=1) / 2)
        odds = slopes @ points.values.T + classifier.intercepts[:, None]
        if step == _CHECKING_ROUND:
            against = odds[:, marked].max(axis=0) - odds[regions[marked], marked]
            usual = np.array([np.median(against[row > 0]) for row in marks])  # so that a region keeps half of its marks
            is_contradicted[marked] = against > np.maximum(_CONTRADICTED, usual[regions[marked]])
            marked = marked[~is_contradicted[marked]]
        memberships = softmax(odds + prior, axis=0)
    memberships[:, marked] = np.eye(len(start))[:, regions[marked]]
    memberships += 1e-9
    return _Mixture(memberships, classifier, own.classifier(memberships), is_contradicted)


def _labels_with_every_domain(memberships: np.ndarray) -> np.ndarray:
    """Each point's likeliest domain. One that the marks have crowded out keeps its likeliest point."""
    labels = memberships.argmax(axis=0)
    for lost in np.setdiff1d(np.arange(len(memberships)), labels):
        labels[np.argmax(memberships[lost] * (np.bincount(labels)[labels] > 1))] = lost
    return labels
