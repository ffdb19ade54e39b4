"""Which of a cell's molecules came from cells of other types.

Each cell is a mixture of its own type's profile, those of other lineages, and an even background. A type's
profile is learned from its cells' own molecules, which purifies it and keeps its programs in it. The last source is the
background.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from stmn._cell_types.cells import row_totals, take_counts, with_entries
from stmn._cell_types.lineages import best_mixtures, smoothed
from stmn._cell_types.mixture import mixture_weights, own_chances, without_foreign
from stmn._compute import evenly_chosen, in_cell_order, split_by_sample
from stmn._compute.block_sizes import HEAVY_TASK_CELLS
from stmn._matrix.sums import group_sums

if TYPE_CHECKING:
    from stmn._cell_types.cells import TypedCells
    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample

# The constants were chosen on the three tissues and the simulation of docs/benchmarks/cell_types.md.
# Imagined molecules: of the cell's own type, shared among its neighbours' types, of each common type, and of
# background.
_OWN_PRIOR, _NEAR_PRIOR, _FAR_PRIOR, _BACKGROUND_PRIOR = 1.0, 0.3, 0.01, 0.1
_N_TOUCHING, _N_COMMON_TYPES = 10, 16
_LEARNING_ROUNDS, _CELL_ROUNDS, _TESTING_ROUNDS = 20, 12, 4
_MARKER_RATIO, _LEAST_MARKER_SHARE = 2.0, 0.02
_FEWEST_IN_SAMPLE, _ABSENT_RATIO = 10, 4.0  # cells of a type that has a gene, at no less than its top share over this
_PRIOR_MOLECULES = 1000  # of the tissue's mean profile, so that chance does not set a type of a few cells apart
_LEARNING_CELLS, _FEWEST_OF_A_TYPE = 12_000, 300  # they bound the time and the memory of learning the profiles
_LEAST_UNEXPLAINED, _LEAST_UNITED = (
    0.006,
    0.75,
)  # nats a molecule beyond a mixture of other labels; a share of the cells
_LEAST_SLOPE = 0.015  # of a type's weight on its share of the neighbours. Simulated spill-over of 5% gives twice this.


@dataclass(frozen=True)
class Spillover:
    """The estimate for a whole study. Sources are the types and then the background."""

    profiles: np.ndarray
    """Sources × genes, with rows that sum to 1, or of zeros for a label that is no type."""
    weights: np.ndarray
    """Cells × sources: the expected share of each cell's molecules. All zero for a cell with no type."""
    counts: np.ndarray
    """Types × genes: all molecules."""
    own_counts: np.ndarray
    """Types × genes: those expected to be the cells' own."""
    n_detected: np.ndarray
    """Types × genes: the cells with any molecule."""
    squares: np.ndarray
    """Types × genes: each cell's squared count over its total, summed. It shows how much a gene varies."""
    received: np.ndarray
    """Types × sources: the expected molecules."""
    homes: np.ndarray | None = None
    """For each gene, the type that has most of it. A gene cannot be foreign everywhere, so none is foreign there."""

    @property
    def is_mixture(self) -> np.ndarray:
        """Whether each label was found to be no type, and left out."""
        return self.profiles[:-1].sum(axis=1) == 0

    @property
    def own_shares(self) -> np.ndarray:
        """Types × genes, with 0 for a gene that a type does not have."""
        return self.own_counts / np.maximum(self.counts, 1e-9)


class _Model(NamedTuple):
    profiles: np.ndarray
    is_source: np.ndarray
    """Types × sources: whether a cell of the type can be told to hold molecules of the source."""
    is_common: np.ndarray
    is_lineage: np.ndarray
    """Whether each label is more than a mixture of the others. The cells of the rest count as having no type."""
    homes: np.ndarray


def estimate_spillover(
    parts: PerSample[TypedCells],
    samples: np.ndarray,
    coordinates: np.ndarray,
    types: np.ndarray,
    unmeasured: np.ndarray,
    threads: Threads,
) -> tuple[Spillover, np.ndarray, bool]:
    """The estimate, each cell's foreign share in whole molecules, and whether there is any sign of spill-over.

    The profiles are learned from some cells of every type, and from the genes that all samples measured.
    `unmeasured` is samples × genes.
    """
    is_chosen = _learning_cells(coordinates, samples, types)
    chosen = (np.flatnonzero(is_chosen[cells]) for cells in split_by_sample(samples))
    counts, labels, around = zip(*parts.gather(_fetch, chosen), strict=True)
    pilot = sparse.vstack(counts, format="csr"), np.concatenate(labels), np.concatenate(around)
    sizes = np.zeros((samples.max() + 1, types.max() + 2))
    np.add.at(sizes, (samples, types), 1)
    model = _learn(*pilot, _measured_genes(*pilot[:2], unmeasured, sizes[:, :-1]), threads)
    weights, shares, sums = [], [], None
    for own_weights, own_shares, own_sums in parts.gather(_unmix_sample, model=model, threads=parts.threads):
        weights.append(own_weights)
        shares.append(own_shares)
        sums = own_sums if sums is None else _add(sums, own_sums)
    assert sums is not None
    profiles = model.profiles * np.append(model.is_lineage, True)[:, None]
    found = replace(Spillover(profiles, in_cell_order(weights, samples), *sums), homes=model.homes)
    return found, in_cell_order(shares, samples), bool(model.is_source.any())


def _learning_cells(coordinates: np.ndarray, samples: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Whether each cell is among an even choice from every type, which does not depend on the order of the rows."""
    order = np.lexsort((*coordinates.T, samples, types))
    is_chosen, count = np.zeros(len(order), dtype=bool), max(_LEARNING_CELLS // (types.max() + 1), _FEWEST_OF_A_TYPE)
    for cells in split_by_sample(types + 1, order)[1:]:
        is_chosen[evenly_chosen([cells], count)] = True
    return is_chosen


def _fetch(sample: TypedCells, cells: np.ndarray) -> tuple[sparse.csr_matrix, np.ndarray, np.ndarray]:
    return take_counts(sample.counts, cells), sample.types[cells], sample.neighbor_shares(cells, _N_TOUCHING)


def _measured_genes(
    counts: sparse.csr_matrix, types: np.ndarray, unmeasured: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Whether all samples measured each gene. A sample that lacks a type, by `sizes`, is due none of its markers."""
    sums = group_sums(counts, types, sizes.shape[1])
    shares = smoothed(sums)
    expresses = shares >= shares[_home_types(sums), np.arange(sums.shape[1])] / _ABSENT_RATIO
    return ~np.any(unmeasured & ((sizes >= _FEWEST_IN_SAMPLE) @ expresses), axis=0)


def _learn(
    counts: sparse.csr_matrix, types: np.ndarray, around: np.ndarray, is_measured: np.ndarray, threads: Threads
) -> _Model:
    n_types = around.shape[1]
    sums = group_sums(counts, types, n_types) * is_measured
    is_lineage = _are_lineages(counts, types, sums)
    is_source = np.column_stack([are_distinct(sums) & is_lineage, np.ones(n_types, dtype=bool)]) & is_lineage[:, None]
    is_common = np.argsort(np.argsort(-around.sum(axis=0))) < _N_COMMON_TYPES
    homes = _home_types(sums * is_lineage[:, None])
    model = _Model(_profiles(sums, is_measured), is_source, is_common, is_lineage, homes)
    if not _follows_neighbors(counts, types, around, model):
        return model._replace(is_source=np.zeros_like(is_source))

    prior = _prior(types, around, model)
    weights = _start(prior)
    runs = [
        (counts[run], run) for run in np.array_split(np.arange(len(types)), len(types) // (8 * HEAVY_TASK_CELLS) + 1)
    ]

    def own_sums(run: tuple[sparse.csr_matrix, np.ndarray]) -> np.ndarray:
        block, cells = run
        weights[cells] = mixture_weights(block, model.profiles, prior[cells], weights[cells], 1)
        own = block.data * own_chances(block, types[cells], model.profiles, weights[cells])
        return group_sums(with_entries(block, own), types[cells], n_types)

    for _ in range(_LEARNING_ROUNDS):
        model = model._replace(profiles=_profiles(reduce(np.add, threads.map(own_sums, runs)), is_measured))
    return model


def _home_types(sums: np.ndarray) -> np.ndarray:
    """For each gene, the type in which it surely has the largest share, from the types' summed counts."""
    totals = np.maximum(sums.sum(axis=1, keepdims=True), 1e-9)
    return np.argmax(np.maximum(np.sqrt(sums) - 1, 1e-3 * sums) ** 2 / totals, axis=0)


def _are_lineages(counts: sparse.csr_matrix, types: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Whether each label is a lineage or a state of one. Doublets and leftovers are neither.

    A mixture of the other labels explains all of theirs, and their cells are most like several distinct ones.
    """
    if (n_types := len(sums)) < 3:
        return np.ones(n_types, dtype=bool)
    profiles, weights = smoothed(sums), 1 - np.eye(n_types, n_types + 1, dtype=np.float32)
    divergences = np.sum(profiles * np.log(profiles / best_mixtures(profiles, weights, 100)), axis=1)
    by_chance = np.count_nonzero(sums, axis=1) / (2 * np.maximum(sums.sum(axis=1), 1))
    odds = counts @ np.log(profiles.T)
    odds[np.arange(len(types)), types] = -np.inf
    votes = group_sums(np.eye(n_types)[odds.argmax(axis=1)], types, n_types)
    is_united = np.sum(votes * ~are_distinct(sums)[votes.argmax(axis=1)], axis=1) > _LEAST_UNITED * votes.sum(axis=1)
    return is_united | (np.maximum(divergences - by_chance, by_chance / 4) > _LEAST_UNEXPLAINED)


def are_distinct(sums: np.ndarray) -> np.ndarray:
    """Types × types, from their summed counts: whether each of the two has markers that the other lacks.

    States of one lineage do not, and neither does a type and a mixture of it with another. They would explain each
    other's programs away.
    """
    shares = sums + _PRIOR_MOLECULES * sums.sum(axis=0) / max(sums.sum(), 1e-9)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    excess = np.array([np.maximum(own - _MARKER_RATIO * shares, 0).sum(axis=1) for own in shares])
    return np.minimum(excess, excess.T) >= _LEAST_MARKER_SHARE


def _profiles(sums: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    profiles = np.vstack([sums + 1e-3, np.ones(sums.shape[1])]) * is_measured
    return (profiles / profiles.sum(axis=1, keepdims=True)).astype(np.float32)


def _prior(types: np.ndarray, around: np.ndarray, model: _Model) -> np.ndarray:
    """Cells above and below the plane spill too, so a common type is a source even where it is no neighbour."""
    prior = np.column_stack(
        [_NEAR_PRIOR * around + _FAR_PRIOR * model.is_common, np.full(len(types), _BACKGROUND_PRIOR)]
    )
    prior *= model.is_source[types]
    prior[np.arange(len(types)), types] = _OWN_PRIOR
    return (prior * (types >= 0)[:, None]).astype(np.float32)


def _start(prior: np.ndarray) -> np.ndarray:
    return prior / np.maximum(prior.sum(axis=1, keepdims=True), 1e-9)


def _follows_neighbors(counts: sparse.csr_matrix, types: np.ndarray, around: np.ndarray, model: _Model) -> bool:
    """Whether cells may hold more of a lineage's molecules where it is their neighbour.

    Without that, stray markers are the type's own faint expression. The prior here knows nothing of the neighbours.
    """
    prior = _prior(types, np.full_like(around, 1 / around.shape[1]), model)
    weights = mixture_weights(counts, model.profiles, prior, _start(prior), _TESTING_ROUNDS)[:, :-1]
    sizes, is_source = np.maximum(np.bincount(types, minlength=len(model.is_source)), 1), model.is_source[types, :-1]
    exposure, held = (
        (values - (group_sums(values, types, len(sizes)) / sizes[:, None])[types]) * is_source
        for values in (around, weights)
    )
    if not (spread := np.vdot(exposure, exposure)):
        return False
    slope = np.vdot(exposure, held) / spread
    error = np.linalg.norm((exposure * (held - slope * exposure)).sum(axis=1)) / spread
    return bool(slope + 2 * error > _LEAST_SLOPE)


def _unmix_sample(
    sample: TypedCells, *, model: _Model, threads: Threads
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The cells' weights and foreign shares, and the sample's part of the sums in `Spillover`."""
    weights = np.empty((len(sample.types), len(model.profiles)), dtype=np.float32)
    shares = np.empty(len(weights), dtype=np.float32)

    def of_block(cells: np.ndarray) -> list[np.ndarray]:
        counts, types = take_counts(sample.counts, cells), sample.types[cells]
        types = np.where(model.is_lineage[types], types, -1)
        prior = _prior(types, sample.neighbor_shares(cells, _N_TOUCHING), model)
        weights[cells] = own = mixture_weights(counts, model.profiles, prior, _start(prior), _CELL_ROUNDS)
        chances, totals = own_chances(counts, types, model.profiles, own, model.homes), row_totals(counts)
        kept = row_totals(without_foreign(counts, chances))
        shares[cells] = np.where(types >= 0, (totals - kept) / np.maximum(totals, 1e-9), np.nan)
        squares = counts.data**2 / np.repeat(totals, np.diff(counts.indptr))
        by_gene = [
            with_entries(counts, v) for v in (counts.data, counts.data * chances, np.ones_like(chances), squares)
        ]
        return [group_sums(values, types, sample.n_types) for values in (*by_gene, own * totals[:, None])]

    return weights, shares, reduce(_add, threads.map(of_block, sample.blocks()))


def own_counts(
    counts: sparse.csr_matrix, types: np.ndarray, weights: np.ndarray, profiles: np.ndarray, homes: np.ndarray
) -> sparse.csr_matrix:
    """Some cells' counts without the molecules of other sources."""
    return without_foreign(counts, own_chances(counts, types, profiles, weights, homes))


def _add(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    return [one + other for one, other in zip(first, second, strict=True)]
