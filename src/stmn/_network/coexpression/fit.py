"""The stages from expression to every gene's partners."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import Threads, begin_stage, progress_bar, split_by_sample
from stmn._counts.depth import depth_terms
from stmn._geometry.median_splits import spatial_order
from stmn._matrix.sums import gene_moments
from stmn._network.coexpression.null import GeneSummaries
from stmn._network.coexpression.partners import find_partners
from stmn._network.coexpression.types import Coexpression
from stmn._stats.components import residual_factors
from stmn._stats.residuals import informative_cells, inverse_root, weighted_residuals

if TYPE_CHECKING:
    from scipy import sparse

    from stmn._matrix.sparse_rows import SparseRows
    from stmn._model.types import Tissue

# A gene detected in this many cells has half weight. Else rare genes that meet in one cell would pass for a factor.
_HALF_WEIGHT_DETECTIONS = 200


def fit_coexpression(
    expression: SparseRows,
    tissue: Tissue,
    factor: sparse.csr_matrix,
    *,
    name_order: np.ndarray,
    n_partners: int,
    rng: np.random.Generator,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[np.ndarray, Coexpression | None]:
    """Whether each gene of `expression` varies, and the result if at least two do.

    `tissue` and `factor` are those of the fit. Random numbers go to the genes in `name_order`, so that the order of
    the genes does not matter.
    """
    samples, sizes = tissue.samples, tissue.size_factors
    is_used = informative_cells(expression, tissue.coordinates, samples)
    terms = np.column_stack([np.ones(len(samples)), tissue.covariates - tissue.covariates.mean(axis=0)])
    if sizes is not None:
        terms = np.hstack([terms, depth_terms(sizes, samples)])
        is_used &= sizes > 0
    detections = expression.count_detections()
    weights = detections / (detections + _HALF_WEIGHT_DETECTIONS)
    sample_cells = split_by_sample(samples, spatial_order(tissue.coordinates, samples))

    with Threads(n_jobs) as threads, progress_bar("Whitening", total=3 * len(samples), show=progress) as bar:
        begin_stage(bar, "Whitening", 3 * len(samples), share=0.2)
        residuals = weighted_residuals(expression, factor, terms, sample_cells, is_used, weights, threads, bar)
        squares = residuals.sums_of_squares(threads, bar)
        varies, scales = squares.sum(axis=0) > 0, inverse_root(squares.sum(axis=0)).astype(np.float32)
        if varies.sum() < 2:
            return varies, None

        factors = residual_factors(residuals, scales, weights, name_order, rng, threads, bar)
        smoothness = _squares_within_samples(expression, sample_cells) * scales**2
        genes = GeneSummaries(squares, smoothness, detections, name_order, *_composition(expression, tissue))
        partners = find_partners(residuals, genes, factors, n_partners, rng, threads, bar)
    return varies, Coexpression(partners, factors.loadings[varies].astype(np.float32), factors.shrinkage)


def _squares_within_samples(expression: SparseRows, sample_cells: list[np.ndarray]) -> np.ndarray:
    """Each gene's sum of squares about the samples' means."""
    n_cells, means, variances = gene_moments(expression)
    squares = n_cells * variances
    for cells in sample_cells:
        sums = expression.transposed_times(np.ones((len(cells), 1)), cells)[:, 0]
        squares -= len(cells) * (sums / len(cells) - means) ** 2
    return squares


def _composition(expression: SparseRows, tissue: Tissue) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """The `sensitivities` and `abundances` of `GeneSummaries`."""
    if tissue.values == "as_is":
        return None, None
    return expression.means_of(lambda values: -np.expm1(-values)), expression.means_of(np.expm1)
