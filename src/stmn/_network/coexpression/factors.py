"""A factor model of the genes' correlations, with its rank and shrinkage from random matrix theory."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import lobpcg

from stmn._stats.residuals import inverse_root

if TYPE_CHECKING:
    from collections.abc import Callable

_ROUGH_RANK, _FIRST_RANK, MAX_RANK = 32, 96, 256
_ROUGH_ITERATIONS, _ITERATIONS = 1, 3
_WORTH_MORE = 1.1  # the last eigenvalue at hand, over the noise edge, beyond which more are computed
_LEAST_UNIQUENESS = 0.05


@dataclass(frozen=True)
class Factors:
    """The leading eigenpairs of the correlation matrix, scaled to unit uniquenesses as in factor analysis."""

    eigenvalues: np.ndarray
    """Falling. Those after the first `rank` are no larger than noise."""
    vectors: np.ndarray
    """Genes × eigenvalues."""
    scales: np.ndarray
    """What each standardised gene was multiplied by: the root of its weight over its uniqueness."""
    rank: int
    shrinkage: float
    """The ridge that is added to the eigenvalues."""

    @property
    def loadings(self) -> np.ndarray:
        """Genes × `rank`: the correlation of each gene with each factor."""
        strengths = np.sqrt(np.maximum(self.eigenvalues[: self.rank] - 1, 0))
        return self.vectors[:, : self.rank] * strengths * inverse_root(self.scales**2)[:, None]

    @property
    def partial_roots(self) -> np.ndarray:
        """Genes × `rank`. The product of two genes' rows is their partial correlation under the shrunken model."""
        eigenvalues = self.eigenvalues[: self.rank]
        roots = self.vectors[:, : self.rank] * np.sqrt(eigenvalues / (eigenvalues + self.shrinkage))
        return roots / np.sqrt(1 - np.sum(roots**2, axis=1, keepdims=True))


def fit_factors(
    correlation_times: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    n_cells: int,
    draw: Callable[[int], np.ndarray],
) -> Factors:
    """One step of maximum-likelihood factor analysis, from principal components.

    `correlation_times` multiplies by the correlation matrix. Each gene enters with its weight, from 0 to 1, in place
    of a variance of 1. `draw` gives a number of random columns to start from.
    """
    edge = noise_edge(weights, n_cells)
    ratio = (np.sqrt(max(edge / weights.max(), 1)) - 1) ** 2  # genes over cells, for equal weights
    weights, edge = weights / weights.max(), edge / weights.max()

    def scaled_times(scales: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        column = scales[:, None].astype(np.float32)
        return lambda right: column * correlation_times(column * right)

    times = scaled_times(np.sqrt(weights))
    eigenvalues, vectors = _leading_eigenpairs(times, times(draw(_ROUGH_RANK)), _ROUGH_ITERATIONS)
    signals = np.where(eigenvalues > edge, eigenvalues - 1 - ratio, 0)  # noise adds `ratio` to each eigenvalue
    uniquenesses = np.clip(1 - vectors**2 @ signals * inverse_root(weights) ** 2, _LEAST_UNIQUENESS, 1)

    scales = np.sqrt(weights / uniquenesses)
    times = scaled_times(scales)
    for width in (_FIRST_RANK, MAX_RANK):
        start = np.hstack([vectors, draw(max(width - len(eigenvalues), 0)) * (weights > 0)[:, None]])
        eigenvalues, vectors = _leading_eigenpairs(times, start, _ITERATIONS)
        if eigenvalues[-1] < _WORTH_MORE * edge or len(eigenvalues) >= MAX_RANK:
            break
    rank = min(int(np.count_nonzero(eigenvalues > edge)), MAX_RANK)
    vectors *= np.where(np.sum(vectors**3, axis=0) < 0, -1, 1)  # the genes that stand out go up with their factor
    return Factors(eigenvalues, vectors, scales, rank, learn_shrinkage(eigenvalues[:rank], ratio))


def noise_edge(variances: np.ndarray, n_cells: int) -> float:
    """The largest eigenvalue that independent genes of these variances reach (Silverstein and Choi 1995).

    For variances of 1, it is the Marchenko-Pastur edge, `(1 + sqrt(genes / cells))²`.
    """

    def eigenvalue(spike: float) -> float:
        return spike * (1 + np.sum(variances / (spike - variances)) / n_cells)

    top = variances.max()
    return float(minimize_scalar(eigenvalue, bounds=(top, top * (2 + np.sqrt(len(variances) / n_cells)))).fun)


def learn_shrinkage(eigenvalues: np.ndarray, ratio: float) -> float:
    """The ridge with the highest expected likelihood in new cells, for eigenvalues above the noise edge.

    `ratio` is genes over cells. The spiked covariance model gives the variance of new cells along each eigenvector
    (Donoho, Gavish and Johnstone 2018), so no cells need be held out.
    """
    if not len(eigenvalues):
        return 1 + ratio  # the limit for strong factors
    half = (eigenvalues + 1 - ratio) / 2
    excess = half + np.sqrt(np.maximum(half**2 - eigenvalues, 0)) - 1  # of the true eigenvalue over the noise
    squared_cosines = (1 - ratio / excess**2) / (1 + ratio / excess)
    new_variances = 1 + excess * squared_cosines

    def deviance(log_ridge: float) -> float:
        variances = 1 + eigenvalues / np.exp(log_ridge)
        return np.sum(new_variances / variances + np.log(variances))

    return float(np.exp(minimize_scalar(deviance, bounds=(0, np.log(1000 * (1 + ratio)))).x))


def _leading_eigenpairs(
    times: Callable[[np.ndarray], np.ndarray], start: np.ndarray, n_iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """At least as many as `start` has columns, largest first."""
    n_genes, width = start.shape
    if n_genes < 5 * width:  # too small for LOBPCG, and no larger than its workspace
        matrix = times(np.eye(n_genes, dtype=np.float32)).astype(np.float64)
        eigenvalues, vectors = linalg.eigh((matrix + matrix.T) / 2)
    else:
        with warnings.catch_warnings():  # eigenvalues in the noise converge slowly, and need not converge
            warnings.simplefilter("ignore", UserWarning)
            start = linalg.qr(start.astype(np.float32), mode="economic")[0]
            eigenvalues, vectors = lobpcg(times, start, tol=1e-3, maxiter=n_iterations, largest=True)
    order = np.argsort(-eigenvalues)
    return np.maximum(eigenvalues[order], 0).astype(np.float64), vectors[:, order]
