"""A CSR matrix times dense rows. SciPy's product is several times slower, as it is built for any processor."""

import numpy as np
from scipy import sparse

from stmn._compute.jit import compiled
from stmn._compute.lanes import LANE_BYTES, add_multiple, aligned_zeros, load, padded_copy, store


def times(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """`matrix @ values`, at the precision of `values`."""
    return sparse_product(matrix.indptr, matrix.indices, matrix.data, values)


def transposed_times(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """`matrix.T @ values`, at the precision of `values`."""
    padded = padded_copy(values, values.dtype)
    product = aligned_zeros(matrix.shape[1], values.shape[1], values.dtype)
    _add_to_rows(*_layout(matrix.indptr, matrix.indices, matrix.data, values), padded, product)
    return product[:, : values.shape[1]]


def sparse_product(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, values: np.ndarray, add_to: np.ndarray | None = None
) -> np.ndarray:
    """The product with `values`, at their precision. `add_to` is changed in place and returned."""
    matrix, width = _layout(indptr, columns, entries, values), values.shape[1]
    if width * values.itemsize < LANE_BYTES:
        product = aligned_zeros(len(indptr) - 1, width, values.dtype)
        _add_rows(*matrix, padded_copy(values, values.dtype), product)
        return product[:, :width].copy() if add_to is None else np.add(add_to, product[:, :width], out=add_to)
    product = np.zeros((len(indptr) - 1, width), dtype=values.dtype) if add_to is None else add_to
    _add_rows(*matrix, np.ascontiguousarray(values), product)
    return product


def _layout(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One set of types, so that little is compiled."""
    return np.asarray(indptr, np.int64), np.asarray(columns, np.int32), np.asarray(entries, values.dtype)


@compiled
def _add_rows(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, values: np.ndarray, product: np.ndarray
) -> None:
    """Two runs of columns at a time. The last run may overlap the one before, so it is read before any is written."""
    width, n_lanes = values.shape[1], LANE_BYTES // values.itemsize
    for row in range(len(product) if width else 0):
        own = range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))
        if width == n_lanes:
            total = load(product, row, 0)
            for entry in own:
                total = add_multiple(total, entries[entry], load(values, columns[entry], 0))
            store(product, row, 0, total)
            continue
        last = load(product, row, width - n_lanes)
        for start in range(0, width, 2 * n_lanes):
            left, right = min(start, width - n_lanes), min(start + n_lanes, width - n_lanes)
            first = last if left == width - n_lanes else load(product, row, left)
            second = last if right == width - n_lanes else load(product, row, right)
            for entry in own:
                first = add_multiple(first, entries[entry], load(values, columns[entry], left))
                second = add_multiple(second, entries[entry], load(values, columns[entry], right))
            store(product, row, left, first)
            store(product, row, right, second)


@compiled
def _add_to_rows(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, values: np.ndarray, product: np.ndarray
) -> None:
    for row in range(len(values)):
        for start in range(0, values.shape[1], LANE_BYTES // values.itemsize):
            own = load(values, row, start)
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                column = columns[entry]
                store(product, column, start, add_multiple(load(product, column, start), entries[entry], own))
