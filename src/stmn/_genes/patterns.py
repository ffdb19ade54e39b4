"""Which genes have a spatial pattern: a test, its posterior probability, and one order of the genes over samples.

A variance-component score test of each gene for a spatial pattern, at each of several scales.

The statistic is `rᵀ K r` for a gene's residuals r and a kernel K with its diagonal removed. Its null distribution is
a chi-squared that matches three cumulants (Pearson 1959), which allow for the gene's skewness and for its variance
changing with depth. Samples add their statistics and their cumulants.
Each kernel is smooth, and the product of a sparse matrix with its transpose. The posterior is by empirical Bayes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import gammaincc, ndtri

from stmn._compute import Threads, progress_bar, slices, split_by_sample
from stmn._counts.depth import depth_terms
from stmn._geometry.kdtree import median_splits, node_centers
from stmn._stats.residuals import Residuals, column_squares, inverse_root

if TYPE_CHECKING:
    from collections.abc import Collection

    from stmn._matrix.sparse_rows import SparseRows

_FEWEST_CELLS = 16
_LARGEST_RISE = 0.2  # of a z-score by the correction for skewness
_KERNEL_ROWS = 1000  # from which the kernel's sums are estimated
CELLS_PER_KNOT = (2, 8, 32, 128)
"""The scales. A kernel reaches about five times this many cells."""
_KNOTS_PER_CELL = 6
_FEWEST_SPLITS = 2
_DECAY = 3.0  # of a cell's log weight, from a knot at its own position to the first knot that it does not reach
_EFFECTS = 1.5 * 1.4 ** np.arange(9)  # the z-score that a pattern is expected to give at its own scale
_LARGEST_Z = 25.0
_NULL_PSEUDOGENES = 10.0
_GENES_PER_STRATUM, _MOST_STRATA = 400, 8
_ROUNDS = 200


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


def kernel_roots(points: np.ndarray) -> list[sparse.csr_matrix]:
    """For each scale, knots × cells: Gaussian radial basis functions R, such that `RᵀR` has ones on its diagonal.

    Knots are the centres of the cells in the nodes of a k-d tree, so a scale is a number of cells whatever their
    density. A sample that is too small for a scale gets its coarsest one again.
    """
    depths = [max(round(np.log2(len(points) / size)), _FEWEST_SPLITS) for size in CELLS_PER_KNOT]
    leaves = median_splits(points, depths[0])
    return [_basis_functions(points, node_centers(points, leaves >> (depths[0] - depth))) for depth in depths]


def _basis_functions(points: np.ndarray, knots: np.ndarray) -> sparse.csr_matrix:
    count = min(_KNOTS_PER_CELL, len(knots) - 1)
    distances, nearest = KDTree(knots).query(points, k=count + 1)
    reach = np.where(distances[:, -1:] > 0, distances[:, -1:], 1)
    weights = np.exp(-_DECAY * (distances[:, :-1] / reach) ** 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    starts = np.arange(0, weights.size + 1, count)
    return sparse.csc_matrix((weights.ravel(), nearest[:, :-1].ravel(), starts), (len(knots), len(points))).tocsr()


def pattern_probabilities(z_scores: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """From scales × genes. A gene with no z-score gets 0.

    The prior is a mixture of no pattern and a grid of scales and sizes, as in adaptive shrinkage (Stephens 2017).
    Genes that are detected in about as many cells share its weights, since a rare gene can show little.
    """
    probabilities, tested = np.zeros(len(detections)), np.flatnonzero(np.isfinite(z_scores).all(axis=0))
    if not len(tested):
        return probabilities
    n_strata = int(np.clip(len(tested) // _GENES_PER_STRATUM, 1, _MOST_STRATA))
    bounds = np.quantile(detections[tested], np.arange(1, n_strata) / n_strata)
    strata = np.searchsorted(bounds, detections[tested])
    for stratum in np.unique(strata):
        genes = tested[strata == stratum]
        probabilities[genes] = _fit_mixture(np.minimum(z_scores[:, genes], _LARGEST_Z))
    return probabilities


def _fit_mixture(z_scores: np.ndarray) -> np.ndarray:
    """Expectation-maximisation of the weights, with a penalty in favour of no pattern."""
    effects = _EFFECTS[:, None, None]
    log_factors = (effects * z_scores - effects**2 / 2).reshape(-1, z_scores.shape[1])
    log_factors = np.vstack([np.zeros(z_scores.shape[1]), log_factors])
    likelihoods = np.exp(log_factors - log_factors.max(axis=0))
    pseudogenes = np.append(_NULL_PSEUDOGENES, np.full(len(likelihoods) - 1, 0.1 / len(likelihoods)))
    weights = np.append(len(likelihoods), np.ones(len(likelihoods) - 1))
    for _ in range(_ROUNDS):
        weights = weights * (likelihoods @ (1 / (weights @ likelihoods))) + pseudogenes
    return np.clip(1 - weights[0] * likelihoods[0] / (weights @ likelihoods), 0, 1)


def choose_at_fdr(probabilities: np.ndarray, fdr: float) -> np.ndarray:
    """The most genes whose mean probability of having no pattern is at most `fdr`. Equal genes go together."""
    nulls = np.sort(1 - probabilities)
    rates = np.cumsum(nulls) / np.arange(1, len(nulls) + 1)
    return (rates[np.searchsorted(nulls, 1 - probabilities, side="right") - 1] <= fdr) & (probabilities > 0)


def rank(scores: np.ndarray, names: Collection[str]) -> np.ndarray:
    """0 for the highest score and infinity for NaN. Names break ties, so that the genes' order does not matter."""
    ranks = np.empty(len(scores))
    ranks[np.lexsort((np.asarray(names, dtype=str), -scores.round(10)))] = np.arange(len(scores))
    return np.where(np.isnan(scores), np.inf, ranks)


def combine_by_rank(scores: np.ndarray, sizes: np.ndarray, names: Collection[str]) -> np.ndarray:
    """Rank genes by their mean rank in the samples (the rows of `scores`), each weighted by its number of cells."""
    # A gene that is constant in a sample shows no autocorrelation there.
    ranks = pd.DataFrame(np.nan_to_num(scores).round(10)).rank(axis=1).to_numpy()
    return rank(np.where(np.isnan(scores).all(axis=0), np.nan, sizes @ ranks / sizes.sum()), names)


def in_every_top(scores: np.ndarray, count: int, names: Collection[str]) -> np.ndarray:
    """Whether a gene is among the top `count` of every sample. Samples too small to be scored have no say."""
    tops = [rank(row, names) < count for row in scores if not np.isnan(row).all()]
    return np.all(tops, axis=0) if tops else np.zeros(scores.shape[1], dtype=bool)


def mean_score(scores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The samples' scores weighted by their numbers of cells, with 0 where a gene is constant."""
    return sizes @ np.nan_to_num(scores) / sizes.sum()
