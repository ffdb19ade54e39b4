"""The search for the division of a tissue that says most about its cells.

Clusters are drawn on smoothed scores, but judged by what they say about the cells' own scores. Smoothing makes
gradients, and halos along borders, look like clusters, and these say little about a single cell.

Where a single descent ends is decided by a few cells. So the best division of each size is split and merged until
none improves, and the best of them all hardly moves when cells are dropped.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from stmn._domains.clustering.mixture import bisect, one_hot, principal_cut
from stmn._domains.types import with_every_domain

if TYPE_CHECKING:
    from stmn._domains.clustering.mixture import Points

_MOST_AUTOMATIC_DOMAINS = 24
# These were chosen on the tissues of docs/benchmarks/domains.md, and on copies that lack 1% of the cells.
_BALANCE = 0.007  # nats per cell for each e-fold of a domain's size, so that a speck needs more to count as a domain
_PRICE = 0.01  # the share of the information that a domain costs. It tilts a curve whose top is otherwise flat.
_SPARE = 4  # how far the search goes beyond the number that is wanted
_LEAST_GAIN = 0.001  # a division whose merit is within this share of another's is taken for the same one
_CLOSE = 0.02  # a rival counts e times less for each such share of the merit by which it lost
_ROUNDS, _ROUGH_ROUNDS, _MOST_SWEEPS, _MOST_RIVALS = 12, 4, 3, 6  # they bound the time


class Division(NamedTuple):
    """One way to label the cells."""

    merit: float
    """The `information`, less a penalty on small domains."""
    information: float
    n_domains: int
    labels: np.ndarray

    @property
    def worth(self) -> float:
        """The information, discounted for the number of domains."""
        return max(self.information, 0) / np.sqrt(self.n_domains) * np.exp(-_PRICE * self.n_domains)


class Search:
    """The divisions that have been tried so far."""

    def __init__(self, smoothed: Points, own: Points) -> None:
        self._smoothed, self._own, self._n_cells = smoothed, own, len(own.values)
        self._tried: list[Division] = []
        self._best: dict[int, Division] = {}
        self._memberships: dict[int, np.ndarray] = {}
        self._merits_when_moved: dict[tuple[int, int], float] = {}
        self._try(np.ones((1, self._n_cells)))

    def choose_number(self) -> int:
        """The number of domains of the greatest `worth`."""
        top = 1
        while top < min(self._peak() + _SPARE, self._n_cells):
            while top < min(self._peak() + _SPARE, self._n_cells):
                self._move(top, +1)
                top += 1
            self._descend(top, 1)
            self._sweep(1, top)
        return self._peak()

    def explore(self, n_domains: int) -> None:
        """Search for this number of domains, from a single one if that is not too far."""
        top = min(n_domains + _SPARE, self._n_cells)
        bottom = 1 if n_domains <= 2 * _MOST_AUTOMATIC_DOMAINS else n_domains - _SPARE
        if n_domains > 1 and top not in self._best:
            for size in range(bottom, top):
                self._move(size, +1)
            self._descend(top, bottom)
            self._sweep(bottom, top)

    def labels(self, n_domains: int) -> np.ndarray:
        """Those of the best division into exactly this many domains."""
        labels = self._best[n_domains].labels.astype(np.int64)
        if len(np.unique(labels)) == n_domains:
            return labels
        # More were asked for than the mixture keeps.
        return with_every_domain(labels, np.arange(self._n_cells), bisect(self._smoothed.values, n_domains)[-1])

    def curve(self) -> np.ndarray:
        """The `worth` of one domain, of two, and so on."""
        return np.array([self._best[size].worth for size in sorted(self._best)])

    def rivals(self, n_domains: int, *, of_any_size: bool) -> list[tuple[float, np.ndarray]]:
        """The divisions that came close to the best one, each with the odds that it would win in its place."""
        best = self._best[n_domains]
        others = [(_lag(own.worth, best.worth), own) for own in self._best.values() if of_any_size]
        others += [(_lag(own.merit, best.merit), own) for own in self._tried if own.n_domains == n_domains]
        rivals: list[tuple[float, np.ndarray]] = []
        last = {n_domains: 0.0}
        for lag, own in sorted(others, key=lambda other: other[0]):
            if lag < 3 * _CLOSE and lag > last.get(own.n_domains, -1) + _LEAST_GAIN:
                last[own.n_domains] = lag
                rivals.append((float(np.exp(-lag / _CLOSE)), own.labels))
        return rivals[:_MOST_RIVALS]

    def _peak(self) -> int:
        return max((size for size in self._best if size <= _MOST_AUTOMATIC_DOMAINS), key=lambda n: self._best[n].worth)

    def _try(self, memberships: np.ndarray, n_rounds: int = _ROUNDS) -> np.ndarray:
        """Refine a division, and keep it if it is the best of its size."""
        memberships, size = self._smoothed.refine(memberships, n_rounds), len(memberships)
        found = information(self._own, memberships)
        merit = found + _BALANCE * float(np.log(memberships.mean(axis=1)).sum())
        self._tried.append(Division(merit, found, size, memberships.argmax(axis=0).astype(np.uint8)))
        if size not in self._best or merit > self._best[size].merit:
            self._best[size], self._memberships[size] = self._tried[-1], memberships
        return memberships

    def _move(self, size: int, step: int) -> None:
        """Try the best split or merge of the best division of this size, unless that has been tried."""
        if size not in self._best:
            return
        merit, earlier = self._best[size].merit, self._merits_when_moved.get((size, step))
        if earlier is None or _lag(earlier, merit) > _LEAST_GAIN:
            self._merits_when_moved[size, step] = merit
            memberships = self._memberships[size]
            self._try(_split(self._smoothed, self._own, memberships) if step > 0 else _merged(self._own, memberships))

    def _descend(self, top: int, bottom: int) -> None:
        """Merge down from many clusters that owe nothing to the divisions so far."""
        memberships = one_hot(bisect(self._smoothed.values, min(top + _SPARE, self._n_cells))[-1])
        while len(memberships) > top:
            memberships = _merged(self._own, self._smoothed.refine(memberships, _ROUGH_ROUNDS))
        while len(memberships) > max(bottom, 2):
            memberships = _merged(self._own, self._try(memberships))
        self._try(memberships)

    def _sweep(self, bottom: int, top: int) -> None:
        for _ in range(_MOST_SWEEPS):
            for size in range(top, max(bottom, 2), -1):
                self._move(size, -1)
            for size in range(bottom, top):
                self._move(size, +1)


def information(own: Points, memberships: np.ndarray) -> float:
    """What knowing its domain says about a cell's own scores, in nats."""
    shares, means, within = own.moments(memberships)
    centered = means - shares @ means
    return float(np.linalg.slogdet(within + centered.T * shares @ centered)[1] - np.linalg.slogdet(within)[1]) / 2


def _lag(value: float, best: float) -> float:
    """The share by which a value falls short."""
    return (best - value) / max(abs(best), 1e-12)


def _merged(own: Points, memberships: np.ndarray) -> np.ndarray:
    """The memberships after the merge that loses least merit. It is a rank-one change of the covariance within."""
    shares, means, within = own.moments(memberships)
    separations = pdist(np.linalg.solve(np.linalg.cholesky(within), means.T).T, "sqeuclidean")
    first, second = np.triu_indices(len(shares), 1)
    sizes = shares[first] * shares[second] / (shares[first] + shares[second])
    pair = np.argmin(np.log1p(sizes * separations) / 2 + _BALANCE * np.log(sizes))
    joined = np.delete(memberships, second[pair], axis=0)
    joined[first[pair]] += memberships[second[pair]]
    return joined


def _split(smoothed: Points, own: Points, memberships: np.ndarray) -> np.ndarray:
    """The memberships after the cut of a cluster across its first principal axis that gains most merit."""
    labels, precision = memberships.argmax(axis=0), np.linalg.inv(own.moments(memberships)[2])

    def cut(label: int) -> tuple[float, int, np.ndarray]:
        _, kept, moved = principal_cut(smoothed.values, np.flatnonzero(labels == label))
        gap = own.values[kept].mean(axis=0) - own.values[moved].mean(axis=0)
        size = len(kept) * len(moved) / (len(kept) + len(moved)) / len(labels)
        return _BALANCE * np.log(size) - np.log(max(1 - size * gap @ precision @ gap, 1e-3)) / 2, label, moved

    _, label, moved = max(map(cut, np.flatnonzero(np.bincount(labels) > 1)), key=lambda found: found[0])
    parted = np.vstack([memberships, np.zeros_like(memberships[:1])])
    parted[-1, moved], parted[label, moved] = memberships[label, moved], 0
    return parted
