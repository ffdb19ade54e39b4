"""The correlation of some pairs of genes, and how far it is beyond what independent genes would have."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import begin_stage, compiled, slices
from stmn._compute.block_sizes import TASK_VALUES
from stmn._network.coexpression import null
from stmn._stats.residuals import inverse_root

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._network.coexpression.null import GeneSummaries
    from stmn._stats.residuals import Residuals

_SHIFT_ERROR = 0.25  # relative
_N_SHIFT_PAIRS = 4000
_TILE_GENES = 256  # pairs are visited by tiles of genes, whose rows stay in the cache


@dataclass(frozen=True)
class PairTests:
    """A value for each pair."""

    correlations: np.ndarray
    """Over the samples in which both genes vary."""
    excesses: np.ndarray
    """The correlation over all cells, less its mean for independent genes."""
    variances: np.ndarray
    """Of the excess, for independent genes."""


def measure_pairs(
    residuals: Residuals, genes: GeneSummaries, pairs: np.ndarray, rng: np.random.Generator, threads: Threads, bar: tqdm
) -> PairTests:
    """One pass for these pairs (2 × pairs), and for random ones. Each sample's cells must be in spatial order."""
    scales, classes = inverse_root(genes.squares.sum(axis=0)), null.smoothness_classes(genes)
    in_classes = null.random_pairs(classes, rng)
    pool = genes.name_order[scales[genes.name_order] > 0]
    drawn = rng.choice(pool, (2, _N_SHIFT_PAIRS), p=genes.detections[pool] / genes.detections[pool].sum())
    drawn = drawn[:, drawn[0] != drawn[1]]
    groups = [pairs, drawn, in_classes.reshape(2, -1)]
    sums, by_patch = _pair_moments(residuals, scales, np.hstack(groups), groups[2], threads, bar)
    bounds = np.cumsum([pairs.shape[1], drawn.shape[1]])
    (correlations, variances), (drawn_correlations, _), class_sums = np.split(sums, bounds, axis=1)

    excess = null.excess_variances(
        classes, by_patch.reshape(in_classes.shape), class_sums.reshape(in_classes.shape), residuals.n_genes
    )
    variances *= 1 + np.sqrt(excess[pairs].prod(axis=0))
    # Whitening spreads one count over many cells, but they are still one observation.
    variances = np.maximum(variances, correlations**2 / genes.detections[pairs].min(axis=0))
    shifts = null.compositional_shifts(genes, pairs, correlations, np.sqrt(variances), drawn, drawn_correlations)
    reported = _in_shared_samples(correlations, genes.squares * scales**2, *pairs)
    return PairTests(reported, correlations - shifts, variances + (_SHIFT_ERROR * shifts) ** 2)


def _pair_moments(
    residuals: Residuals, scales: np.ndarray, pairs: np.ndarray, patch_pairs: np.ndarray, threads: Threads, bar: tqdm
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over the cells of the products of two standardised genes.

    For `pairs`: the correlation, and its variance if cells are independent, which is the sum of squared products.
    For `patch_pairs`: the correlation's variance from patches of tissue, and that from single cells.
    """
    single_scales, patches = scales.astype(np.float32), np.empty(len(residuals.basis), dtype=np.int64)
    for cells in residuals.sample_cells:
        patches[cells] = np.arange(len(cells)) * null.N_PATCHES // len(cells)

    order = np.lexsort(pairs // _TILE_GENES)
    pairs = pairs.take(order, axis=1)

    def of_block(cells: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = _scaled_transpose(rows, single_scales)
        bounds = np.searchsorted(patches[cells], range(null.N_PATCHES + 1))
        in_patches = [_product_moments(values, patch_pairs[0], patch_pairs[1], *run) for run in pairwise(bounds)]
        return _product_moments(values, pairs[0], pairs[1], 0, len(cells)), np.stack(in_patches, axis=1)

    sums, by_patch = np.zeros(pairs.shape), np.zeros(patch_pairs.shape)
    begin_stage(bar, "Testing pairs", len(patches), share=1)
    for sample, blocks in groupby(residuals.map_blocks(of_block, threads, bar), key=lambda block: block[0]):
        patch_sums, cells = np.zeros((2, null.N_PATCHES, patch_pairs.shape[1])), residuals.sample_cells[sample]
        for _, _, (block_sums, block_patch_sums) in blocks:
            sums += block_sums
            patch_sums += block_patch_sums
        if null.has_patches(len(cells)):
            by_patch += null.variance_between_patches(patch_sums[0], np.bincount(patches[cells])), patch_sums[1].sum(0)
    return sums[:, np.argsort(order)], by_patch


@compiled
def _scaled_transpose(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    n_cells, n_genes = values.shape
    result = np.empty((n_genes, n_cells), dtype=np.float32)
    for start in range(0, n_genes, 16):  # a cache line of each row at a time
        for cell in range(n_cells):
            for gene in range(start, min(start + 16, n_genes)):
                result[gene, cell] = values[cell, gene] * scales[gene]
    return result


@compiled
def _product_moments(values: np.ndarray, first: np.ndarray, second: np.ndarray, start: int, stop: int) -> np.ndarray:
    sums = np.empty((2, len(first)), dtype=np.float32)
    for pair in range(len(first)):
        one, other = values[first[pair]][start:stop], values[second[pair]][start:stop]
        total, squares = np.float32(0), np.float32(0)
        for cell in range(len(one)):
            product = one[cell] * other[cell]
            total += product
            squares += product * product
        sums[0, pair], sums[1, pair] = total, squares
    return sums


def row_products(left: np.ndarray, right: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The entries of `left @ right.T` at these rows and columns."""
    parts = slices(len(first), max(TASK_VALUES // max(left.shape[1], 1), 1))
    return np.concatenate([np.einsum("pk,pk->p", left[first[part]], right[second[part]]) for part in parts] or [[]])


def _in_shared_samples(
    correlations: np.ndarray, shares: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Correlations over the samples in which both genes vary. `shares` splits each gene's variance by sample."""
    shares = np.ascontiguousarray(shares.T, dtype=np.float32)
    varies = (shares > 0).astype(np.float32)
    kept = row_products(shares, varies, first, second)
    kept *= row_products(varies, shares, first, second)
    return np.clip(correlations * inverse_root(kept), -1, 1)
