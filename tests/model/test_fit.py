import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats

from stmn._compute import Threads
from stmn._geometry.frame import standard_samples
from stmn._model.fit import fit_model
from stmn._model.posterior.cell_covariance import CellCovariance
from stmn._model.prior.cells import PaperPrior
from stmn._model.prior.genes import _best_strength
from stmn._model.prior.kernel import kernel_correlation
from stmn._model.types import Settings
from tests import dense
from tests.model.parts import field, fit, one_block, tissue_of


def partial(posterior):
    return dense.correlation(np.linalg.inv(posterior.gene_covariance))


@pytest.fixture(scope="module")
def large():
    expression, coordinates = field(2500, 15)
    return tissue_of(expression, coordinates)


def test_variational_fit_is_a_fixed_point_of_the_dense_update():
    expression, coordinates = field(200, 5)
    posterior = fit(tissue_of(expression, coordinates), prior="paper", center=False)
    block, cells = one_block(expression, coordinates, 10)
    prior = PaperPrior().on(block).at(np.log(list(posterior.hyperparameters.values())))
    gene_precision = (200 + 5) / (200 - 1) * np.linalg.inv(posterior.gene_covariance)
    values = expression[cells]
    scatter = values.T @ dense.expected_precision(values, block.neighbors, gene_precision, prior) @ values
    np.testing.assert_allclose(posterior.gene_covariance, (np.eye(5) + scatter) / 199, atol=0.01 * scatter.max() / 199)


def test_map_holds_the_genes_independent_and_maximizes_the_evidence():
    expression, coordinates = field(200, 5)
    posterior = fit(tissue_of(expression, coordinates), prior="paper", method="map", center=False)
    np.testing.assert_array_equal(posterior.gene_covariance, np.eye(5))
    block, cells = one_block(expression, coordinates, 10)

    def evidence(theta):
        updates = dense.update(expression[cells], block.neighbors, np.eye(5), PaperPrior().on(block).at(theta))
        return sum(log_evidence for *_, log_evidence in updates)

    theta = np.log(list(posterior.hyperparameters.values()))
    assert all(evidence(theta + step) < evidence(theta) for step in 0.3 * np.vstack([np.eye(3), -np.eye(3)]))


def test_kernel_and_anisotropy_are_recovered():
    expression, coordinates = field(1200, 30, stretch=np.array([0.5, 2.0]))
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    posterior = fit(tissue_of(expression, 100 * coordinates @ turn))
    np.testing.assert_allclose(posterior.metrics[0], turn.T @ np.diag([0.5, 2.0]) @ turn, atol=0.1)
    distances = np.array([2.0, 10.0, 30.0])
    fitted = kernel_correlation(distances, posterior.kernel_ranges[0], posterior.kernel_weights[0])
    np.testing.assert_allclose(fitted, 0.8 * np.exp(-distances / 20), atol=0.06)


def test_means_and_covariate_effects_are_recovered_and_leave_the_network_alone():
    expression, coordinates = field(600, 6)
    rng = np.random.default_rng(1)
    samples, covariates = np.arange(600) % 2, rng.normal(5, 2, (600, 2))
    means, effects = rng.normal(0, 30, (2, 6)), rng.normal(size=(2, 6))
    plain = fit(tissue_of(expression, coordinates, samples, covariates))
    shifted = fit(tissue_of(expression + means[samples] + covariates @ effects, coordinates, samples, covariates))
    np.testing.assert_allclose(shifted.covariate_effects, effects, atol=0.06)
    np.testing.assert_allclose(shifted.sample_means - plain.sample_means, means, atol=1e-5)
    np.testing.assert_allclose(partial(shifted), partial(plain), atol=1e-6)


def test_shrinkage_is_learned():
    rng = np.random.default_rng(0)
    gene_covariance = stats.invwishart(60 + 1 + 200, 200 * np.eye(60)).rvs(random_state=rng)
    scatter = stats.wishart(500, gene_covariance).rvs(random_state=rng)
    assert _best_strength(np.linalg.eigvalsh(scatter), 500) == pytest.approx(200, rel=0.15)


def test_genes_of_a_rare_cell_type_keep_their_correlation():
    expression, coordinates = field(1000, 10)
    expression[:, [0, 5]] *= 0.3
    expression[np.ix_(np.arange(0, 1000, 25), [0, 5])] += 4
    assert dense.correlation(fit(tissue_of(expression, coordinates)).gene_covariance)[0, 5] > 0.6


@pytest.mark.parametrize("prior", ["kernel", "paper"])
def test_a_pilot_and_other_blocks_give_nearly_the_same_network(large, prior, monkeypatch):
    whole = fit(large, prior=prior)
    monkeypatch.setattr("stmn._model.fit.LARGEST_WHOLE_PILOT", 0)
    monkeypatch.setattr("stmn._model.fit._PILOT_CELLS", 1000)
    monkeypatch.setattr("stmn._model.blocks.FEWEST_BLOCK_CELLS", 100)
    np.testing.assert_allclose(partial(fit(large, prior=prior)), partial(whole), atol=0.01)


def test_a_single_round_over_all_cells_does_not_count_as_converged(large):
    quick = fit_model(large, Settings(), rng=np.random.default_rng(0), n_jobs=1, progress=False, is_one_of_many=True)
    whole = fit(large)
    assert whole.converged
    assert not quick.converged
    np.testing.assert_allclose(partial(quick), partial(whole), atol=0.05)


def test_a_gene_that_the_pilot_misses_is_fitted_all_the_same(large, monkeypatch):
    monkeypatch.setattr("stmn._model.fit.LARGEST_WHOLE_PILOT", 0)
    monkeypatch.setattr("stmn._model.fit._PILOT_CELLS", 500)
    with Threads(1) as threads:
        pilot = standard_samples(large.coordinates, large.samples, large.expression, threads)[0].thinned(0, 500).cells
    expression = large.expression.matrix.copy()
    expression[:, 0] = expression[:, 1] + np.random.default_rng(0).normal(0, 0.2, len(expression))
    expression[pilot, 0] = 0
    posterior = fit(tissue_of(expression, large.coordinates))
    assert posterior.converged
    assert dense.correlation(posterior.gene_covariance)[0, 1] > 0.4


def test_threads_do_not_change_the_result(large):
    one, two = fit(large, n_jobs=1), fit(large, n_jobs=2)
    np.testing.assert_allclose(one.gene_covariance, two.gene_covariance, rtol=1e-9)
    assert np.abs(one.cell_correlations - two.cell_correlations).max() < 1e-6


def test_sparse_input_is_never_dense_as_a_whole(monkeypatch):
    monkeypatch.setattr("stmn._model.blocks.MOST_BLOCK_CELLS", 2000)
    n_cells, n_genes = 40_000, 500
    rng = np.random.default_rng(0)
    expression = sparse.random_array((n_cells, n_genes), density=0.02, format="csr", rng=rng)
    tissue = tissue_of(expression, rng.random((n_cells, 2)))
    fit(tissue_of(expression[:200, :20], tissue.coordinates[:200]))  # compiles
    tracemalloc.start()
    fit(tissue, n_iter=3)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < n_cells * n_genes * 8


def test_too_few_rounds_are_reported():
    posterior = fit(tissue_of(*field(200, 5)), n_iter=1)
    assert not posterior.converged
    assert posterior.trace["log_likelihood"].shape == (1, 1)


@pytest.mark.parametrize(("prior", "n_dimensions"), [("kernel", 2), ("kernel", 3), ("paper", 2)])
def test_cell_covariance_equals_the_dense_inverse(prior, n_dimensions):
    samples = (np.arange(500) % 5 == 0).astype(int)
    posterior = fit(tissue_of(*field(500, 8, n_dimensions=n_dimensions), samples), prior=prior)
    ordered = posterior.factor[posterior.cell_order][:, posterior.cell_order]
    assert sparse.tril(ordered, -1).nnz == 0
    covariance = np.linalg.inv((posterior.factor @ posterior.factor.T).toarray())
    correlation, cells = dense.correlation(covariance), np.array([7, 3, 499, 250])

    fast = CellCovariance(posterior.factor, posterior.cell_order)
    np.testing.assert_allclose(fast.columns(cells), covariance[:, cells], atol=1e-10)
    np.testing.assert_allclose(fast.variances(), np.diag(covariance))
    np.testing.assert_allclose(fast.correlation(cells), correlation[np.ix_(cells, cells)], atol=1e-10)

    stored = posterior.cell_correlations.tocoo()
    np.testing.assert_allclose(stored.data, correlation[stored.row, stored.col], atol=0.005)
    assert (stored != stored.T).nnz == 0
    assert np.all(samples[stored.row] == samples[stored.col])
    assert np.bincount(stored.row).min() >= 15
