"""Lineages for cells that have no labels: many clusters, less those that are nearly mixtures of the others.

That removes both clusters of badly segmented cells and the states of one type.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._cell_types.cells import take_counts, with_entries
from stmn._compute import slices
from stmn._compute.block_sizes import TASK_CELLS
from stmn._matrix.sums import gene_moments, group_sums
from stmn._stats.components import principal_axes

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._matrix import Rows

# Chosen on the tissues of docs/benchmarks/cell_types.md that have model-made labels, and on the breast.
_N_CLUSTERS, _CELLS_PER_CLUSTER, _N_COMPONENTS, _MOST_GENES = 30, 40, 30, 1000
# What the others must leave unexplained of a lineage: this share of what all the clusters together explain, which is
# little if much is background, but within these limits in nats a molecule.
_SHARE_OF_EXPLAINED, _LEAST_UNEXPLAINED = 0.9, (0.05, 0.25)
_MIXING_ROUNDS, _ASSIGNING_ROUNDS = 60, 3
_PRIOR_COUNTS = 0.3  # of a typical gene, in each profile
_N_MARKERS = 10


def find_profiles(counts: sparse.csr_matrix, n_types: int | None, threads: Threads) -> np.ndarray:
    """Types × genes, with rows that sum to 1, from cells that are not empty."""
    from sklearn.cluster import KMeans

    n_clusters = max(min(_N_CLUSTERS, counts.shape[0] // _CELLS_PER_CLUSTER), 2 * (n_types or 1))
    scores = _components(counts, threads)
    n_clusters = min(n_clusters, len(np.unique(scores.round(5), axis=0)))
    sums = group_sums(counts, KMeans(n_clusters, n_init=1, random_state=0).fit_predict(scores), n_clusters)
    profiles, sizes = _smoothed(sums), sums.sum(axis=1)
    explained = sizes @ _divergences(profiles, _smoothed(sums.sum(axis=0)[None])) / sizes.sum()
    least = np.clip(_SHARE_OF_EXPLAINED * explained, *_LEAST_UNEXPLAINED)
    by_chance = np.count_nonzero(sums, axis=1) / (2 * np.maximum(sizes, 1))
    while len(profiles) > (n_types or 1):
        unexplained = _divergences(profiles, _best_mixtures(profiles)) - by_chance
        if n_types is None and unexplained.min() > least:
            break
        profiles, by_chance = (np.delete(values, unexplained.argmin(), axis=0) for values in (profiles, by_chance))
    for _ in range(_ASSIGNING_ROUNDS):
        sums = group_sums(counts, likeliest_types(counts, profiles), len(profiles))
        profiles = np.where(sums.any(axis=1, keepdims=True), _smoothed(sums), profiles)
    return profiles


def label_cells(counts: Rows, *, profiles: np.ndarray, threads: Threads) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's type, and the types' summed counts."""

    def of_cells(cells: slice) -> tuple[np.ndarray, np.ndarray]:
        block = take_counts(counts, np.arange(cells.start, cells.stop))
        types = likeliest_types(block, profiles)
        return types, group_sums(block, types, len(profiles))

    types, sums = zip(*threads.map(of_cells, slices(counts.shape[0], TASK_CELLS)), strict=True)
    return np.concatenate(types), np.sum(sums, axis=0)


def likeliest_types(counts: sparse.csr_matrix, profiles: np.ndarray) -> np.ndarray:
    """Each cell's type, or -1 for an empty cell."""
    odds = counts @ np.log(np.ascontiguousarray(profiles.T)).astype(np.float32)
    return np.where(np.diff(counts.indptr) > 0, odds.argmax(axis=1), -1)


def marker_genes(sums: np.ndarray) -> np.ndarray:
    """Types × markers, best first, from the types' summed counts: the genes that set each type apart most."""
    profiles = _smoothed(sums)
    others = np.array([np.delete(profiles, own, axis=0).max(axis=0, initial=1e-12) for own in range(len(profiles))])
    return np.argsort(-np.sqrt(profiles) * np.log(profiles / others), axis=1, kind="stable")[:, :_N_MARKERS]


def _components(counts: sparse.csr_matrix, threads: Threads) -> np.ndarray:
    """Principal components of the log-normalised counts. Each cell has unit length, which leaves depth out."""
    totals = counts @ np.ones(counts.shape[1], dtype=np.float32)
    values = with_entries(counts, np.log1p(counts.data * np.repeat(np.median(totals) / totals, np.diff(counts.indptr))))
    _, means, variances = gene_moments(values)
    genes = np.argsort(-variances, kind="stable")[:_MOST_GENES]  # by variance, so their order has no effect
    centered = values[:, genes].toarray() - means[genes].astype(np.float32)
    scores = centered @ principal_axes(centered, np.ones(len(genes), dtype=np.float32), _N_COMPONENTS, threads)
    return scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-12)


def _smoothed(sums: np.ndarray) -> np.ndarray:
    mean = sums.sum(axis=0) / max(sums.sum(), 1e-9)
    profiles = sums + _PRIOR_COUNTS * (len(mean) * mean + 1 / 3)
    return profiles / profiles.sum(axis=1, keepdims=True)


def _best_mixtures(profiles: np.ndarray) -> np.ndarray:
    """For each profile, the mixture of the others that explains it best."""
    weights = (1 - np.eye(len(profiles))) / (len(profiles) - 1)
    for _ in range(_MIXING_ROUNDS):
        weights *= profiles / (weights @ profiles) @ profiles.T
    return weights @ profiles


def _divergences(profiles: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.sum(profiles * np.log(profiles / others), axis=1)
