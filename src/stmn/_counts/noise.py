"""Counting noise: how much of each gene's variance is that of Poisson sampling.

With `f(y) = log1p(y / size_factor)` and Δ the backward difference, `y·Δf(y)` is unbiased for the slope of `E f` on the
log rate (the Stein-Chen identity), and `Σ_k (−1)^(k+1) C(y, k) (Δᵏf(y))²` for the variance of f (Houdré and Kagan's
series). Neither assumes anything about the rates, which in tissue are often bimodal.
Detections say how many cells a pair of genes rests on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import comb

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_VALUES
from stmn._matrix.rows import expm1_in_place

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from scipy import sparse

    from stmn._compute import Threads
    from stmn._matrix import Rows

_LARGEST_GAIN = 4.0  # in medians
_N_TERMS = 4
_N_TABULATED = 24  # beyond this count, the first term is all that matters
# With k cells expected to have both genes, the chance of none is exp(−k): that of a normal z with z² = 2k. The same
# bound on cells that do have both is cautious, as it should be where one doublet can bring two genes together.
_SQUARED_Z_PER_CELL = 2.0


@dataclass(frozen=True)
class CountSums:
    """For each gene, sums over cells that add up. The first three are weighted by the cells' gains."""

    sensitivity: np.ndarray
    """How much the value rises with the log of the gene's rate."""
    noise: np.ndarray
    """The variance due to counting, or 0 if the counts are not known."""
    unlogged: np.ndarray
    """The normalised values before `log1p`."""
    total_gain: float
    gain_over_size: float
    """The sum of the cells' gains over their size factors, or 0 if the counts are not known."""

    def plus(self, other: CountSums) -> CountSums:
        """The sums over both sets of cells."""
        return CountSums(*(own + getattr(other, name) for name, own in vars(self).items()))


def column_squares(factor: sparse.csr_matrix) -> np.ndarray:
    """The squared length of each column."""
    return np.bincount(factor.indices, factor.data**2, factor.shape[1])


def noise_gains(factor: sparse.csr_matrix, cell_weights: np.ndarray, median_square: float | None = None) -> np.ndarray:
    """For each cell, the factor with which its own noise enters the scatter that `factor` whitens.

    A cell that all but repeats a neighbour shares its noise too, which its large entries would count many times over.
    If `factor` is that of one section, give the `median_square` of the whole tissue's columns.
    """
    squares = column_squares(factor)
    largest = _LARGEST_GAIN * (median_square or np.median(squares))
    return factor.power(2) @ (cell_weights * np.minimum(largest / squares, 1))


def count_sums(
    expression: Rows, size_factors: np.ndarray | None, gains: np.ndarray, mapper: Callable[..., Iterable] = map
) -> CountSums:
    """Of log-normalised values, with `size_factors` only if counts lie behind them."""

    def of_cells(cells: slice) -> np.ndarray:
        entries = expression.take_sparse(cells, dtype=np.float32)  # a zero adds nothing to any of the sums
        entries.eliminate_zeros()
        unlogged, lengths = entries.data, np.diff(entries.indptr)
        expm1_in_place(unlogged)
        if size_factors is None:
            sensitivity, noise = unlogged / (1 + unlogged), np.zeros_like(unlogged)
        else:
            sensitivity, noise = _poisson_terms(unlogged, lengths, size_factors[cells])
        by_gene, weights, sums = entries.T, gains[cells].astype(np.float32), []
        for values in (sensitivity, noise, unlogged):
            by_gene.data = values
            sums.append(by_gene @ weights)
        return np.array(sums)

    n_cells, n_genes = expression.shape
    sums = sum(mapper(of_cells, slices(n_cells, max(TASK_VALUES // n_genes, 1))), np.zeros((3, n_genes)))
    per_size = 0.0 if size_factors is None else float(np.sum(gains[size_factors > 0] / size_factors[size_factors > 0]))
    return CountSums(sums[0], sums[1], sums[2], float(gains.sum()), per_size)


def _poisson_terms(
    unlogged: np.ndarray, lengths: np.ndarray, size_factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's estimate of the slope and of the noise, from a table of the small counts for each cell.

    The values come cell after cell, in runs of these `lengths`.
    """
    size_factors = np.where(size_factors > 0, size_factors, 1)
    small = np.arange(_N_TABULATED + 1)
    differences = np.log(small[:, None] + size_factors)
    slopes, noises = np.zeros((2, *differences.shape), dtype=np.float32)
    for order in range(1, _N_TERMS + 1):
        differences = np.diff(differences, axis=0)
        weights = (-1) ** (order + 1) * comb(small[order:, None], order)
        if order == _N_TERMS:  # the sum of an alternating series lies between its last two partial sums
            weights /= 2
        noises[order:] += weights * differences**2
        if order == 1:
            slopes[1:] = small[1:, None] * differences

    cells = np.repeat(np.arange(len(lengths)), lengths)
    counts = np.rint(unlogged * np.repeat(size_factors.astype(np.float32), lengths))
    entries = np.minimum(counts, _N_TABULATED).astype(np.intp) * len(lengths) + cells
    sensitivity, noise = slopes.take(entries), noises.take(entries)
    if len(large := np.flatnonzero(counts > _N_TABULATED)):
        steps = np.log1p(1 / (size_factors[cells[large]] + counts[large] - 1))
        sensitivity[large], noise[large] = counts[large] * steps, counts[large] * steps**2
    return sensitivity, noise


def joint_detections(expression: Rows, *, threads: Threads) -> np.ndarray:
    """Genes × genes: the number of cells in which neither gene is zero."""
    unscaled, (n_cells, n_genes) = expression.with_scaling(None), expression.shape

    def of_cells(cells: slice) -> np.ndarray:
        is_detected = (unscaled.take(cells, dtype=np.float32) != 0).astype(np.float32)
        return (is_detected.T @ is_detected).astype(np.int32)

    parts = threads.map(of_cells, slices(n_cells, max(TASK_VALUES // n_genes, n_genes)), task_bytes=16 * n_genes**2)
    return sum(parts, np.zeros((n_genes, n_genes), dtype=np.int32))


def least_error(estimates: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """The least standard error of estimates that rest on so many cells, however large they are."""
    return np.abs(estimates) / np.sqrt(_SQUARED_Z_PER_CELL * np.maximum(n_cells, 0.5))


def supporting_cells(estimates: np.ndarray, detections: np.ndarray, n_cells: float) -> np.ndarray:
    """Genes × genes: those that have both genes, or for a negative estimate those expected to, if they are more."""
    expected = np.outer(np.diag(detections) / n_cells, np.diag(detections))
    return np.where(estimates > 0, detections, np.maximum(detections, expected))
