"""Each cell's molecules as a multinomial mixture of the types' profiles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._cell_types.cells import with_entries
from stmn._compute import compiled
from stmn._compute.jit import compiled_inner
from stmn._compute.lanes import LANE_BYTES, add_multiple, aligned_zeros, dot, load, padded_copy, store
from stmn._matrix.sparse_product import transposed_times

if TYPE_CHECKING:
    from scipy import sparse

_LANES = LANE_BYTES // 4


def mixture_weights(
    counts: sparse.csr_matrix, profiles: np.ndarray, prior: np.ndarray, start: np.ndarray, n_rounds: int
) -> np.ndarray:
    """Cells × sources, after so many rounds of EM from `start`.

    `profiles` is sources × genes. `prior` holds each cell's imagined molecules from each source, and a source with none
    is ruled out for that cell.
    """
    weights, rates = padded_copy(start * (prior > 0), np.float32), padded_copy(profiles.T, np.float32)
    ratios = np.empty(np.diff(counts.indptr).max(initial=0), dtype=np.float32)
    explained = aligned_zeros(2, len(profiles), np.float32)
    _update_weights(counts.indptr, counts.indices, counts.data, rates, prior, weights, n_rounds, ratios, explained)
    return np.ascontiguousarray(weights[:, : len(profiles)])


def source_sums(counts: sparse.csr_matrix, profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sources × genes: the molecules of all these cells that are expected to be from each source."""
    return (
        profiles
        * transposed_times(with_entries(counts, counts.data / mixed_shares(counts, profiles, weights)), weights).T
    )


def mixed_shares(counts: sparse.csr_matrix, profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each stored count, the share that its gene has in its cell's mixture."""
    shares = np.empty(counts.nnz, dtype=np.float32)
    _fill_shares(
        counts.indptr, counts.indices, padded_copy(profiles.T, np.float32), padded_copy(weights, np.float32), shares
    )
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
    _fill_chances(
        counts.indptr,
        counts.indices,
        types,
        padded_copy(profiles.T, np.float32),
        padded_copy(weights, np.float32),
        chances,
    )
    if homes is not None:
        chances[homes[counts.indices] == np.repeat(types, np.diff(counts.indptr))] = 1
    return chances


def without_foreign(counts: sparse.csr_matrix, chances: np.ndarray) -> sparse.csr_matrix:
    """The counts less as many whole molecules as each cell is expected to have from others, the likeliest first."""
    own, foreign = counts.copy(), np.multiply(counts.data, 1 - chances, dtype=np.float32)
    _remove_likeliest(own.indptr, own.data, foreign, foreign.view(np.int32))
    own.eliminate_zeros()
    return own


@compiled_inner
def _mixed_share(weights: np.ndarray, cell: int, rates: np.ndarray, gene: int) -> np.float32:
    """Both arrays have the sources in whole runs of lanes."""
    total = np.float32(1e-30) + dot(load(weights, cell, 0), load(rates, gene, 0))
    for start in range(_LANES, rates.shape[1], _LANES):
        total += dot(load(weights, cell, start), load(rates, gene, start))
    return total


@compiled
def _update_weights(
    indptr: np.ndarray,
    genes: np.ndarray,
    counts: np.ndarray,
    rates: np.ndarray,
    prior: np.ndarray,
    weights: np.ndarray,
    n_rounds: int,
    ratios: np.ndarray,
    explained: np.ndarray,
) -> None:
    """The last two are scratch space. The second row of `explained` stays zero."""
    for cell in range(len(weights)):
        first, length = np.uint64(indptr[cell]), np.uint64(indptr[cell + 1] - indptr[cell])
        for _ in range(n_rounds):
            for entry in range(length):
                ratios[entry] = counts[first + entry] / _mixed_share(weights, cell, rates, genes[first + entry])
            for start in range(0, rates.shape[1], _LANES):
                sums = load(explained, 1, start)
                for entry in range(length):
                    sums = add_multiple(sums, ratios[entry], load(rates, genes[first + entry], start))
                store(explained, 0, start, sums)
            total = np.float32(1e-30)
            for source in range(prior.shape[1]):
                if prior[cell, source] > 0:
                    weights[cell, source] = weights[cell, source] * explained[0, source] + prior[cell, source]
                    total += weights[cell, source]
            for source in range(prior.shape[1]):
                weights[cell, source] /= total


@compiled
def _fill_shares(
    indptr: np.ndarray, genes: np.ndarray, rates: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> None:
    for cell in range(len(weights)):
        for entry in range(indptr[cell], indptr[cell + 1]):
            shares[entry] = _mixed_share(weights, cell, rates, genes[entry])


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
            gene, total = genes[entry], _mixed_share(weights, cell, rates, genes[entry])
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
