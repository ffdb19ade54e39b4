import numpy as np
import pytest
from sklearn.covariance import graphical_lasso

from benchmarks.planted import modular_network
from stmn._network.edges.glasso import _PENALTY_STEP, lasso_path, partial_from_weights, sparse_partial_correlation
from stmn._stats.correlations import pair_values, unit_diagonal


def draw(n_genes, n_cells):
    rng = np.random.default_rng(0)
    network, _ = modular_network([("chain", 10)] * (n_genes // 10), 0, rng)
    root = np.linalg.cholesky(np.linalg.inv(np.eye(n_genes) - network))
    return rng.standard_normal((n_cells, n_genes)) @ root.T, network


def test_path_matches_scikit_learn_where_that_converges():
    correlation = np.corrcoef(draw(20, 300)[0].T)
    path = list(lasso_path(correlation, smallest_penalty=0.05))
    for step in (3, len(path)):
        penalty = np.abs(pair_values(correlation)).max() * _PENALTY_STEP**step
        precision = graphical_lasso(correlation, penalty, tol=1e-8, enet_tol=1e-10, max_iter=500)[1]
        expected = np.eye(20) - unit_diagonal(precision)
        np.testing.assert_allclose(partial_from_weights(path[step - 1]), expected, atol=2e-4)


@pytest.mark.parametrize(("n_genes", "n_cells", "least_power"), [(30, 1000, 0.9), (300, 1000, 0.9), (400, 300, 0.3)])
def test_planted_graph_is_recovered_without_shrinkage(n_genes, n_cells, least_power):
    expression, network = draw(n_genes, n_cells)
    estimate = sparse_partial_correlation(np.cov(expression.T), n_cells)
    found, planted = estimate != 0, network != 0
    assert found[planted].mean() >= least_power
    assert planted[found].mean() >= 0.95
    assert np.median(estimate[found & planted] / network[found & planted]) == pytest.approx(1, abs=0.12)


def test_independent_genes_give_next_to_no_edge():
    covariance = np.cov(np.random.default_rng(0).standard_normal((60, 500)))
    assert np.count_nonzero(pair_values(sparse_partial_correlation(covariance, 500))) <= 1


def test_units_do_not_matter():
    expression, _ = draw(20, 500)
    expected = sparse_partial_correlation(np.cov(expression.T), 500)
    rescaled = np.cov((expression * np.logspace(-6, 6, 20)).T)
    np.testing.assert_allclose(sparse_partial_correlation(rescaled, 500), expected, atol=1e-6)


def test_a_copied_gene_is_joined_to_its_copy():
    expression, _ = draw(30, 500)
    expression[:, 20] = expression[:, 0]
    assert sparse_partial_correlation(np.cov(expression.T), 500)[0, 20] > 0.9


def test_a_nearly_singular_covariance_gives_a_valid_model():
    rng = np.random.default_rng(0)
    expression = rng.standard_normal((40, 3)) @ rng.standard_normal((3, 60)) + 1e-4 * rng.standard_normal((40, 60))
    estimate = sparse_partial_correlation(np.cov(expression.T), 40)
    assert estimate.any()
    assert np.linalg.eigvalsh(np.eye(60) - estimate)[0] > 0
