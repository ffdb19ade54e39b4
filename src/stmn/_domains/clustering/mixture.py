"""Gaussian mixtures whose components share one covariance. Memberships are components × points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

SIZE_WEIGHT = 0.5  # halfway between a mixture's prior odds and the equal odds of k-means
_TOLERANCE = 1e-3
_LEAST_LOG_ODDS = -50
_MOST_RIDGES_FOR_SINGLE = 3e4  # a larger second moment would have rounding errors near the ridge


@dataclass(frozen=True)
class Classifier:
    """The log odds of each component, which are linear in the point."""

    slopes: np.ndarray
    intercepts: np.ndarray

    def memberships(self, points: np.ndarray, dtype: type = float) -> np.ndarray:
        """The probability of each component at each point. None is exactly zero."""
        odds = self.slopes.astype(dtype) @ points.T
        odds += self.intercepts.astype(dtype)[:, None]
        odds -= odds.max(axis=0)
        np.exp(np.maximum(odds, _LEAST_LOG_ODDS, out=odds), out=odds)
        odds /= odds.sum(axis=0)
        return odds

    def labels(self, points: np.ndarray) -> np.ndarray:
        """The likeliest component at each point."""
        return (points @ self.slopes.T.astype(points.dtype) + self.intercepts.astype(points.dtype)).argmax(axis=1)


class Points:
    """Points to be grouped in many ways.

    `ridge` is added to the variance in every direction, so that differences far below its root count for nothing.
    """

    def __init__(self, values: np.ndarray, ridge: float) -> None:
        exact = values.astype(float)
        self._second_moment = exact.T @ exact / len(values) + ridge * np.eye(values.shape[1])
        self._dtype = np.float32 if self._second_moment.max() < _MOST_RIDGES_FOR_SINGLE * ridge else np.float64
        self.values = exact
        self._columns = np.ascontiguousarray(exact.T, dtype=self._dtype)

    def moments(self, memberships: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each component's share of the points and its mean, and the covariance within components."""
        memberships = memberships.astype(self._dtype, copy=False)
        shares = memberships.mean(axis=1).astype(float)
        means = memberships @ self._columns.T / (len(self.values) * shares[:, None])
        return shares, means, self._second_moment - means.T * shares @ means

    def classifier(self, memberships: np.ndarray, *, size_weight: float = 0.0) -> Classifier:
        """Linear discriminants, with prior odds that go as a component's share to the power `size_weight`."""
        shares, means, within = self.moments(memberships)
        slopes = np.linalg.solve(within, means.T).T
        return Classifier(slopes, size_weight * np.log(shares) - (slopes * means).sum(axis=1) / 2)

    def refine(self, memberships: np.ndarray, n_rounds: int) -> np.ndarray:
        """The memberships after at most so many rounds of expectation and maximisation."""
        memberships = memberships.astype(self._dtype, copy=False)
        for _ in range(n_rounds):
            previous = memberships
            memberships = self.classifier(previous, size_weight=SIZE_WEIGHT).memberships(self._columns.T, self._dtype)
            if np.abs(memberships - previous).sum() < _TOLERANCE * len(self.values):
                break
        return memberships


def one_hot(labels: np.ndarray) -> np.ndarray:
    """The memberships that hard labels stand for."""
    return (labels == np.arange(labels.max() + 1)[:, None]).astype(float)


def bisect(points: np.ndarray, n_clusters: int) -> list[np.ndarray]:
    """Labels for one cluster, for two, and so on: each step cuts in two the cluster that is most drawn out.

    This start needs no random numbers, and does not depend on the order of the points.
    """
    steps = [np.zeros(len(points), dtype=np.int64)]
    cuts = [principal_cut(points, np.arange(len(points)))]
    for label in range(1, n_clusters):
        widest = int(np.argmax([gain for gain, _, _ in cuts]))
        _, kept, moved = cuts[widest]
        steps.append(steps[-1].copy())
        steps[-1][moved] = label
        cuts[widest] = principal_cut(points, kept)
        cuts.append(principal_cut(points, moved))
    return steps


def principal_cut(points: np.ndarray, members: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The sum of squares that the best cut across the first principal axis removes, and the two sides of it."""
    if len(members) == 1:
        return -1.0, members, members[:0]
    centered = points[members] - points[members].mean(axis=0)
    positions = centered @ np.linalg.eigh(centered.T @ centered)[1][:, -1]
    order = np.argsort(positions)
    sizes = np.arange(1, len(members))
    gains = np.cumsum(positions[order])[:-1] ** 2 * len(members) / (sizes * sizes[::-1])
    cut = int(np.argmax(gains)) + 1
    return float(gains[cut - 1]), members[order[:cut]], members[order[cut:]]
