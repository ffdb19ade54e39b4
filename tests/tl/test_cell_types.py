"""Spill-over, the types' networks, and the effects of neighbours, against planted truth."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import stmn
from stmn._cell_types.mixture import mixture_weights, source_sums

TYPES = ["type_1", "type_2", "type_3"]


def cells(n_cells=1200, **options):
    return stmn.datasets.segmented_cells(n_cells, 80, n_types=3, **options)


def within_types(adata, **options):
    for tool in (stmn.tl.spillover, stmn.tl.cell_type_networks, stmn.tl.neighbor_effects):
        tool(adata, "cell_type", **options)
    return adata


def rows(table, *columns):
    return set(map(tuple, table[list(columns)].to_numpy()))


@pytest.fixture(scope="module")
def analysed():
    return within_types(cells(4000, n_effects=4, depth=300))


@pytest.mark.parametrize("n_sources", [4, 32, 70])
def test_the_mixture_weights_are_those_of_a_dense_em(n_sources):
    rng = np.random.default_rng(0)
    counts = rng.poisson(1, (30, 12)).astype(np.float32)
    profiles = rng.dirichlet(np.ones(12), n_sources).astype(np.float32)
    prior = rng.uniform(0.1, 1, (30, n_sources)).astype(np.float32)
    expected = start = prior / prior.sum(axis=1, keepdims=True)
    for _ in range(5):
        expected = expected * ((counts / (expected @ profiles)) @ profiles.T) + prior
        expected /= expected.sum(axis=1, keepdims=True)
    found = mixture_weights(sparse.csr_matrix(counts), profiles, prior, start.copy(), 5)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    sums = profiles * (found.T @ (counts / (found @ profiles)))
    np.testing.assert_allclose(source_sums(sparse.csr_matrix(counts), profiles, found), sums, rtol=1e-4)


def test_spillover_follows_the_planted_molecules(analysed):
    counts, own, foreign = (m.toarray() for m in (analysed.X, analysed.layers["stmn_own"], analysed.layers["foreign"]))
    assert ((own >= 0) & (own <= counts) & (own % 1 == 0)).all()
    assert np.corrcoef(analysed.obs["stmn_spillover"], foreign.sum(axis=1) / counts.sum(axis=1))[0, 1] > 0.85
    is_first, marks = (analysed.obs["cell_type"] == "type_1").to_numpy(), analysed.var["marker_of"]
    kept = own[is_first].sum(axis=0), counts[is_first].sum(axis=0)
    assert kept[0][marks == "type_2"].sum() < 0.3 * kept[1][marks == "type_2"].sum()
    assert kept[0][marks == "type_1"].sum() > 0.97 * kept[1][marks == "type_1"].sum()
    np.testing.assert_allclose(stmn.get.spillover(analysed).sum(axis=1), 1, atol=1e-5)


def test_nothing_is_removed_where_nothing_spilled_however_fine_the_labels():
    adata = cells(spillover=0)
    adata.obs["fine"] = np.where(
        adata.obs["cell_type"] == "type_1", np.arange(1200) % 3, adata.obs["cell_type"]
    ).astype(str)
    for key in ("cell_type", "fine"):
        assert stmn.tl.spillover(adata, key, copy=True).obs["stmn_spillover"].mean() < 0.01


def test_the_edges_lie_in_the_planted_modules_and_foreign_markers_are_left_out(analysed):
    n_inside = n_all = n_found = 0
    for name, truth in analysed.uns["truth"]["edges"].groupby("cell_type", observed=True):
        edges, members = stmn.get.edges(analysed, cell_type=name), {*truth["gene_1"], *truth["gene_2"]}
        n_inside += (edges["gene_1"].isin(members) & edges["gene_2"].isin(members)).sum()
        n_all += len(edges)
        n_found += len(rows(edges, "gene_1", "gene_2") & rows(truth, "gene_1", "gene_2"))
        assert stmn.get.modules(analysed, cell_type=name)["gene"].isin(members).mean() > 0.8
        reasons = stmn.get.cell_type_genes(analysed, name).set_index("gene")["left_out"]
        assert (reasons[analysed.var["marker_of"].notna() & (analysed.var["marker_of"] != name)] != "").mean() > 0.9
    assert n_inside > 0.88 * n_all
    assert n_found > 0.5 * len(analysed.uns["truth"]["edges"])  # one type's power hangs on its few genes' depth


def test_spillover_alone_makes_no_edge_and_no_effect():
    adata = within_types(cells(3000, modules=False))
    assert stmn.get.cell_types(adata)["n_edges"].sum() <= 3
    assert len(stmn.get.neighbor_effects(adata)) <= 1


def test_planted_effects_are_found_with_their_sign(analysed):
    found, truth = stmn.get.neighbor_effects(analysed), analysed.uns["truth"]["effects"]
    both = found.merge(truth, on=["cell_type", "neighbor", "gene"])
    assert len(both) >= 3
    assert (both["effect_x"] * both["effect_y"] > 0).all()
    assert len(rows(found, "cell_type", "gene") - rows(truth, "cell_type", "gene")) <= 2
    assert ((found["lower"] < found["effect"]) & (found["effect"] < found["upper"])).all()


def test_an_effect_of_one_sample_does_not_hold_for_the_study():
    first = cells(4000, n_effects=8, modules=False, depth=300)
    others = cells(8000, n_samples=2, modules=False, depth=300)  # the same seed gives the same profiles
    first.obs["sample"] = "first"
    study = ad.concat([first, others], index_unique="-")
    stmn.tl.neighbor_effects(first, "cell_type")
    stmn.tl.neighbor_effects(study, "cell_type", library_key="sample")
    assert len(stmn.get.neighbor_effects(first)) >= 2
    assert len(stmn.get.neighbor_effects(study)) == 0


def test_small_types_and_unlabelled_cells_are_named_and_kept():
    adata = cells()
    labels = adata.obs["cell_type"].astype(object)
    labels.iloc[:4], labels.iloc[4:40] = "rare", None
    adata.obs["cell_type"] = labels
    with pytest.warns(UserWarning, match="'rare'.* too small"):
        stmn.tl.cell_type_networks(adata, "cell_type")
    assert adata.obs["stmn_spillover"].isna().sum() == 36
    assert (adata.layers["stmn_own"][4:40] != adata.X[4:40]).nnz == 0
    with pytest.raises(ValueError, match="'rare' has no network: it has 4 cells"):
        stmn.get.edges(adata, cell_type="rare")
    with pytest.raises(KeyError, match="no cell type 'type1'"):
        stmn.get.edges(adata, cell_type="type1")


def test_intensities_are_refused(contents):
    adata = cells(300)
    adata.X = np.random.default_rng(0).normal(size=adata.shape)
    before = contents(adata)
    with pytest.raises(ValueError, match="needs counts"):
        stmn.tl.spillover(adata, "cell_type")
    assert contents(adata) == before


@pytest.fixture(scope="module")
def study():
    return within_types(cells(1500, n_samples=2, n_effects=2), library_key="sample")


def assert_agree(found, expected):
    np.testing.assert_allclose(found.obs["stmn_spillover"], expected.obs["stmn_spillover"], atol=1e-3)
    own = found.layers["stmn_own"]
    assert abs((own.compute() if isinstance(own, da.Array) else own) - expected.layers["stmn_own"]).sum() <= 3
    for name in TYPES:
        pair = (
            stmn.get.edges(adata, fdr=1, cell_type=name)
            .set_index(["gene_1", "gene_2"])["partial_correlation"]
            .sort_index()
            for adata in (found, expected)
        )
        pd.testing.assert_series_equal(*pair, atol=1e-3)
    pair = (
        stmn.get.neighbor_effects(adata, fdr=1).set_index(["cell_type", "neighbor", "gene"])["effect"].sort_index()
        for adata in (found, expected)
    )
    pd.testing.assert_series_equal(*pair, atol=1e-3)


@pytest.mark.parametrize("form", ["dense", "logged", "backed", "lazy", "one thread"])
def test_every_form_of_the_counts_gives_the_same(study, form, tmp_path):
    adata = cells(1500, n_samples=2, n_effects=2)
    if form == "dense":
        adata.X = adata.X.toarray()
    elif form == "logged":
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    elif form == "backed":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    elif form == "lazy":
        adata.X = da.from_array(adata.X.toarray(), chunks=(400, -1))
    assert_agree(within_types(adata, library_key="sample", n_jobs=1 if form == "one thread" else None), study)


@pytest.mark.slow
def test_workers_give_the_same_even_if_one_is_lost(study, tmp_path, monkeypatch):
    import zarr
    from distributed import Client

    from stmn._study.segmented import Segmented

    adata = cells(1500, n_samples=2, n_effects=2)
    adata.write_zarr(tmp_path / "cells.zarr")
    adata.X = ad.experimental.read_elem_lazy(zarr.open(tmp_path / "cells.zarr", mode="r")["X"], chunks=(750, 80))
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        fit, lost = Segmented.fit, [next(iter(client.nthreads()))]

        def fit_and_lose_a_worker(*arguments):
            result = fit(*arguments)
            if lost:
                client.restart_workers([lost.pop()])
            return result

        monkeypatch.setattr(Segmented, "fit", fit_and_lose_a_worker)
        within_types(adata, library_key="sample", client=client)
        assert isinstance(adata.layers["stmn_own"], da.Array)
        assert not lost
        assert_agree(adata, study)


def test_coexpression_within_a_type_finds_its_modules(analysed):
    adata = stmn.tl.coexpression(analysed, cell_type="type_1", copy=True)
    truth = adata.uns["truth"]["edges"].query("cell_type == 'type_1'")
    top = stmn.get.coexpression(adata, n_pairs=10, cell_type="type_1")
    assert {*top["gene_1"], *top["gene_2"]} <= {*truth["gene_1"], *truth["gene_2"]}


def test_the_pipeline_works_within_types_for_cells_and_says_why_not_for_spots(capsys):
    adata = stmn.tl.analyze(cells(), copy=True)
    assert len(stmn.get.cell_types(adata)) == 3
    assert len(stmn.get.neighbor_effects(adata, fdr=1))
    spots = cells(900)
    spots.obsm["spatial"] = np.indices((30, 30)).reshape(2, -1).T * 100.0
    stmn.tl.analyze(spots)
    assert "stmn_spillover" not in spots.uns
    assert "within cell types was left out" in capsys.readouterr().out


@pytest.mark.slow
def test_breast_tumour_cells_show_proliferation_and_t_cells_no_keratins(shared):
    adata = ad.read_h5ad(shared / "data" / "xenium_breast.h5ad")
    stmn.tl.cell_type_networks(adata, "cell_type")
    modules = stmn.get.modules(adata, cell_type="Tumour").set_index("gene")["module"]
    assert modules[["MKI67", "TOP2A", "CENPF"]].nunique() == 1
    edges = stmn.get.edges(adata, cell_type="T_Cell")
    assert {"CD8A", "CD8B"} == set(edges.iloc[0][["gene_1", "gene_2"]])
    assert not any(gene.startswith(("KRT", "EPCAM", "LUM")) for gene in [*edges["gene_1"], *edges["gene_2"]])


def test_the_pipeline_warns_of_an_automatic_type_that_follows_the_condition():
    adata = stmn.datasets.segmented_cells(2400, 80, n_types=3, n_samples=4)
    adata.obs["treated"] = adata.obs["sample"].cat.codes >= 2
    adata = adata[adata.obs["treated"] | (adata.obs["cell_type"] != "type_1")].copy()
    with pytest.warns(UserWarning) as caught:
        stmn.tl.analyze(adata, groupby="treated")
    name = adata.obs["stmn_cell_type"][adata.obs["cell_type"] == "type_1"].mode()[0]
    [message] = [str(one.message) for one in caught if "wholly in one condition" in str(one.message)]
    assert [own for own in adata.obs["stmn_cell_type"].cat.categories if own in message] == [name]
