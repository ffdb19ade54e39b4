"""What a variational round does with one block, and where the blocks are visited: on threads or on Dask workers.

The same code runs on both. Its conjugate update is shared by both priors and all three methods.
Cell i follows `y_i ~ N(Σ_j b_ij y_g(i)j, d_i Λ)`, with `b_i | d_i ~ N(b0_i, d_i V_i)` and `d_i ~ IG(α, β_i)`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from scipy.special import digamma, gammaln

from stmn._compute import compiled, slices
from stmn._compute.workers import Scattered
from stmn._matrix.sparse_product import sparse_product
from stmn._model.blocks import count_cells
from stmn._model.pair_moments import PairMoments
from stmn._model.prior.cells import EvidenceGradients
from stmn._stats.regressions import Regressions

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sized

    from distributed import Client

    from stmn._compute import Threads
    from stmn._geometry.ordering import Pairs
    from stmn._model.blocks import Block
    from stmn._model.prior.cells import BlockPrior, CellPrior, Prior

_NOISE_FLOOR = 1e-9
_MOST_SPATIAL_CANCELLATION = 30.0  # a cell's variance over that given its neighbours, for single precision
_Result = TypeVar("_Result")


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


class CellPosterior:
    """Each cell's weights b and variance d, given `gram`: the inner products of the pairs in the metric Λ⁻¹."""

    def __init__(self, prior: CellPrior, pairs: Pairs, gram: np.ndarray, n_genes: int) -> None:
        self.prior, self._pairs = prior, pairs
        self._regressions = Regressions(gram, pairs.slots, prior.mean, prior.precision)
        self.shape = prior.shape + n_genes / 2
        self.rate = prior.rate + self._regressions.residuals / 2

    @cached_property
    def weights(self) -> np.ndarray:
        """E[b]."""
        return self.prior.mean + self._regressions.shifts()

    @property
    def inverse_deviations(self) -> np.ndarray:
        """E[d^(-1/2)], the diagonal of the factor of Σ⁻¹."""
        return np.exp(gammaln(self.shape + 0.5) - gammaln(self.shape)) / np.sqrt(self.rate)

    @cached_property
    def log_evidence(self) -> np.ndarray:
        """Per cell, with b and d integrated out, and without the terms in 2π and |Λ|."""
        return (
            self.prior.shape * np.log(self.prior.rate)
            - self.shape * np.log(self.rate)
            - self._regressions.log_determinants / 2
            + (gammaln(self.shape) - gammaln(self.prior.shape))
        )

    def evidence_gradients(self) -> EvidenceGradients:
        """The derivatives of `log_evidence` by the prior's log precision, its log rate and its shape."""
        variances = self._regressions.inverse_diagonals()
        squared_shifts = (self.shape / self.rate)[:, None] * (self.weights - self.prior.mean) ** 2 + variances
        return EvidenceGradients(
            (1 - squared_shifts * self.prior.precision) / 2,
            self.prior.shape - self.shape * self.prior.rate / self.rate,
            np.log(self.prior.rate / self.rate) + digamma(self.shape) - digamma(self.prior.shape),
        )

    def expected_precision(self, cell_weights: np.ndarray) -> np.ndarray:
        """E[Σ⁻¹] at the pairs, with each cell's regression counted by its weight."""
        entries = np.zeros(len(self._pairs) + 1)
        moments = (self.weights, self.shape / self.rate, self._regressions.inverses())
        _add_precision(self._pairs.slots, np.asarray(cell_weights, dtype=float), *moments, entries)
        return entries[:-1]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Weights b and variances d."""
        variances = self.rate / rng.standard_gamma(self.shape, len(self.rate))
        noise = rng.standard_normal(self.prior.mean.shape) * np.sqrt(variances)[:, None]
        return self.prior.mean + self._regressions.shifts(noise), variances


def innovations(
    values: np.ndarray, neighbors: np.ndarray, weights: np.ndarray, scales: np.ndarray, dtype: type = float
) -> np.ndarray:
    """What the neighbours leave unexplained in each of the first rows of `values`, times `scales`."""
    entries = weights * -scales[:, None]
    entries[neighbors < 0] = 0
    own = values[: len(scales)] * scales[:, None].astype(values.dtype)
    indptr = np.arange(0, neighbors.size + 1, neighbors.shape[1])
    columns = np.maximum(neighbors, 0).ravel()
    return sparse_product(indptr, columns, entries.ravel(), values, add_to=own).astype(dtype, copy=False)


@compiled
def _add_precision(
    slots: np.ndarray,
    cell_weights: np.ndarray,
    weights: np.ndarray,
    precisions: np.ndarray,
    inverses: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Each cell adds `E[1/d]·ccᵀ` with `c = (−b, 1)`, and G⁻¹ on its neighbours."""
    n_cells, m = weights.shape
    for cell in range(n_cells):
        if cell_weights[cell] == 0:
            continue
        entry, precision = 0, cell_weights[cell] * precisions[cell]
        for row in range(m):
            for column in range(row + 1):
                entries[slots[cell, entry]] += (
                    precision * weights[cell, row] * weights[cell, column] + cell_weights[cell] * inverses[cell, entry]
                )
                entry += 1
        for column in range(m):
            entries[slots[cell, entry + column]] -= precision * weights[cell, column]
        entries[slots[cell, entry + m]] += precision


BlockUpdate: TypeAlias = "Callable[[Block, State], BlockStatistics]"


class Runner(Protocol):
    """Applies one function to every block."""

    is_local: bool
    """Whether it does so in this process."""

    @property
    def blocks(self) -> Sized:
        """The same object for as long as the same cells are visited in the same order."""

    @property
    def n_cells(self) -> int:
        """How many cells have a say in Λ."""

    def map(self, function: BlockUpdate, state: State) -> Iterator[BlockStatistics]:
        """Yield the results in the order of the blocks."""

    def pair_moments(self, state: State, factors: list[Factor]) -> Iterator[PairMoments]:
        """Yield those of the blocks, from the state and the `factors` of the last `map`."""


class BlockRunner:
    """Reads each block anew from the input, so that only a few are dense at any time.

    With a `client`, its workers are sent the blocks, and hold them until the end of a `with` statement.
    """

    def __init__(self, blocks: list[Block], threads: Threads, client: Client | None = None) -> None:
        self.blocks, self.n_cells, self._threads = blocks, count_cells(blocks), threads
        self._scattered = None if client is None else Scattered(client, [block.detached for block in blocks])
        self.is_local = client is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._scattered is not None:
            self._scattered.release()

    def map(self, function: BlockUpdate, state: State) -> Iterator[BlockStatistics]:
        return self._map(function, state)

    def pair_moments(self, state: State, factors: list[Factor]) -> Iterator[PairMoments]:
        return self._map(block_pair_moments, state, factors)

    def _map(self, function: Callable[..., _Result], state: State, *arguments: list) -> Iterator[_Result]:
        if self._scattered is not None:
            return self._scattered.map(function, arguments, state)
        task_bytes = max(block.working_bytes(state.dtype) for block in self.blocks)
        tasks = zip(self.blocks, *arguments, strict=True)
        return self._threads.map(lambda task: function(*task, state), tasks, task_bytes=task_bytes)
