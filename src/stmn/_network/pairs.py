"""Arithmetic on pairs of genes. A vector over pairs follows the upper triangle of the matrix, row by row."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import squareform


def pair_values(matrix: np.ndarray) -> np.ndarray:
    """The entries above the diagonal."""
    return squareform(matrix, checks=False)


def pair_genes(pairs: np.ndarray, n_genes: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of these entries of `pair_values`."""
    rows = np.arange(n_genes)
    row_starts = rows * (2 * n_genes - rows - 1) // 2
    first = np.searchsorted(row_starts, pairs, side="right") - 1
    return first, pairs - row_starts[first] + first + 1
