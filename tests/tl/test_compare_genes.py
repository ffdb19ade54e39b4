"""Genes between conditions, and the design that all comparisons share."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from pydeseq2.default_inference import DefaultInference

import stmn
from stmn._genes import differences


def mice(n_mice=8, n_genes=60, n_cells=150, seed=0):
    """Each mouse has levels of its own. The odd ones are treated, which changes nothing."""
    rng = np.random.default_rng(seed)
    mouse = np.repeat(np.arange(n_mice), n_cells)
    levels = rng.lognormal(0.7, 0.5, n_genes) * rng.lognormal(0, 0.2, (n_mice, n_genes))
    obs = pd.DataFrame(
        {"sample": mouse.astype(str), "treated": mouse % 2 == 1, "layer": rng.choice(["in", "out"], len(mouse))}
    )
    counts = rng.poisson(levels[mouse]).astype(np.float32)
    return ad.AnnData(counts, obs.rename(index=str), obsm={"spatial": rng.uniform(0, 100, (len(mouse), 2))})


def test_a_planted_change_is_found_where_it_is_and_with_its_size():
    adata = mice()
    adata.X[adata.obs["treated"] & (adata.obs["layer"] == "in"), 3] *= 4
    stmn.tl.compare_genes(adata, "treated", within="layer")
    [row] = stmn.get.gene_difference(adata, fdr=0.01).itertuples()
    assert (row.gene, row.within, row.group_2, row.n_1, row.n_2) == ("3", "in", "True", 4, 4)
    assert row.log2_fold_change == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("kept", [1, 0.25])
def test_the_test_is_calibrated_at_any_depth(kept):
    adata = mice(n_mice=6, n_genes=1500, n_cells=40)
    treated = adata.obs["treated"].to_numpy()
    adata.X[treated] = np.random.default_rng(0).binomial(adata.X[treated].astype(int), kept)
    stmn.tl.compare_genes(adata, "treated")
    table = stmn.get.gene_difference(adata, fdr=1)
    assert 0.02 < (table["p_value"] < 0.05).mean() < 0.075
    assert (table["q_value"] <= 0.05).sum() <= 1


def test_the_batched_estimates_are_those_of_pydeseq2(monkeypatch):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(4, 1, 80) * rng.gamma(10, 0.1, (8, 80))).astype(float)
    arguments = counts, differences.size_factors(counts), np.arange(8) % 2, np.arange(8), [(0, 1)]
    batched = differences.compare_counts(*arguments)
    monkeypatch.setattr("stmn._genes.deseq.BatchedInference", DefaultInference)
    plain = differences.compare_counts(*arguments)
    np.testing.assert_allclose(batched.log2_fold_changes, plain.log2_fold_changes, atol=0.01)
    np.testing.assert_allclose(batched.p_values, plain.p_values, atol=0.02)
    assert not np.array_equal(batched.p_values, plain.p_values)


def test_one_replicate_a_side_gives_sizes_and_no_test():
    adata = mice(n_mice=2)
    with pytest.warns(UserWarning, match="replicate"):
        stmn.tl.compare_genes(adata, "treated")
    table = stmn.get.gene_difference(adata, fdr=1)
    assert table["p_value"].isna().all()
    assert table["log2_fold_change"].notna().all()


def test_a_gene_that_some_samples_did_not_measure_is_no_difference():
    adata = mice()
    adata.X[adata.obs["treated"], :10] = 0
    with pytest.warns(UserWarning, match="did not measure"):
        stmn.tl.compare_genes(adata, "treated")
    assert not len(stmn.get.gene_difference(adata))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cores_of_one_slide_are_the_replicates_of_every_comparison():
    adata = mice(n_genes=15, n_cells=300)
    core = adata.obs.pop("sample").astype(int).to_numpy()
    adata.obsm["spatial"] += 200 * np.column_stack([core % 4, core // 4])
    stmn.tl.compare_genes(adata, "treated")
    stmn.tl.compare_networks(adata, "treated")
    stmn.tl.compare_domains(adata, "treated", labels="layer")
    for get in (stmn.get.gene_difference, stmn.get.network_difference, stmn.get.domain_difference):
        table = get(adata, fdr=1)
        assert set(table["n_1"]) == set(table["n_2"]) == {4}
        assert (table["q_value"] <= 0.05).sum() == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_light_raises_the_immediate_early_genes(shared):
    adata = ad.read_h5ad(shared / "data" / "starmap_cortex.h5ad")
    stmn.tl.compare_genes(adata, "condition", reference="dark")
    changes = stmn.get.gene_difference(adata).set_index("gene")["log2_fold_change"]
    assert (changes[["Fos", "Egr1", "Egr2"]] > 1).all()


def test_only_cell_types_are_compared_in_the_counts_free_of_spillover():
    adata = stmn.datasets.segmented_cells(2400, 80, n_types=3, n_samples=4)
    adata.obs["treated"] = adata.obs["sample"].cat.codes >= 2

    def changes(**options):
        stmn.tl.compare_genes(adata, "treated", within=[None, "cell_type"], **options)
        table = stmn.get.gene_difference(adata, fdr=1)
        return table.set_index(["within", "gene"])["log2_fold_change"].sort_index()

    measured = changes()
    stmn.tl.spillover(adata, "cell_type", library_key="sample")
    default, own = changes(), changes(layer="stmn_own")
    pd.testing.assert_series_equal(default["all"], measured["all"])
    pd.testing.assert_series_equal(default["type_1"], own["type_1"])
    assert (measured - own).abs().groupby("within").max().min() > 0.1
