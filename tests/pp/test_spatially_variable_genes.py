import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from sklearn.neighbors import kneighbors_graph

import stmn
from benchmarks.gene_selection import draw_counts
from stmn._genes.patterns import choose_at_fdr, spatial_z_scores
from stmn._matrix.sparse_rows import gather_rows


def scores(adata, **options):
    return stmn.pp.spatially_variable_genes(adata, copy=True, **options).var["spatially_variable_score"]


def test_the_score_is_morans_i_averaged_over_samples(normalized):
    adata = normalized[100:].copy()
    parts = [adata[adata.obs["sample"] == sample] for sample in adata.obs["sample"].cat.categories]
    expected = [sc.metrics.morans_i(kneighbors_graph(part.obsm["spatial"], 6), part.X.toarray().T) for part in parts]
    found = scores(adata, library_key="sample", values="as_is")
    np.testing.assert_allclose(found, np.average(expected, 0, [200, 300]), atol=1e-6)


def test_a_large_tissue_is_scored_from_some_cells_whatever_their_order(monkeypatch):
    adata = stmn.datasets.layered_tissue(6000, 30)
    adata.X = adata.X.log1p()
    exact = scores(adata)
    monkeypatch.setattr("stmn._geometry.autocorrelation._MAX_CENTERS", 2000)
    estimated = scores(adata)
    assert 0 < np.abs(estimated - exact).max() < 0.04
    np.testing.assert_allclose(scores(adata[np.random.default_rng(0).permutation(6000)]), estimated, atol=1e-12)


@pytest.fixture
def two_samples():
    """Gene 0 is spatial in both samples, genes 1 and 2 in one each, gene 3 is noise and gene 4 is constant."""
    rng = np.random.default_rng(0)
    positions, second = rng.random((600, 2)), np.arange(600) >= 250
    strengths = np.where(second[:, None], [4, 0, 8, 0, 0], [4, 8, 0, 0, 0])
    values = (strengths * positions[:, :1] + rng.normal(size=(600, 5))) * [1, 1, 1, 1, 0] + 9 * second[:, None]
    return ad.AnnData(values, obs={"sample": second}, obsm={"spatial": positions})


@pytest.mark.parametrize(
    ("combine", "n_top_genes", "expected"), [("intersect", 2, [0]), ("rank", 3, [0, 1, 2]), ("rank", 9, [0, 1, 2, 3])]
)
def test_samples_are_combined(combine, n_top_genes, expected, two_samples):
    stmn.pp.spatially_variable_genes(two_samples, n_top_genes=n_top_genes, library_key="sample", combine=combine)
    assert np.flatnonzero(two_samples.var["spatially_variable"]).tolist() == expected
    assert two_samples.var["spatially_variable_rank"].tolist()[3:] == [3, 4]


def test_an_empty_intersection_warns(two_samples):
    with pytest.warns(UserWarning, match="No gene"):
        stmn.pp.spatially_variable_genes(two_samples, n_top_genes=1, library_key="sample", combine="intersect")


def test_bad_input_is_refused(two_samples):
    with pytest.raises(ValueError, match="'rank', 'intersect'"):
        stmn.pp.spatially_variable_genes(two_samples, combine="union")
    with pytest.raises(ValueError, match="n_top_genes"):
        stmn.pp.spatially_variable_genes(two_samples, n_top_genes=0)
    two_samples.X[3, 2] = np.nan
    with pytest.raises(ValueError, match="NaN.*'2'"):
        stmn.pp.spatially_variable_genes(two_samples, library_key="sample")
    assert two_samples.var.empty


@pytest.fixture(scope="module")
def _counts():
    adata = draw_counts(np.random.default_rng(0), n_cells=1200, n_genes=400, n_samples=2, strength=0.3)
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    stmn.pp.spatially_variable_genes(adata, fdr=0.05, library_key="sample")
    return adata


def test_genes_are_chosen_at_the_rate_that_is_asked(_counts):
    chosen, truth = _counts.var["spatially_variable"], _counts.var["is_spatial"]
    assert (~truth[chosen]).mean() <= 0.1
    assert chosen[truth].mean() >= 0.5
    assert _counts.var["spatially_variable_probability"].between(0, 1).all()


@pytest.mark.parametrize("n_samples", [1, 12])
def test_z_scores_are_standard_normal_where_only_depth_varies_in_space(n_samples):
    adata = draw_counts(np.random.default_rng(1), n_cells=1200, n_genes=600, n_samples=n_samples, share=0)
    sizes = np.asarray(adata.X.sum(axis=1)).ravel() / 2000
    rows = gather_rows([(0, adata.X.multiply(1 / sizes[:, None]).log1p().tocsr())], adata.shape, on_disk=False)
    z_scores = spatial_z_scores(rows, adata.obsm["spatial"], adata.obs["sample"].astype(int).to_numpy(), sizes)
    np.testing.assert_allclose(z_scores.mean(axis=1), 0, atol=0.2)
    np.testing.assert_allclose((z_scores > 1.645).mean(axis=1), 0.05, atol=0.03)


def test_the_rate_is_the_mean_probability_of_no_pattern():
    probabilities = np.array([0.9, 1, 0, 0.99, 0.85, 0.85])
    assert choose_at_fdr(probabilities, 0.07).tolist() == [True, True, False, True, False, False]
    assert choose_at_fdr(probabilities, 1).sum() == 5


def test_any_form_of_the_counts_gives_the_same_genes(_counts):
    logged = _counts[::-1, ::-1].copy()
    logged.raw = logged.copy()
    sc.pp.normalize_total(logged, target_sum=1e4)
    sc.pp.log1p(logged)
    logged.obs["slide"] = "only"
    for options in ({"values": "log_normalized"}, {"use_raw": True}, {"depth_key": "total"}):
        found = stmn.pp.spatially_variable_genes(
            logged, fdr=0.05, library_key=["slide", "sample"], copy=True, **options
        )
        columns = ["spatially_variable", "spatially_variable_probability", "spatially_variable_score"]
        np.testing.assert_allclose(
            found.var[columns][::-1].astype(float), _counts.var[columns].astype(float), atol=1e-3
        )


def test_genes_that_are_only_in_raw_are_not_counted(_counts):
    adata = _counts.copy()
    adata.raw = adata
    found = stmn.pp.spatially_variable_genes(
        adata[:, 60:], n_top_genes=30, library_key="sample", use_raw=True, copy=True
    )
    assert found.var["spatially_variable"].sum() == 30


def test_a_constant_gene_has_no_probability_and_bad_rates_are_refused(two_samples):
    stmn.pp.spatially_variable_genes(two_samples, fdr=0.05, library_key="sample")
    assert two_samples.var["spatially_variable"].tolist() == [True, True, True, False, False]
    assert two_samples.var["spatially_variable_probability"].iloc[4] == 0
    for options in ({"fdr": 5}, {"fdr": 0.05, "combine": "intersect"}):
        with pytest.raises(ValueError, match="`fdr`"):
            stmn.pp.spatially_variable_genes(two_samples, **options)
