"""A variance-component score test of each gene for a spatial pattern, at each of several scales.

The statistic is `rᵀ K r` for a gene's residuals r and a kernel K with its diagonal removed. Its null distribution is
a chi-squared that matches three cumulants (Pearson 1959), which allow for the gene's skewness and for its variance
changing with depth. Samples add their statistics and their cumulants.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.special import gammaincc, ndtri

from stmn._compute import Threads, progress_bar, slices, split_by_sample
from stmn._counts.depth import depth_terms
from stmn._genes.kernels import CELLS_PER_KNOT, kernel_roots
from stmn._stats.residuals import Residuals, column_squares, inverse_root

if TYPE_CHECKING:
    from stmn._matrix.sparse_rows import SparseRows

_FEWEST_CELLS = 16
_LARGEST_RISE = 0.2  # of a z-score by the correction for skewness
_KERNEL_ROWS = 1000  # from which the kernel's sums are estimated


def spatial_z_scores(
    expression: SparseRows,
    coordinates: np.ndarray,
    samples: np.ndarray,
    size_factors: np.ndarray | None,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> np.ndarray:
    """Scales × genes, standard normal for a gene with no pattern. NaN if it varies in no sample of some size."""
    weights, terms = np.ones(len(samples)), np.ones((len(samples), 1))
    if size_factors is not None:  # between the weights that suit counting noise and those that suit biological noise
        weights, terms = np.sqrt(size_factors), np.hstack([terms, depth_terms(size_factors, samples)])
    residuals = Residuals(expression, sparse.diags(weights, format="csr"), terms, split_by_sample(samples))
    cumulants = np.zeros((len(CELLS_PER_KNOT), 3, expression.n_genes))
    with Threads(n_jobs) as threads, progress_bar("Testing genes", total=2 * len(samples), show=progress) as bar:
        sums = np.zeros((len(residuals.sample_cells), 1 + terms.shape[1], expression.n_genes))
        for sample, _, part in residuals.map_blocks(lambda cells, rows: _moments(terms[cells], rows), threads, bar):
            sums[sample] += part
        sums[:, 1] = residuals.without_rounding_error(sums[:, 1])
        for sample, cells in enumerate(residuals.sample_cells):
            used = cells[weights[cells] > 0]
            used = used[np.lexsort(coordinates[used].T)]  # so that the order of the rows does not matter
            if len(used) >= _FEWEST_CELLS:
                for scale, root in enumerate(kernel_roots(coordinates[used] - coordinates[used[0]])):
                    smoothed = _smoothed_squares(residuals, sample, used, root, threads)
                    cumulants[scale] += _cumulants(
                        smoothed, sums[sample], root, terms[used], residuals.basis[used].astype(float)
                    )
            bar.update(len(cells))
    return _normal_scores(*cumulants.transpose(1, 0, 2))


def _moments(terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sum of cubes, and then the sum of squares times each term. The first term is 1."""
    squares = np.square(rows)
    return np.vstack([np.einsum("cg,cg->g", squares, rows), terms.T.astype(np.float32) @ squares])


def _smoothed_squares(
    residuals: Residuals, sample: int, cells: np.ndarray, root: sparse.csr_matrix, threads: Threads
) -> np.ndarray:
    """`|root @ r|²` for each gene."""
    spread = sparse.csr_matrix((root.data, cells[root.indices], root.indptr), (root.shape[0], len(residuals.basis)))
    parts = slices(root.shape[0], residuals.block_size)
    squares = threads.map(lambda knots: column_squares(residuals.combinations(sample, spread[knots])), parts)
    return sum(squares, np.zeros(residuals.n_genes))


def _cumulants(
    smoothed: np.ndarray, sums: np.ndarray, root: sparse.csr_matrix, terms: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """In one sample, 3 × genes: the statistic less its null mean, and its null variance and third cumulant."""
    n_cells, varies = len(terms), sums[1] > 0
    precisions = (n_cells - basis.any(axis=0).sum()) * inverse_root(sums[1]) ** 2
    skewness = sums[0] * precisions**1.5 / n_cells

    picked = np.arange(0, n_cells, -(-n_cells // _KERNEL_ROWS))
    per_row = n_cells / len(picked)
    rows = (root.T[picked] @ root - sparse.eye(n_cells, format="csr")[picked]).tocsr()
    square_sum, cube_sum = per_row * np.sum(rows.data**2), per_row * np.sum(rows.data**3)
    trace_of_cube = per_row * np.sum((rows @ root.T).data ** 2) - square_sum

    # Fitting the mean takes the part of the kernel that the terms span.
    on_basis = root.T @ (root @ basis) - basis
    spanned = basis.T @ on_basis
    twice = root.T @ (root @ on_basis) - on_basis
    trace_of_square = max(square_sum - 2 * np.sum(on_basis**2) + np.sum(spanned**2), square_sum / 100)
    trace_of_cube += np.trace(3 * (spanned @ on_basis.T @ on_basis - on_basis.T @ twice) - spanned @ spanned @ spanned)

    # Depth is smooth in space, so a gene whose variance follows depth has its noisy cells side by side.
    profiles = np.linalg.lstsq(terms.T @ terms, sums[1:] * precisions, rcond=1e-8)[0]
    between_terms = per_row * terms[picked].T @ (rows.power(2) @ terms)
    inflation = np.maximum(np.einsum("sg,st,tg->g", profiles, between_terms, profiles) / square_sum, 1)

    statistic = (smoothed - sums[1]) * precisions + np.trace(spanned)
    third = 8 * max(trace_of_cube, 0) * inflation**3 + 4 * cube_sum * skewness**2 * inflation
    return np.array([statistic, 2 * trace_of_square * inflation, third]) * varies


def _normal_scores(statistic: np.ndarray, variance: np.ndarray, third: np.ndarray) -> np.ndarray:
    """The normal quantile of the tail of the chi-squared with these cumulants."""
    with np.errstate(all="ignore"):
        plain, shape = statistic / np.sqrt(variance), 4 / np.maximum(third / variance**1.5, 1e-3) ** 2
        tail = gammaincc(shape, np.maximum(shape + plain * np.sqrt(shape), 0))
    # For a very rare gene the chi-squared piles up at its lower end, and any statistic above that would look large.
    return np.minimum(-ndtri(np.minimum(tail, 0.999)), plain + _LARGEST_RISE)
