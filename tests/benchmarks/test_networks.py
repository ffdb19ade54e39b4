"""Small seeded versions of the benchmark of edges."""

import pandas as pd
import pytest

from benchmarks import networks
from benchmarks.common import read_section
from benchmarks.scenarios import SCENARIOS


def mean_of(scenario, method, n_seeds, **settings):
    return pd.DataFrame([networks.measure(scenario, method, seed=seed, **settings) for seed in range(n_seeds)]).mean()


@pytest.mark.parametrize("scenario", [*SCENARIOS, networks.LAYERS_GIVEN])
def test_independent_genes_are_significant_at_the_nominal_rate(scenario):
    assert 0.03 <= mean_of(scenario, "stmn", 3, n_cells=800, n_genes=30, planted=False)["significant"] <= 0.08


def test_plain_partial_correlation_is_fooled_by_the_same_tissue():
    assert mean_of("model", "partial correlation", 1, n_cells=800, n_genes=30, planted=False)["significant"] > 0.2


@pytest.mark.parametrize(("n_genes", "n_seeds"), [(30, 6), (166, 2), (300, 1)])
def test_a_planted_network_is_found_with_honest_intervals(n_genes, n_seeds):
    result = mean_of("model", "stmn", n_seeds, n_cells=1000, n_genes=n_genes, planted=True)
    assert result["false discoveries"] <= 0.08
    assert result["power"] >= 0.9
    assert 0.92 <= result["coverage, all pairs"] <= 0.98
    assert result["coverage, planted"] >= 0.85


@pytest.mark.filterwarnings("ignore:The Gibbs sampler has not converged")
@pytest.mark.parametrize("prior", ["kernel", "paper"])
def test_variational_and_gibbs_agree_on_starmap(shared, prior):
    assert networks.gibbs_difference(read_section("starmap_cortex")[:, :30].copy(), prior, 400) < 0.02


def test_the_kernel_prior_predicts_left_out_genes_better(shared):
    section = read_section("starmap_mpfc", "BZ5")
    assert networks.held_out_score(section, "kernel") > networks.held_out_score(section, "paper")
