"""A Geweke test: parameters from the prior and data from the model keep that joint distribution under the sampler."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stmn._matrix import Rows
from stmn._model.inference import gibbs
from stmn._model.inference.block_update import CellPosterior, State
from stmn._model.prior.cells import KernelPrior, PaperPrior
from stmn._model.prior.genes import GenePosterior
from stmn._model.prior.kernel import Kernel
from stmn._stats.optimization import Quadratic
from stmn._stats.regressions import Regressions
from tests import dense
from tests.model.parts import field, fit, one_block, tissue_of

N_CELLS, N_GENES, DEGREES = 8, 3, 7
LIMIT = 4.0  # standard errors, over 15 statistics


class NarrowPaperPrior(PaperPrior):
    center, spread = np.array([0.0, 0.5, 0.0]), np.full(3, 0.4)


class NarrowKernelPrior(KernelPrior):
    center, spread = np.array([0.0, -2.0, 0.2, 1.0]), np.full(4, 0.4)


def largest_drift(name, *, center=False, n_replicates=700):
    rng = np.random.default_rng(0)
    block, _ = one_block(*field(N_CELLS, N_GENES), 2, center=center)
    prior = NarrowPaperPrior() if name == "paper" else NarrowKernelPrior([Kernel.initial(block.points)])
    genes = GenePosterior(np.zeros((N_GENES, N_GENES)), N_CELLS - center, np.full(N_GENES, 3.0), DEGREES)
    differences = []
    for _ in range(n_replicates):
        theta = rng.normal(prior.center, prior.spread)
        gene_covariance = stats.invwishart(DEGREES, np.diag(genes.prior_scale)).rvs(random_state=rng)
        whitener = np.linalg.inv(np.linalg.cholesky(gene_covariance)).T
        cells = prior.on(block).at(theta)
        variances = cells.rate / rng.standard_gamma(cells.shape, N_CELLS)
        weights = rng.normal(cells.mean, np.sqrt(variances[:, None] / cells.precision))
        factor = dense.factor(block.neighbors, weights, variances**-0.5)
        values = np.linalg.solve(factor.T, rng.standard_normal((N_CELLS, N_GENES))) @ np.linalg.inv(whitener)

        state = State(prior, theta, np.zeros((int(center), N_GENES)), np.zeros(1), whitener)
        simulated = replace(block, expression=Rows(values, np.arange(N_GENES)))
        chain = gibbs.Chain([simulated], state, genes, 0.3 * np.eye(len(theta)), rng)
        for _ in range(6):
            chain.sweep(adapt=False)
        drawn = dense.factor(block.neighbors, chain.factors[0].weights, chain.factors[0].inverse_deviations)
        differences.append(statistics(chain.state, drawn, values) - statistics(state, factor, values))
    return np.abs(np.mean(differences, axis=0) / stats.sem(differences)).max()


def statistics(state, factor, values):
    """Of the parameters, and of how they fit the data."""
    precision = state.whitener @ state.whitener.T
    whitened = (values - state.coefficients.sum(axis=0)) @ state.whitener
    residuals = factor.T @ whitened
    residuals /= np.sqrt(np.mean(residuals**2))  # the move along the ridge leaves the factor at its old scale
    unit, log_diagonal = factor / np.diag(factor), np.log(np.diag(factor))
    theta = state.theta[:3] - state.prior.center[:3]
    return np.array(
        [
            *theta,
            *theta**2,
            np.linalg.slogdet(precision)[1],
            dense.correlation(precision)[0, 1] ** 2,
            np.log((unit**2).sum() - N_CELLS),
            unit.sum(),
            log_diagonal.mean(),
            log_diagonal.var(),
            np.mean(residuals**4),
            (np.log(np.mean(whitened**2)) - state.theta[0]) ** 2,
            np.mean(residuals.mean(axis=0) ** 2),
        ]
    )


@pytest.mark.parametrize(("name", "center"), [("paper", False), ("kernel", False), ("kernel", True)])
def test_sampler_keeps_the_joint_distribution(name, center):
    assert largest_drift(name, center=center) < LIMIT


def break_weights(monkeypatch):
    shifts = Regressions.shifts
    monkeypatch.setattr(Regressions, "shifts", lambda self, noise=None: shifts(self))


def break_variances(monkeypatch):
    monkeypatch.setattr(gibbs, "CellPosterior", lambda *arguments: CellPosterior(*arguments[:3], N_GENES + 2))


def break_gene_covariance(monkeypatch):
    monkeypatch.setattr(GenePosterior, "degrees", property(lambda self: self.n_cells + self.prior_degrees - 2))


def break_theta(monkeypatch):
    monkeypatch.setattr(NarrowPaperPrior, "hyperprior", lambda self, theta: Quadratic(0.0, theta, theta))


def break_ridge(monkeypatch):
    monkeypatch.setattr(gibbs, "rescale_theta", lambda theta, scale: theta)


@pytest.mark.parametrize("damage", [break_weights, break_variances, break_gene_covariance, break_theta, break_ridge])
def test_a_broken_update_is_caught(damage, monkeypatch):
    damage(monkeypatch)
    assert largest_drift("paper") > LIMIT


@pytest.mark.parametrize("prior", ["kernel", "paper"])
def test_chains_agree_with_the_variational_fit(prior):
    tissue = tissue_of(*field(400, 12))
    variational, sampled = fit(tissue, prior=prior), fit(tissue, prior=prior, method="gibbs", n_iter=400, n_chains=2)
    difference = dense.correlation(variational.gene_covariance) - dense.correlation(sampled.gene_covariance)
    assert np.abs(difference).max() < 0.015
    assert np.abs(variational.cell_correlations - sampled.cell_correlations).mean() < 0.002

    moves = np.diff(sampled.trace["theta3"][:, 200:]) != 0
    assert moves.shape == (2, 199)
    assert 0.12 < moves.mean() < 0.4


def test_draws_follow_the_seed_and_not_the_threads(monkeypatch):
    monkeypatch.setattr("stmn._model.inference.gibbs._FEWEST_VALUES_FOR_THREADS", 0)
    tissue = tissue_of(*field(200, 5), samples=np.arange(200) % 3)
    first, same, other = (
        fit(tissue, method="gibbs", n_iter=20, seed=seed, n_jobs=n_jobs).gene_covariance
        for seed, n_jobs in [(0, 1), (0, 2), (1, 1)]
    )
    np.testing.assert_allclose(first, same, rtol=1e-9)
    assert np.abs(first - other).max() > 1e-4
