import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from stmn._compute import Threads
from stmn._domains.patterns import spatial_signal
from stmn._domains.patterns.smoothing import clip_outliers
from stmn._domains.patterns.spatial_signal import _SHRINKAGE, _autocorrelation_factors, find_patterns
from stmn._domains.spatial_expression import SpatialExpression
from stmn._matrix import Rows
from stmn._stats.components import principal_axes

N_CELLS, N_GENES = 1200, 12
POSITIONS = np.random.default_rng(0).random((N_CELLS, 2))


@pytest.fixture(scope="module")
def threads():
    with Threads(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def tissue(threads):
    """Noise, a wave in genes 0 and 1, and a far stronger factor with no pattern in genes 2 to 5."""
    rng = np.random.default_rng(1)
    values = rng.normal(size=(N_CELLS, N_GENES))
    values[:, :2] += np.sin(6 * POSITIONS[:, :1])
    values[:, 2:6] += 3 * rng.normal(size=(N_CELLS, 1))
    rows, samples = Rows(values, np.arange(N_GENES)), np.zeros(N_CELLS, int)
    return SpatialExpression.from_positions(rows, POSITIONS, samples, threads, is_log_normalized=False)


@pytest.fixture(scope="module")
def sample(tissue):
    return tissue.parts.values[0]


def dense_kernel(sample, width):
    """Gaussian weights between each cell and its 15 nearest, and the cells whose nearest it is among."""
    squares = cdist(POSITIONS[sample.rows], POSITIONS[sample.rows], "sqeuclidean")
    is_near = (squares <= np.sort(squares)[:, [15]]) & (squares > 0)
    is_near |= is_near.T
    relative = squares / ((squares * is_near).sum(axis=1) / is_near.sum(axis=1))[:, None]
    return is_near * np.exp(relative * (1 - 1 / width))


def test_the_first_pattern_is_the_pattern_and_not_the_largest_variance(tissue, sample, threads):
    patterns = find_patterns(tissue, 4, threads)
    assert patterns.loadings[:2, 0].min() > 0.7
    assert np.abs(patterns.loadings[2:, 0]).max() < 0.2
    assert patterns.has_signal
    values = sample.expression.matrix
    expected = np.corrcoef(values, values @ patterns.weights, rowvar=False)[:N_GENES, N_GENES:]
    np.testing.assert_allclose(patterns.loadings, expected, atol=1e-4)


def test_factors_solve_the_dense_eigenproblem(sample):
    centered, kernel = sample.expression.matrix - sample.expression.matrix.mean(axis=0), dense_kernel(sample, 0.5)
    signal = centered.T @ (kernel / kernel.sum(axis=1)[:, None]) @ centered / N_CELLS
    signal = (signal + signal.T) / 2
    noise = (1 - _SHRINKAGE) * (np.cov(centered.T, ddof=0) - signal) + _SHRINKAGE * 2 * np.eye(N_GENES)
    values, vectors = linalg.eigh(signal, noise)

    found, rotation, chance = _autocorrelation_factors(centered, sample.graph, 0.5, 2, 4)

    np.testing.assert_allclose([*found, chance], [*values[:-5:-1], -values[0]], rtol=1e-3)
    correlations = np.corrcoef(centered @ vectors[:, :-5:-1], centered @ rotation, rowvar=False)
    np.testing.assert_allclose(np.abs(np.diag(correlations[:4, 4:])), 1, atol=1e-4)


@pytest.mark.parametrize(("n_cells", "most_rows"), [(300, 1000), (60, 1000), (300, 10)])
def test_principal_components_are_those_of_a_dense_svd(n_cells, most_rows, threads, monkeypatch):
    monkeypatch.setattr("stmn._stats.components._CELLS_PER_TASK", 70)
    monkeypatch.setattr("stmn._stats.components._MOST_ROWS_FOR_EXACT_AXES", most_rows)
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(300, 3)) * [3, 2, 1] @ rng.normal(size=(3, 80)) + rng.normal(size=(300, 80))).astype("f")
    values, scales = values[:n_cells], rng.uniform(0.5, 1, 80).astype("f")
    left, spreads, _ = np.linalg.svd(values * scales, full_matrices=False)
    found = values @ principal_axes(values, scales, 3, threads)
    np.testing.assert_allclose(np.abs(found), np.abs(left[:, :3] * spreads[:3]), atol=0.02)


@pytest.mark.parametrize(("amount", "n_steps"), [(0, 0), (0.3, 1), (2, 2), (2.4, 3)])
def test_smoothing_is_a_power_of_the_dense_averaging_matrix(sample, threads, amount, n_steps):
    kernel = dense_kernel(sample, amount / n_steps if n_steps else 1) + np.eye(N_CELLS)
    expected = values = sample.expression.matrix
    for _ in range(n_steps):
        expected = kernel @ expected / kernel.sum(axis=1)[:, None]
    np.testing.assert_allclose(sample.graph.smooth(values, amount, threads), expected, atol=1e-4)


def test_an_outlier_is_pulled_in_and_ordinary_cells_are_left(tissue, sample):
    scores = sample.expression.matrix[:, 6:].copy()
    scores[0] = 100
    clipped = clip_outliers(scores, sample.graph, tissue.samples)
    assert np.abs(clipped[0]).max() < 5
    assert (clipped == scores).all(axis=1).mean() > 0.95


def test_patches_are_about_as_large_as_asked_and_keep_most_neighbours(tissue, sample, monkeypatch):
    monkeypatch.setattr(spatial_signal, "_MOST_CELLS", 400)
    found = spatial_signal.Patches.of(tissue, within_samples=True)
    assert 300 < len(found.values) < 500
    assert found.graph.squared_distances.nnz / len(found.values) > 0.5 * sample.graph.squared_distances.nnz / N_CELLS


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_the_most_variable_genes_are_not_constant_and_include_those_to_be_refused(container, monkeypatch):
    values = np.random.default_rng(0).normal(size=(200, 6)) * [1, 9, 0, 3, 5, 0.1]
    values[7, 1] = np.nan
    rows = Rows(container(values), np.arange(6))
    assert spatial_signal.most_variable(rows).tolist() == [True, True, False, True, True, True]
    monkeypatch.setattr(spatial_signal, "MOST_GENES", 2)
    assert np.flatnonzero(spatial_signal.most_variable(rows)).tolist() == [1, 3, 4]
