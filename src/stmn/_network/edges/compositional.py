"""Taking out of the precision what dividing by each cell's total put into it.

To first order, normalised values are `x = x° − a·t`: x° those at the cell's true size, a each gene's sensitivity to its
rate, and t the error of the total as a measure of size. Whatever t is, the precisions Ω of x and Ω° of x° agree once
the direction a is projected out of both:

    Ω − (Ωa)(Ωa)ᵀ / aᵀΩa  =  Ω° − (Ω°a)(Ω°a)ᵀ / aᵀΩ°a

The term on the left is the *fixed total*, which joins abundant genes by negative edges. That on the right is the
*unknown size*. Ω°a can be told only because most pairs have no edge, so it comes from the clear edges alone. As a
differs from cell to cell, both coefficients are fitted, by Huber's robust regression on the partial correlations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from stmn._stats.correlations import pair_values, unit_diagonal

if TYPE_CHECKING:
    from stmn._counts.noise import CountSums
    from stmn._model.types import Posterior

_CLEAR_EDGE = 4.0  # standard errors
_N_ROUNDS, _N_REWEIGHTINGS = 5, 6
_MOST_FITTED_GENES = 500
_LARGEST_COEFFICIENT = 3.0  # for each unit of the genes' share of the counts; theory gives at most about 1
_LARGEST_MISFIT = 0.3  # independent genes show about 0.1; beyond this, true edges would be taken for misfit
_LARGEST_GROWTH = 2.0  # of the greatest variance of any combination of genes


@dataclass(frozen=True)
class Correction:
    """`vectors @ diag(coefficients) @ vectors.T`, to be added to a precision with a unit diagonal."""

    vectors: np.ndarray
    coefficients: np.ndarray

    @property
    def matrix(self) -> np.ndarray:
        """Genes × genes."""
        return self.vectors * self.coefficients @ self.vectors.T


def with_free_total(posterior: Posterior, sums: CountSums, target_sum: float) -> Posterior:
    """The posterior with the counting noise of the total put back, along the direction a.

    With a few counts in a cell, a fixed total leaves the covariance nearly singular, and its inverse is then all
    artefact. The identity above holds whatever is added along a. No more is added than theory gives, or than the
    genes' covariances bear out.
    """
    whitened, n_cells = posterior.whitened_covariance, posterior.degrees_of_freedom
    pattern = np.outer(*[sums.sensitivity / sums.total_gain] * 2)
    products = pair_values(pattern / np.sqrt(np.outer(np.diag(whitened), np.diag(whitened))))
    if not (is_used := products > 0).any() or not sums.gain_over_size:
        return posterior
    ratios = -pair_values(unit_diagonal(whitened))[is_used] / products[is_used]
    shown = np.quantile(ratios, 0.5, weights=products[is_used], method="inverted_cdf")
    added = np.clip(shown, 0, sums.gain_over_size / (n_cells * target_sum))
    genes = posterior.genes.with_scatter(n_cells * (whitened + added * pattern), n_cells)
    return replace(posterior, genes=genes)


def fit_correction(
    partial: np.ndarray, error: np.ndarray, sensitivity: np.ndarray, count_share: float
) -> tuple[Correction, np.ndarray]:
    """The correction, and the error that its misfit adds to each pair.

    `partial` has a diagonal of zeros, and `sensitivity` is in units of each gene's deviation given the others. Genes
    with a small `count_share` hardly move the total, so they are hardly corrected, even if all their pairs are edges.
    """
    fixed_total = sensitivity - partial @ sensitivity
    genes = np.argsort(-np.abs(fixed_total) / np.median(error, axis=0))[:_MOST_FITTED_GENES]
    errors = pair_values(error[np.ix_(genes, genes)])
    statistics = pair_values(partial[np.ix_(genes, genes)]) / errors
    least_length = 0.1 * sensitivity @ sensitivity or 1.0

    unknown_size, coefficients = sensitivity, np.zeros(2)
    for _ in range(_N_ROUNDS):
        vectors = np.column_stack([fixed_total, unknown_size])
        vectors /= np.sqrt(np.maximum(sensitivity @ vectors, least_length))
        design = np.array([pair_values(np.outer(vector, vector)) for vector in vectors[genes].T]) / errors
        coefficients = _huber_fit(design, statistics, coefficients, _LARGEST_COEFFICIENT * count_share)
        misfit = _misfit_share(statistics - coefficients @ design, np.abs(coefficients[0] * design[0]))
        added_error = misfit * np.abs(coefficients[0] * np.outer(vectors[:, 0], vectors[:, 0]))
        correction = Correction(vectors, coefficients)
        corrected = partial - correction.matrix
        np.fill_diagonal(corrected, 0)
        is_clear = corrected**2 > _CLEAR_EDGE**2 * (error**2 + added_error**2)
        unknown_size = sensitivity - np.where(is_clear, corrected, 0) @ sensitivity
    return correction, added_error


def correcting_transform(covariance: np.ndarray, correction: Correction) -> tuple[np.ndarray, np.ndarray]:
    """Two genes × 2 matrices, for which `T = I + left @ right.T` makes `T @ covariance @ T.T` the corrected one.

    `covariance` is the inverse of the precision that `correction` is added to. A negative term is cut back as far as is
    needed to keep the result well away from singular.
    """
    vectors, coefficients = correction.vectors, correction.coefficients
    n_genes, moved = len(covariance), covariance @ vectors
    largest = linalg.eigvalsh(covariance, subset_by_index=[n_genes - 1] * 2)[0]
    margin = _root(moved.T @ np.linalg.solve(np.eye(n_genes) - covariance / (_LARGEST_GROWTH * largest), vectors))
    for share in np.linspace(1, 0, 201):
        kept = np.where(coefficients < 0, share, 1) * coefficients
        if np.linalg.eigvalsh(margin * kept @ margin)[0] > -1:
            break
    root = _root(moved.T @ vectors)
    changes, axes = np.linalg.eigh(root * kept @ root)
    axes = np.linalg.pinv(root, rcond=1e-7, hermitian=True) @ axes
    return moved @ axes * (1 / np.sqrt(1 + changes) - 1), vectors @ axes


def _huber_fit(design: np.ndarray, statistics: np.ndarray, start: np.ndarray, bound: float) -> np.ndarray:
    """Iteratively reweighted least squares for 2 terms × pairs, with each coefficient within ± `bound`."""
    coefficients = start
    for _ in range(_N_REWEIGHTINGS):
        weighted = design / np.maximum(np.abs(statistics - coefficients @ design), 1)
        curvature = weighted @ design.T + np.eye(len(design)) / max(bound, 1e-6) ** 2
        coefficients = _solve_in_square(curvature.tolist(), (weighted @ statistics).tolist(), bound)
    return coefficients


def _solve_in_square(curvature: list[list[float]], target: list[float], bound: float) -> np.ndarray:
    """The two values within ± `bound` that minimise `xᵀ curvature x / 2 − targetᵀx`.

    SciPy's bounded least squares takes longer to set this up than the rest of the correction takes.
    """
    ((a, b), (_, c)), (u, v) = curvature, target

    def clip(value: float) -> float:
        return min(max(value, -bound), bound)

    candidates = [(side, clip((v - b * side) / c)) for side in (-bound, bound)]
    candidates += [(clip((u - b * side) / a), side) for side in (-bound, bound)]
    if (determinant := a * c - b * b) > 0:
        second = clip((a * v - b * u) / determinant)
        candidates.append((clip((u - b * second) / a), second))
    return np.array(min(candidates, key=lambda x: x[0] * (a * x[0] / 2 + b * x[1] - u) + x[1] * (c * x[1] / 2 - v)))


def _misfit_share(residuals: np.ndarray, corrections: np.ndarray) -> float:
    """The least share of the correction which, as further error, makes the most corrected pairs standard normal."""
    count = min(max(len(residuals) // 10, 30), len(residuals))
    most = np.argpartition(-corrections, count - 1)[:count]
    # A pair lies inside the normal's quartiles from this share on.
    excess = np.maximum((residuals[most] / ndtri(0.75)) ** 2 - 1, 0)
    return float(min(np.median(np.sqrt(excess) / np.maximum(corrections[most], 1e-12)), _LARGEST_MISFIT))


def _root(matrix: np.ndarray) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
