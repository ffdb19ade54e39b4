"""Tests for edges that differ between two groups, with samples and not cells as the replicates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from stmn._compute import slices
from stmn._compute.block_sizes import CACHED_VALUES
from stmn._stats.significance import two_sided_p

_LARGEST_Z = np.arctanh(0.99)  # beyond it lie copies of one gene, whose z is set by the prior and by rounding
_GRID_STEP = 1.5
_N_BINS = 200
_N_ROUNDS = 500


@dataclass(frozen=True)
class GroupEstimate:
    """One group's edges as vectors over pairs, with NaN where a gene is constant in the group."""

    fisher_z: np.ndarray
    variance: np.ndarray
    """Of `fisher_z`, if all replicates had the same network."""
    replicates: np.ndarray
    """The numbers of the replicates that have cells in this group."""
    shares: np.ndarray
    """Each one's share of the group's cells."""
    influences: np.ndarray
    """Replicates × pairs: the share times the replicate's departure from `fisher_z`. Columns sum to zero."""


def difference_p_values(first: GroupEstimate, second: GroupEstimate) -> np.ndarray:
    """Two-sided p-values for equal partial correlations, under a random effect of each replicate on each edge.

    The influences of a replicate that is in both groups are subtracted before they are squared. So whatever the groups
    of one mouse have in common cancels, as in a paired test.
    """
    groups = (first, second)
    difference = np.clip(second.fisher_z, -_LARGEST_Z, _LARGEST_Z) - np.clip(first.fisher_z, -_LARGEST_Z, _LARGEST_Z)
    within = first.variance + second.variance
    replicates = np.union1d(first.replicates, second.replicates)
    if len(first.replicates) == len(second.replicates) == 1:
        return two_sided_p(difference / np.sqrt(within))

    influences = np.zeros((len(replicates), len(difference)), dtype=np.float32)
    design = np.zeros((len(replicates), len(replicates)))  # the influences' covariance per unit of random effect
    for sign, group in zip((-1, 1), groups, strict=True):
        rows = np.searchsorted(replicates, group.replicates)
        influences[rows] += sign * group.influences
        centring = np.diag(group.shares) - np.outer(group.shares, group.shares)
        design[np.ix_(rows, rows)] += centring @ centring
    expected = sum(group.variance * (1 - group.shares @ group.shares) for group in groups)
    scatter = np.einsum("rp,rp->p", influences, influences) / expected
    # The variance that the difference gains for each unit of scatter above 1.
    gain = expected / np.trace(design) * sum(group.shares @ group.shares for group in groups)
    degrees_of_freedom = np.trace(design) ** 2 / np.sum(design**2)  # Satterthwaite's

    p_values = np.full(len(difference), np.nan)
    tested = np.flatnonzero(~np.isnan(difference))
    if len(tested) == 0:
        return p_values
    grid, counts = _learn_scatter(scatter[tested], degrees_of_freedom)
    for block in slices(len(tested), CACHED_VALUES):
        pairs = tested[block, None]
        likelihood = _likelihood(scatter[pairs], grid, degrees_of_freedom)
        # An edge's prior comes from the other edges, or an outlier would vouch for itself.
        others = np.maximum(counts - _normalized(counts * likelihood), 1 / len(grid))
        statistics = difference[pairs] / np.sqrt(within[pairs] + gain[pairs] * (grid - 1))
        p_values[tested[block]] = np.sum(_normalized(others * likelihood) * two_sided_p(statistics), axis=1)
    return np.minimum(p_values, 1)


def _learn_scatter(scatter: np.ndarray, degrees_of_freedom: float) -> tuple[np.ndarray, np.ndarray]:
    """The distribution over edges of the true scatter between replicates: a grid, and the edges at each point.

    A few replicates say little about one edge, so edges share what they know. The distribution is free in form
    (Ignatiadis and Sen 2025), because replicates often differ in a few edges and agree in all the others.
    """
    grid = _GRID_STEP ** np.arange(np.log(100 * max(scatter.max(), 1)) / np.log(_GRID_STEP))
    histogram, borders = np.histogram(np.log(np.maximum(scatter, 1e-3)), bins=_N_BINS)
    centres = np.exp((borders[:-1] + borders[1:]) / 2)
    likelihood = _likelihood(centres[:, None], grid, degrees_of_freedom)

    counts = np.ones(len(grid))
    for _ in range(_N_ROUNDS):
        # One imagined edge, spread over the grid, keeps a handful of real ones from seeming to settle the matter.
        counts = histogram @ _normalized(counts * likelihood) + 1 / len(grid)
    return grid, counts


def _likelihood(scatter: np.ndarray, grid: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """Of a scaled chi-squared, up to a factor in each row."""
    return softmax(-degrees_of_freedom / 2 * (np.log(grid) + scatter / grid), axis=1)


def _normalized(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)
