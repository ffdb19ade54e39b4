"""From the result of inference to a `Posterior` in the user's order and units."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from stmn._compute import begin_stage
from stmn._model.prior.cells import KernelPrior
from stmn._model.prior.kernel import N_RANGES
from stmn._model.types import Posterior

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute.per_sample import WorkerSamples
    from stmn._geometry.frame import SampleSummary
    from stmn._model.design import Design
    from stmn._model.inference.block_update import Factor
    from stmn._model.inference.variational import Estimate
    from stmn._model.prior.kernel import Kernel
    from stmn._model.types import FittedCells, Settings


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
