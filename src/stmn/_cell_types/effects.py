"""How each gene of a cell type changes with the share of each other type among a cell's neighbours.

Both sides are whitened by the type's own cell covariance, and lose what depth and spill-over explain. Three things keep
regions from passing for neighbours. Only cells of one small patch of tissue are compared with each other. Errors are
summed over patches. And at least half of the evidence must be left once the type's own regions are taken out: taking
them out altogether would remove real effects too, since cells that respond to a neighbour form a region.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from stmn._compute import progress_bar, slices
from stmn._counts.depth import depth_terms
from stmn._counts.noise import count_sums
from stmn._geometry.kdtree import spatial_order
from stmn._matrix.sparse_rows import as_sparse_rows
from stmn._stats.residuals import Residuals, project_out
from stmn._stats.significance import two_sided_p

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._matrix import Rows
    from stmn._model.types import FittedCells

HALF_OF_NEIGHBORS = np.sqrt(0.5)
"""Where an effect is reported. Exposure is the root of the share, as the first neighbour counts most."""
_FEWEST_EXPOSED_CELLS, _CELLS_PER_TERM = 20, 3
# Chosen on the three tissues of docs/benchmarks/cell_types.md, with their neighbourhoods moved.
_COMPARED_CELLS, _PATCH_CELLS, _LEAST_SHARE_LEFT = 64, 32, 0.5
_DEGREES_PER_PATCH = 2  # a variance is the largest of three estimates, and so steadier than that from patches alone


class Exposed(NamedTuple):
    """What the cells of one type in one sample are exposed to."""

    positions: np.ndarray
    size_factors: np.ndarray
    covariates: np.ndarray
    shares: np.ndarray
    """Cells × types: their shares of the neighbours."""


class Slopes(NamedTuple):
    """Exposures × responses, with an infinite variance where nothing is known.

    The exposures are the neighbouring types, and then the same with the regions taken out.
    """

    estimates: np.ndarray
    variances: np.ndarray
    degrees: np.ndarray
    """For each exposure, about how many independent patches its variances rest on."""
    sensitivities: np.ndarray
    """For each gene, summed over cells: how far its value rises with the log of its rate."""


def sample_slopes(
    section: tuple[tuple[FittedCells, Rows], np.ndarray], exposed: Exposed, *, scores: np.ndarray, threads: Threads
) -> Slopes:
    """The slopes in one sample, from its fitted cells, its log-normalised genes and its regions.

    The responses are the genes and then their combinations `scores`, which is genes × scores.
    """
    ((fitted, expression), regions), (n_cells, n_types) = section, exposed.shares.shape
    n_genes, one_sample = expression.shape[1], np.zeros(n_cells, dtype=np.int64)
    sensitivities = count_sums(expression, exposed.size_factors, np.ones(n_cells), threads.map).sensitivity
    terms = np.column_stack([np.ones(n_cells), depth_terms(exposed.size_factors, one_sample), exposed.covariates])
    is_known = np.tile(np.count_nonzero(exposed.shares, axis=0) >= _FEWEST_EXPOSED_CELLS, 2)
    if n_cells < _CELLS_PER_TERM * (terms.shape[1] + regions.shape[1]) or not is_known.any():
        nothing = np.zeros((2 * n_types, n_genes + scores.shape[1]))
        return Slopes(nothing, nothing + np.inf, np.zeros(2 * n_types), sensitivities)

    whitening = sparse.csr_matrix(sparse.diags(np.sqrt(fitted.weights)) @ fitted.factor.T)
    order = spatial_order(exposed.positions, one_sample)
    residuals = Residuals(as_sparse_rows(expression), whitening, terms, [order])
    exposures = project_out(whitening @ np.sqrt(exposed.shares), residuals.basis)
    for run in slices(n_cells, _COMPARED_CELLS):
        exposures[order[run]] -= exposures[order[run]].mean(axis=0)
    within_regions = project_out(exposures, linalg.orth(np.hstack([residuals.basis, whitening @ regions]), rcond=1e-5))
    exposures = np.hstack([exposures, within_regions], dtype=np.float32)

    def sums_of(cells: np.ndarray, genes: np.ndarray) -> list[np.ndarray]:
        responses, own = np.hstack([genes, genes @ scores.astype(np.float32)]), exposures[cells]
        patches = slices(len(cells), _PATCH_CELLS)
        products = np.array([own[patch].T @ responses[patch] for patch in patches], dtype=float)
        squares = np.array([np.sum(own[patch] ** 2, axis=0) for patch in patches], dtype=float)[:, :, None]
        by_patch = products, products**2, products * squares, squares, squares**2
        return [*(values.sum(axis=0) for values in by_patch), (own**2).T @ responses**2, np.sum(responses**2, axis=0)]

    with progress_bar("", total=0, show=False) as bar:
        parts = [sums for _, _, sums in residuals.map_blocks(sums_of, threads, bar)]
    products, squared_products, mixed, squares, fourths, by_cell, spreads = (
        sum(sums) for sums in zip(*parts, strict=True)
    )
    squares = np.maximum(squares, 1e-12)
    estimates, n_patches = products / squares, squares**2 / np.maximum(fourths, 1e-24)
    by_patch = (
        (squared_products - 2 * estimates * mixed + estimates**2 * fourths)
        * n_patches
        / np.maximum(n_patches - 1, 1e-6)
    )
    variances = np.maximum(np.maximum(by_patch, by_cell), squares * spreads / residuals.degrees_of_freedom) / squares**2
    is_known = is_known[:, None] & (spreads > 0) & (n_patches > 1.5)
    return Slopes(
        estimates, np.where(is_known, variances, np.inf), n_patches[:, 0] * is_known.any(axis=1), sensitivities
    )


class Effects(NamedTuple):
    """Neighbouring types × responses."""

    slopes: np.ndarray
    reach: np.ndarray
    """Half the width of a 95% interval."""
    p_values: np.ndarray
    n_samples: np.ndarray


def across_samples(by_sample: list[Slopes]) -> Effects:
    """The slopes that the samples have in common.

    Each sample has a random effect (DerSimonian and Laird 1986), so a slope that only one of them shows is doubtful.
    """
    estimates, variances = (np.array([getattr(own, name) for own in by_sample]) for name in ("estimates", "variances"))
    n_samples, weights = np.isfinite(variances).sum(axis=0), 1 / variances
    degrees = _DEGREES_PER_PATCH * np.maximum(sum(own.degrees for own in by_sample) - 1, 1)[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        total = weights.sum(axis=0)
        scatter = np.sum(weights * (estimates - np.sum(weights * estimates, axis=0) / total) ** 2, axis=0)
        between = np.where(n_samples > 1, (scatter - n_samples + 1) / (total - np.sum(weights**2, axis=0) / total), 0)
        weights = 1 / (variances + np.maximum(between, 0))
        slopes, errors = np.sum(weights * estimates, axis=0) / weights.sum(axis=0), weights.sum(axis=0) ** -0.5
        statistics = -np.sign(slopes) * special.ndtri(
            np.maximum(special.stdtr(degrees, -np.abs(slopes / errors)), 1e-300)
        )
    plain, within_regions = np.split(np.nan_to_num(statistics), 2)
    evidence = np.clip(np.sign(plain) * within_regions / _LEAST_SHARE_LEFT, 0, np.abs(plain))
    reach, n_types = special.stdtrit(degrees, 0.975) * errors, len(plain)
    return Effects(slopes[:n_types], reach[:n_types], two_sided_p(evidence), n_samples[:n_types])
