"""How a cell's depth enters the model, and binomial thinning, which makes deep cells like shallower ones.

Thinned counts are those that shallower sequencing would have given.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import slices, split_by_sample
from stmn._compute.block_sizes import TASK_VALUES
from stmn._matrix import Rows
from stmn._matrix.rows import LogScaling

if TYPE_CHECKING:
    from numpy.random import Generator

DEGREE = 3
_CELLS_PER_DEGREE = 20
_LARGEST_MEAN_COUNT = 20.0
_LEAST_SPREAD = 1e-3  # of log depth: below it, the cells were downsampled to one depth
_NEGLIGIBLE_LOSS = 4.0  # over the root of the cells: such a loss moves a strong edge by under half its standard error


def depth_terms(size_factors: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Cells × 3: orthogonal polynomials in log depth, with mean 0 and variance 1 within each sample.

    Each sample needs coefficients of its own. One with few cells or few distinct depths gets columns of zeros.
    """
    terms = np.zeros((len(samples), DEGREE))
    for cells in split_by_sample(samples):
        sizes = size_factors[cells]
        if not sizes.any():
            continue
        logs = np.log(np.maximum(sizes, sizes[sizes > 0].min() / 2))
        if logs.std() < _LEAST_SPREAD:
            continue
        degree = min(DEGREE, len(cells) // _CELLS_PER_DEGREE, len(np.unique(logs.round(4))) - 1)
        basis, triangle = np.linalg.qr(np.vander((logs - logs.mean()) / logs.std(), degree + 1, increasing=True))
        terms[cells, :degree] = (basis * np.sign(np.diag(triangle)))[:, 1:] * np.sqrt(len(cells))
    return terms


def scales_and_weights(size_factors: np.ndarray, detection_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the factor that evens out its variance, and its weight in the gene covariance, with mean 1.

    Both follow from a typical gene: one that is detected at this rate, with negative binomial counts of dispersion 1.
    The weight is the cell's reliability, the share of that gene's variance which is not counting noise.
    """
    mean_count = min(detection_rate / max(1 - detection_rate, 1e-9), _LARGEST_MEAN_COUNT)

    def variances(sizes: np.ndarray) -> np.ndarray:
        counts = mean_count * sizes
        return counts * (1 + counts) * np.log1p(1 / (sizes + counts)) ** 2

    # An almost empty cell varies little too, but must not be magnified.
    grid = np.geomspace(1e-2, 1e2, 200)
    envelope = np.maximum.accumulate(variances(grid)[::-1])[::-1]
    scales = np.sqrt(np.interp(1, grid, envelope) / np.interp(size_factors, grid, envelope))
    weights = size_factors / (1 + mean_count * size_factors)
    return scales, weights / weights.mean()


def matching_shares(size_factors: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """The share of its molecules that each cell may keep, to be no deeper than the same quantile of `others`.

    `None` if so few would be lost that no edge could show it.
    """
    ordered = np.sort(size_factors)
    ranks = (np.searchsorted(ordered, size_factors) + np.searchsorted(ordered, size_factors, side="right")) / 2
    allowed = np.interp(ranks / len(ordered), (np.arange(len(others)) + 0.5) / len(others), np.sort(others))
    shares = np.divide(allowed, size_factors, out=np.ones(len(ordered)), where=size_factors > allowed)
    return shares if 1 - shares.mean() > min(_NEGLIGIBLE_LOSS / np.sqrt(min(len(ordered), len(others))), 0.25) else None


def common_depth_shares(size_factors: list[np.ndarray]) -> list[np.ndarray | None]:
    """`matching_shares` for each of several groups, against the lowest of all groups' depths at each quantile."""
    levels = (np.arange(count := min(map(len, size_factors))) + 0.5) / count
    lowest = np.min([np.quantile(sizes, levels) for sizes in size_factors], axis=0)
    return [matching_shares(sizes, lowest) for sizes in size_factors]


def thin(
    expression: Rows, size_factors: np.ndarray, target_sum: float, shares: np.ndarray, order: np.ndarray, rng: Generator
) -> tuple[Rows, np.ndarray]:
    """The log-normalised values and the size factors, once each molecule is kept with its cell's share.

    Cells draw in `order`. The molecules of genes that are not in `expression` are thinned too, for the new totals.
    """
    parts, thinned_sizes = [], np.empty(len(order))
    for part in slices(len(order), max(TASK_VALUES // expression.shape[1], 1)):
        cells = order[part]
        counts = np.rint(np.expm1(expression.take(cells)) * size_factors[cells, None]).astype(np.int64)
        others = np.maximum(np.rint(target_sum * size_factors[cells]).astype(np.int64) - counts.sum(axis=1), 0)
        counts = rng.binomial(counts, shares[cells, None])
        thinned_sizes[part] = (counts.sum(axis=1) + rng.binomial(others, shares[cells])) / target_sum
        parts.append(sparse.csr_matrix(counts.astype(np.float32)))
    factors = np.divide(1, thinned_sizes, out=np.zeros(len(order)), where=thinned_sizes > 0)
    rows = np.argsort(order)
    matrix = sparse.vstack(parts, format="csr")
    return Rows(matrix, np.arange(matrix.shape[1]), rows, LogScaling(0.0, factors)), thinned_sizes[rows]
