"""Expression that is weighted or whitened and has its mean taken out, as a matrix that is never formed whole.

The whitening takes out the fit's cell covariance, and may also weight each cell by its noise.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from scipy import linalg, sparse

from stmn._compute.threads import slices
from stmn._matrix.sparse_product import times

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from tqdm import tqdm

    from stmn._compute.threads import Threads
    from stmn._matrix.sparse_rows import SparseRows

_Result = TypeVar("_Result")

_BLOCK_VALUES, _FEWEST_BLOCK_CELLS, _MOST_BLOCK_CELLS = 1 << 23, 64, 1024
_ROUNDING = 1e-10  # of a gene's fitted sum of squares: a residual below this is rounding error
_NEGLIGIBLE = 1e-9  # a column's sum of squares, as a share of the largest
_PRIOR_GENES = 100  # a cell's variance is shrunk toward the mean, with the weight of this many genes
_LEAST_CELL_VARIANCE = 0.05
_GENES_BEYOND_CHANCE = 200


class Residuals:
    """Cells × genes: `whitening @ X`, less its least-squares fit on the terms of the mean.

    `whitening` must not mix samples. Each sample has its own coefficients, so the residual of a gene that a sample
    lacks is exactly zero there.
    """

    def __init__(
        self, expression: SparseRows, whitening: sparse.csr_matrix, terms: np.ndarray, sample_cells: list[np.ndarray]
    ) -> None:
        self._expression, self._whitening = expression, whitening.astype(np.float32)
        self.n_genes, self.sample_cells = expression.n_genes, sample_cells
        whitened = whitening @ terms
        self.basis: np.ndarray = np.zeros(terms.shape, dtype=np.float32)
        """Of the whitened terms, orthonormal within each sample."""
        for cells in self.sample_cells:
            norms = np.linalg.norm(whitened[cells], axis=0)
            basis = linalg.orth(whitened[cells] / np.where(norms > 0, norms, 1), rcond=1e-7)
            self.basis[cells, : basis.shape[1]] = basis
        n_terms = sum(np.count_nonzero(self.basis[cells].any(axis=0)) for cells in self.sample_cells)
        self.degrees_of_freedom = int(np.count_nonzero(abs(whitening).sum(axis=1)) - n_terms)
        regressors = whitening.T @ self.basis.astype(np.float64)
        self._coefficients = [
            expression.transposed_times(regressors[cells], cells).T.astype(np.float32, order="C")
            for cells in self.sample_cells
        ]

    @property
    def block_size(self) -> int:
        """How many rows to make dense at a time."""
        return int(np.clip(_BLOCK_VALUES // self.n_genes, _FEWEST_BLOCK_CELLS, _MOST_BLOCK_CELLS))

    def combinations(self, sample: int, weights: sparse.csr_matrix) -> np.ndarray:
        """`weights @ Z` for these residuals Z, where the weights are on cells of one sample."""
        values = -(weights @ self.basis).astype(np.float32) @ self._coefficients[sample]
        self._expression.add_combinations((weights @ self._whitening).astype(np.float32), values)
        return values

    def fill(self, sample: int, cells: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write the rows of some cells of one sample to `out`, which may be a transposed view, and return it."""
        np.matmul(-self.basis[cells], self._coefficients[sample], out=out)
        self._expression.add_combinations(self._whitening[cells], out)
        return out

    def map_blocks(
        self, function: Callable[[np.ndarray, np.ndarray], _Result], threads: Threads, bar: tqdm | None = None
    ) -> Iterator[tuple[int, np.ndarray, _Result]]:
        """One pass. For some cells of one sample at a time: the sample, the cells, and `function(cells, rows)`."""

        def of_block(sample: int, cells: np.ndarray) -> _Result:
            return function(cells, self.fill(sample, cells, np.empty((len(cells), self.n_genes), dtype=np.float32)))

        return self.map_cells(of_block, threads, bar, self.block_size)

    def map_cells(
        self,
        function: Callable[[int, np.ndarray], _Result],
        threads: Threads,
        bar: tqdm | None,
        size: int = _MOST_BLOCK_CELLS,
    ) -> Iterator[tuple[int, np.ndarray, _Result]]:
        """As `map_blocks`, with `function(sample, cells)` for at most `size` cells, which need not be dense at once."""
        blocks = [(s, cells[part]) for s, cells in enumerate(self.sample_cells) for part in slices(len(cells), size)]
        results = threads.map(lambda block: function(*block), blocks, task_bytes=16 * self.block_size * self.n_genes)
        for (sample, cells), result in zip(blocks, results, strict=True):
            if bar is not None:
                bar.update(len(cells))
            yield sample, cells, result

    def sums_of_squares(self, threads: Threads, bar: tqdm) -> np.ndarray:
        """Samples × genes, with 0 where a gene does not vary."""
        sums, of_block = (
            np.zeros((len(self.sample_cells), self.n_genes)),
            partial(self._squares, np.zeros(self.n_genes)),
        )
        for sample, _, (by_gene, _) in self.map_cells(of_block, threads, bar):
            sums[sample] += by_gene
        return self.without_rounding_error(sums)

    def squares_of_cells(self, gene_weights: np.ndarray, threads: Threads, bar: tqdm) -> np.ndarray:
        """Each cell's weighted sum of squares."""
        sums = np.zeros(len(self.basis))
        for _, cells, (_, by_cell) in self.map_cells(partial(self._squares, gene_weights), threads, bar):
            sums[cells] = by_cell
        return sums

    def _squares(self, gene_weights: np.ndarray, sample: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fitted = self.basis[cells], self._coefficients[sample]
        return self._expression.squared_combinations(self._whitening[cells], *fitted, gene_weights.astype(np.float32))

    def without_rounding_error(self, sums_of_squares: np.ndarray) -> np.ndarray:
        """These sums, samples × genes, with 0 where a gene does not vary."""
        fitted = np.array([column_squares(coefficients) for coefficients in self._coefficients])
        return np.where(sums_of_squares > _ROUNDING * fitted, sums_of_squares, 0)

    def times(self, right: np.ndarray, threads: Threads) -> np.ndarray:
        """`Z @ right` for these residuals Z, at the cost of one sparse product."""
        values = times(self._whitening, self._expression.times(right, threads.map))
        values -= times(self._sparse_basis[0], times(self._sparse_basis[1], values))
        return values

    def gram_times(self, right: np.ndarray, threads: Threads) -> np.ndarray:
        """`Zᵀ Z @ right` for these residuals Z, at the cost of two sparse products."""
        unwhitened = times(self._transposed_whitening, self.times(right, threads))
        return self._expression.transposed_times(unwhitened, mapper=threads.map)

    @cached_property
    def _sparse_basis(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Cells × the terms of all samples, and its transpose."""
        n_cells, n_terms = self.basis.shape
        samples = np.zeros(n_cells, dtype=np.int64)
        for sample, cells in enumerate(self.sample_cells):
            samples[cells] = sample
        columns, starts = samples[:, None] * n_terms + np.arange(n_terms), np.arange(n_cells + 1) * n_terms
        shape = n_cells, len(self.sample_cells) * n_terms
        basis = sparse.csr_array((self.basis.ravel(), columns.ravel(), starts), shape=shape)
        return basis, basis.T.tocsr()

    @cached_property
    def _transposed_whitening(self) -> sparse.csr_matrix:
        return self._whitening.T.tocsr()


def project_out(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Dense columns, less their least-squares fit on an orthonormal basis."""
    return values - basis @ (basis.T @ values)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of these columns, which may be zero or collinear."""
    return columns @ inverse_factor(columns.T @ columns)


def inverse_factor(gram: np.ndarray) -> np.ndarray:
    """F with `Fᵀ gram F = I`, and a column for each dimension that `gram` has."""
    norms = np.sqrt(np.maximum(np.diag(gram), _NEGLIGIBLE * np.diag(gram).max(initial=0)) + 1e-300)
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    is_kept = eigenvalues > 1e-6
    return vectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]) / norms[:, None]


def column_squares(values: np.ndarray) -> np.ndarray:
    """The sum of squares of each column."""
    return np.einsum("cg,cg->g", values, values)


def inverse_root(values: np.ndarray) -> np.ndarray:
    """`1 / sqrt(values)`, with 0 for 0."""
    return np.divide(1, np.sqrt(values), out=np.zeros_like(values), where=values > 0)


def weighted_residuals(
    expression: SparseRows,
    factor: sparse.csr_matrix,
    terms: np.ndarray,
    sample_cells: list[np.ndarray],
    is_used: np.ndarray,
    gene_weights: np.ndarray,
    threads: Threads,
    bar: tqdm,
) -> Residuals:
    """Residuals in which every used cell has about the same variance over the genes. Takes two passes.

    A shallow cell is noisy in all genes at once. Unweighted, a few such cells pass for factors.
    """
    whitening = sparse.csr_matrix(sparse.diags(is_used.astype(np.float64)) @ factor.T)
    plain = Residuals(expression, whitening, terms, sample_cells)
    precisions = gene_weights * inverse_root(plain.sums_of_squares(threads, bar).sum(axis=0)) ** 2
    variances = plain.squares_of_cells(precisions, threads, bar) * np.count_nonzero(is_used)
    variances = (variances + _PRIOR_GENES) / (gene_weights[precisions > 0].sum() + _PRIOR_GENES)
    weights = np.maximum(variances, _LEAST_CELL_VARIANCE) ** -0.5
    return Residuals(expression, sparse.csr_matrix(sparse.diags(weights) @ whitening), terms, sample_cells)


def informative_cells(expression: SparseRows, coordinates: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Whether a cell is not an exact copy of another. Of equal cells, the first by sample and position is kept.

    Cells with few genes can be equal by chance, so these are copies only if their positions are equal too.
    """
    checksums = expression.times(np.cos(np.arange(2 * expression.n_genes)).reshape(-1, 2))
    places = np.column_stack([samples, coordinates])
    has_few_genes = np.diff(expression.spans, axis=1) < _GENES_BEYOND_CHANCE
    order = np.lexsort(places.T[::-1])
    first = np.unique(np.hstack([checksums, places * has_few_genes])[order], axis=0, return_index=True)[1]
    return np.bincount(order[first], minlength=len(samples)) > 0
