"""Genes between conditions, and the design that all comparisons share."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection

import stmn
from benchmarks.designs import DESIGNS, N_CHANGED, by_pydeseq2, by_stmn, mingled_types, simulate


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


@pytest.mark.filterwarnings("ignore")
def test_the_estimates_agree_with_pydeseq2():
    design = DESIGNS["8 + 8, with 1 and 7 in a batch"]
    adata = simulate(design, N_CHANGED, 0, n_genes=150)
    ours, theirs = by_stmn(adata, design).sort_index(), by_pydeseq2(adata, design)
    errors = ours["log2_fold_change"] - theirs["log2_fold_change"]
    errors = (errors - errors.median()).abs()  # the size factors differ a little
    assert errors.median() < 0.05
    assert errors.quantile(0.95) < 0.2
    assert np.log(ours["p_value"]).corr(np.log(theirs["p_value"]), method="spearman") > 0.9


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "test", "least_power"),
    [
        ("10 alike + 3 diverse", "unpaired", 0),
        ("4 + 4, and a diverse third condition", "unpaired", 0.4),
        ("8 + 8, with 1 and 7 in a batch", "unpaired", 0.4),
        ("5 pairs, and 3 donors", "paired", 0.5),
        ("5 pairs, and 5 with no partner", "paired", 0.5),
        ("3 pairs, and 4 + 4 with none", "partly paired", 0.5),
        ("a trend over 8", "unpaired trend", 0.4),
        ("a trend in 4 patients", "paired trend", 0.4),
        ("4 + 4 pairs, an interaction", "paired interaction", 0.05),
    ],
)
def test_each_design_gets_its_test_keeps_its_level_and_finds_the_change(name, test, least_power):
    table = by_stmn(simulate(DESIGNS[name], N_CHANGED, 1), DESIGNS[name]).sort_index()
    changed, others = table.iloc[:N_CHANGED], table.iloc[N_CHANGED:]
    assert set(table["test"]) == {test}
    assert 0.02 < (others["p_value"] < 0.05).mean() < 0.08
    assert (changed["q_value"] <= 0.05).mean() >= least_power
    assert (changed["log2_fold_change"] * np.resize([1, -1], N_CHANGED)).mean() == pytest.approx(1, abs=0.15)


def test_patients_as_a_covariate_give_what_pairs_do():
    adata = with_columns(mice(), patient="aabbccdd")
    stmn.tl.compare_genes(adata, "treated", replicate_key="patient")
    with pytest.warns(UserWarning, match="replicate_key='patient'"):
        stmn.tl.compare_genes(adata, "treated", covariates="patient", key_added="adjusted")
    paired, adjusted = (np.ravel(adata.uns[key]["p_values"]) for key in ("stmn_gene_comparison", "adjusted"))
    np.testing.assert_allclose(adjusted, paired, atol=0.08)


def with_columns(adata, **columns):
    for name, values in columns.items():
        adata.obs[name] = np.array(list(values))[adata.obs["sample"].astype(int)]
    return adata


@pytest.mark.parametrize(
    ("groupby", "options", "error", "text"),
    [
        ("treated", {"covariates": "batch"}, ValueError, "'batch'.*confounded"),
        ("treated", {"covariates": "nothing"}, KeyError, "nothing"),
        ("treated", {"interaction": "batch"}, ValueError, "not every condition"),
        ("treated", {"interaction": "treated"}, ValueError, "another column"),
        ("batch", {"trend": True}, TypeError, "needs numbers"),
        ("treated", {"trend": "age"}, TypeError, "True or False"),
        ("distance", {"trend": True}, ValueError, "gradients"),
    ],
)
def test_a_design_that_cannot_be_estimated_is_refused(groupby, options, error, text):
    adata = with_columns(mice(n_cells=20), batch="abababab")
    adata.obs["distance"] = adata.obsm["spatial"][:, 0]
    for tool, more in ((stmn.tl.compare_genes, {}), (stmn.tl.compare_domains, {"labels": "layer"})):
        with pytest.raises(error, match=text):
            tool(adata, groupby, library_key="sample", **options, **more)
    assert not adata.uns


def test_what_was_tested_is_recorded_and_survives_saving(tmp_path):
    adata = with_columns(mice(n_cells=60), patient="aabbccde", sex="ffmmffmm")
    adata.obs.loc[adata.obs["treated"] & (adata.obs["sample"] != "1"), "layer"] = "in"
    with pytest.warns(UserWarning, match="Not tested in 'out'.*only one replicate"):
        stmn.tl.compare_genes(adata, "treated", within="layer", replicate_key="patient", covariates="sex")
    adata.write_h5ad(tmp_path / "saved.h5ad")
    table = stmn.get.comparison_design(ad.read_h5ad(tmp_path / "saved.h5ad")).set_index("within")
    assert table.loc["in", ["test", "replicates", "left_out", "covariates"]].tolist() == [
        "paired",
        "a, b, c",
        "d, e",
        "sex",
    ]
    assert table.loc["out", ["test", "reason"]].tolist() == ["none", "a condition has only one replicate"]
    assert set(stmn.get.gene_difference(adata, fdr=1).query("within == 'in'")["n_1"]) == {3}


@pytest.mark.parametrize(
    ("groupby", "options", "slope"),
    [("treated", {"covariates": "dose"}, 0), ("dose", {"trend": True}, 0.1), ("treated", {"interaction": "sex"}, -0.1)],
)
def test_shares_take_the_same_designs_and_all_are_drawn(groupby, options, slope):
    adata = with_columns(mice(12, 20, 400), dose=np.r_[0, 2, 0, 3, 1, 4, 1, 2, 2, 5, 3, 4] + 0.5, sex="ffffffmmmmmm")
    adata.obs["layer"] = np.where(
        np.random.default_rng(0).random(adata.n_obs) < 0.2 + 0.1 * adata.obs["dose"], "in", "out"
    )
    stmn.tl.compare_domains(adata, groupby, labels="layer", library_key="sample", **options)
    row = stmn.get.domain_difference(adata).set_index("domain").loc["in"]
    assert (row["p_value"] < 0.01) == ("trend" in options)
    assert row["difference"] == pytest.approx(slope, abs=0.06 if "interaction" in options else 0.03)
    stmn.tl.compare_genes(adata, groupby, **options)
    drawn = [*stmn.pl.gene_difference(adata, "3", show=False), stmn.pl.domain_difference(adata, show=False)]
    assert sum(len(own.get_offsets()) for own in drawn[0].collections if isinstance(own, PathCollection)) == 12
    assert ("a unit" in drawn[0].get_title()) == ("trend" in options)
    plt.close("all")


def test_a_gene_that_is_knocked_out_is_a_difference():
    adata = mice()
    adata.X[adata.obs["treated"], 5] = 0
    adata.X[adata.obs["sample"] == "0", 6] = 0
    with pytest.warns(UserWarning, match="'5'.*switched off"), pytest.warns(UserWarning, match="'6'.*did not measure"):
        stmn.tl.compare_genes(adata, "treated")
    table = stmn.get.gene_difference(adata, fdr=1).set_index("gene")
    assert table.loc["5", "q_value"] < 0.001
    assert table.loc["5", "log2_fold_change"] < -6
    assert table.loc["6", ["n_1", "n_2", "test"]].tolist() == [3, 4, "unpaired"]
    assert table.loc["6", "p_value"] > 0.01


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
    stmn.tl.compare_genes(adata, "condition", within=[None, "cell_type"], reference="dark")
    changes = stmn.get.gene_difference(adata).set_index(["gene", "within"])["log2_fold_change"]
    assert (changes[:, "all"][["Fos", "Egr1", "Egr2"]] > 1).all()
    assert (changes["Fos"][["eL2/3", "eL4"]] > 1).all()


@pytest.mark.parametrize("settings", [{"shares": (6, 1, 1)}, {"depth": 0.25}, {"fold": 20}])
def test_the_neighbours_molecules_make_no_difference_within_types(settings):
    adata = mingled_types(0, **settings)
    stmn.tl.compare_genes(adata, "treated", within="cell_type")
    table = stmn.get.gene_difference(adata)
    is_true = (table["within"] == "0") & (table["gene"].astype(int) >= 115)
    assert is_true.sum() == 5 * ("fold" in settings)
    assert (~is_true).sum() <= 2
    np.testing.assert_allclose(table.loc[is_true, "log2_fold_change"], np.log2(20), atol=0.6)
    assert stmn.get.comparison_design(adata)["spillover"].between(0.04, 0.3).all()


def test_a_gene_that_rises_in_every_type_is_found_in_every_type():
    adata = mingled_types(0)
    adata.X[adata.obs["treated"], -1] *= 2
    stmn.tl.compare_genes(adata, "treated", within="cell_type")
    np.testing.assert_allclose(
        stmn.get.gene_difference(adata).query("gene == '119'")["log2_fold_change"], [1] * 3, atol=0.3
    )


def test_types_are_compared_in_the_measured_counts_whichever_layer_is_named():
    adata = mingled_types(0, shares=(6, 1, 1), n_samples=6)

    def p_values(**options):
        stmn.tl.compare_genes(adata, "treated", within="cell_type", **options)
        return stmn.get.gene_difference(adata, fdr=1)["p_value"]

    first = p_values()
    adata.layers["counts"], adata.layers["stmn_own"] = adata.X, adata.X * 0
    pd.testing.assert_series_equal(p_values(layer="counts"), first)
    with pytest.warns(UserWarning, match="in place of the layer 'stmn_own'"):
        pd.testing.assert_series_equal(p_values(layer="stmn_own"), first)
    for positions in ({}, {"spatial": adata.obsm["spatial"] * np.nan}):
        adata.obsm = positions
        with pytest.warns(UserWarning, match="spill-over cannot be allowed for"):
            assert (p_values() < 1e-4).sum() > 10


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_program_differs_in_its_own_type_and_by_its_fold(tmp_path):
    adata, rng = mingled_types(0, depth=0.4, n_samples=8), np.random.default_rng(0)
    is_treated = adata.obs["treated"].to_numpy()
    for cell_type, genes, fold in (("0", np.s_[40:50], 2), ("1", np.s_[60:70], 1)):
        cells = np.flatnonzero(adata.obs["cell_type"] == cell_type)
        rates = rng.gamma(1, 6, len(cells)) * np.where(is_treated[cells], 0.4 * fold, 1)
        adata.X[cells, genes] = rng.poisson(rates[:, None] * np.ones(10))
    stmn.tl.compare_genes(adata, "treated")
    with pytest.raises(KeyError, match="gene_programs"):
        stmn.get.gene_difference(adata, kind="program")
    stmn.tl.gene_programs(adata, "cell_type", library_key="sample")
    stmn.tl.compare_genes(adata, "treated")
    adata.write_h5ad(tmp_path / "saved.h5ad")
    adata = ad.read_h5ad(tmp_path / "saved.h5ad")
    adata.rename_categories("cell_type", ["tumour", "T cell", "other"])

    table = stmn.get.gene_difference(adata, kind="program", fdr=1)
    assert set(table["program"]) == set(stmn.get.gene_programs(adata)["program"])
    assert "T cell" in set(table["within"])
    [row] = table[table["q_value"] <= 0.05].itertuples()
    assert (row.within, row.log2_fold_change) == ("tumour", pytest.approx(1, abs=0.25))
    assert set(stmn.get.gene_difference(adata, fdr=1)["within"]) == {"all"}
    [panel] = stmn.pl.gene_difference(adata, kind="program", show=False)
    assert panel.get_title().startswith("tumour: ")
    plt.close("all")
