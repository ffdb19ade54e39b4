"""Edges that differ between groups: what each replicate adds to its group's network, and the test of that."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_VALUES
from stmn._stats.correlations import pair_values, unit_diagonal
from stmn._stats.replicates import across_replicates

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from stmn._model.types import Posterior, Tissue
    from stmn._network.edges.network import Network
    from stmn._stats.contrasts import Contrast

_LARGEST_Z = np.arctanh(0.99)  # beyond it lie copies of one gene, whose z is set by the prior and by rounding


@dataclass(frozen=True)
class GroupEstimate:
    """One group's edges as vectors over pairs, with NaN where a gene is constant in the group."""

    fisher_z: np.ndarray
    variance: np.ndarray
    """Of `fisher_z`, if all replicates had the same network."""
    shares: np.ndarray
    """Each replicate's share of the group's cells, in the order of their numbers."""
    influences: np.ndarray
    """Replicates × pairs: the share times the replicate's departure from `fisher_z`. Columns sum to zero."""


def difference_p_values(groups: Sequence[GroupEstimate], contrast: Contrast) -> np.ndarray:
    """Two-sided p-values for equal partial correlations. The contrast's rows are these groups' replicates, in order.

    Where no replicate is to spare, the cells are the replicates.
    """
    estimates, variances = [], []
    for group in groups:
        shares, centre = group.shares[:, None].astype(np.float32), np.clip(group.fisher_z, -_LARGEST_Z, _LARGEST_Z)
        estimates.append(centre.astype(np.float32) + group.influences / shares)
        variances.append(group.variance.astype(np.float32) / shares)
    return across_replicates(np.concatenate(estimates), np.concatenate(variances), contrast, degrees=np.inf).p_values


def group_estimate(
    tissue: Tissue, posterior: Posterior, edges: Network, replicates: np.ndarray, varies: np.ndarray
) -> GroupEstimate:
    """The group's edges, as the test of differences needs them.

    `replicates` has a number for each cell. `varies` says which of all the compared genes `tissue` holds.

    A cell's influence on an edge is a function of two residuals: of each gene, given its neighbours in space and the
    other genes. Summed by replicate, it gives each one's influence without a fit of its own, however few its
    cells. Its square gives a variance that also holds for rarely seen genes, where a few cells can make an edge.
    """
    precision = np.linalg.inv(unit_diagonal(posterior.gene_covariance))
    numbers, members = np.unique(replicates, return_inverse=True)
    sizes = np.bincount(members, posterior.cell_weights) + 1e-9
    unmix = precision / np.sqrt(np.diag(posterior.gene_covariance))[:, None]
    products = np.zeros((len(numbers), *precision.shape))
    squares, cubes = np.zeros_like(precision), np.zeros_like(precision)
    for replicate, number in enumerate(numbers):
        for whitened in _whitened_blocks(tissue, posterior, np.flatnonzero(replicates == number)):
            residuals = whitened @ unmix
            squared = residuals**2
            products[replicate] += residuals.T @ residuals
            squares += squared.T @ squared
            cubes += (squared * residuals).T @ residuals
    influences, cell_variance = _influences(products, squares, cubes)

    # The standard error allows for this much already. What it adds for the other genes also scales the influences.
    normal_variance = posterior.pair_inflation / len(replicates)
    variance = edges.standard_error**2 * np.maximum(cell_variance / normal_variance, 1)
    influences *= edges.standard_error / np.sqrt(normal_variance)

    compared = pair_values(np.outer(varies, varies))

    def over_all_pairs(matrix: np.ndarray) -> np.ndarray:
        values = np.full(len(compared), np.nan)
        values[compared] = pair_values(matrix)
        return values

    return GroupEstimate(
        fisher_z=over_all_pairs(edges.fisher_z),
        variance=over_all_pairs(variance),
        shares=sizes / sizes.sum(),
        influences=np.array([over_all_pairs(influence).astype(np.float32) for influence in influences]),
    )


def _whitened_blocks(tissue: Tissue, posterior: Posterior, cells: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of `Lᵀ (Y − mean)` for these cells, each times the root of its weight."""
    weights = posterior.factor[:, cells].T.multiply(np.sqrt(posterior.cell_weights[cells, None])).tocsr()
    for block in slices(len(cells), max(TASK_VALUES // tissue.expression.shape[1], 1)):
        needed = np.unique(weights[block].indices)
        yield weights[block][:, needed] @ (tissue.expression.take(needed) - posterior.fitted_means(needed))


def _influences(products: np.ndarray, squares: np.ndarray, cubes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums over cells of their influence on Fisher's z: by replicate, and of its square.

    With residuals u and v that have unit length and correlation r, it is `(u v − r (u² + v²) / 2) / (1 − r²)`.
    The arguments are the sums of `u v` by replicate, of `u² v²` and of `u³ v`, before that scaling.
    """
    power = np.maximum(np.einsum("rgg->g", products), 1e-100)
    scale = np.sqrt(np.outer(power, power))
    products, squares, cubes = products / scale, squares / scale**2, cubes / (scale * power[:, None])
    correlation = np.clip(products.sum(axis=0), -0.999, 0.999)
    slope = 1 / (1 - correlation**2)

    lengths = np.einsum("rgg->rg", products)
    influences = slope * (products - correlation * (lengths[:, :, None] + lengths[:, None, :]) / 2)
    fourths = np.diag(squares)
    variance = (
        squares - correlation * (cubes + cubes.T) + correlation**2 * (fourths[:, None] + 2 * squares + fourths) / 4
    )
    return influences, slope**2 * variance
