"""The user's marks, and what they alone say about every other cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from stmn._compute import evenly_chosen, slices, split_by_sample
from stmn._compute.block_sizes import TASK_VALUES
from stmn._geometry.pieces import typical_distance

# Chosen on the sixteen sections of docs/benchmarks/domains.md, with other draws of marks than are reported.
_TOUCHING = 1.3  # in distances to the fourth neighbour
_FEW_PLACES, _MANY_PLACES = 2.5, 5.0  # for each region
_SPATIAL_RANGE = 0.5  # in radii of the sample
_NOISE = 0.1  # the variance of a mark, where that of the kernel in the scores is 1
_MOST_REGRESSED_MARKS = 800  # bounds the time for each cell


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
