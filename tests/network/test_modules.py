import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from benchmarks.modules import SCENARIOS
from benchmarks.planted import modular_network
from stmn._compute.per_sample import one_sample
from stmn._matrix.sparse_rows import gather_rows
from stmn._network.edges.network import Network
from stmn._network.modules import find_modules, score_cells
from stmn._stats.correlations import unit_diagonal

N_CELLS = 1500


def draw(covariance):
    return np.random.default_rng(1).standard_normal((N_CELLS, len(covariance))) @ np.linalg.cholesky(covariance).T


def plant(modules, n_loose_genes):
    network, truth = modular_network(modules, n_loose_genes, np.random.default_rng(0))
    return draw(np.linalg.inv(np.eye(len(network)) - network)), truth


def modules_of(expression, *, resolution=1.0, min_genes=3):
    covariance = np.cov(expression.T)
    fisher_z = np.arctanh(np.eye(len(covariance)) - unit_diagonal(np.linalg.inv(covariance)))
    error = np.full_like(covariance, (N_CELLS - len(covariance)) ** -0.5)
    rng = np.random.default_rng(0)
    network = Network(None, None, covariance, fisher_z, error, None, None, None, None)
    return find_modules(network, resolution=resolution, min_genes=min_genes, rng=rng)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_planted_modules_are_recovered(scenario):
    expression, truth = plant(*SCENARIOS[scenario])
    labels = modules_of(expression).labels
    assert adjusted_rand_score(truth, labels) >= 0.9
    assert np.mean(labels[truth < 0] < 0) >= 0.9
    assert (np.diff(np.bincount(labels[labels >= 0])) <= 0).all()


def test_one_even_block_is_not_cut():
    expression, truth = plant([("factor", 100)], 30)
    assert adjusted_rand_score(truth, modules_of(expression).labels) >= 0.95


def test_correlated_programs_stay_apart_until_the_resolution_is_low():
    truth = np.repeat(np.arange(4), 20)
    expression = draw(np.where(truth[:, None] == truth, 0.4, 0.16) + 0.6 * np.eye(80))
    assert adjusted_rand_score(truth, modules_of(expression).labels) == 1
    assert modules_of(expression, resolution=0.02).labels.max() == 0


def test_hubs_are_the_centres_of_stars():
    expression, _ = plant([("hub", 12), ("hub", 8)], 5)
    assert np.flatnonzero(modules_of(expression).hubs).tolist() == [0, 12]


def test_small_communities_stay_unassigned():
    expression, _ = plant([("hub", 12), ("hub", 5)], 0)
    assert modules_of(expression, min_genes=6).labels.tolist() == [0] * 12 + [-1] * 5


def test_score_is_the_first_principal_component():
    expression, _ = plant([("factor", 10)], 0)
    expression = (expression * np.r_[-1, 2:11] + 1e4).astype(np.float32).astype(float)
    modules = modules_of(expression)
    rows = gather_rows([(0, sparse.csr_matrix(expression))], expression.shape, on_disk=False)
    score = score_cells(one_sample(rows), np.zeros(N_CELLS, dtype=int), modules)[0][:, 0]

    standardised = (expression - expression.mean(axis=0)) / expression.std(axis=0)
    component = np.linalg.svd(standardised, full_matrices=False).U[:, 0] * np.sqrt(N_CELLS)
    np.testing.assert_allclose(score, component * np.sign(component @ score), atol=1e-5)
    np.testing.assert_allclose(modules.memberships, score @ standardised / N_CELLS, atol=1e-5)
    assert np.sign(modules.memberships).tolist() == [-1] + [1] * 9
