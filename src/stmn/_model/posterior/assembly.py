"""From the result of inference to a `Posterior` in the user's order and units, whole or sample by sample.

The sparse factor and the correlations of near cells come from the blocks' estimates.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy import sparse

from stmn._compute import begin_stage, split_by_sample
from stmn._compute.per_sample import LocalSamples
from stmn._geometry.ordering import inverse_permutation
from stmn._model.posterior.cell_covariance import CellCovariance
from stmn._model.prior.cells import KernelPrior
from stmn._model.prior.kernel import N_RANGES
from stmn._model.types import FittedCells, Posterior

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample, WorkerSamples
    from stmn._geometry.frame import SampleSummary
    from stmn._geometry.ordering import Ordering
    from stmn._model.design import Design
    from stmn._model.inference.block_update import Factor
    from stmn._model.inference.variational import Estimate
    from stmn._model.prior.kernel import Kernel
    from stmn._model.types import FittedCells, Settings

_N_STORED_NEIGHBORS = 15


class CellStore(Protocol):
    """Where the cells are: in this process, or on workers."""

    @property
    def summaries(self) -> list[SampleSummary]:
        """Of each sample."""

    def finish(self, factors: list[Factor], variance: float) -> tuple[FittedCells, WorkerSamples[FittedCells] | None]:
        """The results for all cells, and any that workers hold for their sections."""


def assemble(
    estimate: Estimate, study: CellStore, design: Design, settings: Settings, bar: tqdm, *, converged: bool
) -> Posterior:
    """Put the samples back together."""
    state, genes, samples = estimate.state, estimate.genes, study.summaries
    coefficients = state.coefficients
    if estimate.spatial_mean is not None:
        genes, coefficients = estimate.spatial_mean.taken_from(genes), estimate.spatial_mean.coefficients
    kernels = state.prior.kernels if isinstance(state.prior, KernelPrior) else []
    hyperparameters = {name: float(value) for name, value in state.prior.named(state.theta).items()}
    variance, sizes = 1.0, [sample.n_cells for sample in samples]
    if kernels and settings.method != "map":  # nothing in this model fixes the scale, so give Σ a diagonal near 1
        variance = hyperparameters["theta1"] * np.average([kernel.weights.sum() for kernel in kernels], weights=sizes)
        hyperparameters["shrinkage"] = genes.prior_degrees - state.n_genes - 1

    begin_stage(bar, "Cell correlations", sum(sizes), share=1)
    cells, sections = study.finish(estimate.factors, variance)
    sample_means, covariate_effects = design.sample_means_and_effects(state.coefficients)
    ranges, weights = _kernel_tables(kernels, samples)
    metrics = [kernel.metric for kernel in kernels] or [np.eye(sample.axes.shape[1]) for sample in samples]
    return Posterior(
        genes=replace(genes, scatter=variance * genes.scatter, prior_scale=variance * genes.prior_scale),
        has_independent_genes=settings.method == "map",
        pair_inflation=estimate.pair_moments.by_pair(),
        patch_inflation=estimate.pair_moments.by_patch(has_unequal_cells=design.has_unequal_cells),
        sample_means=sample_means,
        covariate_effects=covariate_effects,
        fitted_means=partial(design.means, coefficients),
        cell_weights=cells.weights,
        factor=cells.factor,
        cell_order=cells.order,
        cell_correlations=cells.correlations,
        sections=sections,
        metrics=np.array(
            [_in_user_frame(metric, sample.axes) for metric, sample in zip(metrics, samples, strict=True)]
        ),
        spacings=np.array([sample.spacing for sample in samples]),
        kernel_ranges=ranges,
        kernel_weights=weights,
        hyperparameters=hyperparameters,
        trace=estimate.trace,
        converged=converged,
        n_copies=sum(sample.n_copies for sample in samples),
    )


def _kernel_tables(kernels: list[Kernel], samples: list[SampleSummary]) -> tuple[np.ndarray, np.ndarray]:
    """Ranges and weights by sample. A small sample has fewer ranges, and repeats its last with no weight."""
    if not kernels:
        return np.empty((len(samples), 0)), np.empty((len(samples), 0))
    ranges, weights = [], []
    for kernel, sample in zip(kernels, samples, strict=True):
        padding = (0, N_RANGES - len(kernel.ranges))
        ranges.append(np.pad(kernel.ranges, padding, mode="edge") * sample.spacing)
        shares = kernel.weights / kernel.weights.sum()
        weights.append(np.append(shares[0], np.pad(shares[1:].reshape(2, -1), ((0, 0), padding))))
    return np.array(ranges), np.array(weights)


def _in_user_frame(metric: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return np.eye(len(axes)) + axes @ (metric - np.eye(len(metric))) @ axes.T


def fitted_cells(
    orderings: list[Ordering],
    factors: list[Factor],
    design: Design,
    *,
    variance: float,
    with_correlations: bool,
    threads: Threads,
    bar: tqdm,
) -> FittedCells:
    """Put these samples together. `variance` is the factor that moves from Σ to Λ."""
    samples = [ordering.sample for ordering in orderings]
    # The samples' layouts, one after the other, keep neighbours close in memory until the last step.
    cells = np.concatenate([ordering.cells for ordering in orderings])
    starts = np.cumsum([0] + [len(sample.cells) for sample in samples[:-1]])
    order = np.concatenate([start + inverse_permutation(o.ranks) for start, o in zip(starts, orderings, strict=True)])
    factor = _factor(_stacked([ordering.neighbors for ordering in orderings], starts), factors)
    factor.data *= (np.sqrt(variance) * design.scales[cells])[factor.indices]
    weights = design.weights.copy()
    weights[np.concatenate([sample.cells[sample.is_copy] for sample in samples])] = 0
    if not with_correlations:
        return FittedCells(cells[order], weights, _relabeled(factor, cells), no_entries(len(cells)))

    partners = _stacked([_nearest(ordering, threads) for ordering in orderings], starts)
    correlations = CellCovariance(factor, order).correlations_with(partners, threads, bar)
    builders = [lambda: _relabeled(factor, cells), lambda: _symmetric(partners, correlations, cells)]
    return FittedCells(cells[order], weights, *threads.map(lambda build: build(), builders))


def no_entries(n_cells: int) -> sparse.csr_matrix:
    """What stands for a matrix that was not asked for."""
    return sparse.csr_matrix((n_cells, n_cells), dtype=np.float32)


def join_sections(parts: list[sparse.csr_matrix], cells: list[np.ndarray]) -> sparse.csr_matrix:
    """One matrix from those of the sections, whose rows and columns are these `cells`, in rising order."""
    indptr = np.zeros(1 + sum(map(len, cells)), dtype=np.int64)
    for part, own in zip(parts, cells, strict=True):
        indptr[own + 1] = np.diff(part.indptr)
    np.cumsum(indptr, out=indptr)
    indices = np.empty(indptr[-1], dtype=np.int32 if indptr[-1] < 2**31 else np.int64)
    values = np.empty(indptr[-1], dtype=parts[0].dtype)
    for part, own in zip(parts, cells, strict=True):
        places = np.arange(part.nnz) + np.repeat(indptr[own] - part.indptr[:-1], np.diff(part.indptr))
        indices[places], values[places] = own[part.indices], part.data
    return sparse.csr_matrix((values, indices, indptr), shape=(len(indptr) - 1, len(indptr) - 1))


def _nearest(ordering: Ordering, threads: Threads) -> np.ndarray:
    """Each cell's nearest cells, earlier or later, in the layout."""
    positions = inverse_permutation(ordering.members)
    nearest, _ = ordering.tree.nearest(_N_STORED_NEIGHBORS, ordering.ranks[positions], threads, earlier=False)
    return np.append(positions, -1).astype(np.int32)[nearest[ordering.members]]


def _stacked(tables: list[np.ndarray], starts: np.ndarray) -> np.ndarray:
    """One table of neighbours from those of the samples. A cell stands in for its own missing neighbours."""
    cells = np.arange(starts[-1] + len(tables[-1]), dtype=np.int32)
    stacked = np.repeat(cells[:, None], max(table.shape[1] for table in tables), axis=1)
    for start, table in zip(starts, tables, strict=True):
        np.copyto(stacked[start : start + len(table), : table.shape[1]], table + np.int32(start), where=table >= 0)
    return stacked


def _factor(neighbors: np.ndarray, factors: list[Factor]) -> sparse.csc_matrix:
    cells = np.arange(len(neighbors), dtype=np.int32)[:, None]
    values, start = np.zeros((len(neighbors), 1 + neighbors.shape[1])), 0
    for factor in factors:
        columns = values[start : start + len(factor.weights)]
        columns[:, 0] = factor.inverse_deviations
        columns[:, 1 : 1 + factor.weights.shape[1]] = -factor.weights * factor.inverse_deviations[:, None]
        start += len(columns)
    is_entry = np.column_stack([np.ones(len(cells), dtype=bool), neighbors != cells])
    return _compressed(np.hstack([cells, neighbors]), values, is_entry).T


def _compressed(columns: np.ndarray, values: np.ndarray, is_entry: np.ndarray) -> sparse.csr_matrix:
    indptr = np.append(0, np.cumsum(np.count_nonzero(is_entry, axis=1)))
    return sparse.csr_matrix((values[is_entry], columns[is_entry], indptr), shape=(len(columns), len(columns)))


def _relabeled(matrix: sparse.csc_matrix, cells: np.ndarray) -> sparse.csr_matrix:
    """The matrix with row and column k moved to `cells[k]`."""
    moved = sparse.csc_matrix((matrix.data, cells.astype(np.int32)[matrix.indices], matrix.indptr), shape=matrix.shape)
    return moved[:, inverse_permutation(cells)].tocsr()


def _symmetric(partners: np.ndarray, correlations: np.ndarray, cells: np.ndarray) -> sparse.csr_matrix:
    """The pairs in which either cell is a partner of the other."""
    # Shifted to be positive, so that `maximum` prefers any correlation to a missing entry.
    one_way = _compressed(partners, correlations + np.float32(2), partners != np.arange(len(partners))[:, None])
    both_ways = one_way.maximum(one_way.T)
    both_ways.data -= 2
    return _relabeled(both_ways.T, cells)


def fitted_samples(posterior: Posterior, samples: np.ndarray, threads: Threads) -> PerSample[FittedCells]:
    """Each sample's order, weights and factor. Correlations are there only if workers hold them."""
    if posterior.sections is not None:
        return posterior.sections
    members, orders = split_by_sample(samples), split_by_sample(samples, posterior.cell_order)
    parts = [
        FittedCells(
            np.searchsorted(cells, order),
            posterior.cell_weights[cells],
            posterior.factor if len(members) == 1 else posterior.factor[cells][:, cells],
            no_entries(len(cells)),
        )
        for cells, order in zip(members, orders, strict=True)
    ]
    return LocalSamples(parts, list(map(len, members)), threads)
