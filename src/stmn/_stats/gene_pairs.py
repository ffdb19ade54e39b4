"""Sums of products for chosen pairs of genes, and the correlation that a fixed total gives to unrelated ones."""

from __future__ import annotations

import numpy as np

from stmn._compute import compiled
from stmn._stats.residuals import inverse_root

SHIFT_ERROR = 0.25
"""The error of `compositional_shifts`, relative to their size."""
_N_SHIFT_PAIRS = 4000
_CLEAR_Z = 3.5
_ROBUST_ROUNDS, _SETTLED = 30, 1e-3  # the second is a change of the fit, as a share of a typical misfit


@compiled
def scaled_transpose(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """`(values * scales).T`, in the layout that `product_moments` reads."""
    n_cells, n_genes = values.shape
    result = np.empty((n_genes, n_cells), dtype=np.float32)
    for start in range(0, n_genes, 16):  # a cache line of each row at a time
        for cell in range(n_cells):
            for gene in range(start, min(start + 16, n_genes)):
                result[gene, cell] = values[cell, gene] * scales[gene]
    return result


@compiled
def product_moments(values: np.ndarray, first: np.ndarray, second: np.ndarray, start: int, stop: int) -> np.ndarray:
    """2 × pairs: the sums of the products of two rows of genes × cells, and of their squares, over a run of cells."""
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
