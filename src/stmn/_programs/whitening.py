"""Sums of products of genes, once each has the cell covariance that fits it best taken out.

The covariance is the model's kernel in its Vecchia form. One kernel for all genes would leave the smoothest with their
patterns and blur the roughest, so each gene takes the likeliest of a ladder of kernels.
"""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse

from stmn._geometry.ordering import Pairs
from stmn._matrix.sparse_product import times
from stmn._model.prior.kernel import Kernel, kernel_correlation
from stmn._stats.gene_pairs import product_moments, scaled_transpose
from stmn._stats.regressions import Regressions
from stmn._stats.residuals import column_squares, project_out

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._programs.sections import Section

# The ladder. Each shape has weights for the exponentials and the Matérn terms of `Kernel`, from short ranges to long,
# and is tried with several shares of the variance in the nugget.
_SHAPES = (
    (np.repeat([0.9, 0.1], 8), (0.999, 0.94, 0.84, 0.65, 0.35)),
    (np.array([0] * 10 + [0.05, 1, 1, 1, 1, 0.1]), (0.5, 0.2, 0.05, 0.01)),
)
_BLOCK_CELLS = 1024
_PILOT_RUNS, _PILOT_RUN_CELLS = 16, 192  # the cells on which the genes' kernels are chosen


class WhitenedSums(NamedTuple):
    """Sums over the cells of one part of a section, or of several."""

    products: np.ndarray
    """2 × pairs: of the products, and of their squares."""
    genes: np.ndarray
    """3 × genes: of the whitened squares; and before whitening, of the squares and the products with the neighbours."""


def whitened_sums(section: Section, *, pairs: np.ndarray, threads: Threads) -> list[WhitenedSums]:
    """For each part of the section, and these 2 × pairs."""
    return [_of_part(section, part, pairs, threads) for part in range(len(section.orderings))]


def _of_part(section: Section, part: int, pairs: np.ndarray, threads: Threads) -> WhitenedSums:
    ordering = section.orderings[part]
    places, ranges = np.arange(len(ordering.members)), Kernel.initial(ordering.sample.points).ranges
    runs = np.array_split(places, _PILOT_RUNS)
    pilot = _Block(section, part, np.concatenate([run[:_PILOT_RUN_CELLS] for run in runs]), ranges)
    kernels, scales = pilot.best_kernels()

    def of_block(block: _Block) -> tuple[np.ndarray, np.ndarray]:
        values = block.whitened(kernels)
        products = product_moments(scaled_transpose(values, scales), pairs[0], pairs[1], 0, len(values))
        return products.astype(np.float64), np.vstack([column_squares(values) * scales**2, *block.neighbor_sums()])

    if len(pilot.weights) == len(places):
        return WhitenedSums(*of_block(pilot))
    blocks = np.array_split(places, len(places) // _BLOCK_CELLS)
    sums = threads.map(lambda own: of_block(_Block(section, part, own, ranges)), blocks)
    return WhitenedSums(*reduce(lambda one, other: (one[0] + other[0], one[1] + other[1]), sums))


class _Block:
    """Some cells of a part, with the unweighted residuals of them and of their neighbours."""

    def __init__(self, section: Section, part: int, places: np.ndarray, ranges: np.ndarray) -> None:
        ordering = section.orderings[part]
        cliques = np.column_stack([ordering.neighbors[places], places])
        needed = np.unique(cliques[cliques >= 0])
        self._cliques = np.where(cliques >= 0, np.searchsorted(needed, cliques), -1).astype(np.int32)
        cells, n_cells = ordering.sample.cells[ordering.members[needed]], len(section.roots)
        roots = section.roots[cells]
        # Weighted before the whitening, a smooth gene would leave a trace of its pattern in every cell.
        selection = sparse.csr_matrix((1 / roots, cells, np.arange(len(cells) + 1)), (len(cells), n_cells))
        self._values = section.residuals.combinations(part, selection)
        self._terms = (section.residuals.basis[cells] / roots[:, None]).astype(np.float32)
        self.weights = roots[self._cliques[:, -1], None].astype(np.float32)

        pairs = Pairs.of_cliques(self._cliques, len(needed))
        distances = pairs.distances(ordering.sample.points[ordering.members[needed]])
        is_padding = (self._cliques[:, :-1] < 0).astype(float)
        self._factors, self._log_variances = [], []
        for shape, nuggets in _SHAPES:
            smooth = kernel_correlation(distances, ranges, np.append(0, shape))
            for nugget in nuggets:
                covariances = (1 - nugget) * smooth
                covariances[pairs.own] = 1
                kriging = Regressions(covariances, pairs.slots, np.zeros(is_padding.shape), is_padding)
                entries = np.column_stack([-kriging.shifts(), np.ones(len(places))])
                self._factors.append(self._on_cliques(entries * self.weights / np.sqrt(kriging.residuals)[:, None]))
                self._log_variances.append(np.log(kriging.residuals).mean())

    def _on_cliques(self, entries: np.ndarray) -> sparse.csr_array:
        """Cells × rows, from cells × members of their cliques."""
        exists = self._cliques >= 0
        layout = entries[exists].astype(np.float32), self._cliques[exists], np.append(0, np.cumsum(exists.sum(axis=1)))
        return sparse.csr_array(layout, shape=(len(exists), len(self._values)))

    def best_kernels(self) -> tuple[np.ndarray, np.ndarray]:
        """Each gene's likeliest kernel, and what brings its whitened values back to the units of the gene."""
        variances = np.exp(self._log_variances)
        squares = np.array([column_squares(times(factor, self._values)) for factor in self._factors])
        kernels = np.argmin(squares * variances[:, None], axis=0)
        return kernels, np.sqrt(variances[kernels]).astype(np.float32)

    def whitened(self, kernels: np.ndarray) -> np.ndarray:
        """Cells × genes, weighted."""
        values = np.empty((len(self.weights), len(kernels)), dtype=np.float32)
        for kernel in np.unique(kernels):
            genes = np.flatnonzero(kernels == kernel)
            # Fitted before the whitening only, the terms would add their noise to every smooth gene alike.
            basis = linalg.orth(times(self._factors[kernel], self._terms), rcond=1e-5)
            values[:, genes] = project_out(times(self._factors[kernel], self._values.take(genes, axis=1)), basis)
        return values

    def neighbor_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Each gene's weighted sum of squares, and that of its products with the mean of the neighbours."""
        is_neighbor = self._cliques >= 0
        is_neighbor[:, -1] = False
        shares = is_neighbor / np.maximum(is_neighbor.sum(axis=1, keepdims=True), 1)
        own = self._values[self._cliques[:, -1]] * self.weights
        means = times(self._on_cliques(shares * self.weights), self._values)
        return column_squares(own), np.einsum("cg,cg->g", own, means)
