"""Each cell's molecules as a multinomial mixture of the types' profiles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._cell_types.cells import with_entries
from stmn._compute import compiled

if TYPE_CHECKING:
    from scipy import sparse


def mixture_weights(
    counts: sparse.csr_matrix, profiles: np.ndarray, prior: np.ndarray, start: np.ndarray, n_rounds: int
) -> np.ndarray:
    """Cells × sources, after so many rounds of EM from `start`.

    `profiles` is sources × genes. `prior` holds each cell's imagined molecules from each source, and a source with none
    is ruled out for that cell.
    """
    weights, width = start.astype(np.float32), int(np.diff(counts.indptr).max(initial=0))
    scratch = np.empty((len(profiles) + 1, width), dtype=np.float32)
    _update_weights(counts.indptr, counts.indices, counts.data, profiles, prior, weights, n_rounds, scratch)
    return weights


def source_sums(counts: sparse.csr_matrix, profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sources × genes: the molecules of all these cells that are expected to be from each source."""
    return profiles * (with_entries(counts, counts.data / mixed_shares(counts, profiles, weights)).T @ weights).T


def mixed_shares(counts: sparse.csr_matrix, profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each stored count, the share that its gene has in its cell's mixture."""
    shares = np.empty(counts.nnz, dtype=np.float32)
    _fill_shares(counts.indptr, counts.indices, np.ascontiguousarray(profiles.T), weights, shares)
    return shares


def own_chances(
    counts: sparse.csr_matrix,
    types: np.ndarray,
    profiles: np.ndarray,
    weights: np.ndarray,
    homes: np.ndarray | None = None,
) -> np.ndarray:
    """For each stored count, the chance that a molecule of it is the cell's own.

    It is 1 in a cell of the type -1, in the type that `homes` gives for the gene, and for a gene that no profile has.
    """
    chances = np.ones(counts.nnz, dtype=np.float32)
    _fill_chances(counts.indptr, counts.indices, types, np.ascontiguousarray(profiles.T), weights, chances)
    if homes is not None:
        chances[homes[counts.indices] == np.repeat(types, np.diff(counts.indptr))] = 1
    return chances


def without_foreign(counts: sparse.csr_matrix, chances: np.ndarray) -> sparse.csr_matrix:
    """The counts less as many whole molecules as each cell is expected to have from others, the likeliest first."""
    own, foreign = counts.copy(), np.multiply(counts.data, 1 - chances, dtype=np.float32)
    _remove_likeliest(own.indptr, own.data, foreign, foreign.view(np.int32))
    own.eliminate_zeros()
    return own


@compiled
def _update_weights(
    indptr: np.ndarray,
    genes: np.ndarray,
    counts: np.ndarray,
    profiles: np.ndarray,
    prior: np.ndarray,
    weights: np.ndarray,
    n_rounds: int,
    scratch: np.ndarray,
) -> None:
    for cell in range(len(weights)):
        start, length = indptr[cell], np.uint64(indptr[cell + 1] - indptr[cell])  # unsigned, so not tested for wrapping
        own_genes, own_counts, ratios = genes[start:], counts[start:], scratch[-1]
        for source in range(len(profiles)):
            if prior[cell, source] > 0:
                for entry in range(length):
                    scratch[source, entry] = profiles[source, np.uint32(own_genes[entry])]
        for _ in range(n_rounds):
            for entry in range(length):
                ratios[entry] = 1e-30
            for source in range(len(profiles)):
                if prior[cell, source] > 0:
                    weight, rates = weights[cell, source], scratch[source]
                    for entry in range(length):
                        ratios[entry] += weight * rates[entry]
            for entry in range(length):
                ratios[entry] = own_counts[entry] / ratios[entry]
            total = np.float32(1e-30)
            for source in range(len(profiles)):
                explained, rates = np.float32(0), scratch[source]
                for entry in range(length if prior[cell, source] > 0 else np.uint64(0)):
                    explained += ratios[entry] * rates[entry]
                weights[cell, source] = weights[cell, source] * explained + prior[cell, source]
                total += weights[cell, source]
            for source in range(len(profiles)):
                weights[cell, source] /= total


@compiled
def _fill_shares(
    indptr: np.ndarray, genes: np.ndarray, rates: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> None:
    for cell in range(len(weights)):
        for entry in range(indptr[cell], indptr[cell + 1]):
            gene, total = genes[entry], np.float32(1e-30)
            for source in range(rates.shape[1]):
                total += weights[cell, source] * rates[gene, source]
            shares[entry] = total


@compiled
def _fill_chances(
    indptr: np.ndarray,
    genes: np.ndarray,
    types: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    chances: np.ndarray,
) -> None:
    for cell in range(len(types)):
        own = types[cell]
        for entry in range(indptr[cell], indptr[cell + 1] if own >= 0 else indptr[cell]):
            gene, total = genes[entry], np.float32(1e-30)
            for source in range(rates.shape[1]):
                total += weights[cell, source] * rates[gene, source]
            chances[entry] = min((weights[cell, own] * rates[gene, own] + np.float32(1e-30)) / total, 1)


@compiled
def _remove_likeliest(indptr: np.ndarray, counts: np.ndarray, foreign: np.ndarray, ranks: np.ndarray) -> None:
    """Round each cell's expected foreign counts by largest remainders, and subtract them.

    `ranks` is `foreign` viewed as integers. They are in the same order, and the search for their largest vectorises.
    """
    for cell in range(len(indptr) - 1):
        start, stop = np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])
        left = 0.0
        for entry in range(start, stop):
            whole = np.floor(foreign[entry])
            counts[entry] -= whole
            foreign[entry] -= whole
            left += foreign[entry]
        while left >= 0.5:
            largest, likeliest = ranks[start], start
            for entry in range(start, stop):
                largest = ranks[entry] if ranks[entry] > largest else largest
            while ranks[likeliest] != largest:
                likeliest += np.uint64(1)
            removed = min(counts[likeliest], 1)
            counts[likeliest] -= removed
            ranks[likeliest] = -1
            left -= max(removed, 0.01)
