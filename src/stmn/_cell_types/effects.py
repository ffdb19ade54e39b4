"""How each gene of a cell type changes with the share of each other type among a cell's neighbours.

Both sides are whitened by the type's own cell covariance, and lose what depth, spill-over and the anatomy explain.
What is left of a gene's spatial pattern is allowed for by summing the errors over patches of tissue.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse, special

from stmn._compute import progress_bar, slices
from stmn._compute.block_sizes import TASK_VALUES
from stmn._counts.depth import depth_terms
from stmn._counts.noise import count_sums
from stmn._geometry.median_splits import spatial_order
from stmn._matrix.sparse_rows import gather_rows
from stmn._stats.residuals import Residuals

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._matrix import Rows
    from stmn._model.types import FittedCells

HALF_OF_NEIGHBORS = np.sqrt(0.5)
"""The exposure at which an effect is reported. Exposure is the root of the share, as the first neighbour counts most."""
_FEWEST_EXPOSED_CELLS, _CELLS_PER_TERM = 20, 3
_PATCH_CELLS = 64


class Exposed(NamedTuple):
    """What the cells of one type in one sample are exposed to."""

    positions: np.ndarray
    size_factors: np.ndarray
    covariates: np.ndarray
    shares: np.ndarray
    """Cells × types: their shares of the neighbours."""


class Slopes(NamedTuple):
    """Neighbouring types × responses, with an infinite variance where nothing is known."""

    estimates: np.ndarray
    variances: np.ndarray
    degrees: np.ndarray
    """For each neighbouring type, about how many independent patches its variances rest on."""
    sensitivities: np.ndarray
    """For each gene, summed over cells: how far its value rises with the log of its rate."""


def sample_slopes(
    section: tuple[tuple[FittedCells, Rows], np.ndarray], exposed: Exposed, *, scores: np.ndarray, threads: Threads
) -> Slopes:
    """The slopes in one sample, from its fitted cells, its log-normalised genes and its anatomy.

    The responses are the genes and then their combinations `scores`, which is genes × scores.
    """
    ((fitted, expression), anatomy), (n_cells, n_types) = section, exposed.shares.shape
    n_genes, one_sample = expression.shape[1], np.zeros(n_cells, dtype=np.int64)
    sensitivities = count_sums(expression, exposed.size_factors, np.ones(n_cells), threads.map).sensitivity
    terms = np.column_stack([np.ones(n_cells), depth_terms(exposed.size_factors, one_sample), exposed.covariates, anatomy])
    is_known = np.count_nonzero(exposed.shares, axis=0) >= _FEWEST_EXPOSED_CELLS
    if n_cells < _CELLS_PER_TERM * terms.shape[1] or not is_known.any():
        nothing = np.zeros((n_types, n_genes + scores.shape[1]))
        return Slopes(nothing, nothing + np.inf, np.zeros(n_types), sensitivities)

    whitening = sparse.csr_matrix(sparse.diags(np.sqrt(fitted.weights)) @ fitted.factor.T)
    runs = slices(n_cells, TASK_VALUES // n_genes + 1)
    blocks = ((run.start, expression.take_sparse(run, dtype=np.float32).sorted_indices()) for run in runs)
    order = spatial_order(exposed.positions, one_sample)
    residuals = Residuals(gather_rows(blocks, expression.shape, on_disk=False), whitening, terms, [order])
    exposures = whitening @ np.sqrt(exposed.shares)
    exposures = (exposures - residuals.basis @ (residuals.basis.T @ exposures)).astype(np.float32)

    def sums_of(cells: np.ndarray, genes: np.ndarray) -> list[np.ndarray]:
        responses, own = np.hstack([genes, genes @ scores.astype(np.float32)]), exposures[cells]
        patches = slices(len(cells), _PATCH_CELLS)
        products = np.array([own[patch].T @ responses[patch] for patch in patches], dtype=float)
        squares = np.array([np.sum(own[patch] ** 2, axis=0) for patch in patches], dtype=float)[:, :, None]
        by_patch = products, products**2, products * squares, squares, squares**2
        return [*(values.sum(axis=0) for values in by_patch), (own**2).T @ responses**2, np.sum(responses**2, axis=0)]

    with progress_bar("", total=0, show=False) as bar:
        parts = [sums for _, _, sums in residuals.map_blocks(sums_of, threads, bar)]
    products, squared_products, mixed, squares, fourths, by_cell, spreads = (sum(sums) for sums in zip(*parts, strict=True))
    squares = np.maximum(squares, 1e-12)
    estimates, n_patches = products / squares, squares**2 / np.maximum(fourths, 1e-24)
    by_patch = (squared_products - 2 * estimates * mixed + estimates**2 * fourths) * n_patches / np.maximum(n_patches - 1, 1e-6)
    variances = np.maximum(np.maximum(by_patch, by_cell), squares * spreads / residuals.degrees_of_freedom) / squares**2
    is_known = is_known[:, None] & (spreads > 0) & (n_patches > 1.5)
    return Slopes(estimates, np.where(is_known, variances, np.inf), n_patches[:, 0] * is_known.any(axis=1), sensitivities)


def across_samples(by_sample: list[Slopes]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The common slopes, their standard errors, and the number of samples that each rests on.

    Each sample has a random effect (DerSimonian and Laird 1986), so a slope that only one of them shows is doubtful.
    """
    estimates, variances = (np.array([getattr(own, name) for own in by_sample]) for name in ("estimates", "variances"))
    n_samples, weights = np.isfinite(variances).sum(axis=0), 1 / variances
    with np.errstate(invalid="ignore", divide="ignore"):
        total = weights.sum(axis=0)
        scatter = np.sum(weights * (estimates - np.sum(weights * estimates, axis=0) / total) ** 2, axis=0)
        between = np.where(n_samples > 1, (scatter - n_samples + 1) / (total - np.sum(weights**2, axis=0) / total), 0)
        weights = 1 / (variances + np.maximum(between, 0))
        return np.sum(weights * estimates, axis=0) / weights.sum(axis=0), weights.sum(axis=0) ** -0.5, n_samples


def p_values_and_reach(by_sample: list[Slopes], statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two-sided p-values, and the half-width of a 95% interval in standard errors, given how few the patches are."""
    degrees = _DEGREES * np.maximum(sum(own.degrees for own in by_sample) - 1, 1)[:, None]
    return 2 * special.stdtr(degrees, -np.abs(statistics)), special.stdtrit(degrees, 0.975)


_DEGREES = 2
