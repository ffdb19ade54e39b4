"""The non-zero expression of many genes, for methods that pass over all of it several times."""

from __future__ import annotations

import io
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._compute.block_sizes import CHUNK_VALUES, TASK_VALUES
from stmn._compute.jit import compiled, compiled_inner
from stmn._compute.lanes import LANE_BYTES, add_multiple, aligned_zeros, load, padded_copy, store
from stmn._compute.threads import slices

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import TypeAlias

    from scipy import sparse

    from stmn._matrix.rows import Rows

    Mapper: TypeAlias = Callable[[Callable[[slice], Any], list[slice]], Iterable[Any]]

_TASK_CELLS = 1024
_SUMMED_ENTRIES_PER_GENE = 150  # in one task, which then outweighs adding its sums to those of the others
_ENTRY = np.dtype([("gene", np.int32), ("value", np.float32)])


@dataclass(frozen=True)
class SparseRows:
    """Cells × genes in single precision, like a CSR matrix whose rows may be stored in any order, or on disk."""

    spans: np.ndarray
    """Cells × 2: where each cell's entries start and stop."""
    entries: np.ndarray
    """Records of `gene` and `value`, by rising gene within a cell."""
    n_genes: int

    def times(self, right: np.ndarray, mapper: Mapper = map) -> np.ndarray:
        """`X @ right`, in single precision."""
        padded = padded_copy(right, np.float32)
        product = aligned_zeros(len(self.spans), right.shape[1], np.float32)

        def of_cells(cells: slice) -> None:
            _add_product(self.spans[cells], self.entries, padded, product[cells])

        list(mapper(of_cells, slices(len(product), _TASK_CELLS)))
        return np.ascontiguousarray(product[:, : right.shape[1]])

    def transposed_times(
        self, right: np.ndarray, cells: np.ndarray | slice = np.s_[:], mapper: Mapper = map
    ) -> np.ndarray:
        """`X[cells].T @ right`, in the precision of `right`."""
        spans, padded = self.spans[cells], padded_copy(right, right.dtype)

        def of_cells(run: slice) -> np.ndarray:
            product = aligned_zeros(self.n_genes, right.shape[1], right.dtype)
            _add_transposed_product(spans[run], self.entries, padded[run], product)
            return product

        size = max(_SUMMED_ENTRIES_PER_GENE * self.n_genes * len(self.spans) // (len(self.entries) + 1), _TASK_CELLS)
        product = reduce(iadd, mapper(of_cells, slices(len(spans), size) or [np.s_[:]]))
        return np.ascontiguousarray(product[:, : right.shape[1]])

    def add_combinations(self, weights: sparse.csr_matrix, out: np.ndarray) -> None:
        """Add `weights @ X` to the dense array `out`."""
        _add_combinations(self.spans, self.entries, weights.indptr, weights.indices, weights.data, out)

    def squared_combinations(
        self, weights: sparse.csr_matrix, left: np.ndarray, right: np.ndarray, gene_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The squares of `weights @ X - left @ right`: summed for each gene, and with `gene_weights` for each row.

        Only one row is dense at a time, so that it stays in the cache.
        """
        (by_gene, row), by_row = np.zeros((2, self.n_genes), dtype=np.float32), np.zeros(len(left))
        matrix = weights.indptr, weights.indices, weights.data
        _add_squares(self.spans, self.entries, *matrix, left, right, gene_weights, row, by_gene, by_row)
        return by_gene, by_row

    def means_of(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Each gene's mean of a function of its values, which must take 0 to 0."""
        sums = np.zeros(self.n_genes)
        for part in slices(len(self.entries), CHUNK_VALUES // 16):
            sums += np.bincount(self.entries["gene"][part], function(self.entries["value"][part]), self.n_genes)
        return sums / len(self.spans)

    def count_detections(self) -> np.ndarray:
        """For each gene, the cells above its lowest value, which is zero unless the values were scaled."""
        return _count_above_minimum(self.entries, len(self.spans), self.n_genes)


def gather_rows(
    blocks: Iterable[tuple[int, sparse.csr_matrix]], shape: tuple[int, int], *, on_disk: bool
) -> SparseRows:
    """Join blocks of cells with sorted indices, each with its first row, in memory or a temporary file."""
    spans, n_entries = np.zeros((shape[0], 2), dtype=np.int64), 0
    memory = io.BytesIO()
    with tempfile.TemporaryFile() if on_disk else nullcontext(memory) as file:
        for first_row, block in blocks:
            bounds = n_entries + block.indptr.astype(np.int64)
            spans[first_row : first_row + block.shape[0]] = np.column_stack([bounds[:-1], bounds[1:]])
            entries = np.empty(block.nnz, dtype=_ENTRY)
            entries["gene"], entries["value"] = block.indices[: block.nnz], block.data[: block.nnz]
            file.write(entries.view(np.uint8).data)
            n_entries += block.nnz
        file.flush()
        if on_disk and n_entries:
            return SparseRows(spans, np.asarray(np.memmap(file, dtype=_ENTRY, mode="c")), shape[1])
    return SparseRows(spans, np.frombuffer(memory.getbuffer(), dtype=_ENTRY), shape[1])


def as_sparse_rows(expression: Rows) -> SparseRows:
    """A copy in memory."""
    runs = slices(expression.shape[0], TASK_VALUES // expression.shape[1] + 1)
    blocks = ((run.start, expression.take_sparse(run, dtype=np.float32).sorted_indices()) for run in runs)
    return gather_rows(blocks, expression.shape, on_disk=False)


@compiled
def _add_product(spans: np.ndarray, entries: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(spans)):
        for column in range(0, right.shape[1], LANE_BYTES // right.itemsize):
            total = load(out, cell, column)
            for entry in range(np.uint64(spans[cell, 0]), np.uint64(spans[cell, 1])):
                total = add_multiple(total, entries[entry].value, load(right, entries[entry].gene, column))
            store(out, cell, column, total)


@compiled
def _add_transposed_product(spans: np.ndarray, entries: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(spans)):
        for column in range(0, right.shape[1], LANE_BYTES // right.itemsize):
            source = load(right, cell, column)
            for entry in range(np.uint64(spans[cell, 0]), np.uint64(spans[cell, 1])):
                gene = entries[entry].gene
                store(out, gene, column, add_multiple(load(out, gene, column), entries[entry].value, source))


@compiled_inner
def _add_cell(spans: np.ndarray, entries: np.ndarray, cell: int, weight: float, row: np.ndarray) -> None:
    """Indices are unsigned, so that they are not tested for wrapping."""
    for entry in range(np.uint64(spans[cell, 0]), np.uint64(spans[cell, 1])):
        row[np.uint32(entries[entry].gene)] += weight * entries[entry].value


@compiled
def _add_combinations(
    spans: np.ndarray, entries: np.ndarray, indptr: np.ndarray, cells: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(out)):
        for term in range(indptr[row], indptr[row + 1]):
            _add_cell(spans, entries, cells[term], weights[term], out[row])


@compiled
def _add_squares(
    spans: np.ndarray,
    entries: np.ndarray,
    indptr: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    gene_weights: np.ndarray,
    values: np.ndarray,
    by_gene: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """`values` is scratch space of zeros."""
    for row in range(len(left)):
        for term in range(len(right)):
            factor, own = left[row, term], right[term]
            for gene in range(len(values)):
                values[gene] -= factor * own[gene]
        for term in range(indptr[row], indptr[row + 1]):
            _add_cell(spans, entries, cells[term], weights[term], values)
        total = np.float32(0)
        for gene in range(len(values)):
            square, values[gene] = values[gene] * values[gene], 0
            by_gene[gene] += square
            total += square * gene_weights[gene]
        by_row[row] = total


@compiled
def _count_above_minimum(entries: np.ndarray, n_cells: int, n_genes: int) -> np.ndarray:
    n_stored, n_lowest = np.zeros(n_genes, dtype=np.int64), np.zeros(n_genes, dtype=np.int64)
    lowest = np.full(n_genes, np.inf)
    for entry in range(len(entries)):
        gene, value = entries[entry].gene, entries[entry].value
        if value != 0:
            n_stored[gene] += 1
            if value < lowest[gene]:
                lowest[gene], n_lowest[gene] = value, 0
            n_lowest[gene] += value == lowest[gene]
    return np.where((n_stored < n_cells) & (lowest > 0), n_stored, n_cells - n_lowest)
