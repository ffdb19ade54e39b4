"""Correlations from a covariance."""

import numpy as np


def unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    """A covariance as a correlation that is exactly symmetric, with exact ones on the diagonal."""
    scales = np.sqrt(np.diag(matrix))
    correlation = (matrix + matrix.T) / (2 * np.outer(scales, scales))
    np.fill_diagonal(correlation, 1)
    return correlation


def partial_correlations(covariance: np.ndarray) -> np.ndarray:
    """The correlation of each pair given all others, with ones on the diagonal."""
    return 2 * np.eye(len(covariance)) - unit_diagonal(np.linalg.inv(unit_diagonal(covariance)))
