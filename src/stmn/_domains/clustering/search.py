"""The number of domains, and the division into so many that says most about the cells.

Where one descent by merges ends is decided by a few cells, and so would be the number that is read from it. So the best
division of each size is split and merged until none improves. The best of them all hardly moves when cells are dropped.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._domains.clustering.merging import BALANCE, Clustering, information, merged, merged_down
from stmn._domains.clustering.mixture import bisect, principal_cut

if TYPE_CHECKING:
    from stmn._domains.clustering.mixture import Points

_MOST_DOMAINS = 24
# These were chosen on the tissues of docs/benchmarks/domains.md, and on copies that lack 1% of the cells.
_PRICE = 0.01  # the share of the information that a domain costs. It tilts a curve whose top is otherwise flat.
_SPARE = 4  # how far the search goes beyond the best number
_LEAST_GAIN = 0.001  # a division whose merit is within this share of another's is taken for the same one
_CLOSE = 0.02  # a rival's odds fall e-fold for each such share by which it lost
_ROUNDS, _MOST_SWEEPS, _MOST_RIVALS = 12, 3, 6  # they bound the time


class _Division(NamedTuple):
    information: float
    merit: float
    """The information, less the penalty on small domains."""
    size: int
    labels: np.ndarray

    @property
    def worth(self) -> float:
        """It peaks where one more domain would add little over half of what the others give on average."""
        return max(self.information, 0) / np.sqrt(self.size) * np.exp(-_PRICE * self.size)


def best_division(smoothed: Points, own: Points) -> tuple[Clustering, np.ndarray]:
    """The division of the greatest worth, and the best worth of one domain, of two, and so on."""
    search, top = _Search(smoothed, own), 1
    while top < search.reach():
        while top < search.reach():
            search.move(top, +1)
            top += 1
        search.descend(top)
        for _ in range(_MOST_SWEEPS):
            for size in range(top, 2, -1):
                search.move(size, -1)
            for size in range(1, top):
                search.move(size, +1)
    labels = np.unique(search.winner().labels, return_inverse=True)[1]
    return Clustering(labels, search.rivals()), np.array([search.best[size].worth for size in range(1, top + 1)])


class _Search:
    """The divisions that have been tried so far."""

    def __init__(self, smoothed: Points, own: Points) -> None:
        self._smoothed, self._own, self._n_cells = smoothed, own, len(own.values)
        self.best: dict[int, _Division] = {}
        self._tried: list[_Division] = []
        self._memberships: dict[int, np.ndarray] = {}
        self._merits_when_moved: dict[tuple[int, int], float] = {}
        self._try(np.ones((1, self._n_cells)))

    def winner(self) -> _Division:
        return max((best for size, best in self.best.items() if size <= _MOST_DOMAINS), key=lambda best: best.worth)

    def reach(self) -> int:
        """The largest size that is worth trying."""
        return min(self.winner().size + _SPARE, self._n_cells)

    def move(self, size: int, step: int) -> None:
        """Try the best split or merge of the best division of this size, unless that has been tried."""
        merit, earlier = self.best[size].merit, self._merits_when_moved.get((size, step))
        if earlier is None or _lag(earlier, merit) > _LEAST_GAIN:
            self._merits_when_moved[size, step] = merit
            memberships = self._memberships[size]
            self._try(_split(self._smoothed, self._own, memberships) if step > 0 else merged(self._own, memberships))

    def descend(self, top: int) -> None:
        """Try each size from `top` down, starting from clusters that owe nothing to the divisions so far."""
        start = bisect(self._smoothed.values, min(top + _SPARE, self._n_cells))[-1]
        memberships = self._try(merged_down(self._smoothed, self._own, start, top))
        while len(memberships) > 2:
            memberships = self._try(merged(self._own, memberships))

    def rivals(self) -> list[tuple[float, np.ndarray]]:
        """The divisions that came close to the winner, each with the odds that it would win on other cells."""
        winner, rivals = self.winner(), []
        others = [(_lag(best.worth, winner.worth), best) for best in self.best.values()]
        others += [(_lag(other.merit, winner.merit), other) for other in self._tried if other.size == winner.size]
        last_lags = {winner.size: 0.0}
        for lag, other in sorted(others, key=lambda pair: pair[0]):
            if last_lags.get(other.size, -np.inf) + _LEAST_GAIN < lag < 3 * _CLOSE:
                last_lags[other.size] = lag
                rivals.append((float(np.exp(-max(lag, 0) / _CLOSE)), other.labels))
        return rivals[:_MOST_RIVALS]

    def _try(self, memberships: np.ndarray) -> np.ndarray:
        """Refine a division, and keep it if it is the best of its size."""
        memberships, size = self._smoothed.refine(memberships, _ROUNDS), len(memberships)
        found = information(self._own, memberships)
        merit = found + BALANCE * float(np.log(memberships.mean(axis=1)).sum())
        self._tried.append(_Division(found, merit, size, memberships.argmax(axis=0).astype(np.uint8)))
        if size not in self.best or merit > self.best[size].merit:
            self.best[size], self._memberships[size] = self._tried[-1], memberships
        return memberships


def _lag(value: float, best: float) -> float:
    """The share by which a value falls short."""
    return (best - value) / max(abs(best), 1e-12)


def _split(smoothed: Points, own: Points, memberships: np.ndarray) -> np.ndarray:
    """The memberships after the cut of a cluster across its first principal axis that gains most merit."""
    labels, precision = memberships.argmax(axis=0), np.linalg.inv(own.moments(memberships)[2])

    def cut(label: int) -> tuple[float, int, np.ndarray]:
        _, kept, moved = principal_cut(smoothed.values, np.flatnonzero(labels == label))
        gap = own.values[kept].mean(axis=0) - own.values[moved].mean(axis=0)
        size = len(kept) * len(moved) / (len(kept) + len(moved)) / len(labels)
        return BALANCE * np.log(size) - np.log(max(1 - size * gap @ precision @ gap, 1e-3)) / 2, label, moved

    _, label, moved = max(map(cut, np.flatnonzero(np.bincount(labels) > 1).tolist()), key=lambda found: found[0])
    parted = np.vstack([memberships, np.zeros_like(memberships[:1])])
    parted[-1, moved], parted[label, moved] = memberships[label, moved], 0
    return parted
