"""Variational inference: rounds of coordinate ascent on `q(Λ)·Π q(b_i, d_i)`. MAP is the same with Λ held at I.

The kernels and θ are fitted on a pilot of a few thousand cells.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby, pairwise
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import squareform

from stmn._compute import begin_stage
from stmn._geometry.ordering import Pairs
from stmn._model.blocks import count_cells
from stmn._model.design import Moments
from stmn._model.inference.block_update import CellPosterior, Prepared, State, update_block
from stmn._model.prior.cells import BlockPrior, KernelPrior, rescale_theta
from stmn._model.prior.genes import GenePosterior, log_normalizer
from stmn._model.prior.kernel import fit_kernel
from stmn._stats.correlations import unit_diagonal
from stmn._stats.optimization import AndersonAcceleration, Quadratic, newton_maximize

if TYPE_CHECKING:
    from collections.abc import Sized

    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._model.blocks import Block
    from stmn._model.design import Design
    from stmn._model.inference.block_update import BlockStatistics, Factor, Runner, State
    from stmn._model.pair_moments import PairMoments
    from stmn._model.prior.cells import Prior

_MOST_VARIANCE_INFLATION = 300.0
_LEAST_VARIANCE = 0.15  # of any combination of standardised genes. Counting noise alone is nearly always more.
Grams = list[tuple["Block", np.ndarray]]

_MOST_BATCH_CELLS = 2000


@dataclass(frozen=True)
class SpatialMean:
    """What the anatomy explains, given the cell covariance that was fitted without it."""

    coefficients: np.ndarray
    """All terms × genes."""
    scatter: np.ndarray
    n_terms: float

    def taken_from(self, genes: GenePosterior) -> GenePosterior:
        """Λ about this mean."""
        return genes.with_scatter(genes.scatter - self.scatter, genes.n_cells - self.n_terms)


@dataclass(frozen=True)
class Estimate:
    """The result of inference, with one `Factor` for each block."""

    state: State
    genes: GenePosterior
    factors: list[Factor]
    pair_moments: PairMoments
    trace: dict[str, np.ndarray]
    spatial_mean: SpatialMean | None


class Variational:
    """The current approximation, which `tune` and `sweep` improve in turn.

    Products are formed in single precision where the values allow it, from `fewest_values_for_single` on.
    """

    def __init__(
        self,
        prior: Prior,
        pilot: list[Block],
        design: Design,
        threads: Threads,
        bar: tqdm,
        *,
        fix_genes: bool,
        n_cells: int,
        fewest_values_for_single: int,
    ) -> None:
        self._design, self._threads, self._bar, self._fix_genes = design, threads, bar, fix_genes
        n_genes, n_samples = pilot[0].expression.shape[1], pilot[-1].sample + 1
        self.state = State(
            prior, prior.center, np.zeros((design.n_terms, n_genes)), np.zeros(n_samples), np.eye(n_genes)
        )
        self.curvature = np.eye(len(prior.center))
        """Of the log evidence in θ, on the pilot."""
        self._history: list[tuple[float, np.ndarray]] = []
        self._precision = np.eye(n_genes)
        self._blocks: Sized = pilot
        self._n_cells, self._extrapolation = count_cells(pilot), AndersonAcceleration()
        self._n_all_cells = n_cells
        self._may_be_single = n_cells * n_genes >= fewest_values_for_single
        self._prepared: dict[int, Prepared] = {}
        self._state_of_last_sweep = self.state
        self._moments_with_anatomy: Moments | None = None
        self._factors: list[Factor] = []
        self._start_without_space(pilot)

    @property
    def n_rounds(self) -> int:
        """How many sweeps have been made."""
        return len(self._history)

    def tune(self, pilot: list[Block], *, kernels: bool, least_gain: float = 0.0) -> None:
        """Fit θ, and perhaps first the kernels, to the pilot in the current metric.

        No step is taken that promises less than `least_gain` in log likelihood.
        """
        grams = pilot_grams(pilot, self.state, self._threads)
        if kernels and isinstance(self.state.prior, KernelPrior):
            self.state = fit_kernels(
                self.state, grams, self._threads, has_intercept=self._design.n_intercepts > 0, least_gain=least_gain
            )
        priors = list(self._threads.map(self.state.prior.on, pilot))
        self.state, self.curvature = fit_theta(self.state, grams, priors, self._threads, least_gain=least_gain)
        self._prepared = {id(block): Prepared(gram, prior) for (block, gram), prior in zip(grams, priors, strict=True)}

    def sweep(self, runner: Runner, n_anatomy_terms: int = 0) -> np.ndarray:
        """Update every cell, then the mean and Λ. Gives how far each pair's partial correlation has moved.

        A sweep that may be the last also sums over the terms of any anatomy. Their coefficients are zero, so they move
        no cell.
        """
        # How many rounds there will be is not known, so each takes the usual part of what is left.
        share = 0.05 + 0.15 * runner.n_cells / self._n_all_cells
        begin_stage(self._bar, f"Fitting, round {self.n_rounds + 1}", runner.n_cells, share=share)
        coefficients = np.pad(self.state.coefficients, ((0, n_anatomy_terms), (0, 0)))
        self._state_of_last_sweep = replace(self.state, coefficients=coefficients, n_anatomy_terms=n_anatomy_terms)
        moments, plain_squares, log_evidence = self._visit(runner, self._state_of_last_sweep)
        self._moments_with_anatomy = moments if n_anatomy_terms else None
        moments = moments.of_first_terms(len(self.state.coefficients))
        self._history.append((log_evidence / runner.n_cells + log_normalizer(self.state.whitener), self.state.theta))

        has_same_blocks, self._blocks, self._n_cells = runner.blocks is self._blocks, runner.blocks, runner.n_cells
        before = self._precision
        with self._threads.lend_to_blas(self.state.n_genes):
            self._update(moments, plain_squares)
            changes = np.abs(squareform(unit_diagonal(self._precision) - unit_diagonal(before), checks=False))
            if not has_same_blocks:  # the step says more about the other cells than about where the rounds are heading
                self._extrapolation = AndersonAcceleration()
            elif not self._fix_genes:
                self._extrapolate(before)
        return changes

    def estimate(self, runner: Runner) -> Estimate:
        """The result, given the runner of the last sweep. Its trace scales rounds on the pilot up to all cells."""
        state, spatial_mean = self._state_of_last_sweep, None
        if self._moments_with_anatomy is not None:
            state, spatial_mean = self._fit_spatial_mean(self._moments_with_anatomy)
        begin_stage(self._bar, "Fitting, last pass", runner.n_cells, share=0.5)
        pair_moments = None
        for part in runner.pair_moments(state, self._factors):
            pair_moments = part.plus(pair_moments)
            self._bar.update(int(part.level_counts.sum()))
        assert pair_moments is not None
        log_likelihoods, thetas = (np.array([column]) for column in zip(*self._history, strict=True))
        trace = {"log_likelihood": self._n_cells * log_likelihoods}
        trace |= self.state.prior.named(np.moveaxis(thetas, 2, 0))
        return Estimate(self.state, self.genes, self._factors, pair_moments, trace, spatial_mean)

    def _fit_spatial_mean(self, moments: Moments) -> tuple[State, SpatialMean]:
        """Regress on the anatomy too, from the moments of the last sweep."""
        state = self._state_of_last_sweep
        shift, root, scatter = moments.regress()
        is_varying = np.count_nonzero(state.whitener, axis=1) > 0
        explained = (self.genes.scatter - scatter) * np.outer(is_varying, is_varying)
        mean = SpatialMean(state.coefficients + shift, explained, root.shape[1] + self.genes.n_cells - self._n_cells)
        whitener = self._for_cells(mean.taken_from(self.genes)).whitener * is_varying[:, None]
        return replace(state, coefficients=mean.coefficients, whitener=whitener), mean

    def _for_cells(self, genes: GenePosterior) -> GenePosterior:
        """The Λ in which the cells are measured, kept away from singular.

        The likelihood has no bound: it gains without end by weighting cells away until those that are left lie in a
        subspace. It finds one if the genes outnumber the cells, or if a fixed total ties a few counts together.
        """
        if not isinstance(self.state.prior, KernelPrior):
            return genes
        n_genes, n_cells = len(genes.scatter), genes.n_cells
        least = max((_LEAST_VARIANCE - genes.least_variance) * n_cells, n_genes)
        return genes.shrunk_by(least if self._design.has_unequal_cells else 2 * n_genes - n_cells)

    def _visit(self, runner: Runner, state: State) -> tuple[Moments, np.ndarray, float]:
        """The moments, the genes' plain sums of squares and the log evidence, over all of the runner's blocks."""
        moments = Moments(state.n_genes, len(state.coefficients), state.dtype)
        plain_squares, log_evidence = np.zeros(state.n_genes), 0.0
        prepared, self._prepared = self._prepared if runner.is_local else {}, {}
        self._factors = []
        for summary in runner.map(partial(_update_block, prepared=prepared), state):
            moments.add(summary.terms, summary.moments)
            plain_squares += summary.plain_squares
            log_evidence += summary.log_evidence
            if summary.factor:
                self._factors.append(summary.factor)
            self._bar.update(summary.n_cells)
        return moments, plain_squares, log_evidence

    def _start_without_space(self, pilot: list[Block]) -> None:
        # The mean comes first, as squares about zero would lose digits to it.
        self.state = replace(self.state, coefficients=self._plain_moments(pilot, of_genes=False)[0].regress()[0])
        moments, squares = self._plain_moments(pilot, of_genes=True)
        with self._threads.lend_to_blas(self.state.n_genes):
            self._update(moments, squares)
        if self._fix_genes:  # Σ has to carry the whole variance
            prior, variance = self.state.prior, self.state.typical_square / self.state.n_genes
            if isinstance(prior, KernelPrior):
                kernels = [kernel.scaled(variance) for kernel in prior.kernels]
                self.state = replace(self.state, prior=replace(prior, kernels=kernels))
            else:
                self.state = replace(self.state, theta=rescale_theta(self.state.theta, 1 / variance))

    def _plain_moments(self, pilot: list[Block], *, of_genes: bool) -> tuple[Moments, np.ndarray]:
        """The moments of independent cells. Without `of_genes`, the products of two genes are left at zero."""

        def of_block(block: Block) -> np.ndarray:
            values = block.load(self.state.coefficients)[: len(block.ranks)][~block.is_copy]
            if of_genes:
                return values.T @ values
            products = np.zeros((values.shape[1], values.shape[1]))
            products[self.state.n_genes :] = values[:, self.state.n_genes :].T @ values
            return products

        moments, squares = Moments(self.state.n_genes, self._design.n_terms), np.zeros(self.state.n_genes)
        task_bytes = max(block.working_bytes(np.float32) for block in pilot)
        for block, products in zip(pilot, self._threads.map(of_block, pilot, task_bytes=task_bytes), strict=True):
            moments.add(block.terms, products)
            squares += np.diag(products)[: len(squares)]
        return moments, squares

    def _update(self, moments: Moments, plain_squares: np.ndarray) -> None:
        shift, root, scatter = moments.regress()
        state = replace(self.state, coefficients=self.state.coefficients + shift)
        if self._design.n_intercepts:
            state = replace(state, intercept_variances=root[: self._design.n_intercepts].power(2).sum(axis=1))
        degrees = max(self._n_cells - root.shape[1], 1)
        variances = plain_squares / degrees

        # A gene may be constant in the pilot, or follow the mean exactly. It then stands aside as an independent one.
        is_constant = plain_squares <= 1e-24 * degrees * (state.coefficients**2).max(axis=0, initial=0)
        scatter[is_constant], scatter[:, is_constant] = 0, 0
        scatter[is_constant, is_constant], plain_squares[is_constant] = degrees, degrees
        learns_prior = isinstance(state.prior, KernelPrior)
        if learns_prior:
            self.genes = GenePosterior.with_learned_prior(scatter, degrees, plain_squares)
        else:
            self.genes = GenePosterior.with_unit_prior(scatter, degrees)
        whitener = self._for_cells(self.genes).whitener
        self._precision = precision = whitener @ whitener.T
        is_single = self._may_be_single and _suits_single_precision(variances, state.coefficients, np.diag(precision))
        state = replace(state, dtype=np.float32 if is_single else np.float64)
        if self._fix_genes:
            self.state = replace(state, typical_square=np.trace(scatter) / degrees)
            return

        # Scale trades freely between Λ and Σ, and rounds would only crawl along that ridge.
        if learns_prior:  # nothing fixes it, so hold the residuals at unit variance, where the kernels expect them
            scale = np.vdot(precision, scatter) / (degrees * len(scatter))
        else:  # only the prior of Λ fixes it
            scale = np.trace(precision) / (self.genes.prior_degrees * len(scatter))
            of_intercepts = state.intercept_variances / scale
            state = replace(state, theta=rescale_theta(state.theta, scale), intercept_variances=of_intercepts)
        self._precision = precision / scale
        whitener = np.where(is_constant[:, None], 0, whitener) / np.sqrt(scale)
        self.state = replace(state, whitener=whitener, typical_square=len(scatter))

    def _extrapolate(self, before: np.ndarray) -> None:
        """Λ and the cells adapt to each other slowly, so apply Anderson acceleration to Λ⁻¹."""
        precision, level = self._precision, 1.0
        if self._design.has_unequal_cells:  # weights move a constant factor from Σ to Λ each round, which is no step
            level = np.median(np.diag(precision))
            precision = precision / level
            before = before * np.median(np.diag(precision) / np.diag(before))
        scales = np.sqrt(np.diag(precision))
        ahead = self._extrapolation.ahead(precision, (precision - before) / scales[:, None] / scales)
        if ahead is precision:
            return
        ahead *= level
        with suppress(np.linalg.LinAlgError):  # a step that leaves the positive definite matrices is not taken
            whitener = np.linalg.cholesky(ahead[::-1, ::-1])[::-1, ::-1]
            is_varying = self.state.whitener.any(axis=1, keepdims=True)
            self.state, self._precision = replace(self.state, whitener=whitener * is_varying), ahead


def _update_block(block: Block, state: State, *, prepared: dict[int, Prepared]) -> BlockStatistics:
    return update_block(block, state, prepared=prepared.get(id(block)))


def _suits_single_precision(variances: np.ndarray, coefficients: np.ndarray, precisions: np.ndarray) -> bool:
    """Whether no gene is nearly explained by the others, or varies little about its mean, or has an extreme scale."""
    is_moderate = (variances == 0) | ((variances > 1e-16) & (variances < 1e16))
    has_digits = (coefficients**2).max(axis=0, initial=0) <= 1e4 * variances
    return bool(np.all(is_moderate & has_digits & (variances * precisions <= _MOST_VARIANCE_INFLATION)))


def pilot_grams(pilot: list[Block], state: State, threads: Threads) -> Grams:
    """Each block with its inner products in the current metric."""

    def with_gram(block: Block) -> tuple[Block, np.ndarray]:
        return block, state.gram(block, state.whiten(block.load(state.coefficients, state.dtype)))

    return list(threads.map(with_gram, pilot, task_bytes=24 * max(prod(block.expression.shape) for block in pilot)))


def fit_kernels(state: State, grams: Grams, threads: Threads, *, has_intercept: bool, least_gain: float) -> State:
    """Improve each sample's kernel."""
    assert isinstance(state.prior, KernelPrior)
    by_sample = [list(group) for _, group in groupby(grams, key=lambda gram: gram[0].sample)]
    fit = partial(fit_kernel, has_intercept=has_intercept, least_gain=least_gain, mapper=threads.map)
    kernels = threads.map(lambda job: fit(*job, state.n_genes), zip(state.prior.kernels, by_sample, strict=True))
    return replace(state, prior=replace(state.prior, kernels=list(kernels)))


def fit_theta(
    state: State, grams: Grams, priors: list[BlockPrior], threads: Threads, *, least_gain: float
) -> tuple[State, np.ndarray]:
    """Move θ to the maximum of the evidence, given each block's prior. Also gives the curvature there."""
    batches = [_Evidence(state, grams[run], priors[run]) for run in _runs_of_small_blocks([b for b, _ in grams])]

    def objective(theta: np.ndarray) -> Quadratic:
        parts = threads.map(lambda batch: batch.at(theta), batches)
        return reduce(Quadratic.plus, parts, state.prior.hyperprior(theta))

    theta, slope = newton_maximize(objective, state.theta, tolerance=max(0.02, least_gain), max_steps=40)
    return replace(state, theta=theta), slope.curvature


def _runs_of_small_blocks(blocks: list[Block]) -> list[slice]:
    """Small blocks are evaluated together, or the time would go to calling NumPy."""
    starts, n_cells = [0], 0
    for index, block in enumerate(blocks):
        n_cells += len(block.ranks)
        if index and (n_cells > _MOST_BATCH_CELLS or block.neighbors.shape[1] != blocks[index - 1].neighbors.shape[1]):
            starts.append(index)
            n_cells = len(block.ranks)
    return [slice(start, stop) for start, stop in pairwise([*starts, len(blocks)])]


class _Evidence:
    """The log evidence of some blocks as a function of θ. The curvature is the scatter of the scores within blocks."""

    def __init__(self, state: State, grams: Grams, priors: list[BlockPrior]) -> None:
        self._n_genes, self._prior = state.n_genes, BlockPrior.stack(priors)
        self._pairs = Pairs.stack([block.pairs for block, _ in grams])
        self._gram = np.concatenate([state.expected_gram(block, gram) for block, gram in grams])
        self._is_used = ~np.concatenate([block.is_coincident for block, _ in grams])
        owners = np.repeat(np.arange(len(grams)), [len(block.ranks) for block, _ in grams])
        self._members = ((owners == np.arange(len(grams))[:, None]) & self._is_used).astype(float)

    def at(self, theta: np.ndarray) -> Quadratic:
        cells = CellPosterior(self._prior.at(theta), self._pairs, self._gram, self._n_genes)
        scores = self._prior.scores(theta, cells.evidence_gradients())
        scores[~self._is_used] = 0
        sums = self._members @ scores
        spread = scores - self._members.T @ (sums / np.maximum(self._members.sum(axis=1), 1)[:, None])
        return Quadratic(cells.log_evidence[self._is_used].sum(), sums.sum(axis=0), spread.T @ spread)
