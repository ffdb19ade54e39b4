"""Sums of products of genes: as they are, and once each has the cell covariance that fits it best taken out.

The covariance is the model's kernel in its Vecchia form. One kernel for all genes would leave the smoothest with their
patterns and blur the roughest, so each gene takes the likeliest of a ladder of kernels.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse

from stmn._geometry.ordering import Pairs
from stmn._matrix.sparse_product import times
from stmn._model.prior.kernel import Kernel, kernel_correlation
from stmn._stats.gene_pairs import product_moments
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
_FEWEST_PATCH_CELLS, _MOST_PATCHES = 4, 4096
_CONTRASTS_PER_OBSERVATION = 3.0  # four contrasts sum to zero, and a slope gives like ones at several scales


class PairSums(NamedTuple):
    """Sums over the cells of one part of a section, or of several. The first axis is whitened, and then as it is."""

    products: np.ndarray
    """2 × pairs."""
    variances: np.ndarray
    """2 × pairs: of `products`, for independent genes."""
    squares: np.ndarray
    """2 × genes."""
    lagged: np.ndarray
    """For each gene as it is: its products with the mean of the neighbours."""


def pair_sums(section: Section, *, pairs: np.ndarray, threads: Threads) -> list[PairSums]:
    """For each part of the section, and these 2 × pairs."""
    return [_of_part(section, part, pairs, threads) for part in range(len(section.orderings))]


def _of_part(section: Section, part: int, pairs: np.ndarray, threads: Threads) -> PairSums:
    ordering = section.orderings[part]
    places, ranges = np.arange(len(ordering.members)), Kernel.initial(ordering.sample.points).ranges
    runs = np.array_split(places, _PILOT_RUNS)
    pilot = _Block(section, part, np.concatenate([run[:_PILOT_RUN_CELLS] for run in runs]), ranges)
    (kernels, scales), patch_size = pilot.best_kernels(), max(_FEWEST_PATCH_CELLS, len(places) // _MOST_PATCHES)

    def of_block(block: _Block) -> tuple[PairSums, np.ndarray, np.ndarray]:
        plain, starts = block.plain(), np.arange(0, len(block.weights), patch_size)
        whitened = block.whitened(kernels)
        moments = np.array([product_moments(whitened, pairs, scales), product_moments(plain, pairs)], dtype=float)
        squares = np.array([column_squares(whitened) * scales**2, column_squares(plain)], dtype=float)
        sums = PairSums(moments[:, 0], moments[:, 1], squares, np.einsum("cg,cg->g", plain, block.neighbor_means()))
        return sums, np.add.reduceat(plain, starts), np.diff(starts, append=len(plain))

    if len(pilot.weights) == len(places):
        found = iter([of_block(pilot)])
    else:
        blocks = np.array_split(places, len(places) // _BLOCK_CELLS)
        found = threads.map(lambda own: of_block(_Block(section, part, own, ranges)), blocks)
    total, patches, sizes = None, [], []
    for sums, own_patches, own_sizes in found:
        total = sums if total is None else PairSums(*map(np.add, total, sums))
        patches.append(own_patches)
        sizes.append(own_sizes)
    assert total is not None
    total.variances[1] += _variances_of_patterns(np.vstack(patches), np.concatenate(sizes, dtype=np.float32), pairs)
    return total


def _variances_of_patterns(patches: np.ndarray, sizes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """What smooth patterns add to the variance of each pair's sum of products, from the genes' sums in patches.

    Patches are joined four at a time, and each one's contrast with the joined patch counts as an observation.
    """
    variances = np.zeros(pairs.shape[1])
    while (n_patches := len(sizes)) > 1:
        means, roots = patches / sizes[:, None], np.sqrt(sizes)[:, None]
        patches, sizes = (np.add.reduceat(own, np.arange(0, n_patches, 4)) for own in (patches, sizes))
        contrasts = (means - (patches / sizes[:, None])[np.arange(n_patches) // 4]) * roots
        variances += product_moments(contrasts, pairs)[1]
    return _CONTRASTS_PER_OBSERVATION * variances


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

    def plain(self) -> np.ndarray:
        """Cells × genes, weighted."""
        return self._values[self._cliques[:, -1]] * self.weights

    def neighbor_means(self) -> np.ndarray:
        """Cells × genes, weighted."""
        is_neighbor = self._cliques >= 0
        is_neighbor[:, -1] = False
        shares = is_neighbor / np.maximum(is_neighbor.sum(axis=1, keepdims=True), 1)
        return times(self._on_cliques(shares * self.weights), self._values)
