import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from stmn._model.inference.block_update import CellPosterior, innovations
from stmn._model.prior.cells import CellPrior, KernelPrior, PaperPrior
from stmn._model.prior.genes import log_normalizer
from stmn._model.prior.kernel import Kernel, _BlockLikelihood
from tests import dense
from tests.model.parts import field, one_block

N_GENES = 6


@pytest.fixture
def whitener():
    return np.eye(N_GENES) + np.triu(np.random.default_rng(1).normal(0, 0.2, (N_GENES, N_GENES)))


def posterior_of(block, prior, whitener):
    values = block.load(np.empty((0, N_GENES)))
    return CellPosterior(prior, block.pairs, block.pairs.inner_products(values @ whitener), N_GENES), values


def prior_for(name, block):
    return PaperPrior() if name == "paper" else KernelPrior([Kernel.initial(block.points)])


def test_agrees_with_the_authors_numbers(shared):
    reference = json.loads((shared / "reference" / "conjugate_update.json").read_text())
    block, cells = one_block(np.array(reference["expression"]), np.array(reference["coordinates"]), 5)
    by_rank = np.argsort(block.ranks)
    np.testing.assert_array_equal(cells[by_rank], reference["order"])
    np.testing.assert_array_equal(np.append(block.ranks, -1)[block.neighbors[by_rank]], reference["neighbors"])

    whitener = np.linalg.cholesky(np.linalg.inv(reference["gene_covariance"]))
    assert len(reference["cases"]) == 3
    for case in reference["cases"]:
        posterior, _ = posterior_of(block, PaperPrior().on(block).at(np.array(case["log_theta"])), whitener)
        factor = dense.factor(block.neighbors, posterior.weights, posterior.inverse_deviations)
        correlation = dense.correlation(np.linalg.inv(factor @ factor.T))[np.ix_(by_rank, by_rank)]
        gamma_terms = len(cells) * (gammaln(posterior.shape) - gammaln(6))
        for found, name in [
            (posterior.rate[by_rank], "beta_post"),
            (-posterior.weights[by_rank], "u_mean"),
            (correlation[:5], "cell_correlation_first_5_rows"),
            (posterior.log_evidence.sum() - gamma_terms, "log_evidence"),
        ]:
            np.testing.assert_allclose(found, case[name], rtol=0, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("name", ["paper", "kernel"])
@pytest.mark.parametrize("n_neighbors", [1, 4, 10])
def test_update_equals_the_dense_reference(name, n_neighbors, whitener):
    block, _ = one_block(*field(150, N_GENES), n_neighbors)
    family = prior_for(name, block)
    prior = family.on(block).at(family.center + 0.5)
    posterior, values = posterior_of(block, prior, whitener)

    reference = list(dense.update(values, block.neighbors, whitener @ whitener.T, prior))
    for cell, (weights, _, rate, log_evidence) in enumerate(reference):
        np.testing.assert_allclose(posterior.weights[cell, : len(weights)], weights, atol=1e-10)
        np.testing.assert_allclose([posterior.rate[cell], posterior.log_evidence[cell]], [rate, log_evidence])
    precision = dense.expected_precision(values, block.neighbors, whitener @ whitener.T, prior)
    scatter = block.pairs.quadratic_form(posterior.expected_precision(np.ones(150, dtype=bool)), values)
    np.testing.assert_allclose(scatter, values.T @ precision @ values, rtol=1e-9)


def test_evidence_is_the_density_of_a_multivariate_t(whitener):
    block, _ = one_block(*field(30, N_GENES), 3)
    rng = np.random.default_rng(0)
    prior = CellPrior(rng.normal(0, 0.3, (30, 3)), rng.lognormal(size=(30, 3)), 4.0, rng.uniform(1, 3, 30))
    posterior, values = posterior_of(block, prior, whitener)
    cell = np.argmax(block.ranks)
    design = values[block.neighbors[cell]].T
    shape = np.linalg.inv(whitener @ whitener.T) + design / prior.precision[cell] @ design.T
    expected = stats.multivariate_t(design @ prior.mean[cell], prior.rate[cell] / 4 * shape, df=8).logpdf(values[cell])
    assert posterior.log_evidence[cell] + log_normalizer(whitener) == pytest.approx(expected)


def test_with_every_earlier_neighbor_the_likelihood_is_the_matrix_normal(whitener):
    block, _ = one_block(*field(40, N_GENES), 39)
    kernel = Kernel.initial(block.points)
    prior = KernelPrior([kernel]).on(block)
    values = block.load(np.empty((0, N_GENES)))
    residuals = innovations(values @ whitener, block.neighbors, prior.weights, prior.variances**-0.5)
    likelihood = 40 * log_normalizer(whitener) - N_GENES / 2 * np.log(prior.variances).sum() - (residuals**2).sum() / 2

    scaled = np.linalg.norm(block.points[:, None] - block.points, axis=2)[..., None] / kernel.ranges
    exponential_weights, matern_weights = np.split(kernel.weights[1:], 2)
    covariance = (np.exp(-scaled) * (exponential_weights + matern_weights * (1 + scaled))).sum(axis=2)
    covariance += kernel.weights[0] * np.eye(40)
    expected = stats.matrix_normal(rowcov=covariance, colcov=np.linalg.inv(whitener @ whitener.T)).logpdf(values)
    assert likelihood == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["paper", "kernel"])
def test_scores_are_the_gradient_of_the_evidence(name, whitener):
    block, _ = one_block(*field(80, N_GENES), 5)
    family = prior_for(name, block)
    prior, theta = family.on(block), family.center + 0.3

    def evidence(theta):
        return posterior_of(block, prior.at(theta), whitener)[0].log_evidence

    numerical = [(evidence(theta + step) - evidence(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))]
    scores = prior.scores(theta, posterior_of(block, prior.at(theta), whitener)[0].evidence_gradients())
    np.testing.assert_allclose(scores.T, numerical, atol=1e-6)


@pytest.mark.parametrize("n_dimensions", [1, 2, 3])
def test_kernel_likelihood_has_the_right_gradient(n_dimensions):
    block, _ = one_block(*field(60, N_GENES, n_dimensions=n_dimensions), 5)
    gram = block.pairs.inner_products(block.load(np.empty((0, N_GENES))))
    kernel = Kernel.initial(block.points)
    parameters = kernel.parameters + np.random.default_rng(0).normal(0, 0.4, len(kernel.parameters))

    likelihood = _BlockLikelihood(block, gram, N_GENES)

    def terms(parameters):
        value, gradient, _, information, by_information = likelihood.at(replace(kernel, parameters=parameters))
        return np.array([value, information]), np.array([gradient, by_information])

    steps = 1e-5 * np.eye(len(parameters))
    numerical = [(terms(parameters + step)[0] - terms(parameters - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(terms(parameters)[1].T, numerical, atol=1e-5)
