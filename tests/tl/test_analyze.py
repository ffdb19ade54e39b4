"""Every tool reads the same input, and an analysis is stored whole or not at all."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from click.testing import CliRunner
from scipy import sparse

import stmn
from stmn._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cells(n_cells=600, n_genes=50, n_types=2, **settings):
    adata = stmn.datasets.segmented_cells(n_cells, n_genes, n_types=n_types, **settings)
    return ad.AnnData(sparse.csr_matrix(adata.X), adata.obs.copy(), adata.var[[]], obsm=dict(adata.obsm))


def study():
    adata = cells(1800, n_samples=6)
    adata.obs["condition"] = np.where(adata.obs["sample"].cat.codes < 3, "control", "treated")
    return adata


@pytest.fixture(scope="module")
def _analysed():
    adata = cells()
    stmn.tl.analyze(adata, cell_type_key="cell_type", n_domains=3)
    stmn.tl.coexpression(adata, cell_type="type_1")
    return adata


@pytest.fixture
def analysed(_analysed):
    return _analysed.copy()


@pytest.mark.parametrize("place", ["obs", "obsm"])
def test_covariates_reach_the_networks_of_the_types(place):
    adata, rng = cells(2000, 60, modules=False), np.random.default_rng(0)
    is_second, counts = rng.random(adata.n_obs) < 0.5, adata.X.toarray()
    counts[is_second, 45:55] = rng.binomial(counts[is_second, 45:55].astype(int), 0.3)
    adata.X = sparse.csr_matrix(counts)
    getattr(adata, place)["batch"] = is_second if place == "obs" else is_second[:, None] * 1.0
    n_edges = [
        stmn.get.cell_types(stmn.tl.analyze(adata, cell_type_key="cell_type", n_domains=2, copy=True, **own))["n_edges"]
        for own in ({}, {"covariates": "batch"})
    ]
    assert n_edges[0].min() >= 5
    assert n_edges[1].max() <= 1


def test_every_step_stores_the_input_that_the_analysis_was_given():
    adata = study()
    adata.obs["total"], adata.obs["area"] = np.ravel(adata.X.sum(axis=1)), np.random.default_rng(0).random(adata.n_obs)
    adata.layers["counts"], adata.X = adata.X, None
    given = {"layer": "counts", "values": "counts", "depth_key": "total"}
    stmn.tl.analyze(adata, groupby="condition", covariates="area", n_domains=2, **given)
    adjusted = ["stmn", "stmn_cell_type_networks", "stmn_neighbor_effects", "stmn_comparison"]
    for key in [*adjusted, "stmn_cell_type", "stmn_spillover", "stmn_gene_comparison"]:
        assert {name: adata.uns[key]["params"][name] for name in given} == given, key
    assert all(list(adata.uns[key]["params"]["covariates"]) == ["area"] for key in adjusted)


def test_results_and_messages_do_not_depend_on_the_threads(contents, capsys):
    outcomes = []
    for n_jobs in (1, 3):
        adata = cells(1500, 330, n_types=3, n_samples=2)
        adata.obs["edge"] = "nowhere"  # one label has no border, so the gradients are refused
        with pytest.warns(UserWarning) as caught:
            stmn.tl.analyze(adata, along=("edge", "nowhere"), n_jobs=n_jobs, progress=False)
        outcomes.append((contents(adata), capsys.readouterr().out, [str(own.message) for own in caught]))
    assert {"stmn_cell_type", "stmn_coexpression", "stmn_gene_programs", "stmn_neighbor_effects"} <= set(adata.uns)
    assert outcomes[0] == outcomes[1]


def test_a_fit_waits_for_the_new_types_if_it_takes_a_column_of_theirs():
    adata = cells(900, 80, n_types=3)
    stmn.tl.cell_types(adata, n_types=2)
    stmn.tl.analyze(adata, covariates="stmn_cell_type_confidence", n_domains=2, n_jobs=2)
    after = adata.copy()
    stmn.tl.fit(after, covariates="stmn_cell_type_confidence")
    assert adata.obs["stmn_cell_type"].nunique() == 3
    pd.testing.assert_frame_equal(stmn.get.gene_correlation(adata), stmn.get.gene_correlation(after))


def test_a_tool_takes_the_counts_and_samples_of_the_fit_but_not_values_without_counts():
    adata = study()
    adata.layers["counts"], adata.layers["scaled"] = adata.X.copy(), sc.pp.scale(adata.X.toarray())
    for fitted, expected in [("counts", "counts"), ("scaled", None)]:
        stmn.tl.fit(adata, layer=fitted, library_key="sample", n_iter=2)
        stmn.tl.spillover(adata, "cell_type")
        params = adata.uns["stmn_spillover"]["params"]
        assert (params.get("layer"), params["library_key"]) == (expected, "sample")
    stmn.tl.fit(adata, layer="stmn_own", library_key="sample", n_iter=2)
    stmn.tl.spillover(adata, "cell_type")
    assert "layer" not in adata.uns["stmn_spillover"]["params"]


def test_a_comparison_within_a_type_reads_what_it_is_given():
    adata = study()
    adata.obs["biopsy"], adata.obs["area"] = adata.obs.pop("sample"), np.random.default_rng(0).random(adata.n_obs)
    adata.layers["counts"], adata.X = adata.X, None
    given = {"library_key": "biopsy", "layer": "counts", "covariates": "area"}
    stmn.tl.compare_networks(adata, "condition", cell_type="type_1", cell_type_key="cell_type", **given)
    assert set(stmn.get.network_difference(adata, fdr=1, cell_type="type_1")["n_1"]) == {3}
    assert list(adata.uns["stmn_comparison_type_1"]["params"]["covariates"]) == ["area"]


@pytest.mark.parametrize("mistake", [{"n_domains": 500}, {"resolution": 0}, {"n_iter": 0}, {"n_top_genes": 1}])
def test_a_mistake_is_refused_before_any_work(analysed, contents, capsys, mistake):
    before = contents(analysed)
    with pytest.raises(ValueError, match=next(iter(mistake))):
        stmn.tl.analyze(analysed, cell_type_key="cell_type", **mistake)
    assert contents(analysed) == before
    assert "Fitting" not in capsys.readouterr().out


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_bug_in_the_fit_of_a_type_surfaces_and_costs_no_earlier_result(analysed, contents, monkeypatch, error):
    def fail(*_, **__):
        raise error

    before = contents(analysed)
    monkeypatch.setattr("stmn._study.segmented.fit_network", fail)
    with pytest.raises(error):
        stmn.tl.analyze(analysed, cell_type_key="cell_type", n_domains=2)
    assert contents(analysed) == before


@pytest.mark.parametrize("how", ["rename", "swap", "map and subset"])
def test_tables_and_figures_follow_renamed_types(analysed, how, tmp_path):
    old = list(analysed.obs["cell_type"].cat.categories)
    new = dict(zip(old, old[::-1] if how == "swap" else ["Tumour", "T cells"], strict=True))
    edges, partners = (getter(analysed, cell_type=old[0]) for getter in (stmn.get.edges, stmn.get.coexpression))
    effects = stmn.get.neighbor_effects(analysed, fdr=1)
    if how == "map and subset":
        analysed = analysed[::-1][:400].copy()
        analysed.obs["cell_type"] = analysed.obs["cell_type"].astype(str).map(new)
    else:
        analysed.rename_categories("cell_type", list(new.values()))

    pd.testing.assert_frame_equal(stmn.get.edges(analysed, cell_type=new[old[0]]), edges)
    pd.testing.assert_frame_equal(stmn.get.coexpression(analysed, cell_type=new[old[0]]), partners)
    assert (
        list(stmn.get.spillover(analysed).index) == list(stmn.get.cell_types(analysed)["cell_type"]) == [*new.values()]
    )
    found = stmn.get.neighbor_effects(analysed, fdr=1)
    assert list(found["neighbor"]) == list(effects["neighbor"].map(new))
    stmn.pl.neighbor_effects(analysed, *found.loc[0, ["cell_type", "neighbor", "gene"]], show=False)
    plt.close("all")
    assert stmn.pl.report(analysed, tmp_path / "report.html").exists()


def test_types_that_were_merged_keep_their_names(analysed):
    analysed.obs["cell_type"] = "all alike"
    assert list(stmn.get.cell_types(analysed)["cell_type"]) == ["type_1", "type_2"]


def test_a_rerun_with_other_types_writes_only_those(analysed, tmp_path):
    analysed.obs["subtype"] = pd.Categorical([f"subtype_{number % 10}" for number in range(analysed.n_obs)])
    analysed.write_h5ad(tmp_path / "in.h5ad")
    arguments = ["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path / "out"), "--cell-type-key", "subtype"]
    assert (run := CliRunner().invoke(main, arguments)).exit_code == 0, run.output
    assert set(pd.read_csv(tmp_path / "out" / "cell_types.csv")["group"]) == set(analysed.obs["subtype"])
    assert {"cell_type_summary.csv", "neighbor_effects.csv"}.isdisjoint(path.name for path in tmp_path.glob("out/*"))


def run_command(adata, folder, *flags):
    adata.write_h5ad(folder / "in.h5ad")
    run = CliRunner().invoke(main, ["run", str(folder / "in.h5ad"), "-o", str(folder / "out"), *map(str, flags)])
    assert run.exit_code == 0, run.output
    return ad.read_h5ad(folder / "out" / "result.h5ad")


@pytest.mark.parametrize("axis", [["cell_type=type_2"], ["cell_type", "type_2"]])
def test_the_command_takes_the_border_of_a_label(tmp_path, axis):
    result = run_command(cells(), tmp_path, "--along", *axis, "--cell-type-key", "cell_type", "--n-domains", 2)
    assert ((result.obs["stmn_distance"] < 0) == (result.obs["cell_type"] == "type_2")).all()
    assert list(pd.read_csv(tmp_path / "out" / "gradients.csv"))[:3] == ["cell_type", "gene", "effect"]


def test_a_domain_that_was_not_found_costs_only_the_gradients():
    adata = cells()
    stmn.tl.analyze(adata, along=("stmn_domain", ["7"]), n_domains=2)
    assert "stmn_gene_programs" in adata.uns
    assert any("gradients was left out" in sentence for sentence in adata.uns["stmn_left_out"])


def test_the_command_names_types_from_markers_and_programs_from_gene_sets(tmp_path):
    adata = cells(1200)
    rows = [f"{name},gene_{first + gene}" for name, first in [("Alpha", 1), ("Beta", 21)] for gene in range(10, 20)]
    (tmp_path / "markers.csv").write_text("\n".join(["cell_type,gene", *rows]))
    (tmp_path / "sets.gmt").write_text("\t".join(["planted", "", *adata.var_names[:10]]) + "\n")
    result = run_command(adata, tmp_path, "--markers", tmp_path / "markers.csv", "--gene-sets", tmp_path / "sets.gmt")
    names = adata.obs["cell_type"].map({"type_1": "Alpha", "type_2": "Beta"}).astype(str)
    assert (result.obs["stmn_cell_type"].astype(str) == names).mean() > 0.9
    assert "planted" in set(pd.read_csv(tmp_path / "out" / "gene_programs.csv")["gene_set"])


def test_spots_are_deconvolved_before_the_fit_that_takes_their_shares(tmp_path):
    reference = cells(4000, spillover=0)
    places = pd.DataFrame(reference.obsm["spatial"]).rank(pct=True).mul(15.99).astype(int)
    sums = reference.to_df().groupby([places[0].to_numpy(), places[1].to_numpy()]).sum()
    spots = ad.AnnData(sums.to_numpy(), var=reference.var, obsm={"spatial": np.array(sums.index.tolist(), dtype=float)})
    reference.write_h5ad(tmp_path / "reference.h5ad")
    flags = "--cell-reference", tmp_path / "reference.h5ad", "--cell-reference-key", "cell_type"
    result = run_command(spots, tmp_path, *flags, "--covariates", "stmn_composition")
    assert list(result.obsm["stmn_composition"]) == ["type_1", "type_2"]
    assert len(result.uns["stmn"]["covariates"]["names"]) >= 2
    assert len(pd.read_csv(tmp_path / "out" / "composition.csv")) == spots.n_obs


def test_the_command_tests_a_trend_in_genes_and_in_the_types_shares(tmp_path):
    adata = study()
    adata.obs["age"] = 10.0 * adata.obs["sample"].cat.codes + 5
    counts = adata.X.toarray()
    counts[:, -1] = np.random.default_rng(0).poisson(adata.obs["age"] / 5 * counts.sum(axis=1) / 200)
    adata.X = sparse.csr_matrix(counts)
    run_command(adata, tmp_path, "--cell-type-key", "cell_type", "--n-domains", 2, "--groupby", "age", "--trend")
    assert adata.var_names[-1] in set(pd.read_csv(tmp_path / "out" / "gene_difference.csv")["gene"])
    assert set(pd.read_csv(tmp_path / "out" / "cell_type_difference.csv")["domain"]) == {"type_1", "type_2"}


def test_maps_keep_the_samples_apart_that_a_tool_without_a_fit_was_given():
    adata = study()
    stmn.tl.gene_programs(adata, library_key="sample")
    assert len(stmn.pl.domains(adata, key="cell_type", show=False)) == 6
    plt.close("all")
