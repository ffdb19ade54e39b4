"""What a variational round does with one block. The same code runs on a thread and on a Dask worker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._compute import slices
from stmn._model.inference.conjugate import CellPosterior, innovations
from stmn._model.pair_moments import PairMoments

if TYPE_CHECKING:
    from stmn._model.blocks import Block
    from stmn._model.prior.cells import BlockPrior, Prior


_NOISE_FLOOR = 1e-9
_MOST_SPATIAL_CANCELLATION = 30.0  # a cell's variance over that given its neighbours, for single precision


@dataclass(frozen=True)
class State:
    """All that the blocks share."""

    prior: Prior
    theta: np.ndarray
    coefficients: np.ndarray
    """Terms × genes."""
    intercept_variances: np.ndarray
    """Per sample, in units of Λ."""
    whitener: np.ndarray
    """Upper triangular W with `W Wᵀ = E[Λ⁻¹]`."""
    typical_square: float = 0.0
    """The squared length of a typical cell's whitened residual."""
    dtype: type = np.float64
    """The precision in which blocks are loaded and multiplied. Solves, and sums over blocks, are always double."""
    n_anatomy_terms: int = 0
    """How many of `coefficients`, at their end, are those of the anatomy."""

    def with_terms(self, block: Block) -> Block:
        """The block with all the terms that `coefficients` has."""
        return block.with_anatomy(len(self.coefficients) - self.n_anatomy_terms) if self.n_anatomy_terms else block

    @property
    def n_genes(self) -> int:
        """N."""
        return len(self.whitener)

    @cached_property
    def rounded_whitener(self) -> np.ndarray:
        """`whitener` in `dtype`."""
        return np.asarray(self.whitener, dtype=self.dtype)

    @cached_property
    def _to_conditional_residuals(self) -> np.ndarray:
        lengths = np.maximum(np.linalg.norm(self.whitener, axis=1), 1e-300)
        return np.asarray(self.whitener @ self.whitener.T / lengths, dtype=self.dtype)

    def given_other_genes(self, values: np.ndarray) -> np.ndarray:
        """Each gene's standardised residual given the other genes, in single precision."""
        return (values[:, : self.n_genes] @ self._to_conditional_residuals).astype(np.float32, copy=False)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """The genes of a loaded block, in the metric Λ⁻¹."""
        whitened: np.ndarray = np.empty((len(values), self.n_genes), dtype=self.dtype)
        for panel in slices(self.n_genes, max(self.n_genes // 4 + 1, 64)):  # skips most of the zeros below the diagonal
            np.matmul(values[:, : panel.stop], self.rounded_whitener[: panel.stop, panel], out=whitened[:, panel])
        return whitened

    def gram(self, block: Block, whitened: np.ndarray) -> np.ndarray:
        """The inner products of the pairs. A trace of noise keeps variances positive where cells are all alike."""
        gram = block.pairs.inner_products(whitened)
        gram[block.pairs.own] += _NOISE_FLOOR * (gram[block.pairs.own] + self.typical_square)
        return gram

    def expected_gram(self, block: Block, gram: np.ndarray) -> np.ndarray:
        """Add the uncertainty of the sample's mean to inner products that were taken about its estimate."""
        return gram + self.n_genes * self.intercept_variances[block.sample]


@dataclass(frozen=True)
class Factor:
    """The cells' columns of the factor of Σ⁻¹."""

    weights: np.ndarray
    inverse_deviations: np.ndarray


class Prepared(NamedTuple):
    """What fitting θ has already worked out for a block of the pilot."""

    gram: np.ndarray
    prior: BlockPrior


@dataclass(frozen=True)
class BlockStatistics:
    """What a round learns from one block."""

    n_cells: int
    terms: np.ndarray
    moments: np.ndarray
    plain_squares: np.ndarray
    log_evidence: float
    factor: Factor | None = None

    def plus(self, other: BlockStatistics) -> BlockStatistics:
        """The sums over two blocks of one sample, in double precision and without their factors."""
        return BlockStatistics(
            self.n_cells + other.n_cells,
            self.terms,
            np.add(self.moments, other.moments, dtype=float),
            np.add(self.plain_squares, other.plain_squares, dtype=float),
            self.log_evidence + other.log_evidence,
        )


def update_block(block: Block, state: State, *, prepared: Prepared | None = None) -> BlockStatistics:
    """Update the block's cells, and sum up what they say about the mean and Λ."""
    block = state.with_terms(block)
    values = block.load(state.coefficients, state.dtype)
    gram, prior = prepared or (state.gram(block, state.whiten(values)), state.prior.on(block))
    cells = CellPosterior(prior.at(state.theta), block.pairs, state.expected_gram(block, gram), state.n_genes)
    counted = ~block.is_copy
    precision = cells.expected_precision(block.weights)
    if precision[block.pairs.own] @ gram[block.pairs.own] > _MOST_SPATIAL_CANCELLATION * state.n_genes * len(counted):
        values = values.astype(np.float64, copy=False)
    own = values[: len(counted), : state.n_genes]
    return BlockStatistics(
        int(counted.sum()),
        block.terms,
        block.pairs.quadratic_form(precision, values, n_smooth_columns=len(block.terms)),
        np.einsum("ij,ij->j", own, own),
        float(cells.log_evidence[counted].sum()),
        Factor(cells.weights, cells.inverse_deviations),
    )


def block_pair_moments(block: Block, factor: Factor, state: State) -> PairMoments:
    """Of the residuals that `factor` leaves, given the `state` from which it was made."""
    block = state.with_terms(block)
    scales, counted = factor.inverse_deviations * np.sqrt(block.weights), ~block.is_copy
    residuals = innovations(
        block.load(state.coefficients, state.dtype), block.neighbors, factor.weights, scales, state.dtype
    )
    residuals = state.given_other_genes(residuals if counted.all() else residuals[counted])
    row_among_counted = np.full(len(block.points) + 1, -1)
    row_among_counted[np.flatnonzero(counted)] = np.arange(counted.sum())
    return PairMoments.of_block(residuals, row_among_counted[block.neighbors[counted, 0]], block.ranks[counted])
