"""A CSR matrix times dense rows. SciPy's product is several times slower, as it is built for any processor."""

import numpy as np
from scipy import sparse

from stmn._compute.jit import compiled


def times(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """`matrix @ values`, at the precision of `values`."""
    return sparse_product(matrix.indptr, matrix.indices, matrix.data, values)


def sparse_product(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, values: np.ndarray, add_to: np.ndarray | None = None
) -> np.ndarray:
    """The product with `values`, at their precision. `add_to` is changed in place and returned."""
    product = np.zeros((len(indptr) - 1, values.shape[1]), dtype=values.dtype) if add_to is None else add_to
    matrix = np.asarray(indptr, np.int64), np.asarray(columns, np.int32), np.asarray(entries, values.dtype)
    _add_rows(*matrix, np.ascontiguousarray(values), product)
    return product


@compiled
def _add_rows(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, values: np.ndarray, product: np.ndarray
) -> None:
    for row in range(len(product)):
        total, last = product[row], indptr[row + 1] - 1
        for a in range(indptr[row], last + 1, 3):  # three at a time share the loads and stores of `total`
            b, c = min(a + 1, last), min(a + 2, last)
            row_a, row_b, row_c = values[columns[a]], values[columns[b]], values[columns[c]]
            share_a, share_b, share_c = entries[a], entries[b] * (b > a), entries[c] * (c > b)
            for column in range(len(total)):
                total[column] += share_a * row_a[column] + share_b * row_b[column] + share_c * row_c[column]
