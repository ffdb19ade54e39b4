"""The non-zero expression of many genes, for methods that pass over all of it several times."""

from __future__ import annotations

import io
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute.block_sizes import CACHED_VALUES, CHUNK_VALUES, TASK_VALUES
from stmn._compute.jit import compiled
from stmn._compute.threads import slices

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import TypeAlias

    from scipy import sparse

    from stmn._matrix.rows import Rows

    Mapper: TypeAlias = Callable[[Callable[[slice], None], list[slice]], Iterable[None]]

_TASK_CELLS = 1024
_CACHE_LINE = 64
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
        right = _aligned_copy(right, np.dtype(np.float32))
        product = _aligned_zeros((len(self.spans), right.shape[1]), right.dtype)

        def of_cells(cells: slice) -> None:
            for genes in self._gene_tiles(right):
                _add_product(self.spans[cells], self.entries, genes.start, genes.stop, right, product[cells])

        list(mapper(of_cells, slices(len(product), _TASK_CELLS)))
        return product

    def transposed_times(
        self, right: np.ndarray, cells: np.ndarray | slice = np.s_[:], mapper: Mapper = map
    ) -> np.ndarray:
        """`X[cells].T @ right`, in the precision of `right`."""
        spans, right = self.spans[cells], _aligned_copy(right, right.dtype)
        product = _aligned_zeros((self.n_genes, right.shape[1]), right.dtype)

        def of_genes(genes: slice) -> None:
            _add_transposed_product(spans, self.entries, genes.start, genes.stop, right, product)

        list(mapper(of_genes, self._gene_tiles(right)))
        return product

    def _gene_tiles(self, right: np.ndarray) -> list[slice]:
        """Runs of genes whose rows of a dense matrix as wide as `right` stay in the cache."""
        return slices(self.n_genes, max(CACHED_VALUES // right.shape[1], 1))

    def add_combinations(self, weights: sparse.csr_matrix, out: np.ndarray) -> None:
        """Add `weights @ X` to the dense array `out`."""
        _add_combinations(self.spans, self.entries, weights.indptr, weights.indices, weights.data, out)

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


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """NumPy aligns to 16 bytes only, and vector loads that straddle two cache lines slow a product by a fifth."""
    n_bytes = int(np.prod(shape)) * dtype.itemsize
    buffer = np.zeros(n_bytes + _CACHE_LINE, dtype=np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + n_bytes].view(dtype).reshape(shape)


def _aligned_copy(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    copy = _aligned_zeros(values.shape, dtype)
    copy[:] = values
    return copy


@compiled
def _find_entry(entries: np.ndarray, start: int, stop: int, gene: int) -> int:
    """The first of these entries whose gene is not below `gene`, by bisection."""
    while start < stop:
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if entries[middle].gene < gene else (start, middle)
    return start


@compiled
def _add_product(
    spans: np.ndarray, entries: np.ndarray, first_gene: int, end_gene: int, right: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(spans)):
        target, stop = out[cell], spans[cell, 1]
        entry = _find_entry(entries, spans[cell, 0], stop, first_gene)
        while entry + 3 < stop and entries[entry + 3].gene < end_gene:  # four at a time, to save stores
            a, b, c, d = entries[entry], entries[entry + 1], entries[entry + 2], entries[entry + 3]
            x, y, z, w = a.value, b.value, c.value, d.value
            xs, ys, zs, ws = right[a.gene], right[b.gene], right[c.gene], right[d.gene]
            for column in range(len(target)):
                target[column] += x * xs[column] + y * ys[column] + z * zs[column] + w * ws[column]
            entry += 4
        while entry < stop and entries[entry].gene < end_gene:
            x, xs = entries[entry].value, right[entries[entry].gene]
            for column in range(len(target)):
                target[column] += x * xs[column]
            entry += 1


@compiled
def _add_transposed_product(
    spans: np.ndarray, entries: np.ndarray, first_gene: int, end_gene: int, right: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(spans)):
        source, stop = right[cell], spans[cell, 1]
        entry = _find_entry(entries, spans[cell, 0], stop, first_gene)
        while entry < stop and entries[entry].gene < end_gene:
            value, target = entries[entry].value, out[entries[entry].gene]
            for column in range(len(source)):
                target[column] += value * source[column]
            entry += 1


@compiled
def _add_combinations(
    spans: np.ndarray, entries: np.ndarray, indptr: np.ndarray, cells: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(out)):
        target = out[row]
        for term in range(indptr[row], indptr[row + 1]):
            weight = weights[term]
            for entry in range(spans[cells[term], 0], spans[cells[term], 1]):
                target[entries[entry].gene] += weight * entries[entry].value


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
