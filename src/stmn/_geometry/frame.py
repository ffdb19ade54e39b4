"""Each sample in a standard frame, so that row order, units, position and orientation cannot reach the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._compute import slices, split_by_sample
from stmn._geometry.kdtree import KDTree

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._matrix import Rows

_LATTICE = 2.0**-20  # in spacings: coarse enough to absorb rounding errors, which would otherwise break ties
_NEGLIGIBLE = 1e-6
_PATCH_SIZE = 400


class SampleSummary(NamedTuple):
    """A `Sample` without its cells."""

    n_cells: int
    n_copies: int
    axes: np.ndarray
    spacing: float


@dataclass(frozen=True)
class Sample:
    """The cells of one sample, sorted by their standard coordinates."""

    index: int
    cells: np.ndarray
    points: np.ndarray
    """Along the principal axes that vary, in units of `spacing`."""
    is_copy: np.ndarray
    """Whether the cell repeats the position and the expression of the one before."""
    axes: np.ndarray
    """The principal axes, as columns in the user's frame."""
    spacing: float

    def summary(self) -> SampleSummary:
        """What the result of a fit needs to know of the sample."""
        return SampleSummary(len(self.cells), int(self.is_copy.sum()), self.axes, self.spacing)

    def thinned(self, share: float, fewest: int) -> Sample:
        """About this share of the cells, or `fewest`. To show all scales, half are in patches and half scattered."""
        n_cells = max(int(share * len(self.cells)), fewest)
        if len(self.cells) <= n_cells:
            return self
        keep = np.zeros(len(self.cells), dtype=bool)
        keep[evenly_spread(len(keep), n_cells // 2)] = True
        n_patches = -(-n_cells // (2 * _PATCH_SIZE))
        patch_size = n_cells // (2 * n_patches)
        for center in self.points[evenly_spread(len(keep), n_patches)]:
            keep[np.argpartition(distances_to(center, self.points), patch_size)[:patch_size]] = True
        keep &= ~self.is_copy
        return replace(self, cells=self.cells[keep], points=self.points[keep], is_copy=self.is_copy[keep])


def standard_samples(coordinates: np.ndarray, samples: np.ndarray, expression: Rows, threads: Threads) -> list[Sample]:
    """Split a tissue into its samples. The expression only orders cells that share a position."""
    groups = enumerate(split_by_sample(samples))
    return [standard_sample(index, cells, coordinates[cells], expression, threads) for index, cells in groups]


def evenly_spread(length: int, count: int) -> np.ndarray:
    """Up to `count` sorted positions below `length`. The golden ratio keeps them out of step with any grid."""
    if length <= count:
        return np.arange(length)
    return np.unique((np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1 * length).astype(np.int64))


def distances_to(center: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each point's distance to `center`. Further axes of `center` are broadcast against the points."""
    return np.sqrt(sum((points[:, axis] - center[axis]) ** 2 for axis in range(len(center))))


def standard_sample(index: int, cells: np.ndarray, positions: np.ndarray, expression: Rows, threads: Threads) -> Sample:
    """One sample, of these rows of `expression`."""
    points, axes, spacing = _standard_frame(positions, threads)
    order = _lexical_order(points)
    cells, points = cells[order], points[order]
    repeats = _repeats_previous(points)
    signatures = np.zeros((len(cells), 2))
    tied = np.flatnonzero(repeats | np.roll(repeats, -1))
    if len(tied):  # only their expression can order cells that share a position
        signatures[tied] = _signatures(expression, cells[tied])
        order = np.lexsort((*signatures.T, np.cumsum(~repeats)))
        cells, signatures = cells[order], signatures[order]
    return Sample(index, cells, points, repeats & _repeats_previous(signatures), axes, spacing)


def _standard_frame(positions: np.ndarray, threads: Threads) -> tuple[np.ndarray, np.ndarray, float]:
    """The points, axes and spacing of a `Sample`, with the points still in the order of `positions`."""
    centered = positions - positions.min(axis=0)
    size = centered.max() or 1.0
    centered = (centered - centered.mean(axis=0)) / size
    axes = _principal_axes(centered)
    points = centered @ axes
    spacing = _median_spacing(points, threads)
    return np.round(points / (spacing * _LATTICE)) * _LATTICE, axes, spacing * size


def _principal_axes(centered: np.ndarray) -> np.ndarray:
    """The axes along which the points vary, each pointing to the side of the longer tail."""
    _, spreads, rows = np.linalg.svd(centered, full_matrices=False)
    axes = rows[spreads >= 1e-10 * spreads[0]].T if spreads[0] > 0 else rows[:1].T
    if np.any(-np.diff(spreads[: axes.shape[1]]) < _NEGLIGIBLE * spreads[0]):
        # A symmetric layout has no principal axes but those of its rounding errors.
        axes = np.eye(centered.shape[1])[:, np.ptp(centered, axis=0) > 0]
    points = centered @ axes
    skews = np.einsum("ij,ij,ij->j", points, points, points)
    is_skewed = np.abs(skews) > _NEGLIGIBLE * np.einsum("ij,ij,ij->j", points, points, np.abs(points))
    return axes * np.sign(np.where(is_skewed, skews, np.sqrt(np.arange(2, len(axes) + 2)) @ axes))


def _median_spacing(points: np.ndarray, threads: Threads) -> float:
    """The median distance from a position to the nearest other one."""
    points = points[_lexical_order(points)]
    points = points[~_repeats_previous(points)]
    if len(points) == 1:
        return 1.0
    _, distances = KDTree(points).nearest(1, np.arange(len(points)), threads, earlier=False)
    return max(float(np.median(distances)), 1e-12)


def _lexical_order(points: np.ndarray) -> np.ndarray:
    order = np.argsort(points[:, 0])  # several times quicker than `lexsort`, which is left with the ties
    repeats = _repeats_previous(points[order, :1])
    tied = np.flatnonzero(repeats | np.roll(repeats, -1))
    order[tied] = order[tied][np.lexsort(points[order[tied]].T[::-1])]
    return order


def _repeats_previous(points: np.ndarray) -> np.ndarray:
    return np.append(False, np.logical_and.reduce([axis[1:] == axis[:-1] for axis in points.T]))


def _signatures(expression: Rows, cells: np.ndarray) -> np.ndarray:
    """Two numbers per cell, equal for equal expression. The second does not depend on the order of the genes."""
    weights = np.random.default_rng(0).random(expression.shape[1])
    parts = (expression.take(cells[part]) for part in slices(len(cells), 4096))
    return np.concatenate([(np.stack([rows, np.sort(rows)], axis=1) * weights).sum(axis=2) for rows in parts])
