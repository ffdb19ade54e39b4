"""The paper's blocked Gibbs sampler: θ by adaptive Metropolis, then each cell's (b, d), then the mean and Λ.

Chains keep the running means of their draws.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import begin_stage
from stmn._model.blocks import count_cells
from stmn._model.design import Moments
from stmn._model.inference.block_update import CellPosterior, Factor, innovations
from stmn._model.prior.cells import rescale_theta
from stmn._model.prior.genes import log_normalizer

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._model.blocks import Block
    from stmn._model.inference.block_update import State
    from stmn._model.inference.variational import Estimate
    from stmn._model.prior.genes import GenePosterior
    from stmn._model.types import Settings

_TARGET_ACCEPTANCE = 0.234
_MOST_CACHED_VALUES = 1 << 26
_FEWEST_VALUES_FOR_THREADS = 1 << 15  # below this, handing blocks to threads costs more than it saves


class Chain:
    """One Markov chain. The kernels and the prior of Λ stay as they are in `state` and `genes`."""

    def __init__(
        self, blocks: list[Block], state: State, genes: GenePosterior, proposal: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.state, self.genes = state, genes
        self.factors: list[Factor] = []
        self.log_likelihood = 0.0
        self._blocks, self._proposal, self._rng = blocks, proposal, rng
        self._block_rngs = rng.spawn(len(blocks))  # one each, so that threads cannot change the draws
        self._priors = [state.prior.on(block) for block in blocks]
        self._counted = [(~block.is_copy).astype(float) for block in blocks]
        self._n_cells = count_cells(blocks)
        self._n_adaptations = 0
        self._origin = state.coefficients
        is_small = sum(np.prod(block.expression.shape) for block in blocks) <= _MOST_CACHED_VALUES
        self._loaded = [block.load(self._origin) for block in blocks] if is_small else None

    def sweep(self, *, adapt: bool, mapper: Callable[..., Iterable] = map) -> None:
        """Draw everything once."""
        cells = self._draw_theta(mapper, adapt=adapt)
        moments = self._draw_cells(cells, mapper)
        self._draw_genes(moments)
        self._move_along_ridge()

    def _values(self, index: int) -> np.ndarray:
        """A block about the mean at which the chain began."""
        return self._loaded[index] if self._loaded else self._blocks[index].load(self._origin)

    def _draw_theta(self, mapper: Callable[..., Iterable], *, adapt: bool) -> list[CellPosterior]:
        state, direction = self.state, self._rng.standard_normal(len(self.state.theta))
        thetas = state.theta, state.theta + self._proposal @ direction
        whitened_drift = (state.coefficients - self._origin) @ state.whitener

        def update(index: int) -> list[CellPosterior]:
            block = self._blocks[index]
            whitened = self._values(index) @ np.concatenate([state.whitener, -whitened_drift[block.terms]])
            gram = state.gram(block, whitened)
            return [CellPosterior(self._priors[index].at(theta), block.pairs, gram, state.n_genes) for theta in thetas]

        candidates = list(zip(*mapper(update, range(len(self._blocks))), strict=True))
        evidences = [
            sum(cells.log_evidence @ counted for cells, counted in zip(candidate, self._counted, strict=True))
            for candidate in candidates
        ]
        current, proposed = (
            evidence + state.prior.hyperprior(theta).value for evidence, theta in zip(evidences, thetas, strict=True)
        )
        acceptance = np.exp(min(proposed - current, 0)) if np.isfinite(proposed) else 0.0
        if adapt:
            self._adapt(direction, acceptance)
        chosen = int(self._rng.random() < acceptance)
        self.state = replace(state, theta=thetas[chosen])
        self.log_likelihood = evidences[chosen] + self._n_cells * log_normalizer(state.whitener)
        return list(candidates[chosen])

    def _adapt(self, direction: np.ndarray, acceptance: float) -> None:
        """Vihola's robust adaptive Metropolis: stretch or shrink the proposal along the direction just tried."""
        self._n_adaptations += 1
        gain = min(1, len(direction) * self._n_adaptations ** (-2 / 3)) * (acceptance - _TARGET_ACCEPTANCE)
        unit = direction / np.linalg.norm(direction)
        self._proposal = self._proposal + (np.sqrt(1 + gain) - 1) * np.outer(self._proposal @ unit, unit)

    def _draw_cells(self, cells: list[CellPosterior], mapper: Callable[..., Iterable]) -> Moments:
        def draw(index: int) -> tuple[Factor, np.ndarray]:
            weights, variances = cells[index].draw(self._block_rngs[index])
            factor = Factor(weights, 1 / np.sqrt(variances))
            scales = factor.inverse_deviations * np.sqrt(self._blocks[index].weights)
            residuals = innovations(self._values(index), self._blocks[index].neighbors, weights, scales)
            return factor, residuals.T @ residuals

        moments, self.factors = Moments(self.state.n_genes, len(self._origin)), []
        for block, (factor, products) in zip(self._blocks, mapper(draw, range(len(cells))), strict=True):
            moments.add(block.terms, products)
            self.factors.append(factor)
        return moments

    def _draw_genes(self, moments: Moments) -> None:
        """Λ with the mean integrated out, then the mean given Λ."""
        shift, root, scatter = moments.regress()
        self.genes = replace(self.genes, scatter=scatter)
        whitener = self.genes.draw_whitener(self._rng)
        if root.shape[1]:
            shift += root @ np.linalg.solve(whitener.T, self._rng.standard_normal((len(scatter), root.shape[1]))).T
        self.state = replace(self.state, whitener=whitener, coefficients=self._origin + shift)

    def _move_along_ridge(self) -> None:
        """Rescale Λ against Σ. The likelihood does not change, so the prior of Λ proposes and that of θ accepts."""
        state, genes = self.state, self.genes
        rate = genes.prior_scale @ (state.whitener**2).sum(axis=1) / 2
        scale = rate / self._rng.standard_gamma(genes.prior_degrees * state.n_genes / 2)
        theta = rescale_theta(state.theta, scale)
        if np.log(self._rng.random()) < state.prior.hyperprior(theta).value - state.prior.hyperprior(state.theta).value:
            self.state = replace(state, theta=theta, whitener=state.whitener / np.sqrt(scale))


def sample_posterior(
    blocks: list[Block],
    start: Estimate,
    curvature: np.ndarray,
    settings: Settings,
    *,
    rng: np.random.Generator,
    threads: Threads,
    bar: tqdm,
) -> Estimate:
    """Run the chains from points around the variational estimate, whose curvature in θ shapes the proposal."""
    spread = np.linalg.cholesky(np.linalg.inv(curvature))
    is_large = sum(np.prod(block.expression.shape) for block in blocks) >= _FEWEST_VALUES_FOR_THREADS
    log_likelihoods = np.empty((settings.n_chains, settings.iterations))
    log_determinants = np.empty_like(log_likelihoods)
    thetas = np.empty((len(spread), *log_likelihoods.shape))
    arrays = [start.genes.scatter, start.state.coefficients]
    arrays += [array for factor in start.factors for array in (factor.weights, factor.inverse_deviations)]
    totals = [np.zeros_like(array) for array in arrays]

    begin_stage(bar, "Gibbs sampling", log_likelihoods.size)
    for index, chain_rng in enumerate(rng.spawn(settings.n_chains)):
        theta = start.state.theta + np.clip(2 * spread @ chain_rng.standard_normal(len(spread)), -1, 1)
        state = replace(start.state, theta=theta)
        chain = Chain(blocks, state, start.genes, 2.38 / np.sqrt(len(spread)) * spread, chain_rng)
        for sweep in range(settings.iterations):
            chain.sweep(adapt=sweep < settings.burnin, mapper=threads.map if is_large else map)
            log_likelihoods[index, sweep], thetas[:, index, sweep] = chain.log_likelihood, chain.state.theta
            log_determinants[index, sweep] = _log_determinant(chain.state.whitener)
            if sweep >= settings.burnin:
                draws = [chain.genes.scatter, chain.state.coefficients]
                draws += [array for factor in chain.factors for array in (factor.weights, factor.inverse_deviations)]
                for total, draw in zip(totals, draws, strict=True):
                    total += draw
            bar.update()

    scatter, coefficients, *factors = (total / log_likelihoods[:, settings.burnin :].size for total in totals)
    return replace(
        start,
        state=replace(start.state, coefficients=coefficients, theta=thetas[:, :, settings.burnin :].mean(axis=(1, 2))),
        genes=replace(start.genes, scatter=scatter),
        factors=[Factor(*columns) for columns in zip(factors[::2], factors[1::2], strict=True)],
        trace={
            "log_likelihood": log_likelihoods,
            "log_det_partial_correlation": log_determinants,
            **start.state.prior.named(thetas),
        },
    )


def _log_determinant(whitener: np.ndarray) -> float:
    """Of Λ⁻¹ scaled to a unit diagonal: one number that follows the whole network, and is blind to the ridge."""
    return float(np.log(np.diag(whitener) ** 2 / (whitener**2).sum(axis=1)).sum())
