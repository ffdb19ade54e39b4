"""Sums of products for chosen pairs of genes, and the correlation that a fixed total gives to unrelated ones."""

from __future__ import annotations

import numpy as np

from stmn._compute import compiled
from stmn._compute.lanes import aligned_zeros
from stmn._stats.residuals import inverse_root

SHIFT_ERROR = 0.25
"""The error of `compositional_shifts`, relative to their size."""
RUN_CELLS = 128
"""So many cells of all genes stay in the cache while the pairs are visited."""
_N_SHIFT_PAIRS = 4000
_CLEAR_Z = 3.5
_ROBUST_ROUNDS, _SETTLED = 30, 1e-3  # the second is a change of the fit, as a share of a typical misfit


def product_moments(values: np.ndarray, pairs: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
    """2 × pairs: the sums of the products of two columns of cells × genes, and of their squares.

    The columns are first multiplied by any `scales`.
    """
    scales = np.ones(values.shape[1], dtype=np.float32) if scales is None else scales
    by_gene, sums = aligned_zeros(len(scales), RUN_CELLS, np.float32), np.zeros(pairs.shape, dtype=np.float32)
    values, pairs = np.ascontiguousarray(values), np.ascontiguousarray(pairs, dtype=np.int32)
    for start in range(0, len(values), RUN_CELLS):
        _transpose(run := values[start : start + RUN_CELLS], scales, by_gene)
        add_product_moments(by_gene, pairs, 0, len(run), sums)
    return sums


@compiled
def _transpose(values: np.ndarray, scales: np.ndarray, by_gene: np.ndarray) -> None:
    for gene in range(np.uint64(values.shape[1])):
        for cell in range(np.uint64(len(values))):
            by_gene[gene, cell] = values[cell, gene] * scales[gene]


@compiled
def add_product_moments(by_gene: np.ndarray, pairs: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    """Add to `sums` the `product_moments` of some cells of genes × cells."""
    for pair in range(pairs.shape[1]):
        one, other = np.uint32(pairs[0, pair]), np.uint32(pairs[1, pair])  # unsigned, so not tested for wrapping
        total, squares = np.float32(0), np.float32(0)
        for cell in range(np.uint64(start), np.uint64(stop)):
            product = by_gene[one, cell] * by_gene[other, cell]
            total += product
            squares += product * product
        sums[0, pair] += total
        sums[1, pair] += squares


def draw_pairs(genes: np.ndarray, detections: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """2 × random pairs of these genes for `compositional_shifts`. Genes that are detected more often are drawn more."""
    drawn = rng.choice(genes, (2, _N_SHIFT_PAIRS), p=detections[genes] / detections[genes].sum())
    return drawn[:, drawn[0] != drawn[1]]


def compositional_shifts(
    responses: np.ndarray,
    abundances: np.ndarray,
    pairs: np.ndarray,
    correlations: np.ndarray,
    errors: np.ndarray,
    drawn: np.ndarray,
    drawn_correlations: np.ndarray,
    *ties: np.ndarray,
) -> np.ndarray:
    """The positive correlation that a fixed total gives to each of these pairs (2 × pairs), were it unrelated.

    When an abundant gene or module rises in a cell, the shares of all other genes fall together. A gene falls less
    if it rises with the total, through its own abundance or that of its partners. The sizes of these effects are
    fitted to the random pairs `drawn`: once without the partners, to find the clear ones, and then with them.
    `responses` are the slopes of the standardised genes on their log abundance. `ties` are further measures of how
    each gene goes with the total.
    """

    def fitted(*ties_to_total: np.ndarray) -> np.ndarray:
        def patterns(pairs: np.ndarray) -> np.ndarray:
            shared = responses[pairs].prod(axis=0)
            return np.column_stack([shared, *(shared * ties[pairs].sum(axis=0) for ties in ties_to_total)])

        return patterns(pairs) @ _least_absolute_deviations(patterns(drawn), drawn_correlations)

    excesses = correlations - fitted(abundances)
    is_clear = excesses > _CLEAR_Z * errors
    clear = pairs[:, is_clear]
    covariances = excesses[is_clear] * inverse_root(responses[clear].prod(axis=0)) ** 2  # of the log abundances
    through_partners = np.bincount(clear.ravel(), (covariances * abundances[clear[::-1]]).ravel(), len(abundances))
    return np.maximum(fitted(abundances, through_partners, *ties), 0)


def _least_absolute_deviations(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Coefficients by reweighted least squares."""
    norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    terms, middle = np.ascontiguousarray((design / norms).T), len(values) // 2
    weighted, sizes = terms, np.zeros(len(terms))
    for _ in range(_ROBUST_ROUNDS):
        before, sizes = sizes, np.linalg.lstsq(weighted @ terms.T, weighted @ values, rcond=1e-12)[0]
        misfits = np.abs(values - sizes @ terms)
        typical = np.partition(misfits, middle)[middle]
        if np.abs(sizes - before).max() <= _SETTLED * typical * len(values) ** 0.5:
            break
        weighted = terms / (misfits + (0.1 * typical + 1e-12))
    return sizes / norms
