"""Correlations from a covariance, and vectors over pairs of genes, which follow the upper triangle row by row."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import squareform


def unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    """A covariance as a correlation that is exactly symmetric, with exact ones on the diagonal."""
    scales = np.sqrt(np.diag(matrix))
    correlation = (matrix + matrix.T) / (2 * np.outer(scales, scales))
    np.fill_diagonal(correlation, 1)
    return correlation


def partial_correlations(covariance: np.ndarray) -> np.ndarray:
    """The correlation of each pair given all others, with ones on the diagonal."""
    return 2 * np.eye(len(covariance)) - unit_diagonal(np.linalg.inv(unit_diagonal(covariance)))


def pair_values(matrix: np.ndarray) -> np.ndarray:
    """The entries above the diagonal."""
    return squareform(matrix, checks=False)


def pair_genes(pairs: np.ndarray, n_genes: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of these entries of `pair_values`."""
    rows = np.arange(n_genes)
    row_starts = rows * (2 * n_genes - rows - 1) // 2
    first = np.searchsorted(row_starts, pairs, side="right") - 1
    return first, pairs - row_starts[first] + first + 1
