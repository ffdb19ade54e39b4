import numpy as np
import pytest
from scipy import sparse

from stmn._matrix import Rows
from stmn._matrix.sparse_rows import as_sparse_rows
from stmn._matrix.sums import gene_moments


def sparse_rows(values):
    return as_sparse_rows(Rows(values, np.arange(values.shape[1])))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse_rows])
def test_moments_of_parts_add_up_to_those_of_the_whole(container):
    values = np.random.default_rng(0).poisson([0, 0.3, 4, 2], (50, 4)).astype(np.float32)
    values[:, 3] += 1e7  # squares about zero would lose this gene's variance
    n_cells, means, variances = gene_moments(container(values[:7])).plus(gene_moments(container(values[7:])))
    assert n_cells == 50
    np.testing.assert_allclose(means, values.mean(axis=0, dtype=float))
    np.testing.assert_allclose(variances, values.var(axis=0, dtype=float))
