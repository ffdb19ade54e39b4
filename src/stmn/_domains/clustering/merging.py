"""A given number of domains from too many clusters, merged a pair at a time.

Clusters are drawn on smoothed scores, but judged by what they say about the cells' own scores. Smoothing makes
gradients, and halos along borders, look like clusters, and these say little about a single cell.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist

from stmn._domains.clustering.mixture import bisect, one_hot
from stmn._domains.types import with_every_domain

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Points

BALANCE = 0.007  # nats per cell for each e-fold of a domain's size, so that a speck needs more to count as a domain
_SPARE_CLUSTERS = (12, 8, 5, 3)
_ROUNDS_PER_MERGE = 4
_FINAL_ROUNDS = 15


class Clustering(NamedTuple):
    """Labels from 0, with no number left out."""

    labels: np.ndarray
    rivals: list[tuple[float, np.ndarray]]
    """Other labels that the search might have given, each with its odds against `labels`."""


def cluster(smoothed: Points, own: Points, n_domains: int, threads: Threads) -> Clustering:
    """Exactly `n_domains` domains: the consensus of merging down from a few numbers of clusters."""
    cells = np.arange(len(own.values))
    if n_domains == 1:
        return Clustering(np.zeros_like(cells), [])
    starts = bisect(smoothed.values, min(n_domains + max(_SPARE_CLUSTERS), len(cells)))

    def descend(n_spare: int) -> np.ndarray:
        return smoothed.refine(merged_down(smoothed, own, starts[: n_domains + n_spare][-1], n_domains), _FINAL_ROUNDS)

    solutions = list(threads.map(descend, _SPARE_CLUSTERS))
    # More may be asked for than the mixture keeps.
    labels = with_every_domain(_consensus(solutions).argmax(axis=0), cells, starts[n_domains - 1])
    return Clustering(labels, [(1 / len(solutions), memberships.argmax(axis=0)) for memberships in solutions])


def _consensus(solutions: list[np.ndarray]) -> np.ndarray:
    """The mean of several sets of memberships, after matching their domains to those of the most typical set."""

    def matched(memberships: np.ndarray, target: np.ndarray) -> np.ndarray:
        return memberships[linear_sum_assignment(target @ memberships.T, maximize=True)[1]]

    def agreement(one: np.ndarray) -> float:
        return sum(np.vdot(one, matched(other, one)) for other in solutions if other is not one)

    mean = max(solutions, key=agreement)
    for _ in range(2):
        mean = np.mean([matched(memberships, mean) for memberships in solutions], axis=0)
    return mean


def information(own: Points, memberships: np.ndarray) -> float:
    """What knowing its domain says about a cell's own scores, in nats."""
    _, _, within = own.moments(memberships)
    _, _, total = own.moments(np.ones((1, memberships.shape[1])))
    return float(np.linalg.slogdet(total)[1] - np.linalg.slogdet(within)[1]) / 2


def merged(own: Points, memberships: np.ndarray) -> np.ndarray:
    """The memberships after the merge that loses the least `information`, with a penalty on small domains.

    A merge is a rank-one change of the covariance within clusters.
    """
    shares, means, within = own.moments(memberships)
    separations = pdist(np.linalg.solve(np.linalg.cholesky(within), means.T).T, "sqeuclidean")
    first, second = np.triu_indices(len(shares), 1)
    sizes = shares[first] * shares[second] / (shares[first] + shares[second])
    pair = np.argmin(np.log1p(sizes * separations) / 2 + BALANCE * np.log(sizes))
    joined = np.delete(memberships, second[pair], axis=0)
    joined[first[pair]] += memberships[second[pair]]
    return joined


def merged_down(smoothed: Points, own: Points, start: np.ndarray, n_clusters: int) -> np.ndarray:
    """The memberships after refining and merging the clusters of `start` in turn, until so many are left."""
    memberships = one_hot(start)
    while len(memberships) > n_clusters:
        memberships = merged(own, smoothed.refine(memberships, _ROUNDS_PER_MERGE))
    return memberships
