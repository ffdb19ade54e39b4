import numpy as np
import pytest

from stmn._stats.components import leading_eigenpairs


@pytest.mark.parametrize("count", [2, 30])
def test_leading_eigenpairs_are_those_planted(count):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    eigenvalues = np.arange(100.0, 0, -1)
    found, found_vectors = leading_eigenpairs(vectors * eigenvalues @ vectors.T, count)
    np.testing.assert_allclose(found, eigenvalues[:count])
    np.testing.assert_allclose(np.abs(found_vectors.T @ vectors[:, :count]), np.eye(count), atol=1e-8)
