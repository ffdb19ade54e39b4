"""Domains from a few marked cells: a Gaussian mixture whose named components are held to their marks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import softmax

from stmn._compute import split_by_sample
from stmn._domains.clustering.mixture import SIZE_WEIGHT, Classifier, one_hot
from stmn._geometry.pieces import typical_distance

if TYPE_CHECKING:
    from stmn._domains.clustering.mixture import Points

# Chosen on the sixteen sections of docs/benchmarks/domains.md, with other seeds than are reported.
_N_ROUNDS, _CHECKING_ROUND = 7, 3
_PLACES_PER_HOLD = 1.5  # marks in so many separate places count as much as all the cells of their domain
_FEW_PLACES, _MANY_PLACES, _NEARNESS = 2.5, 5.0, 1.8
_MIXTURE_WEIGHTS = (0.25, 0.9)  # against the cells' votes, for strokes and for scattered marks
_CONTRADICTED = 18.0  # log odds against a mark


@dataclass(frozen=True)
class Marks:
    """The user's marks, with what their layout says."""

    regions: np.ndarray
    """For each cell, from 0, or -1 if it has no mark."""
    coordinates: np.ndarray
    samples: np.ndarray

    @property
    def cells(self) -> np.ndarray:
        """The marked cells."""
        return np.flatnonzero(self.regions >= 0)

    def count_places(self) -> np.ndarray:
        """For each region, the separate places that its marks are in. A stroke says little more than one cell."""
        counts = np.zeros(self.regions.max() + 1)
        for cells in split_by_sample(self.samples):
            if len(marked := cells[self.regions[cells] >= 0]):
                reach = 1.3 * typical_distance(self.coordinates[cells], 4)
                pairs = KDTree(self.coordinates[marked]).query_pairs(reach, output_type="ndarray")
                pairs = pairs[np.equal(*self.regions[marked][pairs.T])]
                graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(marked),) * 2)
                first = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
                counts += np.bincount(self.regions[marked[first]], minlength=len(counts))
        return counts

    def nearness(self, cells: np.ndarray, n_domains: int) -> np.ndarray:
        """Domains × cells: log odds that fall with the distance to the domain's nearest mark in the cell's sample."""
        odds = np.zeros((n_domains, len(cells)), dtype=np.float32)
        for sample in np.unique(self.samples[marked := self.cells]):
            is_inside, own = self.samples[cells] == sample, marked[self.samples[marked] == sample]
            if is_inside.any() and len(regions := np.unique(self.regions[own])) > 1:
                trees = [KDTree(self.coordinates[own[self.regions[own] == region]]) for region in regions]
                distances = np.array([tree.query(self.coordinates[cells[is_inside]])[0] for tree in trees])
                falls = -np.log1p((distances / (np.median(distances.min(axis=0)) or 1.0)) ** 2)
                odds[np.ix_(regions, is_inside)] = falls - falls.max(axis=0)
        return odds


def scatter_of(places: np.ndarray) -> float:
    """From 0 for marks in a stroke or two, to 1 for marks all over their regions, whose positions then say much."""
    return float(np.interp(places.mean(), (_FEW_PLACES, _MANY_PLACES), (0, 1)))


def held_mixture(
    points: Points, regions: np.ndarray, places: np.ndarray, nearness: np.ndarray, unguided: np.ndarray | None
) -> tuple[Classifier, np.ndarray, np.ndarray]:
    """The classifier, the points' memberships, and which points have a mark that the data contradict.

    `regions` has each point's mark or -1. Further domains start from the clusters in `unguided` that have fewest marks.
    """
    values, marked, n_named = points.values, np.flatnonzero(regions >= 0), len(places)
    marks, hold = one_hot(regions[marked]), (places / _PLACES_PER_HOLD)[:, None]
    means = marks @ values[marked] / marks.sum(axis=1, keepdims=True)
    if unguided is not None:
        clusters = one_hot(unguided)
        taken = linear_sum_assignment(marks @ clusters[:, marked].T / marks.sum(axis=1, keepdims=True), maximize=True)[
            1
        ]
        means = np.vstack([means, np.delete(points.moments(clusters)[1], taken, axis=0)])
    spread = points.moments(np.ones((1, len(values))))[2]
    shares, within = np.ones(len(means)), np.eye(len(spread)) * np.trace(spread) / len(spread) / 2
    is_contradicted = np.zeros(len(values), dtype=bool)
    for step in range(_N_ROUNDS):
        slopes = np.linalg.solve(within, means.T).T
        classifier = Classifier(slopes, SIZE_WEIGHT * np.log(shares) - (slopes * means).sum(axis=1) / 2)
        odds = slopes @ values.T + classifier.intercepts[:, None]
        if step == _CHECKING_ROUND:
            against = odds[:, marked].max(axis=0) - odds[regions[marked], marked]
            usual = np.array([np.median(against[own > 0]) for own in marks])  # so that a region keeps half of its marks
            is_contradicted[marked] = against > np.maximum(_CONTRADICTED, usual[regions[marked]])
            marked = marked[~is_contradicted[marked]]
            marks = one_hot(regions[marked])
        memberships = softmax(odds + _NEARNESS * scatter_of(places) * nearness, axis=0) + 1e-9
        memberships[:, marked] = np.pad(marks, ((0, len(means) - n_named), (0, 0))) + 1e-9
        shares, means, within = points.moments(memberships)
        means[:n_named] += (
            hold / (1 + hold) * (marks @ values[marked] / marks.sum(axis=1, keepdims=True) - means[:n_named])
        )
    return classifier, memberships, is_contradicted


def guided_shares(
    classifier: Classifier, points: np.ndarray, votes: np.ndarray, nearness: np.ndarray, scatter: float
) -> np.ndarray:
    """Cells × domains. The mixture counts for more against the cells' `votes` the more scattered the marks are."""
    odds = points @ classifier.slopes.T + classifier.intercepts + _NEARNESS * scatter * nearness.T
    weight = np.interp(scatter, (0, 1), _MIXTURE_WEIGHTS)
    return (weight * softmax(odds, axis=1) + (1 - weight) * votes).astype(np.float32)
