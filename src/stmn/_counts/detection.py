"""How many cells a pair of genes rests on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_VALUES

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._matrix import Rows

# With k cells expected to have both genes, the chance of none is exp(−k): that of a normal z with z² = 2k. The same
# bound on cells that do have both is cautious, as it should be where one doublet can bring two genes together.
_SQUARED_Z_PER_CELL = 2.0


def joint_detections(expression: Rows, *, threads: Threads) -> np.ndarray:
    """Genes × genes: the number of cells in which neither gene is zero."""
    unscaled, (n_cells, n_genes) = expression.with_scaling(None), expression.shape

    def of_cells(cells: slice) -> np.ndarray:
        is_detected = (unscaled.take(cells, dtype=np.float32) != 0).astype(np.float32)
        return (is_detected.T @ is_detected).astype(np.int32)

    parts = threads.map(of_cells, slices(n_cells, max(TASK_VALUES // n_genes, n_genes)), task_bytes=16 * n_genes**2)
    return sum(parts, np.zeros((n_genes, n_genes), dtype=np.int32))


def least_error(estimates: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """The least standard error of estimates that rest on so many cells, however large they are."""
    return np.abs(estimates) / np.sqrt(_SQUARED_Z_PER_CELL * np.maximum(n_cells, 0.5))


def supporting_cells(estimates: np.ndarray, detections: np.ndarray, n_cells: float) -> np.ndarray:
    """Genes × genes: those that have both genes, or for a negative estimate those expected to, if they are more."""
    expected = np.outer(np.diag(detections) / n_cells, np.diag(detections))
    return np.where(estimates > 0, detections, np.maximum(detections, expected))
