"""The share of each type of a reference in the molecules of each spot or cell.

A spot is a cell with very much spill-over, so the mixture is the same. The reference's profiles first get a factor and
a background for each gene, which is how platforms differ, and then adapt a little to the tissue.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse, special

from stmn._cell_types.cells import row_totals, with_entries
from stmn._cell_types.lineages import halved, marker_genes, refined, root_shares, variable_genes
from stmn._cell_types.mixture import mixed_shares, mixture_weights, source_sums
from stmn._compute import slices
from stmn._matrix.sums import group_sums

if TYPE_CHECKING:
    from collections.abc import Sequence

    from stmn._cell_types.reference import Reference
    from stmn._compute import Threads

# The constants were chosen on the pairs that docs/benchmarks/deconvolution.md marks so.
_N_GENES = 1000  # of the reference's markers, and as many again that vary in the tissue
_LEARNING_ENTRIES, _FEWEST_LEARNING_ROWS, _N_RUNS = 600_000, 1000, 4
_PLATFORM_ROUNDS, _FILLING_ROUNDS, _ADAPTING_ROUNDS, _INNER_ROUNDS, _FINAL_ROUNDS = 80, 10, 2, 3, 30
_BACKGROUND_SHARE, _MOST_BACKGROUND = 0.3, 0.9  # where it starts, and its limit
_MEAN_PROFILE_SHARE = 0.05  # in each of the reference's profiles, so that one gene cannot rule a type out
_DISPERSION_POWER = 0.4  # a gene's counts are divided by this power of its overdispersion
_SHARPENING = 0.25
_LEVELING_ROUNDS, _MOST_LOG_FACTOR, _FREE_LOG_FACTOR = 10, 4.0, 1.0  # of one gene, and of all markers of a type
_PRIOR_MOLECULES = 0.5  # of the tissue's mean composition, in each spot
_MOST_FACTOR = 5.0  # over the usual one. A gene that needs more is not explained by the reference.
_SPOT_HALVINGS, _FEWEST_SPOTS, _FEWEST_MARKERS = 5, 5, 3  # for the groups in which a lacking type is looked for


@dataclass(frozen=True)
class Composition:
    """The fitted mixture. Its columns are some genes and the sum of all others, each with a weight."""

    columns: sparse.csr_matrix
    """The tissue's genes × columns: what turns counts into weighted counts."""
    column_weights: np.ndarray
    profiles: np.ndarray
    """States × columns."""
    credible: np.ndarray
    """The same, but no higher than the reference bears out."""
    mean: np.ndarray
    """The states' mean weights."""
    types: np.ndarray
    """Each state's type."""

    def shares(self, counts: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
        """Rows × types, and the share of each row's molecules that is explained. An empty row has the mean and NaN.

        A gene's molecules are unexplained as far as they pass twice what the mixture expects, and its noise.
        """
        weighted = counts @ self.columns
        start = np.tile((self.mean + 1 / len(self.mean)) / 2, (counts.shape[0], 1))
        prior = np.tile(_PRIOR_MOLECULES * self.mean, (counts.shape[0], 1))
        weights = mixture_weights(weighted, self.profiles, prior, start, _FINAL_ROUNDS)
        factors = 1 / self.column_weights[weighted.indices]
        depths = np.repeat(row_totals(weighted), np.diff(weighted.indptr))
        expected, measured = depths * mixed_shares(weighted, self.credible, weights) * factors, weighted.data * factors
        is_gene = weighted.indices < weighted.shape[1] - 1
        excess = np.maximum(measured - 2 * expected - 2 * np.sqrt(expected) - 1, 0)
        unexplained, totals = (row_totals(with_entries(weighted, own * is_gene)) for own in (excess, measured))
        shares = _unit_rows(weights * (self.profiles / self.column_weights).sum(axis=1)) @ _indicators(self.types)
        return shares, 1 - unexplained / np.where(totals > 0, totals, np.nan)


def fit_composition(
    counts: sparse.csr_matrix, reference: Reference, threads: Threads, lacking: Sequence[np.ndarray] = ()
) -> Composition:
    """Learn from these spots or cells, or from the first if they are many. `lacking` is from `lacking_markers`."""
    markers = reference.markers(_N_GENES)
    genes = np.unique(np.concatenate([reference.genes[markers], variable_genes(counts, _N_GENES), *lacking]))
    places = np.full(counts.shape[1], len(genes))
    places[genes] = np.arange(len(genes))
    columns = sparse.csr_matrix(
        (np.ones(len(places), dtype=np.float32), places, np.arange(len(places) + 1)), (len(places), len(genes) + 1)
    )
    counts = counts @ columns
    counts = counts[: max(np.searchsorted(counts.indptr, _LEARNING_ENTRIES), _FEWEST_LEARNING_ROWS)]
    shared, given = places[reference.genes[markers]], _unit_rows(reference.profiles[:, markers])
    given = (1 - _MEAN_PROFILE_SHARE) * given + _MEAN_PROFILE_SHARE * given.mean(axis=0)
    on_platform, weights = _fit_platform(counts[:, shared], given, reference.types, threads)

    profiles = np.tile(_unit_rows(_column_sums(counts)[None] + 1e-6), (len(given), 1))
    profiles[:, shared] = on_platform * profiles[0, shared].sum()
    for _ in range(_FILLING_ROUNDS):  # which also finds the genes that the reference lacks
        profiles = _unit_rows(source_sums(counts, profiles, weights) + 1e-6)
    column_weights = _gene_weights(counts, profiles, weights)
    rows = _Rows(counts, column_weights, _unit_rows(weights * (profiles @ column_weights)), threads)
    profiles = _unit_rows(profiles * column_weights)
    for _ in range(_ADAPTING_ROUNDS):
        rows.update(profiles)
        profiles = _unit_rows(rows.sums(profiles) + 1e-6)

    known = np.isin(reference.genes, genes)
    credible = _credible(profiles, column_weights, places[reference.genes[known]], reference.profiles[:, known])
    for own in lacking:
        credible[:, places[own]] = profiles[:, places[own]].min(axis=0)
    mean = np.maximum(rows.weights.mean(axis=0), 1e-4)
    return Composition(
        columns @ sparse.diags(column_weights), column_weights, profiles, credible, mean, reference.types
    )


def lacking_markers(counts: sparse.csr_matrix, reference: Reference) -> list[np.ndarray]:
    """The markers of each group of spots that is rich in something the reference lacks. Groups that overlap are one."""
    counts = counts[:, reference.genes]
    varying = counts[:, variable_genes(counts, 2 * _N_GENES)]
    start = halved(root_shares(varying), np.zeros(counts.shape[0], dtype=np.int64), _SPOT_HALVINGS)
    groups = refined(with_entries(varying, np.sqrt(varying.data)), start)
    sizes = np.bincount(groups)
    sums = group_sums(counts, groups, len(sizes))
    markers = marker_genes(sums, sizes)
    is_lacking = reference.is_lacking(sums, sizes) & (sizes >= _FEWEST_SPOTS)
    found = [markers[group] for group in np.argsort(-sizes, kind="stable") if is_lacking[group]]
    return without_overlaps([reference.genes[own] for own in found if len(own) >= _FEWEST_MARKERS])


def without_overlaps(gene_lists: list[np.ndarray]) -> list[np.ndarray]:
    """The lists that have little in common with an earlier one."""
    return [
        own for at, own in enumerate(gene_lists) if all(np.isin(own, other).mean() <= 0.25 for other in gene_lists[:at])
    ]


class _Rows:
    """Weighted counts and their weights in the mixture, in runs that do not depend on the threads."""

    def __init__(self, counts: sparse.csr_matrix, gene_weights: np.ndarray, start: np.ndarray, threads: Threads):
        self.counts = with_entries(counts, counts.data * gene_weights[counts.indices])
        self.weights, self._threads = start, threads
        self._runs = [(self.counts[run], run) for run in slices(len(start), len(start) // _N_RUNS + 1)]

    def update(self, profiles: np.ndarray) -> None:
        start = np.float32(0.98) * self.weights + np.float32(0.02 / len(profiles))  # so that a lost type can return
        prior = np.full_like(start, 1e-6)

        def of_run(run: tuple[sparse.csr_matrix, slice]) -> np.ndarray:
            return mixture_weights(run[0], profiles, prior[run[1]], start[run[1]], _INNER_ROUNDS)

        self.weights = np.concatenate(list(self._threads.map(of_run, self._runs)))

    def sums(self, profiles: np.ndarray) -> np.ndarray:
        return reduce(
            np.add, self._threads.map(lambda run: source_sums(run[0], profiles, self.weights[run[1]]), self._runs)
        )


def _fit_platform(
    counts: sparse.csr_matrix, given: np.ndarray, types: np.ndarray, threads: Threads
) -> tuple[np.ndarray, np.ndarray]:
    """The profiles after each gene has its factor and its background, and the rows' weights."""
    mean = _unit_rows(_column_sums(counts)[None] + 1e-6)
    gene_weights = _gene_weights(counts, mean, np.ones((counts.shape[0], 1), dtype=np.float32))
    start = np.tile(_unit_rows(1 / np.bincount(types)[None, types]), (counts.shape[0], 1))
    rows, mean = _Rows(counts, gene_weights, start, threads), _unit_rows(mean * gene_weights)[0]
    depths, factors, background = row_totals(rows.counts), mean / (start[0] @ given), _BACKGROUND_SHARE * mean
    origins = _unit_rows((given * start[0, :, None]).T @ _indicators(types))
    for step in range(_PLATFORM_ROUNDS):
        own = _unit_rows(given * factors) * (1 - background.sum())
        profiles = own + background
        rows.update(profiles)
        rows.weights = _sharpened(rows.weights, types)
        ratios = rows.sums(profiles) / profiles
        factors = factors * (np.sum(ratios * own, axis=0) + 1e-6) / (depths @ rows.weights @ own + 1e-6)
        if step < _LEVELING_ROUNDS:
            shifts = _absences(factors, origins)
            factors = factors * np.exp(-origins @ shifts)
            rows.weights = _unit_rows(rows.weights * np.exp(shifts)[types])
        factors /= factors.mean()
        background = background * ratios.sum(axis=0) / max(depths.sum(), 1e-6) + np.float32(1e-12)
        background *= min(1, _MOST_BACKGROUND / background.sum())
    profiles = profiles / gene_weights
    return _unit_rows(profiles), _unit_rows(rows.weights * profiles.sum(axis=1))


def _absences(factors: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The logarithm of a factor on each type's weights, which is below 1 if all of its markers need low factors.

    Platforms differ gene by gene, and not type by type. Without this, a type that is rare or absent would lose its
    markers and stay. `origins` is genes × types: each type's part in each gene of the reference.
    """
    logs = np.log(factors + 1e-9)
    logs = np.clip(logs - np.median(logs), -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR)
    by_type = np.linalg.solve(origins.T @ origins + np.eye(origins.shape[1]), origins.T @ logs)
    return np.minimum(by_type - by_type.max() + _FREE_LOG_FACTOR, 0) / 2  # half a step, which does not overshoot


def _sharpened(weights: np.ndarray, types: np.ndarray) -> np.ndarray:
    """The weights, moved toward each row's main types as far as the types lie apart in the tissue.

    A little of a type in every spot fits as well as a background of its markers. This prefers the background, unless
    the tissue is well mixed.
    """
    shares = weights @ _indicators(types)
    apart = 1 - special.entr(shares).sum(axis=1).mean() / max(special.entr(shares.mean(axis=0)).sum(), 1e-9)
    return _unit_rows(weights * shares[:, types] ** (_SHARPENING * np.clip(apart, 0, 0.6)))


def _gene_weights(counts: sparse.csr_matrix, profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Lower for the genes that stray further from the mixture than counting noise does."""
    molecules = weights * row_totals(counts)[:, None].astype(float)
    squares = np.bincount(counts.indices, counts.data.astype(float) ** 2, counts.shape[1])
    squares += np.sum(profiles * (molecules.T @ molecules @ profiles - 2 * (counts.T @ molecules).T), axis=0)
    dispersions = (squares + 1) / (molecules.sum(axis=0) @ profiles + 1)
    return (np.maximum(dispersions, 1) ** -_DISPERSION_POWER).astype(np.float32)


def _credible(profiles: np.ndarray, column_weights: np.ndarray, shared: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The profiles, cut down where they have far more of a gene than the reference and the background allow."""
    own, given = profiles[:, shared], given * column_weights[shared]
    usual = np.median(own.max(axis=0) / given.max(axis=0))
    credible = profiles.copy()
    credible[:, shared] = np.minimum(own, _MOST_FACTOR * usual * given + own.min(axis=0))
    return credible


def _column_sums(counts: sparse.csr_matrix) -> np.ndarray:
    return np.bincount(counts.indices, counts.data, counts.shape[1])


def _indicators(types: np.ndarray) -> np.ndarray:
    return np.eye(types.max() + 1, dtype=np.float32)[types]


def _unit_rows(values: np.ndarray) -> np.ndarray:
    return (values / values.sum(axis=1, keepdims=True)).astype(np.float32)
