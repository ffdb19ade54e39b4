"""Edges on counts, against what was planted."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import stmn
from tests.tissues import chains, gene_numbers, log_normalized, poisson_tissue, thinned

pytestmark = pytest.mark.filterwarnings("ignore:Some cells have zero counts")


def edges_of(adata, **options):
    return stmn.get.edges(stmn.tl.fit(adata, copy=True, **options))


def power(edges):
    first, second = gene_numbers(edges)
    return np.sum((second - first == 1) & (first // 5 == second // 5)) / 32


def partial(adata, **options):
    return stmn.get.gene_correlation(stmn.tl.fit(adata, copy=True, **options), partial=True)


@pytest.fixture(scope="module")
def planted():
    adata = poisson_tissue(6000, 40, 150, correlation=chains(40))
    stmn.tl.fit(adata)
    return adata


@pytest.mark.parametrize(("depth", "noise"), [(15, 0.7), (300, 0.7), (300, 0)])
def test_independent_genes_have_no_edges_unless_taken_as_is(depth, noise):
    counts = poisson_tissue(3000, 30, depth, noise=noise)
    assert len(edges_of(counts)) <= 2
    assert len(edges_of(log_normalized(counts), values="as_is")) > 40


def test_samples_of_unequal_depth_with_a_covariate_have_no_edges():
    counts = thinned(poisson_tissue(3000, 30, 300), np.repeat([1, 0.3, 0.05], 1000))
    counts.obs = counts.obs.assign(sample=np.repeat(list("abc"), 1000), marked=np.arange(3000) % 2 == 0)
    counts.X[::2, :2] += np.random.default_rng(0).poisson(counts.X[::2].sum(axis=1, keepdims=True) / 10, (1500, 2))
    assert len(edges_of(counts, library_key="sample", covariates="marked")) <= 2
    assert list(edges_of(counts, library_key="sample").loc[0, ["gene_1", "gene_2"]]) == ["0", "1"]


def test_normalized_intensities_are_corrected_for_their_total():
    rng = np.random.default_rng(0)
    adata = ad.AnnData(rng.lognormal(3, 0.6, (2000, 20)), obsm={"spatial": rng.random((2000, 2))})
    assert len(edges_of(log_normalized(adata))) <= 2


@pytest.mark.filterwarnings("error")
def test_counts_and_their_logs_give_the_same_with_no_warning():
    counts = stmn.datasets.layered_tissue(500, 20)
    before = counts.X.copy()
    pd.testing.assert_frame_equal(partial(counts), partial(log_normalized(counts, 1e4, 2)), atol=1e-4, rtol=0)
    assert (before != counts.X).nnz == 0


def test_planted_edges_are_found_and_modules_stay_apart(planted):
    edges = stmn.get.edges(planted)
    first, second = gene_numbers(edges)
    assert power(edges) == 1
    assert np.mean(first // 5 != second // 5) < 0.1
    apart = stmn.get.gene_correlation(planted).to_numpy()[chains(40) == 0]
    assert abs(apart.mean()) < 0.01
    stmn.tl.gene_modules(adata := planted.copy())
    assert len(set(zip(adata.var["stmn_module"], np.arange(40) // 5, strict=True))) == 8


def test_direct_edges_are_the_planted_ones(planted):
    every, direct = stmn.get.edges(planted), stmn.get.edges(planted, direct=True)
    assert len(every) > 50
    assert power(direct) > 0.85
    assert power(direct) * 32 / len(direct) > 0.9
    pd.testing.assert_frame_equal(direct, every[every["direct"]].reset_index(drop=True))
    assert stmn.get.gene_network(planted, direct=True).size() == len(direct)


def test_a_least_size_keeps_only_the_edges_that_clearly_exceed_it(planted):
    large = stmn.get.edges(planted, min_size=0.15)
    assert 5 < len(large) < len(stmn.get.edges(planted, threshold=0.15))
    assert (large["lower"] > 0.14).all()


def test_latent_correlations_do_not_fall_with_depth(planted):
    shallow = stmn.tl.fit(thinned(planted, 0.2), copy=True)
    is_partner = np.isclose(chains(40), 0.7)
    for adata in (planted, shallow):
        assert np.median(stmn.get.gene_correlation(adata, latent=True).to_numpy()[is_partner]) == pytest.approx(
            0.68, abs=0.08
        )
    assert np.median(stmn.get.gene_correlation(shallow).to_numpy()[is_partner]) < 0.25


def test_very_shallow_cells_cost_no_power():
    counts = poisson_tissue(3000, 40, 60, correlation=chains(40, step=0.5))
    is_deep = np.arange(3000) % 3 == 0
    alone = power(edges_of(counts[is_deep]))
    assert 0.3 < alone <= power(edges_of(thinned(counts, np.where(is_deep, 1, 0.03)))) + 0.07


def test_a_few_genes_that_are_all_partners_keep_their_edges():
    correlation = np.eye(200)
    correlation[:4, :4] = np.maximum(np.eye(4), 0.6)
    counts = poisson_tissue(2000, 200, 2000, correlation=correlation)
    assert (edges_of(counts, mask_var=list("0123"))["partial_correlation"] > 0.1).sum() == 6


def test_a_probe_seen_in_two_cells_moves_no_edge(planted):
    probed = ad.AnnData(np.column_stack([planted.to_df(), np.arange(6000) < 2]), obsm=dict(planted.obsm))
    before, after = ({*zip(*gene_numbers(edges), strict=True)} for edges in (stmn.get.edges(planted), edges_of(probed)))
    assert len(before ^ after) <= 3


def test_a_gene_that_is_entered_twice_is_joined_to_its_copy_alone():
    counts = poisson_tissue(1500, 30, 100)
    counts.X[:, 1] = counts.X[:, 0]
    edges = edges_of(counts)
    assert edges[["gene_1", "gene_2"]].to_numpy().tolist() == [["0", "1"]]
    assert edges.loc[0, "partial_correlation"] > 0.99


def test_depth_key_stands_for_the_genes_that_were_dropped():
    counts = poisson_tissue(500, 40, 200)
    counts.obs["molecules"] = counts.to_df().sum(axis=1)
    expected = partial(counts, mask_var=counts.var_names[:10])
    pd.testing.assert_frame_equal(partial(counts[:, :10].copy(), depth_key="molecules"), expected, atol=1e-6, rtol=0)


def test_raw_with_more_genes_gives_the_fit_of_its_values():
    counts = stmn.datasets.layered_tissue(400, 20)
    adata = log_normalized(counts)
    adata.raw = counts
    adata = adata[:, :12].copy()
    adata.X = sc.pp.scale(adata.X.toarray())
    pd.testing.assert_frame_equal(partial(adata, use_raw=True), partial(counts))
    chosen = np.arange(12) % 2 == 0
    assert list(partial(adata, use_raw=True, mask_var=chosen).index) == list(adata.var_names[chosen])
    with pytest.raises(ValueError, match="`adata.raw` is empty"):
        stmn.tl.fit(counts, use_raw=True)


def test_a_fit_of_counts_holds_after_log_normalizing_but_not_after_other_changes():
    adata = stmn.datasets.layered_tissue(400, 20)
    stmn.tl.fit(adata)
    expected = stmn.tl.spectral_domains(adata, 4, copy=True).obs["stmn_domain"]
    later = stmn.tl.spectral_domains(log_normalized(adata, 1e4), 4, copy=True)
    pd.testing.assert_series_equal(later.obs["stmn_domain"], expected)
    with pytest.raises(ValueError, match="fit again"):
        stmn.tl.spectral_domains(log_normalized(thinned(adata, 0.9)), 4)


def test_depth_alone_makes_no_difference_and_a_lost_edge_does():
    changed = chains(20)
    changed[:2, 2:], changed[2:, :2] = 0, 0
    for correlation, expected in ((chains(20), set()), (changed, {("1", "2")})):
        second = thinned(poisson_tissue(8000, 20, 400, correlation=correlation), 0.25)
        halves = {"deep": poisson_tissue(8000, 20, 400, correlation=chains(20))[:4000], "shallow": second[4000:]}
        adata = ad.concat(halves, label="half")
        stmn.tl.compare_networks(adata, "half")
        table = stmn.get.network_difference(adata, fdr=0.01)
        found = set(zip(table["gene_1"], table["gene_2"], strict=True))
        assert expected <= found <= {(a, b) for a in "01" for b in "234" if expected}
    own = [stmn.get.edges(adata, group=group)["partial_correlation"][:10].mean() for group in halves]
    assert own[0] > 1.2 * own[1]
    reverse = stmn.get.network_difference(adata, fdr=0.01, groups=("shallow", "deep"))
    np.testing.assert_allclose(reverse["difference"], -table["difference"])


def test_control_probes_have_almost_no_edges_and_known_partners_lead(shared):
    adata = ad.read_h5ad(shared / "data" / "cosmx_lung9.h5ad")
    controls, abundant = adata.var_names[adata.var["control"]], adata.to_df().sum().nlargest(130).index
    edges = edges_of(adata, mask_var=abundant.union(controls))
    share_of_pairs = 1 - (130 / (130 + len(controls))) ** 2  # and so of the edges that are there by chance
    assert edges[["gene_1", "gene_2"]].isin(list(controls)).any(axis=1).sum() <= 0.05 * len(edges) * share_of_pairs
    assert set(edges.loc[0, ["gene_1", "gene_2"]]) == {"IGHG1", "IGHG2"}
    assert (edges["partial_correlation"][:20] > 0).all()
