"""Fitting the kernels and θ, on a pilot of a few thousand cells."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from itertools import groupby, pairwise
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from stmn._geometry.pairs import Pairs
from stmn._model.inference.conjugate import CellPosterior
from stmn._model.prior.cells import BlockPrior, KernelPrior
from stmn._model.prior.kernel_fit import fit_kernel
from stmn._stats.optimization import Quadratic, newton_maximize

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._model.blocks import Block
    from stmn._model.inference.block_update import State

Grams = list[tuple["Block", np.ndarray]]

_MOST_BATCH_CELLS = 2000


def pilot_grams(pilot: list[Block], state: State, threads: Threads) -> Grams:
    """Each block with its inner products in the current metric."""

    def with_gram(block: Block) -> tuple[Block, np.ndarray]:
        return block, state.gram(block, state.whiten(block.load(state.coefficients, state.dtype)))

    return list(threads.map(with_gram, pilot, task_bytes=24 * max(prod(block.expression.shape) for block in pilot)))


def fit_kernels(state: State, grams: Grams, threads: Threads, *, has_intercept: bool, least_gain: float) -> State:
    """Improve each sample's kernel."""
    assert isinstance(state.prior, KernelPrior)
    by_sample = [list(group) for _, group in groupby(grams, key=lambda gram: gram[0].sample)]
    # The threads share out the samples or, if there is only one, its blocks.
    mapper = threads.map if len(by_sample) == 1 else map
    fit = partial(fit_kernel, has_intercept=has_intercept, least_gain=least_gain, mapper=mapper)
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
