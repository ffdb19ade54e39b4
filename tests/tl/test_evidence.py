"""No edge or module without evidence."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc

import stmn
from benchmarks import networks
from benchmarks.common import read_data
from benchmarks.count_tissues import dealt_out, redrawn, simulate_counts
from benchmarks.planted import draw_tissue
from benchmarks.scenarios import simulate

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:Found no module")


def edges_of(adata, **options):
    stmn.tl.fit(adata, **options)
    return stmn.get.edges(adata)


def test_sharp_layers_make_no_edges_and_planted_ones_are_found():
    runs = [networks.measure("layers", "stmn", 1000, 30, True, seed) for seed in range(4)]
    assert np.mean([run["false discoveries"] for run in runs]) <= 0.15
    assert np.mean([run["power"] for run in runs]) >= 0.9


def test_the_spatial_mean_changes_the_network_and_leaves_the_cells_alone():
    on, off = (simulate("layers", 1000, 30, planted=False, seed=1) for _ in range(2))
    assert len(edges_of(on)) + 20 < len(edges_of(off, spatial_mean=False))
    assert (on.obsp["stmn_correlations"] != off.obsp["stmn_correlations"]).nnz == 0
    assert edges_of(on, values="as_is").equals(stmn.get.edges(off))


def test_regions_drawn_in_a_smooth_tissue_do_not_change_an_edge():
    network = np.zeros((6, 6))
    network[2, 3] = network[3, 2] = 0.5
    adata = draw_tissue(network, 1500, 0.1, np.random.default_rng(0))
    sizes = [edges_of(adata, spatial_mean=is_on)["partial_correlation"] for is_on in (True, False)]
    np.testing.assert_allclose(sizes, 0.5, atol=0.03)


def test_real_anatomy_alone_makes_hardly_an_edge(shared):
    assert len(edges_of(redrawn(read_data("visium_liver")))) <= 3


@pytest.mark.parametrize(("n_cells", "n_genes"), [(60, 300), (200, 960)])
def test_noise_in_more_genes_than_cells_has_no_edges_and_no_modules(n_cells, n_genes, shared):
    adata = dealt_out(read_data("cosmx_lung_subset")[:n_cells, :n_genes])
    assert len(edges_of(adata, mask_var=None)) <= 3
    stmn.tl.gene_modules(adata)
    assert adata.var["stmn_module"].isna().all()


def test_an_edge_says_how_many_cells_it_rests_on_and_two_are_not_enough():
    adata = simulate_counts(800, 20, 500)
    counts = adata.X.toarray()
    counts[:, -2:] = 0
    counts[:2, -2:] = 9
    adata.X = counts
    edges, is_detected = edges_of(adata), adata.to_df().to_numpy() > 0
    both = is_detected[:, edges[["gene_1", "gene_2"]].to_numpy(dtype=int)].all(axis=2).sum(axis=0)
    assert len(edges) and list(edges["n_cells"]) == list(both) and both.min() > 2


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_a_few_counts_give_no_edges_and_a_request_for_larger_bins(depth):
    with pytest.warns(UserWarning, match="larger bins"):
        assert len(edges_of(simulate_counts(3000, 60, depth, linked=False, seed=depth))) == 0


def test_the_few_genes_that_dominate_a_shallow_panel_are_not_joined(shared):
    assert len(edges_of(ad.read_h5ad(shared / "cases" / "dominated_panel.h5ad"))) <= 3


def test_fractional_counts_are_counts():
    adata = simulate_counts(2000, 30, 60, linked=False)
    adata.X.data *= np.random.default_rng(0).lognormal(sigma=0.15, size=adata.X.nnz).astype(np.float32)
    assert len(edges_of(adata)) <= 2
    assert adata.uns["stmn"]["normalization"]["values"] == "counts"


@pytest.mark.parametrize("kind", ["Pearson residuals", "roots of proportions", "centred logarithms"])
def test_values_normalised_within_each_cell_get_a_request_for_counts(kind):
    adata = simulate_counts(1000, 30, 100, linked=False)
    counts = adata.X.toarray()
    adata.X = {
        "Pearson residuals": sc.experimental.pp.normalize_pearson_residuals(adata, inplace=False)["X"],
        "roots of proportions": np.sqrt(counts / counts.sum(axis=1, keepdims=True)),
        "centred logarithms": np.log1p(counts) - np.log1p(counts).mean(axis=1, keepdims=True),
    }[kind]
    with pytest.warns(UserWarning, match="Give the raw counts"):
        stmn.tl.fit(adata)


def test_an_edge_has_one_size_inside_its_interval():
    adata = simulate_counts(600, 200, 2000)
    edges = edges_of(adata).query("p_value < 0.002")
    np.testing.assert_allclose(edges["partial_correlation"], edges["debiased_partial_correlation"])
    assert len(edges) > 20
    assert edges["partial_correlation"].between(edges["lower"], edges["upper"], inclusive="neither").all()


def test_the_strongest_partners_are_significant_where_the_smoothest_genes_are_one_program():
    rng = np.random.default_rng(0)
    positions = np.indices((50, 50)).reshape(2, -1).T.astype(float)
    activity = np.where(positions[:, 0] < 8, rng.lognormal(2.5, 0.8, len(positions)), 0.1)
    rates = rng.lognormal(0, 1, 300) * np.ones((len(positions), 1))
    rates[:, :20] = activity[:, None] * rng.lognormal(0.5, 0.3, 20)
    adata = ad.AnnData(rng.poisson(rates).astype(np.float32), obsm={"spatial": positions})
    stmn.tl.fit(adata)
    stmn.tl.coexpression(adata)
    partners = stmn.get.partners(adata, "0", n=15)
    assert partners["gene"].astype(int).max() < 20 and partners["q_value"].max() < 1e-3
