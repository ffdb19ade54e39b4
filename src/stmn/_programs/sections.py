"""The genes in which programs are sought, and each section's residuals of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from stmn._compute import slices, split_by_sample
from stmn._compute.block_sizes import CHUNK_VALUES, TASK_CELLS
from stmn._counts.depth import depth_terms
from stmn._counts.noise import count_sums
from stmn._geometry.frame import standard_sample
from stmn._geometry.ordering import order_sample
from stmn._matrix import Rows
from stmn._matrix.sparse_rows import gather_rows
from stmn._stats.residuals import Residuals, informative_cells

if TYPE_CHECKING:
    from collections.abc import Iterator

    from stmn._compute import Threads
    from stmn._geometry.ordering import Ordering
    from stmn._matrix.sparse_rows import SparseRows

N_NEIGHBORS = 10
"""On which each cell is regressed, as in the model."""
FEWEST_SECTION_CELLS = 10
"""Fewer cells of one replicate in a section get scores, and have no say in the programs."""


class Cells(NamedTuple):
    """What is known of the cells of one section, beside their expression."""

    coordinates: np.ndarray
    replicates: np.ndarray
    covariates: np.ndarray
    size_factors: np.ndarray | None

    @property
    def weights(self) -> np.ndarray:
        """The inverse of each cell's variance, up to a factor. Counting noise is taken as half of it at usual depth."""
        sizes = self.size_factors
        return np.ones(len(self.replicates)) if sizes is None else sizes / (1 + sizes)


class GeneSums(NamedTuple):
    """For each gene, sums over the cells of any number of sections."""

    detections: np.ndarray
    squares: np.ndarray
    """Weighted, about each section's mean."""
    noise: np.ndarray
    """The part of `squares` that is due to counting."""
    sensitivities: np.ndarray
    abundances: np.ndarray
    n_refused: np.ndarray
    """The sections in which some values are not finite, other than NaN throughout."""


def sum_genes(expression: Rows, cells: Cells, *, is_logged: bool, has_counts: bool, threads: Threads) -> np.ndarray:
    """The fields of `GeneSums` × genes for one section, in one pass."""
    (n_cells, n_genes), weights = expression.shape, cells.weights

    def of_run(run: slice) -> np.ndarray:
        block, sums = expression.take_sparse(run, dtype=np.float32), np.zeros((8, n_genes))
        sums[6:] = [np.bincount(block.indices[test(block.data)], minlength=n_genes) for test in (np.isnan, np.isinf)]
        block = _finite(block)
        sums[0], sums[1] = np.bincount(block.indices, minlength=n_genes), weights[run] @ block.power(2)
        sums[5] = weights[run] @ block
        if is_logged:
            sizes = cells.size_factors[run] if has_counts and cells.size_factors is not None else None
            counting = count_sums(Rows(block, np.arange(n_genes)), sizes, weights[run])
            sums[2:5] = counting.noise, counting.sensitivity, counting.unlogged
        return sums

    sums = reduce(np.add, threads.map(of_run, _runs(expression)))
    sums[1] -= sums[5] ** 2 / (weights.sum() or 1)
    sums[5] = (sums[6] % n_cells > 0) | (sums[7] > 0)
    return sums[:6]


@dataclass(frozen=True)
class Section:
    """One section's cells and the chosen genes. Each replicate in it is a part, with a mean of its own."""

    cells: Cells
    expression: SparseRows
    roots: np.ndarray
    """Of the cells' weights."""
    residuals: Residuals
    """Of depth and the covariates, with each cell weighted. Its samples are the parts."""
    orderings: list[Ordering]
    """Of each part."""

    @classmethod
    def of(cls, expression: Rows, cells: Cells, *, genes: np.ndarray, threads: Threads) -> Section:
        """Read these genes, and order the cells."""
        chosen, coordinates, weights = expression.subset(genes=genes), cells.coordinates, cells.weights
        rows = gather_rows(_blocks(chosen), chosen.shape, on_disk=isinstance(expression.matrix, np.memmap))
        used = np.flatnonzero(informative_cells(rows, coordinates, cells.replicates) & (weights > 0))
        labels = np.unique(cells.replicates[used], return_inverse=True)[1]
        parts = [used[own] for own in split_by_sample(labels) if len(own) >= FEWEST_SECTION_CELLS] if len(used) else []
        samples = [standard_sample(0, own, coordinates[own], chosen, threads) for own in parts]
        orderings = [order_sample(own, np.eye(own.points.shape[1]), N_NEIGHBORS, threads) for own in samples]
        terms = np.column_stack([np.ones(len(weights)), nuisance_terms(cells)])
        scaling = sparse.csr_matrix(sparse.diags(roots := np.sqrt(weights)))
        return cls(cells, rows, roots, Residuals(rows, scaling, terms, [own.cells for own in orderings]), orderings)

    @property
    def replicates(self) -> np.ndarray:
        """That of each part."""
        return np.array([self.cells.replicates[own[0]] for own in self.residuals.sample_cells], dtype=np.int64)


def nuisance_terms(cells: Cells) -> np.ndarray:
    """Cells × the covariates and a polynomial in log depth."""
    if cells.size_factors is None:
        return cells.covariates
    parts = np.unique(cells.replicates, return_inverse=True)[1]
    return np.hstack([cells.covariates, depth_terms(cells.size_factors, parts)])


def scatter(section: Section, *, threads: Threads) -> tuple[np.ndarray, int]:
    """Genes × genes: the sums of products of the residuals; and the number of cells in them."""
    residuals = section.residuals
    products, squares = np.zeros((residuals.n_genes,) * 2), np.zeros((len(section.orderings), residuals.n_genes))
    for part, _, block_products in residuals.map_blocks(lambda _, values: values.T @ values, threads):
        products += block_products
        squares[part] += block_products.diagonal()
    if len(squares):
        is_constant = ~residuals.without_rounding_error(squares).any(axis=0)
        products[is_constant], products[:, is_constant] = 0, 0
    return products.astype(np.float32), sum(map(len, residuals.sample_cells))


def _runs(expression: Rows) -> list[slice]:
    return slices(expression.shape[0], int(np.clip(CHUNK_VALUES // 2 // expression.matrix.shape[1], 1, TASK_CELLS)))


def _blocks(expression: Rows) -> Iterator[tuple[int, sparse.csr_matrix]]:
    for run in _runs(expression):
        yield run.start, _finite(expression.take_sparse(run, dtype=np.float32)).sorted_indices()


def _finite(block: sparse.csr_matrix) -> sparse.csr_matrix:
    """A gene that the section did not measure is zero in it."""
    block.data[~np.isfinite(block.data)] = 0
    block.eliminate_zeros()
    return block
