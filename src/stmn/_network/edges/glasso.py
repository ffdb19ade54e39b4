"""A sparse graphical model: the graphical lasso proposes graphs, and the extended BIC picks one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import compiled
from stmn._stats.correlations import pair_values, unit_diagonal

if TYPE_CHECKING:
    from collections.abc import Iterator

_RIDGE = 0.01  # gives every graph a finite likelihood, also with copied genes or more genes than cells
_PENALTY_STEP = 0.88
_EBIC_GAMMA = 0.5
_PATIENCE = 3
_TOLERANCE = 1e-4
_MAX_SWEEPS = 100
_MAX_PASSES = 200


def sparse_partial_correlation(covariance: np.ndarray, n_cells: float) -> np.ndarray:
    """Partial correlations under the best graph, exactly zero where it has no edge and on the diagonal.

    Each graph is refitted without the penalty before it is scored. Scoring the penalised fit would reward a small
    penalty for shrinking true edges less, and let false ones in.
    """
    n_genes = len(covariance)
    correlation = (1 - _RIDGE) * unit_diagonal(covariance) + _RIDGE * np.eye(n_genes)
    edge_cost = np.log(max(n_cells, 2)) + 4 * _EBIC_GAMMA * np.log(n_genes)

    best, best_score, n_worse = np.zeros_like(correlation), 0.0, 0
    # Below about one standard error, the penalty keeps nothing out.
    for weights in lasso_path(correlation, smallest_penalty=1 / np.sqrt(max(n_cells, 1))):
        graph = (weights != 0) | (weights.T != 0)
        fitted, refitted_weights = correlation.copy(), weights.copy()
        _descend(correlation, np.where(graph, 0.0, np.inf), fitted, refitted_weights)
        score = n_cells * np.linalg.slogdet(fitted).logabsdet + edge_cost * graph.sum() / 2
        if score < best_score:
            best, best_score, n_worse = refitted_weights, score, 0
        elif not np.array_equal(graph, best != 0):
            n_worse += 1
        if n_worse == _PATIENCE:
            break
    return partial_from_weights(best)


def lasso_path(correlation: np.ndarray, smallest_penalty: float) -> Iterator[np.ndarray]:
    """Each gene's regression weights on the others (one row each), for ever smaller penalties."""
    penalty = np.abs(pair_values(correlation)).max()
    fitted, weights = np.eye(len(correlation)), np.zeros_like(correlation)
    while (penalty := penalty * _PENALTY_STEP) >= smallest_penalty:
        # This start is positive definite and within the new penalty of the data. Every step then stays so.
        fitted = correlation + _PENALTY_STEP * (fitted - correlation)
        _descend(correlation, np.full_like(correlation, penalty), fitted, weights)
        yield weights.copy()


def partial_from_weights(weights: np.ndarray) -> np.ndarray:
    """A partial correlation is the geometric mean of the two genes' weights on each other."""
    return np.sign(weights + weights.T) * np.sqrt(np.clip(weights * weights.T, 0, 1))


@compiled
def _descend(correlation: np.ndarray, penalties: np.ndarray, fitted: np.ndarray, weights: np.ndarray) -> None:
    """Block coordinate descent (Friedman, Hastie and Tibshirani 2008) on `fitted` and `weights`, in place."""
    n_genes = len(correlation)
    predicted = np.empty(n_genes)
    for _ in range(_MAX_SWEEPS):
        largest_change = 0.0
        for gene in range(n_genes):
            for k in range(n_genes):
                predicted[k] = 0.0
            for other in range(n_genes):
                weight = weights[gene, other]
                if weight != 0.0:
                    for k in range(n_genes):
                        predicted[k] += weight * fitted[other, k]

            for _ in range(_MAX_PASSES):
                largest_step = 0.0
                for other in range(n_genes):
                    if other == gene:
                        continue
                    free = correlation[gene, other] - predicted[other] + weights[gene, other]
                    excess = max(abs(free) - penalties[gene, other], 0.0)
                    weight = excess if free > 0 else -excess
                    step = weight - weights[gene, other]
                    if step != 0.0:
                        weights[gene, other] = weight
                        largest_step = max(largest_step, abs(step))
                        for k in range(n_genes):
                            predicted[k] += step * fitted[other, k]
                if largest_step < _TOLERANCE / 10:
                    break

            for other in range(n_genes):
                if other != gene:
                    largest_change = max(largest_change, abs(predicted[other] - fitted[gene, other]))
                    fitted[gene, other] = fitted[other, gene] = predicted[other]
        if largest_change < _TOLERANCE:
            return
