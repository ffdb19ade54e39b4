"""Every gene with the fit's cell covariance taken out, and with each cell weighted by its noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._stats.residuals import Residuals, inverse_root

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._matrix.sparse_rows import SparseRows

_PRIOR_GENES = 100  # a cell's variance is shrunk toward the mean, with the weight of this many genes
_LEAST_CELL_VARIANCE = 0.05
_GENES_BEYOND_CHANCE = 200


def weighted_residuals(
    expression: SparseRows,
    factor: sparse.csr_matrix,
    terms: np.ndarray,
    sample_cells: list[np.ndarray],
    is_used: np.ndarray,
    gene_weights: np.ndarray,
    threads: Threads,
    bar: tqdm,
) -> Residuals:
    """Residuals in which every used cell has about the same variance over the genes. Takes two passes.

    A shallow cell is noisy in all genes at once. Unweighted, a few such cells pass for factors.
    """
    whitening = sparse.csr_matrix(sparse.diags(is_used.astype(np.float64)) @ factor.T)
    plain = Residuals(expression, whitening, terms, sample_cells)
    precisions = (gene_weights * inverse_root(plain.sums_of_squares(threads, bar).sum(axis=0)) ** 2).astype(np.float32)
    variances = np.zeros(len(terms))
    for _, cells, sums in plain.map_blocks(lambda _, values: np.square(values, out=values) @ precisions, threads, bar):
        variances[cells] = sums * np.count_nonzero(is_used)
    variances = (variances + _PRIOR_GENES) / (gene_weights[precisions > 0].sum() + _PRIOR_GENES)
    weights = np.maximum(variances, _LEAST_CELL_VARIANCE) ** -0.5
    return Residuals(expression, sparse.csr_matrix(sparse.diags(weights) @ whitening), terms, sample_cells)


def informative_cells(expression: SparseRows, coordinates: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Whether a cell is not an exact copy of another. Of equal cells, the first by sample and position is kept.

    Cells with few genes can be equal by chance, so these are copies only if their positions are equal too.
    """
    checksums = expression.times(np.cos(np.arange(2 * expression.n_genes)).reshape(-1, 2))
    places = np.column_stack([samples, coordinates])
    has_few_genes = np.diff(expression.spans, axis=1) < _GENES_BEYOND_CHANCE
    order = np.lexsort(places.T[::-1])
    first = np.unique(np.hstack([checksums, places * has_few_genes])[order], axis=0, return_index=True)[1]
    return np.bincount(order[first], minlength=len(samples)) > 0
