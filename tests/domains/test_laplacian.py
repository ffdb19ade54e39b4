import numpy as np
import pytest
from scipy import linalg, sparse
from tqdm import tqdm

from stmn._domains.laplacian import domains_by_laplacian, elbow, laplacian_spectrum
from stmn._model.posterior.cell_covariance import CellCovariance


def factor_of(covariance):
    """Upper triangular L with L Lᵀ the inverse of `covariance`."""
    return sparse.csr_matrix(np.triu(np.linalg.inv(np.linalg.cholesky(covariance)).T))


@pytest.mark.parametrize("n_cells", [12, 150], ids=["dense solver", "lanczos"])
def test_spectrum_is_that_of_the_dense_random_walk_laplacian(n_cells):
    rng = np.random.default_rng(0)
    positions, scales = rng.random((n_cells, 2)), rng.uniform(0.5, 2, n_cells)
    correlation = np.exp(-np.linalg.norm(positions[:, None] - positions, axis=2) / 0.3)
    similarity = (correlation + 1) / 2
    degrees = np.diag(similarity.sum(axis=1))
    expected_values, expected_vectors = linalg.eigh(degrees - similarity, degrees, subset_by_index=(1, 5))

    covariance = CellCovariance(factor_of(correlation * np.outer(scales, scales)), np.arange(n_cells))
    values, vectors = laplacian_spectrum(covariance, 5)

    np.testing.assert_allclose(values, expected_values, atol=1e-9)
    expected_vectors /= np.sqrt((expected_vectors**2).mean(axis=0))
    np.testing.assert_allclose(vectors, expected_vectors * np.sign(expected_vectors[0] * vectors[0]), atol=1e-5)


def test_elbows_find_blocks_of_correlated_cells():
    blocks = np.repeat(np.arange(4), [45, 40, 35, 30])
    correlation = 0.8 * (blocks[:, None] == blocks) + 0.2 * np.eye(150)
    arguments = factor_of(correlation), np.arange(150), np.zeros(150, dtype=int)

    domains = domains_by_laplacian(
        *arguments, n_domains=None, n_components=3, rng=np.random.default_rng(0), bar=tqdm(disable=True)
    )

    np.testing.assert_array_equal(domains.labels, blocks)
    assert [curve.chosen for curve in domains.curves] == [3, 4]
    assert domains.confidence.min() > 0.99


@pytest.mark.parametrize(
    ("values", "expected"), [([9, 5, 1, 0.9, 0.8, 0.7], 3), ([0.1, 0.8, 0.85, 0.9], 2), ([1, 1, 1], 1), ([1], 1)]
)
def test_elbow_of_falling_and_rising_curves(values, expected):
    assert elbow(np.array(values)) == expected
