"""Expression in any container, as `Rows` or `SparseRows`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import sparse

from stmn._compute import Threads, slices
from stmn._compute.block_sizes import CHUNK_VALUES, TASK_VALUES
from stmn._compute.workers import as_computed
from stmn._input.checks.arguments import MAX_MAGNITUDE
from stmn._input.checks.messages import first_few
from stmn._matrix import Rows, spool
from stmn._matrix.sparse_rows import gather_rows

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from anndata import AnnData
    from dask.delayed import Delayed
    from distributed import Client

    from stmn._matrix.rows import LogScaling, Rows
    from stmn._matrix.sparse_rows import SparseRows

_Result = TypeVar("_Result")

_LARGEST_COPIED_SHARE = 0.75  # of the genes


def find_matrix(adata: AnnData, layer: str | None) -> Any:
    """`X` or a layer as it is stored, once it is known to hold real numbers."""
    layers = [name for name in adata.layers if name is not None]
    if layer is not None and layer not in layers:
        msg = f"There is no layer {layer!r}. The layers are {first_few(layers, 20)}; `layer=None` takes `adata.X`."
        raise KeyError(msg)
    matrix = adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        msg = f"`adata.X` is empty. Set `layer` to the one with the expression ({first_few(layers, 20)})."
        raise ValueError(msg)
    if not hasattr(matrix, "dtype"):  # a DataFrame
        matrix = np.asarray(matrix)
    if matrix.dtype.kind not in "biufO":
        msg = f"Expression must be real numbers, not {matrix.dtype}. Convert it with `.astype('float32')`."
        raise TypeError(msg)
    return matrix


def take_genes(matrix: Any, genes: np.ndarray) -> Rows:
    """These columns, unchecked. Those on disk are not held in memory, and a dense matrix is not copied."""
    if is_random_access(matrix):
        rows = _as_rows(matrix, genes)
        # Each later pass over sparse rows would have to skip the entries of the other genes.
        if sparse.issparse(rows.matrix) and len(genes) <= _LARGEST_COPIED_SHARE * rows.matrix.shape[1]:
            return Rows(rows.matrix[:, genes], np.arange(len(genes)))
        return rows
    dtype = np.dtype(np.float32 if np.can_cast(matrix.dtype, np.float32) else np.float64)
    chunks = (
        (start + part.start, block.take(part))
        for start, block in map_chunks(matrix, genes, compact)
        for part in slices(block.shape[0], CHUNK_VALUES // len(genes))
    )
    return spool(chunks, (matrix.shape[0], len(genes)), dtype)


def take_cells(matrix: Any, cells: np.ndarray, client: Client | None = None) -> Rows:
    """Every gene of these cells, given in rising order. Of a matrix on disk, only they are held in memory."""
    genes = np.arange(matrix.shape[1])
    if getattr(matrix, "format", None) == "csc":
        parts = slices(len(genes), max(8 * CHUNK_VALUES // matrix.shape[0], 1))
        return Rows(sparse.hstack([_native(matrix[:, part])[cells] for part in parts]).tocsr(), genes)
    if _in_memory(matrix):
        return _as_rows(matrix, genes).subset(cells=cells)

    def pick(start: int, block: Rows) -> sparse.csr_matrix:
        inside = cells[slice(*np.searchsorted(cells, [start, start + block.shape[0]]))]
        return _as_csr(block.detach(inside - start).matrix)

    kept = dict(map_chunks(matrix, genes, pick, client))
    return Rows(sparse.vstack([kept[start] for start in sorted(kept)], format="csr"), genes)


def map_chunks(
    matrix: Any, genes: np.ndarray, function: Callable[[int, Rows], _Result], client: Client | None = None
) -> Iterator[tuple[int, _Result]]:
    """One pass over any matrix. For each run of cells, in any order: `start, function(start, run)`.

    With Dask the function runs where the chunk is, so it should give back no more than is needed.
    """
    if is_random_access(matrix):
        rows = _as_rows(matrix, genes)
        per_cell = 1 + rows.matrix.size // max(rows.shape[0], 1) if sparse.issparse(rows.matrix) else len(genes)
        runs = slices(rows.shape[0], max(2 * TASK_VALUES // per_cell, 1))
        return Threads().map(  # those of any enclosing `with`
            lambda run: (run.start, function(run.start, rows.subset(cells=np.arange(run.start, run.stop)))), runs
        )
    if client is not None and (lazy := as_dask_array(matrix)) is not None:
        matrix = lazy
    if not hasattr(matrix, "compute"):
        parts = slices(matrix.shape[0], max(CHUNK_VALUES // matrix.shape[1], 1))
        return ((part.start, function(part.start, _as_rows(matrix[part], genes))) for part in parts)
    tasks = chunk_tasks(matrix, genes, lambda start, run: (start, function(start, run)))
    return as_computed(list(tasks.values()), client)


def as_dask_array(matrix: Any) -> Any:
    """A Dask or zarr matrix as a Dask array, and `None` for any other."""
    if hasattr(matrix, "to_delayed"):
        return matrix
    stored = getattr(matrix, "group", matrix)
    if not type(stored).__module__.startswith("zarr") or getattr(matrix, "format", None) == "csc":
        return None
    import dask.array as da
    from anndata.experimental import read_elem_lazy

    if stored is matrix:
        return da.from_zarr(matrix)
    return read_elem_lazy(stored, chunks=(max(CHUNK_VALUES // matrix.shape[1], 1), matrix.shape[1]))


def chunk_tasks(matrix: Any, genes: np.ndarray, function: Callable[[int, Rows], Any]) -> dict[int, Delayed]:
    """For each run of cells of a Dask array, by its first row, the task `function(start, run)`."""
    from dask import delayed

    from stmn._input.expression.zarr_stores import with_checked_stores

    # Dask reads a whole chunk for any part of it, so the runs follow its chunks.
    row_starts, column_starts = (np.cumsum([0, *sizes]).tolist() for sizes in matrix.chunks)
    owners = np.searchsorted(column_starts, genes, side="right") - 1
    wanted = {column: genes[owners == column] - column_starts[column] for column in np.unique(owners)}

    def visit(start: int, *chunks: Any) -> Any:
        pieces = [_as_rows(chunk, columns) for chunk, columns in zip(chunks, wanted.values(), strict=True)]
        return function(start, pieces[0] if len(pieces) == 1 else _side_by_side(pieces, owners))

    task, grid = delayed(visit, pure=False), with_checked_stores(matrix).to_delayed()
    runs = zip(row_starts, matrix.chunks[0], grid, strict=False)
    return {start: task(start, *row[list(wanted)]) for start, size, row in runs if size}


def compact(_start: int, block: Rows) -> Rows:
    """A run of cells with only its genes, in a matrix of a type that SciPy can stack."""
    copy = block.detach(np.arange(block.shape[0]))
    return replace(copy, matrix=copy.matrix.astype(_native_dtype(copy.matrix.dtype), copy=False))


def is_random_access(matrix: Any) -> bool:
    """Whether `take_genes` takes genes straight from the matrix, with no pass over chunks of cells."""
    return _in_memory(matrix) or getattr(matrix, "format", None) == "csc"


def _in_memory(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def _as_rows(matrix: Any, genes: np.ndarray) -> Rows:
    if isinstance(matrix, np.ndarray):
        if matrix.dtype.kind == "O" or np.ma.is_masked(matrix):
            return Rows(_as_floats(matrix[:, genes]), np.arange(len(genes)))
        return Rows(np.asarray(matrix), genes)
    if matrix.format != "csc":
        return Rows(_native(matrix).tocsr(), genes)
    chosen = _native(matrix)[:, genes] if sparse.issparse(matrix) else _native(matrix[:, genes])
    return Rows(chosen.tocsr(), np.arange(len(genes)))


def _as_floats(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(np.ma.filled(matrix.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        msg = f"Expression must be real numbers ({error}). Correct the entries that are not."
        raise TypeError(msg) from error


def _as_csr(matrix: Any) -> sparse.csr_matrix:
    return sparse.csr_matrix(matrix if sparse.issparse(matrix) else matrix.astype(_native_dtype(matrix.dtype)))


def _native(matrix: Any) -> Any:
    """A sparse matrix with values of a type that SciPy and numba can work on."""
    dtype = _native_dtype(matrix.dtype)
    if dtype == matrix.dtype:
        return matrix
    layout = sparse.csc_matrix if matrix.format == "csc" else sparse.csr_matrix
    return layout((matrix.data.astype(dtype), matrix.indices, matrix.indptr), shape=matrix.shape)


def _native_dtype(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return dtype.newbyteorder("=")


def _side_by_side(pieces: list[Rows], owners: np.ndarray) -> Rows:
    cells = np.arange(pieces[0].shape[0])
    joined = sparse.hstack([_as_csr(piece.detach(cells).matrix) for piece in pieces], format="csr")
    return Rows(joined, np.argsort(np.argsort(owners, kind="stable")))


def take_sparse(
    matrix: Any, genes: np.ndarray, scaling: LogScaling | None, samples: np.ndarray, client: Client | None
) -> tuple[SparseRows, np.ndarray]:
    """These columns under `scaling`, in one pass, and which of them are not finite. NaN throughout a sample is zero."""
    n_samples = samples.max() + 1
    n_missing, is_refused = np.zeros((n_samples, len(genes)), dtype=np.int32), np.zeros(len(genes), dtype=bool)

    def blocks() -> Iterator[tuple[int, sparse.csr_matrix]]:
        for start, block in map_chunks(matrix, genes, _single_precision, client):
            if scaling is not None:
                factors = scaling.factors[start : start + block.shape[0]].astype(np.float32)
                with np.errstate(all="ignore"):
                    scaling.apply(block.data, np.repeat(factors, np.diff(block.indptr)))
            bad = np.flatnonzero(~(np.abs(block.data) <= MAX_MAGNITUDE))
            cells = start + np.searchsorted(block.indptr, bad, side="right") - 1
            np.add.at(n_missing, (samples[cells], block.indices[bad]), 1)
            is_refused[block.indices[bad[~np.isnan(block.data[bad])]]] = True
            block.data[bad] = 0
            yield start, block

    on_disk = not sparse.issparse(matrix) and len(samples) * len(genes) > CHUNK_VALUES
    expression = gather_rows(blocks(), (len(samples), len(genes)), on_disk=on_disk)
    is_lacking = n_missing == np.bincount(samples)[:, None]
    is_refused |= ((n_missing > 0) & ~is_lacking).any(axis=0) | is_lacking.all(axis=0)
    return expression, is_refused


def _single_precision(_start: int, run: Rows) -> sparse.csr_matrix:
    values = run.detach(np.arange(run.shape[0])).matrix
    with np.errstate(over="ignore"):
        block = sparse.csr_matrix(values.astype(np.float32, copy=False))
    block.sum_duplicates()
    return block
