import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import stmn
from benchmarks.coexpression import (
    common_genes,
    draw_counts,
    pearson_pairs,
    significant_pairs,
    string_links,
    string_share,
)
from benchmarks.common import prepare, read_data

FITTED = [str(gene) for gene in range(70, 100)]


def fit(adata, **options):
    stmn.tl.fit(adata, mask_var=FITTED, library_key="sample", **options)
    return adata


@pytest.fixture(scope="module")
def _counts():
    """Genes 0 to 59 are in six modules, and none of them is fitted."""
    adata = draw_counts(np.random.default_rng(0), side=30, n_genes=120, depth=2000, linked=0.5)
    adata.obs["sample"] = pd.Categorical(np.where(adata.obsm["spatial"][:, 0] < 12, "a", "b"))
    adata.var["symbol"] = [f"Sym{gene}" for gene in adata.var_names]
    return adata


@pytest.fixture(scope="module")
def _done(_counts):
    return stmn.tl.coexpression(fit(_counts.copy()), copy=True)


@pytest.fixture
def counts(_counts):
    return _counts.copy()


@pytest.fixture
def done(_done):
    return _done.copy()


def by_pair(adata):
    pairs = stmn.get.coexpression(adata, n_pairs=None)
    return pairs.set_index(pd.Index(["-".join(sorted(pair)) for pair in pairs[["gene_1", "gene_2"]].to_numpy()]))


def assert_same(adata, expected):
    wanted = by_pair(expected).head(200)
    columns = ["score", "correlation", "q_value"]
    np.testing.assert_allclose(by_pair(adata).loc[wanted.index, columns], wanted[columns], atol=1e-3)


def test_the_top_pairs_and_partners_are_the_planted_ones(done):
    pairs = stmn.get.coexpression(done, n_pairs=200)
    assert pairs["score"].is_monotonic_decreasing
    assert not pairs.duplicated(["gene_1", "gene_2"]).any()
    assert (pairs["gene_1"].astype(int) // 10 == pairs["gene_2"].astype(int) // 10).mean() > 0.98
    partners = stmn.get.partners(done, "13", n=9)
    assert list(partners) == ["gene", "score", "correlation", "q_value"]
    assert set(partners["gene"].astype(int)) == set(range(10, 20)) - {13}
    np.testing.assert_allclose(
        done.varp["stmn_coexpression"][13, partners["gene"].astype(int)].toarray()[0], partners["score"]
    )
    assert done.varm["stmn_coexpression_factors"].shape == (120, done.uns["stmn_coexpression"]["n_factors"])


@pytest.mark.parametrize("options", [{"n_genes": 300, "depth": 300}, {"n_genes": 25, "depth": 2000}])
def test_independent_counts_have_no_partners(options):
    assert len(significant_pairs(draw_counts(np.random.default_rng(1), side=45, **options))) <= 1


def test_modules_that_sway_the_total_of_a_small_panel_do_not_link_the_other_genes():
    modules = significant_pairs(draw_counts(np.random.default_rng(0), side=100, n_genes=40, depth=500, linked=0.5))
    modules //= 10
    is_planted = (modules[:, 0] == modules[:, 1]) & (modules[:, 0] < 2)
    assert is_planted.sum() >= 85
    assert is_planted.mean() >= 0.92


def test_rare_genes_that_meet_in_one_cell_are_not_the_top_pairs(counts):
    rare = ad.AnnData(
        sparse.csr_matrix((np.ones(30, "f4"), ([5] * 30, range(30))), (900, 30)),
        var={"var_names": [f"r{i}" for i in range(30)]},
    )
    both = fit(ad.concat([counts, rare], axis=1, merge="first"))
    stmn.tl.coexpression(both)
    assert not stmn.get.coexpression(both, n_pairs=100)["gene_1"].str.startswith("r").any()
    assert stmn.get.partners(both, "r0")["q_value"].min() > 0.5


@pytest.mark.parametrize("gap", [0, np.nan])
def test_genes_that_a_sample_lacks_keep_their_partners_and_gain_none(counts, done, gap):
    counts.X = counts.X.toarray()
    counts.X[np.ix_(counts.obs["sample"] == "a", [13, 110, 111])] = gap
    stmn.tl.coexpression(fit(counts))
    stmn.tl.gene_modules(counts, use="coexpression")
    partners, whole = (stmn.get.partners(data, "13", n=5) for data in (counts, done))
    assert (partners["gene"].astype(int) // 10 == 1).all()
    assert partners["correlation"].mean() == pytest.approx(whole["correlation"].mean(), abs=0.06)
    assert stmn.get.partners(counts, "110")["q_value"].min() > 0.05
    assert np.isfinite(counts.obs.filter(like="stmn_module")).all(axis=None)


def test_a_covariate_is_taken_out(counts):
    counts.obs["batch"] = np.random.default_rng(0).random(900) < 0.5
    counts.X = counts.X.toarray()
    counts.X[np.ix_(counts.obs["batch"], range(110, 114))] *= 5
    q_values = []
    for covariates in (None, "batch"):
        stmn.tl.coexpression(fit(counts, covariates=covariates))
        q_values.append(stmn.get.partners(counts, "110")["q_value"].min())
    assert q_values[0] < 1e-6
    assert q_values[1] > 0.05


def log_normalized(adata):
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata, base=2)
    return adata


def with_matrix(convert):
    return lambda adata: ad.AnnData(convert(adata.X), adata.obs, adata.var, obsm=adata.obsm)


@pytest.mark.parametrize(
    "change",
    [
        log_normalized,
        lambda adata: adata[::-1, ::-1].copy(),
        with_matrix(lambda matrix: matrix.toarray().astype(np.int16)),
        with_matrix(sparse.csc_array),
        with_matrix(lambda matrix: da.from_array(matrix.toarray(), (250, 50))),
    ],
    ids=["log-normalised", "reversed", "dense", "CSC", "Dask"],
)
def test_any_form_of_the_counts_gives_the_same(counts, done, change):
    assert_same(stmn.tl.coexpression(fit(change(counts)), n_jobs=2, copy=True), done)


@pytest.mark.parametrize("read", [lambda path: ad.read_h5ad(path, backed="r"), ad.experimental.read_lazy])
def test_a_file_that_stays_on_disk_gives_the_same(done, tmp_path, monkeypatch, read):
    monkeypatch.setattr("stmn._input.expression.matrix.CHUNK_VALUES", 1000)
    done.write_h5ad(tmp_path / "fit.h5ad")
    opened = read(tmp_path / "fit.h5ad")
    assert_same(opened, done)
    stmn.tl.coexpression(opened)
    assert_same(opened, done)
    stmn.tl.gene_modules(opened, use="coexpression")
    assert stmn.get.enrichment(opened, {"first": list(map(str, range(10)))})["q_value"].min() < 1e-6


def test_raw_gives_partners_to_genes_that_were_dropped(counts, done):
    counts.raw = counts
    some = fit(counts[:, 10:].copy(), use_raw=True)
    stmn.tl.coexpression(some)
    assert_same(some, done)
    assert (some.varp["stmn_coexpression"] != 0).nnz == done.varp["stmn_coexpression"][10:, 10:].nnz


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_results_hold_by_name_after_subsetting_and_saving(done, tmp_path, kind):
    stmn.tl.gene_modules(done, use="coexpression")
    getattr(done[:100, :5:-1].copy(), f"write_{kind}")(tmp_path / "saved")
    saved = getattr(ad, f"read_{kind}")(tmp_path / "saved")
    pd.testing.assert_frame_equal(stmn.get.partners(saved, "7"), stmn.get.partners(done, "7"))
    with pytest.warns(UserWarning, match="were removed"):
        stmn.tl.gene_modules(saved, use="coexpression")
    assert saved.var["stmn_module"].equals(done.var["stmn_module"].iloc[:5:-1])
    with pytest.raises(ValueError, match="fit again"):
        stmn.tl.coexpression(saved)


def test_modules_are_the_planted_ones_and_lead_to_a_fit(done):
    stmn.tl.gene_modules(done, use="coexpression")
    labels = done.var["stmn_module"].cat.codes
    assert adjusted_rand_score(np.minimum(np.arange(120) // 10, 6), labels) > 0.9
    assert sorted(labels[done.var["stmn_module_hub"]]) == list(range(6))
    assert done.var["stmn_module_membership"].dropna().between(0.2, 1).all()
    members = np.log1p(done.X[:, labels.to_numpy() == 0].toarray() / done.X.sum(axis=1).A * 2000)
    assert np.corrcoef(done.obs["stmn_module_0"], members.mean(axis=1))[0, 1] > 0.95
    stmn.tl.fit(done, mask_var=done.var["stmn_module"] == "0", library_key="sample", key_added="first")
    assert len(stmn.get.edges(done, fit_key="first")) >= 5
    assert "stmn_coexpression" in done.uns


def test_running_or_fitting_again_removes_what_is_stale(done):
    stmn.tl.gene_modules(done, use="coexpression")
    stmn.tl.coexpression(done, mask_var=["Sym0", "Sym1", "Sym2"], gene_symbols="symbol")
    assert "stmn_module" not in done.var
    assert stmn.get.partners(done, "Sym0", gene_symbols="symbol")["gene"].sort_values().tolist() == ["Sym1", "Sym2"]
    with pytest.raises(KeyError, match="not in the `mask_var`"):
        stmn.get.partners(done, "50")
    fit(done)
    assert (list(done.varp), list(done.varm), "stmn_coexpression" in done.uns) == ([], [], False)
    with pytest.raises(KeyError, match=r"Run `stmn.tl.coexpression` first"):
        stmn.tl.gene_modules(done, use="coexpression")


def test_getters_explain_what_they_cannot_give(done):
    with pytest.raises(KeyError, match="closest names are 'Sym13'"):
        stmn.get.partners(done, "SYM13", gene_symbols="symbol")
    with pytest.raises(KeyError, match="closest names are '119'"):
        stmn.get.partners(done, "119x")
    with pytest.raises(TypeError, match="one gene"):
        stmn.get.partners(done, ["1", "2"])
    with pytest.warns(UserWarning, match="n_partners=80"):
        assert len(stmn.get.partners(done, "1", n=80)) == 50


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"n_partners": 0}, "n_partners"),
        ({"n_jobs": 1.5}, "n_jobs"),
        ({"mask_var": ["1"]}, "two genes"),
        ({"mask_var": ["1", "nope"]}, "'nope' not found"),
        ({"fit_key": "other"}, r"stmn.tl.fit"),
        ({"key_added": "stmn"}, "key_added"),
        ({}, "NaN.*'3'"),
    ],
)
def test_bad_input_is_refused_and_nothing_changes(done, contents, options, match):
    done.X = done.X.toarray()
    done.X[0, 3] = np.nan
    before = contents(done)
    with pytest.raises((ValueError, KeyError, TypeError), match=match):
        stmn.tl.coexpression(done, **options)
    assert contents(done) == before


def test_repeated_names_are_refused(done):
    done.var_names = ["1", *done.var_names[1:]]
    with pytest.raises(ValueError, match="var_names_make_unique"):
        stmn.tl.coexpression(done)


def test_a_sample_of_one_cell_and_empty_cells_work(counts):
    counts.obs["sample"] = ["alone", *counts.obs["sample"][1:]]
    counts.X = sparse.csr_matrix(counts.X.multiply(np.arange(900)[:, None] % 50 != 7))
    stmn.tl.coexpression(fit(counts))
    assert np.isfinite(stmn.get.coexpression(counts, n_pairs=None).select_dtypes("number")).all(axis=None)
    assert (stmn.get.partners(counts, "13", n=5)["gene"].astype(int) // 10 == 1).all()


def test_too_many_genes_for_a_fit_are_sent_here():
    with pytest.raises(ValueError, match=r"stmn.tl.coexpression"):
        stmn.tl.fit(ad.AnnData(sparse.csr_matrix((5, 5001))), mask_var=None)


@pytest.mark.usefixtures("shared")
def test_the_top_pairs_of_a_tissue_are_known_more_often_than_pearsons():
    adata, links = prepare(read_data("cosmx_lung_subset")), string_links()
    stmn.tl.fit(adata, mask_var=common_genes(adata, 100), library_key="fov")
    stmn.tl.coexpression(adata, mask_var=(genes := common_genes(adata)))
    top = stmn.get.coexpression(adata, n_pairs=300)
    assert string_share(top["gene_1"], top["gene_2"], links) > 1.25 * string_share(
        *pearson_pairs(adata, genes, 300), links
    )
