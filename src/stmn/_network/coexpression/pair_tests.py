"""The correlation of some pairs of genes, and how far it is beyond that of independent genes.

The mean and the variance of the correlation between independent genes are learned from random pairs.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import begin_stage
from stmn._compute.block_sizes import CACHED_VALUES
from stmn._compute.lanes import aligned_zeros, padded_copy
from stmn._stats.gene_pairs import RUN_CELLS, SHIFT_ERROR, add_product_moments, compositional_shifts, draw_pairs
from stmn._stats.residuals import inverse_root

if TYPE_CHECKING:
    from collections.abc import Sequence

    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._stats.residuals import Residuals

N_PATCHES = 12
"""Of each sample."""
_FEWEST_PATCH_CELLS = 4
_SMOOTHEST_GENES, _PAIRS_PER_CLASS = 16, 600
_LARGEST_NULL_Z, _WIDEST_EMPIRICAL_NULL = 3.5, 1.4
_WIDEST_NULL = 3.0  # no class of unlinked pairs in the benchmarks' tissues has more than twice the variance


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
    scales, classes = inverse_root(genes.squares.sum(axis=0)), smoothness_classes(genes)
    in_classes = random_pairs(classes, rng)
    pool = genes.name_order[scales[genes.name_order] > 0]
    drawn = draw_pairs(pool, genes.detections, rng)
    groups = [pairs, drawn, in_classes.reshape(2, -1)]
    sums, by_patch = _pair_moments(residuals, scales, np.hstack(groups), groups[2], threads, bar)
    bounds = np.cumsum([pairs.shape[1], drawn.shape[1]])
    (correlations, variances), (drawn_correlations, _), class_sums = np.split(sums, bounds, axis=1)

    excess = excess_variances(
        classes, by_patch.reshape(in_classes.shape), class_sums.reshape(in_classes.shape), residuals.n_genes
    )
    variances *= 1 + np.sqrt(excess[pairs].prod(axis=0))
    # Whitening spreads one count over many cells, but they are still one observation.
    variances = np.maximum(variances, correlations**2 / genes.detections[pairs].min(axis=0))
    shifts = np.zeros(pairs.shape[1])
    if genes.sensitivities is not None and genes.abundances is not None:
        shifts = compositional_shifts(
            genes.sensitivities * scales,
            genes.abundances,
            pairs,
            correlations,
            np.sqrt(variances),
            drawn,
            drawn_correlations,
        )
    reported = _in_shared_samples(correlations, genes.squares * scales**2, *pairs)
    return PairTests(reported, correlations - shifts, variances + (SHIFT_ERROR * shifts) ** 2)


def _pair_moments(
    residuals: Residuals, scales: np.ndarray, pairs: np.ndarray, patch_pairs: np.ndarray, threads: Threads, bar: tqdm
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over the cells of the products of two standardised genes.

    For `pairs`: the correlation, and its variance if cells are independent, which is the sum of squared products.
    For `patch_pairs`: the correlation's variance from patches of tissue, and that from single cells.
    """
    single_scales, patches = scales.astype(np.float32), np.empty(len(residuals.basis), dtype=np.int64)
    for cells in residuals.sample_cells:
        patches[cells] = np.arange(len(cells)) * N_PATCHES // len(cells)

    (order, pairs), patch_pairs = _by_hubs(pairs, CACHED_VALUES // RUN_CELLS), patch_pairs.astype(np.int32, order="C")

    def of_block(sample: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_gene, sums = aligned_zeros(residuals.n_genes, RUN_CELLS, np.float32), np.zeros(pairs.shape, dtype=np.float32)
        in_patches = np.zeros((N_PATCHES, *patch_pairs.shape), dtype=np.float32)
        for run in np.split(cells, range(RUN_CELLS, len(cells), RUN_CELLS)):
            by_gene[:, len(run) :] = 0
            residuals.fill(sample, run, by_gene.T[: len(run)])
            by_gene *= single_scales[:, None]
            add_product_moments(by_gene, pairs, 0, len(run), sums)
            for patch in np.unique(patches[run]):
                start, stop = np.searchsorted(patches[run], [patch, patch + 1])
                add_product_moments(by_gene, patch_pairs, start, stop, in_patches[patch])
        return sums, in_patches.swapaxes(0, 1)

    sums, by_patch = np.zeros(pairs.shape), np.zeros(patch_pairs.shape)
    begin_stage(bar, "Testing pairs", len(patches), share=1)
    for sample, blocks in groupby(residuals.map_cells(of_block, threads, bar), key=lambda block: block[0]):
        patch_sums, cells = np.zeros((2, N_PATCHES, patch_pairs.shape[1])), residuals.sample_cells[sample]
        for _, _, (block_sums, block_patch_sums) in blocks:
            sums += block_sums
            patch_sums += block_patch_sums
        if has_patches(len(cells)):
            by_patch += variance_between_patches(patch_sums[0], np.bincount(patches[cells])), patch_sums[1].sum(0)
    sums[:, order] = sums.copy()
    return sums, by_patch


def _by_hubs(pairs: np.ndarray, tile_size: int) -> tuple[np.ndarray, np.ndarray]:
    """An order of the pairs, and the pairs in it. Few genes are in most, and a tile of those stays in the cache."""
    by_degree = np.argsort(-np.bincount(pairs.ravel()), kind="stable")
    ranks = np.argsort(by_degree)[pairs]
    hubs, others = ranks.min(axis=0), ranks.max(axis=0)
    order = np.argsort(hubs // tile_size * len(by_degree) + others)
    return order, by_degree.astype(np.int32)[np.array([others[order], hubs[order]])]


def row_products(left: np.ndarray, right: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The entries of `left @ right.T` at these rows and columns, in single precision."""
    rows, pairs = padded_copy(np.vstack([left, right]), np.float32), np.array([first, second + len(left)], np.int32)
    add_product_moments(rows, pairs, 0, rows.shape[1], sums := np.zeros(pairs.shape, dtype=np.float32))
    return sums[0]


def _in_shared_samples(
    correlations: np.ndarray, shares: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Correlations over the samples in which both genes vary. `shares` splits each gene's variance by sample."""
    shares = np.ascontiguousarray(shares.T, dtype=np.float32)
    varies = (shares > 0).astype(np.float32)
    kept = row_products(shares, varies, first, second)
    kept *= row_products(varies, shares, first, second)
    return np.clip(correlations * inverse_root(kept), -1, 1)


@dataclass(frozen=True)
class GeneSummaries:
    """What the tests need to know of each gene. The last axis is that of the genes."""

    squares: np.ndarray
    """Of the residuals in each sample, with 0 where the gene does not vary."""
    smoothness: np.ndarray
    """The variance within samples before whitening, over that after."""
    detections: np.ndarray
    name_order: np.ndarray
    sensitivities: np.ndarray | None
    """The mean slope of the log-normalised values on log abundance. `None` if they have no fixed total."""
    abundances: np.ndarray | None


def smoothness_classes(genes: GeneSummaries) -> list[np.ndarray]:
    """The genes that vary, smoothest first, in classes that double in size. Each lists its genes by name."""
    by_name = genes.name_order[genes.squares.sum(axis=0)[genes.name_order] > 0]
    places = np.argsort(-genes.smoothness[by_name].round(4), kind="stable")
    bounds = _SMOOTHEST_GENES * 2 ** np.arange(int(np.log2(max(len(places) / _SMOOTHEST_GENES, 1))))
    return [by_name[np.sort(members)] for members in np.split(places, bounds)]


def random_pairs(classes: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """2 × classes × pairs of different genes of one class."""
    pairs = []
    for members in classes:
        first, step = (rng.integers(start, len(members), size=_PAIRS_PER_CLASS) for start in (0, 1))
        pairs.append(members[[first, (first + step) % len(members)]])
    return np.stack(pairs, axis=1)


def variance_between_patches(patch_sums: np.ndarray, patch_sizes: np.ndarray) -> np.ndarray:
    """The variance of each pair's sum of products in one sample, from those sums in its patches (patches × pairs)."""
    shares = patch_sizes / patch_sizes.sum()
    deviations = patch_sums - np.outer(shares, patch_sums.sum(axis=0))
    return np.sum(deviations**2, axis=0) / (1 - shares @ shares)


def has_patches(n_cells: int) -> bool:
    """Whether a sample is large enough to be cut into patches."""
    return n_cells >= N_PATCHES * _FEWEST_PATCH_CELLS


def excess_variances(classes: Sequence[np.ndarray], by_patch: np.ndarray, sums: np.ndarray, n_genes: int) -> np.ndarray:
    """For each gene, by what share its pairs' variance exceeds that of independent cells.

    One cell covariance cannot whiten all genes: the smoothest keep some of their pattern, and the roughest gain one.
    Both arrays are 2 × classes × random pairs. `by_patch` has the variances from patches and from single cells, and
    `sums` the correlations and their variances. The spread of the latter also shows patterns that span the tissue
    (Efron's empirical null), but as it includes real co-expression it is trusted only so far.
    """
    z_scores = sums[0] * inverse_root(sums[1])
    # A real link differs from patch to patch too, and the smoothest genes are often all of one program.
    is_weak = np.abs(z_scores) <= np.maximum(np.quantile(np.abs(z_scores), 0.25, axis=1)[:, None], _LARGEST_NULL_Z)
    between, within = (by_patch * is_weak).sum(axis=2)
    spreads = np.minimum(np.clip(z_scores, -_LARGEST_NULL_Z, _LARGEST_NULL_Z).var(axis=1), _WIDEST_EMPIRICAL_NULL)
    ratios = np.clip(between * inverse_root(within) ** 2, spreads, _WIDEST_NULL)
    excess = np.zeros(n_genes)
    for members, ratio in zip(classes, ratios, strict=True):
        excess[members] = max(ratio - 1, 0)
    return excess
