"""Domains from a few marked cells: Gaussian mixtures whose named components are held to their marks.

One mixture starts from the marks, and one from the domains that would be found without them. Where the two disagree,
the confidence is low, and one more mark helps most.
What the user's marks alone say about every other cell is here too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from stmn._compute import evenly_chosen, slices, split_by_sample
from stmn._compute.block_sizes import TASK_VALUES
from stmn._domains.clustering.merging import information
from stmn._domains.clustering.mixture import SIZE_WEIGHT, Classifier, one_hot
from stmn._domains.model import votes
from stmn._geometry.graph import typical_distance

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Points
    from stmn._geometry.graph import NeighborGraph

# Chosen on the sixteen sections of docs/benchmarks/domains.md, with other draws of marks than are reported.
_N_ROUNDS, _CHECKING_ROUND = 6, 2
_STROKES_PER_HOLD = 1.5  # so many scattered marks count as much for a domain's mean as all its cells
_REGRESSION_ODDS = 10.0  # log odds for each unit of the regression on the marks
_REGRESSION_SHARE = 1.5  # its weight in the final vote, at up to one step of smoothing. More blurs marks at borders.
_INFORMATION_ODDS = 30.0  # log odds between the mixtures, for each relative gain in information
_BORROWED = 0.03  # of a region's marks: what a cluster takes from those that resemble it
_CONTRADICTED = 18.0  # log odds against a mark
# Chosen on the sixteen sections of docs/benchmarks/domains.md, with other draws of marks than are reported.
_TOUCHING = 1.3  # in distances to the fourth neighbour
_FEW_PLACES, _MANY_PLACES = 2.5, 5.0  # for each region
_SPATIAL_RANGE = 0.5  # in radii of the sample
_NOISE = 0.1  # the variance of a mark, where that of the kernel in the scores is 1
_MOST_REGRESSED_MARKS = 800  # bounds the time for each cell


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


class Places(NamedTuple):
    """Where some cells are."""

    positions: np.ndarray
    """In units of their sample's radius."""
    samples: np.ndarray

    def take(self, cells: np.ndarray | slice) -> Places:
        """Only these cells."""
        return Places(self.positions[cells], self.samples[cells])


@dataclass(frozen=True)
class Marks:
    """A few cells with the number of their region."""

    regions: np.ndarray
    """For each cell, from 0, or -1 if it has no mark."""
    places: Places
    n_strokes: np.ndarray
    """For each region, how many groups of touching cells its marks form. A stroke says little more than one cell."""

    @classmethod
    def of(cls, regions: np.ndarray, coordinates: np.ndarray, samples: np.ndarray) -> Marks:
        """Measure the layout of the marks."""
        positions, n_strokes = np.empty(coordinates.shape), np.zeros(regions.max() + 1)
        for cells in split_by_sample(samples):
            centered = coordinates[cells] - coordinates[cells].mean(axis=0)
            positions[cells] = centered / (np.sqrt(centered.var(axis=0).sum()) or 1.0)
            if len(marked := cells[regions[cells] >= 0]):
                reach = _TOUCHING * typical_distance(positions[cells], 4)
                pairs = KDTree(positions[marked]).query_pairs(reach, output_type="ndarray")
                pairs = pairs[np.equal(*regions[marked][pairs.T])]
                graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(marked),) * 2)
                first = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
                n_strokes += np.bincount(regions[marked[first]], minlength=len(n_strokes))
        return cls(regions, Places(positions, samples), n_strokes)

    @property
    def scatter(self) -> float:
        """From 0 for marks in a stroke or two, to 1 for marks all over their regions, whose positions then say much."""
        return float(np.interp(self.n_strokes.mean(), (_FEW_PLACES, _MANY_PLACES), (0, 1)))


def some_marks(regions: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    """At most `count` marked cells of each region, at even steps through `order`."""
    marked = order[regions[order] >= 0]
    return np.concatenate([evenly_chosen([marked[regions[marked] == own]], count) for own in range(regions.max() + 1)])


@dataclass(frozen=True)
class MarkRegression:
    """Gaussian process regression of the marks on the cells' scores and, as far as marks are scattered, positions.

    Unlike one component of a mixture, it can follow a region that is made of several kinds of tissue.
    """

    values: np.ndarray
    """Marks × features."""
    places: Places
    feature_range: float
    spatial_weight: float
    coefficients: np.ndarray
    """Marks × regions."""

    @classmethod
    def learn(cls, values: np.ndarray, places: Places, regions: np.ndarray, scatter: float) -> MarkRegression:
        """From cells × features, of which a few have a region."""
        n_regions = regions.max() + 1
        marked = some_marks(regions, np.arange(len(regions)), max(_MOST_REGRESSED_MARKS // n_regions, 1))
        typical = float(np.median(cdist(values[evenly_chosen([np.arange(len(values))], 500)], values[marked]))) or 1.0
        prior = cls(values[marked], places.take(marked), typical, scatter, np.eye(len(marked)))
        covariance = prior.at(prior.values, prior.places) + _NOISE * np.eye(len(marked))
        targets = np.eye(n_regions)[regions[marked]] - 1 / n_regions
        return cls(prior.values, prior.places, typical, scatter, linalg.solve(covariance, targets, assume_a="sym"))

    def at(self, values: np.ndarray, places: Places) -> np.ndarray:
        """Cells × regions: each cell's expected membership, less an equal share."""
        runs = slices(len(values), TASK_VALUES // len(self.values))
        return np.concatenate([self._kernel(values[run], places.take(run)) @ self.coefficients for run in runs])

    def _kernel(self, values: np.ndarray, places: Places) -> np.ndarray:
        alike = np.exp(-cdist(values, self.values) / self.feature_range)
        near = np.exp(-cdist(places.positions, self.places.positions) / _SPATIAL_RANGE)
        near *= self.spatial_weight * (places.samples[:, None] == self.places.samples)
        return alike + near * (alike + 0.5)
