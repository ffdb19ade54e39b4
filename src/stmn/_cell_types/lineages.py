"""Lineages for cells that have no labels: many clusters, less those that have no markers of their own.

That removes the states of one type, clusters of badly segmented cells, and debris. Nothing here is random.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from stmn._cell_types.cells import row_totals, with_entries
from stmn._matrix.sparse_product import times, transposed_times
from stmn._matrix.sums import group_sums

if TYPE_CHECKING:
    from scipy import sparse

# The constants were chosen on all but the last two tissues of docs/benchmarks/cell_types.md.
_POWER = 0.7  # on each count, since one burst of a gene says less than as many molecules of different genes
_TEMPERING = 0.7  # on the log-likelihood, since cells vary beyond counting noise
_FIRST_HALVINGS, _LATER_HALVINGS, _LEAST_GROWTH = 6, 2, 1.15
_FEWEST_TO_HALVE, _FEWEST_OF_A_TYPE = 40, 8
_LEAST_OWN = 0.08  # of a lineage's marker molecules must be beyond what a mixture of the others holds
_OWN_RATIO, _OWN_ERRORS, _LEAST_MARKER_SHARE = 2.0, 1.5, 0.1
_LOG_ODDS_OF_POLLUTION = _LOG_ODDS_OF_DEBRIS = -1.0
_FEWEST_MOLECULES = 3
_PRIOR_COUNTS = 0.3  # of a typical gene, in each profile
N_MARKERS = 10
_MARKER_RATIO, _LEAST_MARKER_COUNT = 1.5, 0.15  # over the other types, and in the mean cell
_MOST_GENES, _LANCZOS_STEPS = 2000, 8


@dataclass(frozen=True)
class Lineages:
    """A mixture in which a cell is of one lineage, clean or half background, or else is background alone."""

    genes: np.ndarray
    sums: np.ndarray
    """Lineages × `genes`: the damped counts."""
    sizes: np.ndarray

    def chances(self, counts: sparse.csr_matrix) -> np.ndarray:
        """Cells × lineages. What a row lacks of 1 is the chance of debris, which a cell of two molecules always is."""
        chances = _chances(_damped(counts[:, self.genes]), self.sums, self.sizes)
        return chances * (row_totals(counts) >= _FEWEST_MOLECULES)[:, None]


def find_lineages(counts: sparse.csr_matrix, n_types: int | None) -> Lineages:
    """The lineages of some cells, of which none is empty. Each round looks for new ones inside those that it has."""
    genes = variable_genes(counts, _MOST_GENES)
    counts = counts[:, genes]
    damped, roots = _damped(counts), root_shares(counts)
    labels, known, n_before = np.zeros(counts.shape[0], dtype=np.int64), None, 0
    fewest = min(_FEWEST_TO_HALVE, max(len(labels) // (2 * (n_types or 1)), 2))
    while True:
        halvings = max(_FIRST_HALVINGS, (n_types or 1).bit_length() + 1) if known is None else _LATER_HALVINGS
        labels = refined(damped, halved(roots, labels, halvings, fewest=fewest, known=known))
        sums, sizes = group_sums(damped, labels, labels.max() + 1), np.bincount(labels).astype(float)
        kept = _with_own_markers(sums, sizes, 0.7 * _LEAST_OWN, n_types)  # a part of a lineage shows less than all
        for n_rounds, least in ((4, 0.8 * _LEAST_OWN), (12, _LEAST_OWN if n_types is None else np.inf)):
            while True:
                sums, sizes, chances = _settled(damped, sums[kept], sizes[kept], n_rounds, is_hard=n_types is not None)
                if len(kept := _with_own_markers(sums, sizes, least, n_types)) == len(sizes):
                    break
        if len(sizes) <= _LEAST_GROWTH * n_before or (known is not None and n_types is not None):
            return Lineages(genes, sums, sizes)
        labels, n_before = chances.argmax(axis=1), max(len(sizes), n_before)
        known = np.linalg.qr(group_sums(roots, labels, len(sizes)).T)[0].astype(np.float32)


def variable_genes(counts: sparse.csr_matrix, count: int) -> np.ndarray:
    """The positions, in rising order, of so many genes whose share varies most beyond counting noise."""
    totals = np.maximum(row_totals(counts), 1)
    sums = np.bincount(counts.indices, counts.data, counts.shape[1])
    pairs = counts.data * (counts.data - 1) / np.repeat(totals, np.diff(counts.indptr))
    excess = np.bincount(counts.indices, pairs, counts.shape[1]) - sums**2 / totals.sum()
    scores = np.where(sums > 0, excess / (sums + sums.mean()), -np.inf)
    return np.sort(np.argsort(-scores, kind="stable")[:count])


def root_shares(counts: sparse.csr_matrix) -> sparse.csr_matrix:
    """The root of each gene's share of its cell. Rows have unit length, which leaves depth out."""
    return with_entries(counts, np.sqrt(counts.data / np.repeat(row_totals(counts), np.diff(counts.indptr))))


def halved(
    values: sparse.csr_matrix,
    groups: np.ndarray,
    n_times: int,
    *,
    fewest: int = _FEWEST_TO_HALVE,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """Clusters from cutting each group in two along its first principal axis, and each part again.

    A part of under `fewest` rows stays whole. The orthonormal columns of `known` are directions not to cut along.
    """
    clusters, n_clusters = np.empty(len(groups), dtype=np.int64), 0
    parts = [(np.flatnonzero(groups == group), n_times) for group in np.unique(groups)]
    while parts:
        rows, n_left = parts.pop()
        if n_left and len(rows) >= fewest and (is_high := _upper_part(values[rows], known)).any():
            parts += [(rows[is_high], n_left - 1), (rows[~is_high], n_left - 1)]
        else:
            clusters[rows], n_clusters = n_clusters, n_clusters + 1
    return clusters


def refined(counts: sparse.csr_matrix, clusters: np.ndarray, n_rounds: int = 3) -> np.ndarray:
    """The clusters after moving each cell to the likeliest one a few times. Those that lose all cells are gone."""
    for _ in range(n_rounds):
        sizes = np.bincount(clusters)
        odds = times(counts, np.log(smoothed(group_sums(counts, clusters, len(sizes))).T))
        odds += np.log(sizes, dtype=np.float32)
        clusters = np.unique(odds.argmax(axis=1), return_inverse=True)[1]
    return clusters


def marker_genes(sums: np.ndarray, n_cells: np.ndarray) -> list[np.ndarray]:
    """Up to ten markers of each type, best first, from the types' summed counts.

    A marker has a clearly larger share in the type than in the others, and a fair part of the type's cells hold it.
    """
    profiles, markers = smoothed(sums), []
    for own, (counts, size) in enumerate(zip(sums, np.maximum(n_cells, 1), strict=True)):
        rest = np.delete(profiles, own, axis=0)
        others = np.sqrt(rest.max(axis=0) * smoothed(sums.sum(axis=0)[None] - counts)[0]) if len(rest) else 1e-12
        is_marker = counts - 2 * np.sqrt(counts) > _MARKER_RATIO * others * counts.sum()
        # In very shallow cells, no gene reaches the usual count.
        is_marker &= counts >= min(_LEAST_MARKER_COUNT * size, counts[is_marker].max(initial=0) / 2)
        order = np.argsort(-np.sqrt(profiles[own]) * np.log(profiles[own] / others), kind="stable")
        markers.append(order[is_marker[order]][:N_MARKERS])
    return markers


def smoothed(sums: np.ndarray) -> np.ndarray:
    """Each row's shares, none of which is zero."""
    mean = sums.sum(axis=0) / max(sums.sum(), 1e-9)
    profiles = sums + _PRIOR_COUNTS * (len(mean) * mean + 1 / 3)
    return (profiles / profiles.sum(axis=1, keepdims=True)).astype(np.float32)


def best_mixtures(profiles: np.ndarray, weights: np.ndarray, n_rounds: int) -> np.ndarray:
    """For each profile, the mixture of the profiles and of an even background that explains it best.

    `weights`, with the background last, is the start and is updated in place. A zero in it stays.
    """
    sources = np.vstack([profiles, np.full(profiles.shape[1], 1 / profiles.shape[1], dtype=np.float32)])
    for _ in range(n_rounds):
        weights *= profiles / (weights @ sources) @ sources.T
    return weights @ sources


def _damped(counts: sparse.csr_matrix) -> sparse.csr_matrix:
    return with_entries(counts, counts.data**_POWER)


def _upper_part(values: sparse.csr_matrix, known: np.ndarray | None) -> np.ndarray:
    """The rows above the best cut of the first principal component, which a few steps of Lanczos find."""
    n_rows, transposed = values.shape[0], values.T
    mean = transposed @ np.full(n_rows, 1 / n_rows, dtype=np.float32)
    basis = np.empty((len(mean), 0), dtype=np.float32) if known is None else known
    axis, scores = mean * (mean - np.median(mean)), np.empty((_LANCZOS_STEPS, n_rows), dtype=np.float32)
    for step in range(_LANCZOS_STEPS):
        for _ in range(2):  # once leaves too much in single precision
            axis -= basis @ (axis @ basis)
        axis /= max(np.linalg.norm(axis), 1e-20)
        scores[step] = values @ axis - mean @ axis
        basis, axis = np.column_stack([basis, axis]), transposed @ scores[step]
    first = np.linalg.eigh(scores @ scores.T)[1][:, -1] @ scores
    ordered, below = np.sort(first), np.arange(1.0, n_rows)
    return first > ordered[np.argmax(np.cumsum(ordered)[:-1] ** 2 / (below * (n_rows - below)))]


def _with_own_markers(sums: np.ndarray, sizes: np.ndarray, least: float, n_types: int | None) -> np.ndarray:
    """The clusters that are left after dropping, weakest first, those that the others explain.

    A cluster's own molecules are of genes that are twice as high as any mixture of the others has them. They count
    as a share of all its marker molecules, so that background lowers both alike. They must also be more in each cell
    than in the other cells: debris has more background only as a share.
    """
    kept, n_rounds = np.arange(len(sizes)), 30
    weights = np.zeros((len(kept), len(kept) + 1), dtype=np.float32)
    while len(kept) > (n_types or 1):
        counts, n_cells, profiles = sums[kept], sizes[kept, None], smoothed(sums[kept])
        weights += 0.02 / len(kept) * (1 - np.eye(*weights.shape, dtype=np.float32))
        mixtures, totals = best_mixtures(profiles, weights, n_rounds), np.maximum(counts.sum(axis=1), 1e-9)
        excess = (counts - _OWN_ERRORS * np.sqrt(counts)) / totals[:, None] - _OWN_RATIO * mixtures
        is_more = counts / n_cells > _MARKER_RATIO * (counts.sum(axis=0) - counts) / (n_cells.sum() - n_cells)
        floor = np.sort(profiles, axis=0)[(len(kept) - 1) // 4]
        in_markers = np.maximum(np.maximum(profiles - _OWN_RATIO * floor, 0).sum(axis=1), _LEAST_MARKER_SHARE)
        own = np.sum(np.maximum(excess, 0) * is_more, axis=1) / in_markers
        if own.min() >= least:
            break
        by_chance = np.count_nonzero(counts, axis=1) / (2 * totals)
        unexplained = np.sum(profiles * np.log(profiles / mixtures), axis=1) - by_chance  # orders those with no markers
        weakest = np.argmin(np.where(own < least, own + 0.2 * unexplained, np.inf))
        kept, weights, n_rounds = np.delete(kept, weakest), np.delete(np.delete(weights, weakest, 0), weakest, 1), 5
    return kept


def _settled(
    counts: sparse.csr_matrix, sums: np.ndarray, sizes: np.ndarray, n_rounds: int, *, is_hard: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums, the sizes and the cells' chances after EM. Types that the user forces apart need hard labels."""
    for _ in range(n_rounds):
        chances = _chances(counts, sums, sizes)
        if is_hard:
            chances = np.eye(len(sizes), dtype=np.float32)[chances.argmax(axis=1)]
        before, sizes = sizes, chances.sum(axis=0, dtype=float)
        is_kept = sizes >= (1 if is_hard else min(_FEWEST_OF_A_TYPE, sizes.max()))
        has_settled = is_kept.all() and np.allclose(sizes, before, rtol=0.003)
        chances, sizes = chances[:, is_kept], sizes[is_kept]
        sums = transposed_times(counts, chances).T.astype(float)
        if has_settled:
            break
    return sums, sizes, chances


def _chances(counts: sparse.csr_matrix, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The background is what cells of nearly every type hold, and a little of each type."""
    profiles, log_sizes = smoothed(sums), np.log(sizes / sizes.sum())
    floor = np.quantile(profiles * (sums.sum(axis=1) / sizes + 1e-9)[:, None], 0.25, axis=0)
    background = 0.7 * floor / floor.sum() + 0.3 * profiles.mean(axis=0)
    logs = _TEMPERING * np.log(np.vstack([profiles, (profiles + background) / 2, background]).T, dtype=np.float32)
    odds = np.ascontiguousarray(times(counts, logs).T)  # NumPy is slow along short rows
    odds += np.concatenate([log_sizes, log_sizes + _LOG_ODDS_OF_POLLUTION, [_LOG_ODDS_OF_DEBRIS]], dtype=odds.dtype)[
        :, None
    ]
    chances = special.softmax(odds, axis=0)
    return (chances[: len(sizes)] + chances[len(sizes) : -1]).T
