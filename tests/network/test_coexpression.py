import numpy as np
import pytest
from scipy import sparse, stats

from stmn._compute import Threads, progress_bar, split_by_sample
from stmn._matrix.sparse_rows import gather_rows
from stmn._matrix.sums import gene_moments
from stmn._network.coexpression.partners import _largest_in_rows
from stmn._stats.components import fit_factors, learn_shrinkage, noise_edge
from stmn._stats.residuals import Residuals
from stmn._stats.significance import q_values


def as_rows(values, *, on_disk=False):
    blocks = [(start, sparse.csr_matrix(values[start : start + 40])) for start in range(0, len(values), 40)]
    return gather_rows(blocks[::-1], values.shape, on_disk=on_disk)


@pytest.mark.parametrize("on_disk", [False, True])
def test_sparse_rows_match_the_dense_matrix(on_disk, monkeypatch):
    monkeypatch.setattr("stmn._matrix.sparse_rows._TASK_CELLS", 30)
    monkeypatch.setattr("stmn._matrix.sparse_rows._SUMMED_ENTRIES_PER_GENE", 1)
    rng = np.random.default_rng(0)
    values = rng.poisson(0.8, (100, 50)).astype(float)
    values[:, 0] -= 0.5  # a scaled gene, whose lowest value is not zero
    rows, right, left = as_rows(values, on_disk=on_disk), rng.normal(size=(50, 5)), rng.normal(size=(100, 5))
    np.testing.assert_allclose(rows.times(right), values @ right, atol=1e-4)
    np.testing.assert_allclose(rows.transposed_times(left), values.T @ left)
    np.testing.assert_allclose(gene_moments(rows)[1:], [values.mean(axis=0), values.var(axis=0)])
    np.testing.assert_array_equal(rows.count_detections(), (values > values.min(axis=0)).sum(axis=0))


def test_residuals_match_a_regression_in_each_sample():
    rng = np.random.default_rng(0)
    values, samples = rng.poisson(1, (150, 12)).astype(float), rng.integers(2, size=150)
    values[samples == 1, 0] = 0
    whitening = (np.eye(150) + 0.2 * (rng.random((150, 150)) < 0.03)) * (samples[:, None] == samples)
    terms = np.column_stack([np.ones(150), rng.normal(size=150), samples])  # the last is collinear in each sample
    design = whitening @ np.hstack([terms * (samples == sample)[:, None] for sample in range(2)])
    expected = whitening @ values - design @ np.linalg.lstsq(design, whitening @ values, rcond=None)[0]

    residuals = Residuals(as_rows(values), sparse.csr_matrix(whitening), terms, split_by_sample(samples))
    with Threads(1) as threads, progress_bar("", total=1, show=False) as bar:
        for _, cells, block in residuals.map_blocks(lambda _, rows: rows, threads, bar):
            np.testing.assert_allclose(block, expected[cells], atol=1e-5)
        np.testing.assert_allclose(residuals.times(np.eye(12), threads), expected, atol=1e-4)
        np.testing.assert_allclose(residuals.gram_times(np.eye(12), threads), expected.T @ expected, atol=1e-3)
        squares = residuals.sums_of_squares(threads, bar)
        np.testing.assert_allclose(squares, [samples == 0, samples == 1] @ expected**2, atol=1e-3)
        assert squares[1, 0] == 0
        weights = rng.random(12)
        np.testing.assert_allclose(residuals.squares_of_cells(weights, threads, bar), expected**2 @ weights, rtol=1e-4)
    assert residuals.degrees_of_freedom == 146


def test_the_noise_edge_is_where_noise_ends():
    assert noise_edge(np.ones(300), 1200) == pytest.approx(2.25, rel=1e-4)
    rng = np.random.default_rng(0)
    variances = rng.random(400) ** 2
    noise = rng.normal(size=(600, 400)) * np.sqrt(variances / 600)
    assert noise_edge(variances, 600) == pytest.approx(np.linalg.norm(noise, 2) ** 2, rel=0.06)


def test_the_shrinkage_is_the_best_for_new_cells():
    rng = np.random.default_rng(0)
    roots = np.sqrt(np.r_[30, 12, 8, 6, 5, np.ones(795)])
    _, singular, vectors = np.linalg.svd(rng.normal(size=(400, 800)) * roots / 20, full_matrices=False)
    eigenvalues, true_variances = singular[:5] ** 2, vectors[:5] ** 2 @ roots**2
    ridges = np.geomspace(0.5, 30, 200)[:, None]
    best = ridges[np.argmin(np.sum(true_variances / (1 + eigenvalues / ridges) + np.log1p(eigenvalues / ridges), 1))]
    assert learn_shrinkage(eigenvalues, 2.0) == pytest.approx(best[0], rel=0.2)


@pytest.mark.parametrize(("n_genes", "rank"), [(100, 0), (100, 3), (600, 5), (1300, 110)])
def test_the_number_of_factors_and_their_correlations_are_found(n_genes, rank):
    rng = np.random.default_rng(0)
    loadings = np.zeros((n_genes, rank))
    loadings[np.arange(10 * rank), np.arange(10 * rank) // 10] = 0.7
    values = rng.normal(size=(1500, rank)) @ loadings.T + rng.normal(size=(1500, n_genes)) * np.sqrt(
        1 - (loadings**2).sum(1)
    )
    correlation = np.corrcoef(values.T).astype(np.float32)
    factors = fit_factors(
        correlation.__matmul__, np.ones(n_genes), 1500, lambda count: rng.normal(size=(n_genes, count))
    )
    assert rank <= factors.rank <= rank + 3
    within = (loadings @ loadings.T > 0) & ~np.eye(n_genes, dtype=bool)
    modelled = factors.loadings @ factors.loadings.T
    assert np.abs(modelled[within] - 0.49).sum() <= 0.06 * within.sum()
    assert np.abs(modelled[~within]).mean() < 0.02


def test_the_factors_of_many_genes_are_those_of_an_exact_decomposition(monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1000, 8)) @ (rng.normal(size=(8, 900)) * np.geomspace(0.5, 0.1, 8)[:, None])
    correlation = np.corrcoef((values + rng.normal(size=values.shape)).T).astype(np.float32)
    arguments = correlation.__matmul__, rng.uniform(0.5, 1, 900), 1000, lambda count: rng.normal(size=(900, count))
    found = fit_factors(*arguments)
    monkeypatch.setattr("stmn._stats.components._MOST_GENES_FOR_EXACT_FACTORS", 900)
    exact = fit_factors(*arguments)
    np.testing.assert_allclose(found.eigenvalues[:8], exact.eigenvalues[:8], rtol=0.01)
    np.testing.assert_allclose(*(own.loadings[:, :8] @ own.loadings[:, :8].T for own in (found, exact)), atol=0.01)


def test_few_columns_of_the_residuals_are_dense_at_once():
    widths = []
    fit_factors(lambda right: widths.append(right.shape[1]) or right, np.ones(400), 1000, lambda n: np.ones((400, n)))
    assert max(widths) <= 32


def test_the_largest_values_of_each_row():
    values = np.random.default_rng(0).normal(size=(20, 90))
    np.testing.assert_array_equal(_largest_in_rows(values, 7), np.argsort(-values)[:, :7])


def test_pairs_that_were_not_measured_count_as_tests():
    p_values = np.random.default_rng(0).random(30) ** 6
    expected = stats.false_discovery_control(np.append(p_values, np.ones(70)))[:30]
    np.testing.assert_allclose(q_values(p_values, n_tests=100), expected)
