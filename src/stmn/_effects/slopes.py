"""The regression of many responses on exposures in one sample, with errors that are summed over patches of tissue.

Each exposure has a regression of its own. The caller chooses the whitening, which must leave little correlation between
patches.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_VALUES
from stmn._counts.depth import depth_terms
from stmn._counts.noise import count_sums
from stmn._geometry.kdtree import median_splits
from stmn._matrix.rows import Rows
from stmn._stats.residuals import project_out

CELLS_PER_TERM = 3
"""A sample with fewer cells for each term of its mean is not tested."""
_DEGREES_PER_PATCH = 2  # a variance also draws on single cells, and so is steadier than that from patches alone
_PATCH_CELLS, _FEWEST_SPLITS = 32, 2
_FEWEST_DETECTIONS = 10  # in a sample. With fewer, a slope is far from normal.
_BLOCK_VALUES, _FEWEST_BLOCK_COLUMNS = 1 << 21, 16
_ROUNDING = 1e-9  # as a share of a sum of squares


class Cells(NamedTuple):
    """What is known of the cells of a regression, apart from their genes."""

    positions: np.ndarray
    size_factors: np.ndarray | None
    """`None` unless the genes are log-normalised counts."""
    covariates: np.ndarray
    exposures: np.ndarray
    scores: np.ndarray
    """Cells × further responses, which come after the genes."""

    def subset(self, cells: np.ndarray) -> Cells:
        """Only these."""
        return Cells(*(None if values is None else values[cells] for values in self))  # type: ignore[arg-type]

    def terms(self) -> np.ndarray:
        """Of the mean: a constant, depth and the covariates."""
        terms = [np.ones(len(self.positions)), self.covariates - self.covariates.mean(axis=0)]
        if self.size_factors is not None:
            terms.append(depth_terms(self.size_factors, np.zeros(len(self.positions), dtype=np.int64)))
        return np.column_stack(terms)


class Slopes(NamedTuple):
    """Exposures × responses. For counts, a slope is that of the log of the gene's rate."""

    estimates: np.ndarray
    variances: np.ndarray
    """Infinite where nothing is known."""
    gains: np.ndarray
    """How well the exposure fits: the sum of squares that it explains, over the variance that is left."""
    degrees: np.ndarray
    """Of freedom, of a variance."""

    @classmethod
    def unknown(cls, n_exposures: int, n_responses: int) -> Slopes:
        """Of a sample that cannot be tested."""
        found = cls(*np.zeros((4, n_exposures, n_responses), dtype=np.float32))
        found.variances[:] = np.inf
        return found

    @classmethod
    def stack(cls, parts: list[Slopes]) -> Slopes:
        """With the parts of a study along a new first axis."""
        return cls(*map(np.array, zip(*parts, strict=True)))

    def of_parts(self, parts: np.ndarray) -> Slopes:
        """Some parts of a `stack`."""
        return Slopes(*(values[parts] for values in self))


class Responses:
    """The genes and scores of one sample, to be read a few columns at a time."""

    def __init__(self, genes: Rows, cells: Cells, weights: np.ndarray) -> None:
        n_cells, n_genes = genes.shape
        runs = slices(n_cells, TASK_VALUES // n_genes + 1)
        matrix = sparse.vstack([genes.take_sparse(run, dtype=np.float32) for run in runs], format="csr")
        matrix.data[np.isnan(matrix.data)] = 0  # a gene that this sample did not measure
        matrix.eliminate_zeros()
        self.units = np.ones(n_genes + cells.scores.shape[1])
        """How far each response rises with the log of its rate, or 1 if it is no count."""
        if cells.size_factors is not None:
            sums = count_sums(Rows(matrix, np.arange(n_genes)), cells.size_factors, weights)
            self.units[:n_genes] = sums.sensitivity / sums.total_gain
        self._matrix = sparse.hstack([matrix.tocsc(), sparse.csc_matrix(cells.scores, dtype=np.float32)], format="csc")
        self.means = weights @ self._matrix / weights.sum()
        self.tested = np.flatnonzero((self._matrix.getnnz(axis=0) >= _FEWEST_DETECTIONS) & (self.units > 0))

    def blocks(self, columns: np.ndarray) -> list[np.ndarray]:
        """These columns, in runs that are small enough to be dense."""
        width = max(_BLOCK_VALUES // self._matrix.shape[0], _FEWEST_BLOCK_COLUMNS)
        return [columns[run] for run in slices(len(columns), width)]

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Cells × these columns, less their means and over their units."""
        values = self._matrix[:, columns].toarray(order="C")
        values -= values.mean(axis=0, dtype=float).astype(np.float32)
        values /= self.units[columns].astype(np.float32)
        return values


class Patches:
    """Groups of nearby cells that are equal in number, to within one."""

    def __init__(self, positions: np.ndarray, size: float = _PATCH_CELLS) -> None:
        n_splits = max(round(np.log2(len(positions) / size)), _FEWEST_SPLITS)
        self.numbers = np.unique(median_splits(positions - positions.min(axis=0), n_splits), return_inverse=True)[1]
        """Each cell's patch. Patches 2k and 2k + 1 are the halves of a larger one."""
        sizes, order = np.bincount(self.numbers), np.argsort(self.numbers, kind="stable")
        self._is_cell = np.arange(sizes.max()) < sizes[:, None]
        self._cells = np.zeros(self._is_cell.shape, dtype=np.int64)
        self._cells[self._is_cell] = order

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """Patches × cells × columns in single precision, padded with zeros."""
        stacked = values.astype(np.float32, copy=False)[self._cells]
        stacked[~self._is_cell] = 0
        return stacked


class Regression:
    """Whitened exposures that have lost a `basis` of the whitened terms, ready for any responses."""

    def __init__(self, exposures: np.ndarray, basis: np.ndarray, patches: Patches) -> None:
        self._basis, self._patches = basis.astype(np.float32), patches
        self._exposures = patches.stacked(exposures)
        self._by_patch = np.einsum("pce,pce->pe", self._exposures, self._exposures, dtype=float)[:, :, None]

    def fill(self, slopes: Slopes, columns: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Write the slopes of some whitened responses, cells × `columns`, to `slopes`; return the variances left.

        A variance is that from the patches, averaged with that from single cells to steady it. It is no less than that
        of ordinary least squares, since both are too small where a rare gene happens to be absent.
        """
        responses = self._patches.stacked(project_out(whitened, self._basis))
        products = self._exposures.transpose(0, 2, 1) @ responses
        squares = self._by_patch.sum(axis=0) + 1e-30
        estimates = products.sum(axis=0, dtype=float) / squares
        n_patches = squares**2 / (np.sum(self._by_patch**2, axis=0) + 1e-50)
        by_patch = np.sum((products - estimates * self._by_patch) ** 2, axis=0)
        by_patch *= n_patches / np.maximum(n_patches - 1, 1e-6)

        x, y = self._exposures.reshape(-1, len(squares)), responses.reshape(-1, len(columns))
        x2, y2 = x * x, y * y
        by_cell = x2.T @ y2 - 2 * estimates * ((x2 * x).T @ y) + estimates**2 * np.sum(x2 * x2, axis=0)[:, None]
        totals, explained = y2.sum(axis=0, dtype=float), estimates**2 * squares
        spreads = np.maximum(totals - explained, 1e-6 * totals + 1e-30) / (len(whitened) - self._basis.shape[1] - 1)
        variances = np.maximum((by_patch + by_cell) / 2, squares * spreads) / squares**2

        varies = totals > _ROUNDING * np.einsum("cr,cr->r", whitened, whitened)
        is_known = varies & (n_patches > 1.5) & (squares > 1e-6)
        found = estimates, variances, explained / spreads, _DEGREES_PER_PATCH * (n_patches - 1)
        for whole, values, otherwise in zip(slopes, found, (0, np.inf, 0, 0), strict=True):
            whole[:, columns] = np.where(is_known, values, otherwise)
        return spreads
