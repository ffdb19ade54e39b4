"""From expression to each gene's strongest partners: screened with the factor model, then measured and tested."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from stmn._compute import Threads, begin_stage, compiled, progress_bar, slices, split_by_sample
from stmn._counts.depth import depth_terms
from stmn._geometry.kdtree import spatial_order
from stmn._matrix.sums import gene_moments
from stmn._network.coexpression.pair_tests import GeneSummaries, measure_pairs, row_products
from stmn._stats.components import residual_factors
from stmn._stats.residuals import informative_cells, inverse_root, weighted_residuals
from stmn._stats.significance import q_values

if TYPE_CHECKING:
    from scipy import sparse
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._matrix.sparse_rows import SparseRows
    from stmn._model.types import Tissue
    from stmn._stats.components import Factors
    from stmn._stats.residuals import Residuals

_SPARE_CANDIDATES = 10
_DIRECT_VARIANCE = 0.05  # the prior sum of a gene's squared correlations beyond the factors
_LEAST_SCALE = 0.3  # the chance correlations of rarer genes would crowd out the other candidates
_MOST_HUBS = 4000  # docs/methods/coexpression.md says what is lost on four whole transcriptomes
# A gene detected in this many cells has half weight. Else rare genes that meet in one cell would pass for a factor.
_HALF_WEIGHT_DETECTIONS = 200


def find_partners(
    residuals: Residuals,
    genes: GeneSummaries,
    factors: Factors,
    n_partners: int,
    rng: np.random.Generator,
    threads: Threads,
    bar: tqdm,
) -> Partners:
    """The partners of the genes that vary, as positions among those genes."""
    kept = np.flatnonzero(genes.squares.any(axis=0))
    n_genes, least_variance = len(kept), 1 / max(residuals.degrees_of_freedom, 1)
    prior_variance = _DIRECT_VARIANCE / n_genes
    roots = factors.partial_roots[kept].astype(np.float32)
    direct_weight = prior_variance / (prior_variance + least_variance)
    candidates = _screen(roots, factors, kept, direct_weight, n_partners, threads, bar)

    own = np.arange(n_genes)[:, None]
    codes, where = np.unique(np.minimum(own, candidates) * n_genes + np.maximum(own, candidates), return_inverse=True)
    (first, second), where = np.divmod(codes, n_genes), where.reshape(candidates.shape)
    tests = measure_pairs(residuals, genes, kept[[first, second]], rng, threads, bar)
    # The posterior mean of a pair's own correlation, under a normal prior
    direct = tests.excesses * prior_variance / (prior_variance + np.maximum(tests.variances, least_variance))
    scores = row_products(roots, roots, first, second) + direct
    p_values = ndtr(-tests.excesses * inverse_root(tests.variances))
    adjusted = q_values(p_values, n_tests=n_genes * (n_genes - 1) // 2)

    order = np.argsort(-scores[where], axis=1, kind="stable")[:, :n_partners]
    best = np.take_along_axis(where, order, axis=1)
    return Partners(
        np.take_along_axis(candidates, order, axis=1).astype(np.int32),
        scores[best].astype(np.float32),
        tests.correlations[best].astype(np.float32),
        p_values[best].astype(np.float32),
        adjusted[best],
    )


def _screen(
    roots: np.ndarray, factors: Factors, kept: np.ndarray, direct_weight: float, count: int, threads: Threads, bar: tqdm
) -> np.ndarray:
    """Genes × candidates, by the score that a pair would have if the eigenpairs at hand gave its correlation."""
    n_genes = len(roots)
    count = min(count + _SPARE_CANDIDATES, n_genes - 1)
    points = factors.vectors[kept].astype(np.float32)
    points *= np.sqrt(direct_weight * factors.eigenvalues, dtype=np.float32)
    points /= np.maximum(factors.scales[kept, None], _LEAST_SCALE, dtype=np.float32)
    # A factor's two parts of the score lie along the same eigenvector, so one coordinate does for both.
    points[:, : factors.rank] = np.copysign(np.hypot(points[:, : factors.rank], roots), roots)
    # Other genes have so little to do with the factors that they would hardly ever be chosen.
    hubs = np.argsort(-np.einsum("gk,gk->g", points, points), kind="stable")[: max(_MOST_HUBS, 2 * count)]
    of_hubs, places = points[hubs], np.full(n_genes, -1)
    places[hubs] = np.arange(len(hubs))

    def best_of(genes: slice) -> np.ndarray:
        scores, rows = points[genes] @ of_hubs.T, np.flatnonzero(places[genes] >= 0)
        scores[rows, places[genes][rows]] = -np.inf
        return hubs[_largest_in_rows(scores, count)]

    found = []
    begin_stage(bar, "Screening pairs", n_genes, share=0.4)
    for block in threads.map(best_of, slices(n_genes, 256)):
        found.append(block)
        bar.update(len(block))
    return np.vstack(found)


@compiled
def _largest_in_rows(values: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's largest values, by insertion into a sorted list: few values need a place in it."""
    columns, largest = np.zeros((len(values), count), dtype=np.int64), np.empty(count, dtype=values.dtype)
    for row in range(len(values)):
        largest[:] = -np.inf
        for column in range(values.shape[1]):
            value, place = values[row, column], count - 1
            if value > largest[place]:
                while place > 0 and value > largest[place - 1]:
                    largest[place], columns[row, place] = largest[place - 1], columns[row, place - 1]
                    place -= 1
                largest[place], columns[row, place] = value, column
    return columns


@dataclass(frozen=True)
class Partners:
    """Genes × partners, strongest first."""

    genes: np.ndarray
    """The partner's position."""
    scores: np.ndarray
    correlations: np.ndarray
    p_values: np.ndarray
    q_values: np.ndarray

    def distinct_pairs(self, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the wanted entries, with a pair that is listed from both ends only once."""
        genes, places = np.nonzero(is_wanted)
        partners = self.genes[genes, places]
        codes = np.minimum(genes, partners) * len(self.genes) + np.maximum(genes, partners)
        first = np.unique(codes, return_index=True)[1]
        return genes[first], places[first]


@dataclass(frozen=True)
class Coexpression:
    """The result for the genes that vary."""

    partners: Partners
    loadings: np.ndarray
    """Genes × factors: the correlation of each gene with each factor."""
    shrinkage: float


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

        def summaries() -> GeneSummaries:
            smoothness = _squares_within_samples(expression, sample_cells) * scales**2
            return GeneSummaries(squares, smoothness, detections, name_order, *_composition(expression, tissue))

        factors, genes = threads.both(
            lambda: residual_factors(residuals, scales, weights, name_order, rng, threads, bar), summaries
        )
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
