"""The compiled products do not check their bounds, so every width about a whole run of lanes is tried."""

import numpy as np
import pytest
from scipy import sparse

from stmn._matrix import Rows
from stmn._matrix.sparse_product import sparse_product, times, transposed_times
from stmn._matrix.sparse_rows import as_sparse_rows
from stmn._stats.gene_pairs import product_moments

WIDTHS = [0, 1, 15, 16, 17, 31, 32, 33, 47, 48, 63, 64, 65, 97, 130]
DENSE = np.random.default_rng(0).poisson(0.3, (40, 25)) * (np.arange(40) % 7 > 0)[:, None] * 1.0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_products_match_the_dense_ones(dtype):
    rng, matrix, tolerance = np.random.default_rng(0), sparse.csr_array(DENSE), 200 * np.finfo(dtype).eps
    for width in WIDTHS:
        right, left = rng.normal(size=(width, 25)).astype(dtype).T, rng.normal(size=(40, width)).astype(dtype)
        assert times(matrix, right).dtype == dtype
        np.testing.assert_allclose(times(matrix, right), DENSE @ right, atol=tolerance)
        np.testing.assert_allclose(transposed_times(matrix, left), DENSE.T @ left, atol=tolerance)
        framed = np.pad(left, ((1, 1), (0, 0)))
        sparse_product(matrix.indptr, matrix.indices, matrix.data, right, add_to=framed[1:-1])
        np.testing.assert_allclose(framed, np.pad(left + DENSE @ right, ((1, 1), (0, 0))), atol=tolerance)


def test_products_of_sparse_rows_match_the_dense_ones():
    rng, rows = np.random.default_rng(0), as_sparse_rows(Rows(DENSE, np.arange(25)))
    for width in WIDTHS:
        right, left = rng.normal(size=(25, width)), rng.normal(size=(40, width))
        np.testing.assert_allclose(rows.times(right), DENSE @ right, atol=1e-4)
        np.testing.assert_allclose(rows.transposed_times(left), DENSE.T @ left, atol=1e-12)


@pytest.mark.parametrize("n_cells", [1, 128, 300])
def test_sums_over_pairs_of_genes_match_the_dense_ones(n_cells):
    rng = np.random.default_rng(0)
    values, scales, pairs = rng.normal(size=(n_cells, 9)), rng.random(9), rng.integers(9, size=(2, 30))
    products = (values * scales)[:, pairs].prod(axis=1)
    found = product_moments(values.astype(np.float32), pairs, scales.astype(np.float32))
    np.testing.assert_allclose(found, [products.sum(axis=0), (products**2).sum(axis=0)], atol=1e-4)
