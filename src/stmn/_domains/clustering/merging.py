"""Domains from too many clusters, merged a pair at a time.

Clusters are drawn on smoothed scores, but judged by what they say about the cells' own scores. Smoothing makes
gradients, and halos along borders, look like clusters, and these say little about a single cell.
"""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist

from stmn._domains.clustering.mixture import bisect, one_hot
from stmn._domains.types import with_every_domain

if TYPE_CHECKING:
    from collections.abc import Iterator

    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Points

_BALANCE = 0.007  # nats per cell for each e-fold of a domain's size, so that a speck needs more to count as a domain
_SPARE_CLUSTERS = (12, 8, 5, 3)
_ROUNDS_PER_MERGE = 4
_FINAL_ROUNDS = 15


def cluster(smoothed: Points, own: Points, n_domains: int, threads: Threads) -> np.ndarray:
    """Labels for exactly `n_domains` domains: the consensus of merging down from a few numbers of clusters."""
    cells = np.arange(len(own.values))
    if n_domains == 1:
        return np.zeros_like(cells)
    starts = bisect(smoothed.values, min(n_domains + max(_SPARE_CLUSTERS), len(cells)))

    def descend(n_spare: int) -> np.ndarray:
        return deque(_merge_down(smoothed, own, starts[: n_domains + n_spare][-1], n_domains), maxlen=1)[0]

    labels = _consensus(list(threads.map(descend, _SPARE_CLUSTERS))).argmax(axis=0)
    return with_every_domain(labels, cells, starts[n_domains - 1])  # more may be asked for than the mixture keeps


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


def information_curve(smoothed: Points, own: Points, length: int) -> np.ndarray:
    """The `information` in one domain, in two, and so on up to `length`."""
    start = bisect(smoothed.values, min(length, len(own.values)))[-1]
    return np.array([information(own, memberships) for memberships in _merge_down(smoothed, own, start, 1)])[::-1]


def information(own: Points, memberships: np.ndarray) -> float:
    """What knowing its domain says about a cell's own scores, in nats."""
    _, _, within = own.moments(memberships)
    _, _, total = own.moments(np.ones((1, memberships.shape[1])))
    return float(np.linalg.slogdet(total)[1] - np.linalg.slogdet(within)[1]) / 2


def _merge_down(smoothed: Points, own: Points, start: np.ndarray, n_domains: int) -> Iterator[np.ndarray]:
    """Yield the memberships in as many clusters as `start` has, then in one fewer, and so on down to `n_domains`."""
    memberships = one_hot(start)
    while len(memberships) > n_domains:
        memberships = smoothed.refine(memberships, _ROUNDS_PER_MERGE)
        yield memberships
        kept, merged = _cheapest_pair(own, memberships)
        joined = np.delete(memberships, merged, axis=0)
        joined[kept] += memberships[merged]
        memberships = joined
    yield smoothed.refine(memberships, _FINAL_ROUNDS)


def _cheapest_pair(own: Points, memberships: np.ndarray) -> tuple[int, int]:
    """The two clusters, lower first, whose merge loses the least `information`, with a penalty on small domains.

    A merge is a rank-one change of the covariance within clusters.
    """
    shares, means, within = own.moments(memberships)
    separations = pdist(np.linalg.solve(np.linalg.cholesky(within), means.T).T, "sqeuclidean")
    first, second = np.triu_indices(len(shares), 1)
    sizes = shares[first] * shares[second] / (shares[first] + shares[second])
    pair = np.argmin(np.log1p(sizes * separations) / 2 + _BALANCE * np.log(sizes))
    return int(first[pair]), int(second[pair])
