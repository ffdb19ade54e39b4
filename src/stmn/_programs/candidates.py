"""Sets of genes that may be programs: both ends of each rotated factor of the genes' correlations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stmn._stats.components import leading_eigenpairs, varimax

MOST_GENES, FEWEST_GENES = 50, 3
"""Of a program. Published programs have 50."""
_MOST_FACTORS = 80
# These were chosen on the tissues that docs/benchmarks/programs.md names.
_WEAK_FACTORS, _EDGE_SHARE = 4, 0.75  # so many may lie this far below the edge of noise, which the tests keep out
_FULL_WEIGHT_QUANTILE, _WEIGHT_POWER = 0.9, 0.75
_EIGENVALUE_OFFSET = 0.35  # stands for the genes' own variances, without which weak factors vanish in the rotation
_LEAST_LOADING = 0.15  # of the largest at the same end
_LEAST_LEADING_LOADING, _LEAST_LEADING_Z = 0.17, 3.0  # of the largest at either end, and in errors of a correlation


class Candidate(NamedTuple):
    """Some genes, strongest first, and their positive loadings."""

    genes: np.ndarray
    loadings: np.ndarray
    n_leading: int
    """How many of them count in the test of the whole. Weaker ones could pass on the strength of another program."""


def find_candidates(correlations: np.ndarray, n_cells: int) -> list[Candidate]:
    """From genes × genes, with zeros for a gene that does not vary."""
    candidates = []
    for factor in _rotated_factors(correlations, n_cells).T:
        least = max(_LEAST_LEADING_Z / np.sqrt(n_cells), _LEAST_LEADING_LOADING * np.abs(factor).max())
        for end in (factor, -factor):  # both are often real, as CD8 and CD4 are
            genes = np.argsort(-end, kind="stable")[
                : min(MOST_GENES, np.count_nonzero(end > _LEAST_LOADING * end.max()))
            ]
            if (n_leading := int(np.count_nonzero(end[genes] > least))) >= FEWEST_GENES:
                candidates.append(Candidate(genes, end[genes], n_leading))
    return candidates


def gene_weights(genes: np.ndarray, loadings: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """With squares that sum to 1: the geometric mean of each gene's loading and its mean correlation with the others.

    The loading tells one program from the next, and the correlation does not move with the rotation.
    """
    with_others = (correlations[np.ix_(genes, genes)] @ loadings - loadings) / (loadings.sum() - loadings)
    weights = np.sqrt(loadings * np.maximum(with_others, 1e-6))
    return weights / np.linalg.norm(weights)


def _rotated_factors(correlations: np.ndarray, n_cells: int) -> np.ndarray:
    """Genes × factors. Genes count by how far their correlations exceed chance, so that noise hides fewer factors."""
    n_genes = len(correlations)
    between = correlations * (1 - np.eye(n_genes, dtype=correlations.dtype))
    excess = np.einsum("gh,gh->g", between, between) * n_cells / (n_genes - 1) - 1
    excess = np.maximum(excess, 0) + np.sqrt(2 / n_genes)  # its standard error
    weights = np.minimum(excess / np.quantile(excess, _FULL_WEIGHT_QUANTILE), 1) ** _WEIGHT_POWER
    scales = np.sqrt(weights).astype(correlations.dtype)
    eigenvalues, vectors = leading_eigenpairs(between * scales * scales[:, None], min(_MOST_FACTORS, n_genes))
    edge = 2 * np.sqrt(weights @ weights / n_cells) + weights.sum() / n_cells  # Marchenko-Pastur's, less the diagonal
    rank = min(np.sum(eigenvalues > edge) + _WEAK_FACTORS, np.sum(eigenvalues > _EDGE_SHARE * edge))
    loadings = vectors[:, :rank].astype(np.float64) * np.sqrt(eigenvalues[:rank] + _EIGENVALUE_OFFSET)
    return varimax(loadings) if rank else loadings
