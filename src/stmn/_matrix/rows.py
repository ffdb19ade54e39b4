"""Expression that is made dense a few cells at a time, and matrices that are built from such chunks.

`expm1` and `log1p` go by way of `exp` and `log`, which NumPy runs six times as fast on most processors.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute.block_sizes import CACHED_VALUES, TASK_VALUES
from stmn._compute.threads import slices

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

_SMALL = 0.125  # above it, adding or subtracting 1 loses at most three bits


@dataclass(frozen=True)
class LogScaling:
    """`log1p` of the values times a factor for each cell, after any logarithm that they had is undone."""

    log_scale: float
    """The natural logarithm of that logarithm's base, or 0 if there was none."""
    factors: np.ndarray
    rounds: bool = False
    """Whether to round in place of `log1p`, which gives counts back."""

    def apply(self, values: np.ndarray, factors: np.ndarray) -> None:
        """Change `values` in place, with those of `factors` that broadcast to them."""
        if self.log_scale:
            values *= self.log_scale
            expm1_in_place(values)
        values *= factors
        if self.rounds:
            np.rint(values, out=values)
        else:
            log1p_in_place(values)

    def apply_to_entries(self, matrix: sparse.csr_matrix, rows: np.ndarray) -> None:
        """Change in place a CSR matrix that holds these rows."""
        matrix.sum_duplicates()
        factors = np.repeat(self.factors[rows].astype(matrix.dtype), np.diff(matrix.indptr))
        for part in slices(len(factors), CACHED_VALUES // 4):
            self.apply(matrix.data[part], factors[part])


@dataclass(frozen=True)
class Rows:
    """Some cells and genes of a matrix, which is neither copied nor changed.

    `matrix` is a NumPy array (memory-mapped or not) or a CSR matrix, with numbers in native byte order.
    `genes` are distinct columns of it, and `cells` are rows of it (`None` for all).
    `scaling` has a factor for each row of `matrix`, and is applied to whatever is read.
    """

    matrix: np.ndarray | sparse.csr_matrix | sparse.csr_array
    genes: np.ndarray
    cells: np.ndarray | None = None
    scaling: LogScaling | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Cells × genes."""
        return self.matrix.shape[0] if self.cells is None else len(self.cells), len(self.genes)

    @property
    def precision(self) -> type:
        """Single if the matrix has no more than that, or holds whole counts whose logarithms are read. Else double."""
        are_counts = self.scaling is not None and self.matrix.dtype.kind in "iu"
        return np.float32 if are_counts or np.can_cast(self.matrix.dtype, np.float32) else np.float64

    def subset(self, *, cells: np.ndarray | None = None, genes: np.ndarray | None = None) -> Rows:
        """These cells and genes, given by their positions here."""
        return replace(
            self,
            genes=self.genes if genes is None else self.genes[genes],
            cells=self.cells if cells is None else self._matrix_rows(cells),
        )

    def with_scaling(self, scaling: LogScaling | None) -> Rows:
        """The same cells and genes under `scaling`, which has a factor for each of these cells."""
        if scaling is not None and self.cells is not None:
            factors = np.zeros(self.matrix.shape[0])
            factors[self.cells] = scaling.factors
            scaling = replace(scaling, factors=factors)
        return replace(self, scaling=scaling)

    def take(self, cells: np.ndarray | slice, *, n_spare_columns: int = 0, dtype: type = np.float64) -> np.ndarray:
        """A new array of these cells, followed by `n_spare_columns` of zeros for the caller to fill."""
        rows, n_genes = self._matrix_rows(cells), len(self.genes)
        chosen = self._pick(rows)
        if isinstance(chosen, np.ndarray):
            dense: np.ndarray = np.empty((len(rows), n_genes + n_spare_columns), dtype=dtype)
            dense[:, :n_genes], dense[:, n_genes:] = chosen, 0
            if self.scaling is not None:
                for part in slices(len(rows), max(CACHED_VALUES // max(dense.shape[1], 1), 1)):
                    self.scaling.apply(dense[part], self.scaling.factors[rows[part], None])
            return dense
        chosen.data = chosen.data.astype(dtype, copy=False)
        if self.scaling is not None:
            self.scaling.apply_to_entries(chosen, rows)
        chosen.resize(len(rows), n_genes + n_spare_columns)
        return chosen.toarray()

    def take_sparse(self, cells: np.ndarray | slice, *, dtype: type = np.float64) -> sparse.csr_matrix:
        """A new CSR matrix of these cells, with at most one entry for each value."""
        if isinstance(self.matrix, np.ndarray):
            return _as_sparse(self.take(cells, dtype=dtype))
        rows = self._matrix_rows(cells)
        chosen: sparse.csr_matrix = self._pick(rows)
        chosen.data = chosen.data.astype(dtype, copy=False)
        if self.scaling is None:
            chosen.sum_duplicates()
        else:
            self.scaling.apply_to_entries(chosen, rows)
        return chosen

    def nonzero_values(self, cells: slice, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The finite values other than 0 of the wanted genes, cell after cell and unscaled; and each cell's number."""
        dtype = np.result_type(np.float32, self.matrix.dtype)
        if isinstance(self.matrix, np.ndarray):
            block = replace(self, scaling=None).take(cells).astype(dtype, copy=False)
            is_kept = np.isfinite(block) & (block != 0) & is_wanted
            return block[is_kept], np.count_nonzero(is_kept, axis=1)
        block = self.matrix[self._matrix_rows(cells)].astype(dtype, copy=False)
        block.sum_duplicates()
        if len(columns := self.genes[is_wanted]) < block.shape[1]:
            block = block[:, columns]
        block.data[~np.isfinite(block.data)] = 0
        block.eliminate_zeros()
        return block.data, np.diff(block.indptr)

    def scaled(self, mapper: Callable[..., Iterable] = map) -> Rows:
        """The same values with `scaling` worked into a single-precision copy, for code that reads `matrix` itself."""
        if self.scaling is None:
            return self
        if isinstance(self.matrix, np.ndarray):
            return self.densified(mapper)
        n_parts = self.matrix.nnz * self.shape[0] // (self.matrix.shape[0] * TASK_VALUES) + 1
        parts = mapper(partial(self.take_sparse, dtype=np.float32), slices(self.shape[0], self.shape[0] // n_parts + 1))
        return Rows(sparse.vstack(list(parts), format="csr"), np.arange(len(self.genes)))

    def densified(self, mapper: Callable[..., Iterable] = map) -> Rows:
        """The same values in a dense, single-precision copy, with `scaling` worked in."""
        values = np.empty(self.shape, dtype=np.float32)

        def fill(cells: slice) -> None:
            values[cells] = self.take(cells, dtype=np.float32)

        list(mapper(fill, slices(len(values), TASK_VALUES // len(self.genes) + 1)))
        return Rows(values, np.arange(len(self.genes)))

    def detach(self, cells: np.ndarray) -> Rows:
        """A compact copy of these cells that does not refer to the whole matrix, to send to another process."""
        rows = self._matrix_rows(cells)
        scaling = self.scaling and replace(self.scaling, factors=self.scaling.factors[rows])
        return Rows(self._pick(rows), np.arange(len(self.genes)), scaling=scaling)

    def _pick(self, rows: np.ndarray) -> np.ndarray | sparse.csr_matrix | sparse.csr_array:
        """A copy of these rows of the matrix, for the genes."""
        is_every_gene = np.array_equal(self.genes, np.arange(self.matrix.shape[1]))
        if isinstance(self.matrix, np.ndarray):
            return np.asarray(self.matrix[rows] if is_every_gene else self.matrix[np.ix_(rows, self.genes)])
        return self.matrix[rows] if is_every_gene else self.matrix[rows][:, self.genes]

    def _matrix_rows(self, cells: np.ndarray | slice) -> np.ndarray:
        if self.cells is not None:
            cells = self.cells[cells]
        elif isinstance(cells, slice):
            cells = np.arange(*cells.indices(self.matrix.shape[0]))
        return np.ascontiguousarray(cells, dtype=np.int64)


def _as_sparse(values: np.ndarray) -> sparse.csr_matrix:
    """SciPy's own conversion goes through coordinates, and takes several times as long."""
    places, starts = np.flatnonzero(values != 0), np.arange(len(values) + 1) * values.shape[1]
    indptr = np.searchsorted(places, starts)
    columns = (places - np.repeat(starts[:-1], np.diff(indptr))).astype(np.int32)
    return sparse.csr_matrix((values.ravel().take(places), columns, indptr), shape=values.shape)


def expm1_in_place(values: np.ndarray) -> None:
    """Overwrite `values` with `expm1` of them."""
    small = _small_places(values)
    exact = np.expm1(values.flat[small])
    np.exp(values, out=values)
    values -= 1
    values.flat[small] = exact


def log1p_in_place(values: np.ndarray) -> None:
    """Overwrite `values` with `log1p` of them."""
    small = _small_places(values)
    exact = np.log1p(values.flat[small])
    values += 1
    np.log(values, out=values)
    values.flat[small] = exact


def _small_places(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero((values < _SMALL) & (values != 0))


def spool(chunks: Iterable[tuple[int, np.ndarray]], shape: tuple[int, int], dtype: np.dtype) -> Rows:
    """Copy dense chunks of cells, each with the number of its first row, to an unnamed temporary file.

    Spatial neighbours are scattered over the rows of a backed or lazy matrix, which is slow to read out of order.
    One pass gives a file that can be read in any order, and need not fit in memory.
    """
    with tempfile.TemporaryFile() as file:
        for first_row, chunk in chunks:
            file.seek(first_row * shape[1] * dtype.itemsize)
            file.write(np.ascontiguousarray(chunk, dtype=dtype).data)
        file.flush()
        return Rows(np.memmap(file, dtype=dtype, mode="r", shape=shape), np.arange(shape[1]))


def stack_chunks(chunks: Iterable[np.ndarray], n_genes: int) -> sparse.csr_matrix:
    """Join dense chunks of rows in single precision, without holding the result twice as `sparse.vstack` would."""
    values, columns = bytearray(), bytearray()  # these grow in place
    row_lengths = [np.zeros(1, dtype=np.int64)]
    for chunk in chunks:
        is_entry = chunk != 0
        entries = np.flatnonzero(is_entry)
        values += chunk.ravel()[entries].astype(np.float32).tobytes()
        columns += (entries % n_genes).astype(np.int32).tobytes()
        row_lengths.append(is_entry.sum(axis=1))
    bounds = np.concatenate(row_lengths).cumsum()
    parts = np.frombuffer(values, np.float32), np.frombuffer(columns, np.int32), bounds
    return sparse.csr_matrix(parts, shape=(len(bounds) - 1, n_genes))
