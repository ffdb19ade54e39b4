import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import zarr

import stmn
from benchmarks.count_tissues import simulate_counts
from benchmarks.program_tissues import Planted, planted_programs
from stmn.get._gene_programs import program_search, program_support

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2", "ignore:Port 8787")
ROUGH, SMOOTH, PRIVATE = range(10), range(8, 20), range(30, 38)
PLANTED = [Planted(ROUGH), Planted(SMOOTH, smooth_share=0.8), Planted(PRIVATE, strength=0.9, samples=[1])]


def gene_lists(adata, **options):
    return [genes.split(", ") for genes in stmn.get.gene_programs(adata, **options)["genes"]]


def name_of(adata, planted):
    """The one program that is mostly these genes."""
    wanted, table = {f"g{gene}" for gene in planted}, stmn.get.gene_programs(adata)
    (name,) = table["program"][[len(wanted & {*genes}) > len(wanted | {*genes}) / 2 for genes in gene_lists(adata)]]
    return name


def assert_same_programs(adata, expected):
    found, wanted = (stmn.get.program_genes(own).set_index(["program", "gene"])["weight"] for own in (adata, expected))
    pd.testing.assert_series_equal(found.sort_index(), wanted.sort_index(), atol=2e-3)
    scores = stmn.get.program_scores(expected)
    np.testing.assert_allclose(stmn.get.program_scores(adata).loc[scores.index, scores.columns], scores, atol=0.02)


@pytest.fixture(scope="module")
def _study():
    return stmn.tl.gene_programs(planted_programs(2400, 120, 500, PLANTED, n_samples=3), copy=True)


@pytest.fixture
def study(_study):
    yield _study.copy()
    plt.close("all")


@pytest.fixture
def counts(_study):
    return ad.AnnData(
        _study.X.copy(), _study.obs.copy(), _study.var.copy(), obsm={"spatial": _study.obsm["spatial"].copy()}
    )


@pytest.fixture(scope="module")
def _typed():
    adata = stmn.datasets.segmented_cells(n_cells=3000, n_genes=90, n_types=3, depth=400)
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.add_categories("rare")
    adata.obs.loc[adata.obs_names[:30], "cell_type"], adata.obs.loc[adata.obs_names[30:40], "cell_type"] = (
        "rare",
        np.nan,
    )
    return stmn.tl.gene_programs(adata, "cell_type", copy=True)


@pytest.fixture
def typed(_typed):
    yield _typed.copy()
    plt.close("all")


def test_planted_programs_are_found_with_their_genes_and_share_some(study):
    assert len(stmn.get.gene_programs(study)) == len(PLANTED)
    for planted in (ROUGH, SMOOTH, PRIVATE):
        genes = stmn.get.program_genes(study, name_of(study, planted))
        assert len({*genes["gene"]} ^ {f"g{gene}" for gene in planted}) <= 1
        assert genes["weight"].is_monotonic_decreasing and genes["weight"].min() > 0 and genes["q_value"].max() <= 0.05
    assert stmn.get.program_genes(study)["gene"].duplicated().any()


def test_scores_follow_the_activity_and_tell_how_spatial_it_is(study):
    names = [name_of(study, ROUGH), name_of(study, SMOOTH)]
    scores = stmn.get.program_scores(study, names)
    within = scores - scores.groupby(study.obs["sample"], observed=True).transform("mean")
    assert np.corrcoef(within.T, study.obsm["activity"][:, :2].T)[[0, 1], [2, 3]].min() > 0.8
    np.testing.assert_allclose([scores.mean(), scores.std()], [[0, 0], [1, 1]], atol=1e-3)
    rough, smooth = stmn.get.gene_programs(study).set_index("program").loc[names, "spatial_share"]
    assert rough < 0.2 < 0.65 < smooth


def test_a_program_keeps_its_map_where_depth_follows_it():
    adata = planted_programs(1500, 60, 2000, [Planted(ROUGH, smooth_share=0.95, strength=1)])
    activity = adata.obsm["activity"]
    adata.X = np.random.default_rng(0).binomial(
        adata.X.toarray().astype(int), np.minimum(np.exp(0.6 * activity - 2), 1)
    )
    stmn.tl.gene_programs(adata)
    assert np.corrcoef(stmn.get.program_scores(adata)[name_of(adata, ROUGH)], activity[:, 0])[0, 1] > 0.8


def test_a_program_that_is_wholly_smooth_is_found():
    adata = planted_programs(1500, 150, 2000, [Planted(range(12), smooth_share=1, strength=1)], frequency=4)
    stmn.tl.gene_programs(adata)
    assert list(stmn.get.gene_programs(adata)["program"]) == [name_of(adata, range(12))]


def test_scores_keep_the_difference_between_samples(counts):
    values = counts.X.toarray()
    values[np.ix_(counts.obs["sample"] == "s2", ROUGH)] *= 4
    counts.X = values
    stmn.tl.gene_programs(counts)
    means = stmn.get.program_scores(counts)[name_of(counts, ROUGH)].groupby(counts.obs["sample"], observed=True).mean()
    assert means["s2"] - means[["s0", "s1"]].max() > 1


def test_one_patients_program_does_not_pass_for_the_cohorts(study, counts):
    assert list(program_support(study).loc[name_of(study, PRIVATE)] <= 0.05) == [False, True, False]
    assert stmn.get.gene_programs(study).set_index("program").loc[name_of(study, ROUGH), "n_replicates"] == 3
    counts.obs["patient"] = counts.obs["sample"].astype(str).map({"s0": "a", "s1": "b", "s2": "a"})
    stmn.tl.gene_programs(counts, replicate_key="patient")
    assert sorted(stmn.get.gene_programs(counts)["n_replicates"]) == [1, 2, 2]


def test_patients_on_one_slide_make_no_program():
    adata = planted_programs(1500, 60, 300, n_samples=5)
    adata.obsm["spatial"][:, 0] += adata.obs["sample"].cat.codes
    adata.obs = adata.obs.rename(columns={"sample": "patient"})
    stmn.tl.gene_programs(adata, replicate_key="patient")
    assert stmn.get.gene_programs(adata).empty


@pytest.mark.parametrize(
    "make",
    [
        lambda: planted_programs(2000, 100, 5000, smooth=1.0, noise=0.1),
        lambda: planted_programs(800, 600, 100, n_samples=4),
        lambda: simulate_counts(12_000, 60, 500, linked=False),
    ],
    ids=["very smooth", "sparse", "fixed total"],
)
def test_independent_genes_give_none_and_every_reader_copes(make, tmp_path):
    stmn.tl.gene_programs(adata := make(), gene_sets={"set": adata.var_names[:9]})
    adata.write_h5ad(tmp_path / "none.h5ad")
    adata = ad.read_h5ad(tmp_path / "none.h5ad")
    assert stmn.get.gene_programs(adata).empty and stmn.get.program_genes(adata).empty
    assert stmn.get.program_scores(adata).shape == (adata.n_obs, 0)
    with pytest.raises(ValueError, match="no program to draw"):
        stmn.pl.gene_programs(adata)


def test_a_doublet_and_copied_cells_make_no_program():
    adata = planted_programs(500, 200, 150, smooth=0)
    values = adata.X.toarray()
    values[0, np.argsort(values.sum(axis=0))[40:70]] = 30
    adata.X = values
    doubled = ad.concat([adata, adata], index_unique="-")
    doubled.obs_names = [f"cell{cell}" for cell in range(doubled.n_obs)]
    assert stmn.get.gene_programs(stmn.tl.gene_programs(doubled, copy=True)).empty


def test_a_covariate_takes_its_program_away(counts, study):
    counts.obs["cause"] = study.obsm["activity"][:, 0]
    stmn.tl.gene_programs(counts, covariates="cause")
    assert all(len({*genes} & {f"g{gene}" for gene in range(8)}) < 3 for genes in gene_lists(counts))
    assert name_of(counts, SMOOTH)


def test_the_form_of_the_input_does_not_matter(counts, study, tmp_path):
    rng = np.random.default_rng(0)
    other = counts[rng.permutation(counts.n_obs), rng.permutation(counts.n_vars)].copy()
    other.obsm["spatial"] = other.obsm["spatial"] * [-500, 500]
    sc.pp.normalize_total(other, target_sum=1e4)
    sc.pp.log1p(other)
    assert_same_programs(stmn.tl.gene_programs(other, copy=True), study)
    counts.write_h5ad(tmp_path / "counts.h5ad")
    stmn.tl.gene_programs(backed := ad.read_h5ad(tmp_path / "counts.h5ad", backed="r"), n_jobs=1)
    assert_same_programs(backed, study)


def test_workers_find_what_this_process_does(counts, study, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    counts.write_zarr(tmp_path / "counts.zarr")
    counts.X = ad.experimental.read_elem_lazy(zarr.open(tmp_path / "counts.zarr", mode="r")["X"], chunks=(500, -1))
    monkeypatch.setattr("stmn._input.expression.on_workers.LARGEST_WHOLE_PILOT", 0)
    monkeypatch.setattr("stmn._input.expression.matrix.spool", None)  # this process may not read the values
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        stmn.tl.gene_programs(counts, client=client)
    assert_same_programs(counts, study)


def test_a_gene_that_one_sample_lacks_is_used_and_a_stray_nan_is_refused(counts):
    values = counts.X.toarray()
    values[counts.obs["sample"] == "s0", 0] = np.nan
    counts.X = values
    assert (
        "g0"
        in stmn.get.program_genes(found := stmn.tl.gene_programs(counts, copy=True), name_of(found, ROUGH))[
            "gene"
        ].values
    )
    counts.X[-1, 5] = np.nan
    with pytest.raises(ValueError, match="NaN.*g5"):
        stmn.tl.gene_programs(counts)


def test_values_that_are_not_counts_will_do(counts):
    sc.pp.normalize_total(counts)
    sc.pp.log1p(counts)
    counts.X = sc.pp.scale(counts.X.toarray())
    stmn.tl.gene_programs(counts)
    assert name_of(counts, ROUGH) != name_of(counts, SMOOTH)


def test_too_few_genes_are_refused_and_not_reported_as_no_program(counts):
    with pytest.raises(ValueError, match="cannot be searched"):
        stmn.tl.gene_programs(counts, mask_var=["g0", "g1"])
    counts.obs["few"] = np.arange(counts.n_obs) // 5
    with pytest.raises(ValueError, match="no replicate has 10 cells"):
        stmn.tl.gene_programs(counts, replicate_key="few")
    with pytest.raises(ValueError, match="None of the genes"):
        stmn.tl.gene_programs(counts, gene_sets={"other": ["TP53"]})
    assert not counts.uns


def test_programs_within_types_are_their_planted_modules(typed):
    edges, table = typed.uns["truth"]["edges"], stmn.get.gene_programs(typed)
    assert table["cell_type"].nunique() == 3 and table["program"].is_unique
    planted = {(row.cell_type, gene) for row in edges.itertuples() for gene in (row.gene_1, row.gene_2)}
    found = {(row.cell_type, gene) for row in table.itertuples() for gene in row.genes.split(", ")}
    assert len(found - planted) < 0.1 * len(found) and len(found & planted) > 0.8 * len(planted)
    is_scored = stmn.get.program_scores(typed).notna().to_numpy()
    np.testing.assert_array_equal(
        is_scored, typed.obs["cell_type"].to_numpy(object)[:, None] == table["cell_type"].to_numpy(object)
    )


def test_spillover_makes_no_program():
    adata = stmn.datasets.segmented_cells(n_cells=4000, n_genes=90, n_types=3, modules=False, spillover=0.3)
    assert stmn.get.gene_programs(stmn.tl.gene_programs(adata, "cell_type", copy=True)).empty


def test_a_type_that_was_not_searched_says_why(typed):
    assert program_search(typed).set_index("cell_type").loc["rare", "left_out"] == "it has 30 cells, and 100 are needed"
    with pytest.raises(ValueError, match="'rare' was not searched for programs: it has 30 cells"):
        stmn.get.gene_programs(typed, cell_type="rare")


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_tables_survive_saving_and_follow_renamed_types_and_dropped_cells(typed, tmp_path, ending):
    before, scores = stmn.get.gene_programs(typed), stmn.get.program_scores(typed)
    getattr(typed, f"write_{ending}")(path := tmp_path / f"saved.{ending}")
    adata = getattr(ad, f"read_{ending}")(path)
    pd.testing.assert_frame_equal(stmn.get.gene_programs(adata), before)
    adata, old = adata[::-2].copy(), before["cell_type"][0]
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({old: "B/plasma"})
    assert stmn.get.gene_programs(adata, cell_type="B/plasma")["program"][0] == before["program"][0].replace(
        old, "B/plasma"
    )
    np.testing.assert_array_equal(stmn.get.program_scores(adata), scores[::-2])


def test_stale_scores_are_refused(typed, study):
    other = stmn.tl.gene_programs(study[::2].copy(), copy=True)
    with pytest.raises(ValueError, match="not all from the programs"):
        stmn.get.program_scores(ad.concat([study, other], uns_merge="first", index_unique="-", join="outer"))
    typed.obs.loc[typed.obs_names[100:200], "cell_type"] = typed.obs["cell_type"].iloc[100]
    with pytest.raises(ValueError, match="cells have changed type"):
        stmn.get.program_scores(typed)


def test_a_program_of_spots_names_the_type_that_carries_it(study):
    share = 1 / (1 + np.exp(-study.obsm["activity"][:, 1]))
    study.obsm["stmn_composition"] = pd.DataFrame({"stroma": 1 - share, "tumour": share}, study.obs_names)
    carriers = stmn.get.gene_programs(study).set_index("program")["carried_by"]
    assert carriers[name_of(study, SMOOTH)] == "tumour" and pd.isna(carriers[name_of(study, PRIVATE)])


def test_cautions_come_from_the_data(counts, study):
    assert (stmn.get.gene_programs(study)["caution"] == "").all()
    counts.obs["cell_area"] = np.exp(study.obsm["activity"][:, 0])
    cautions = stmn.get.gene_programs(stmn.tl.gene_programs(counts, copy=True)).set_index("program")["caution"]
    assert "cell_area" in cautions[name_of(study, ROUGH)] and not cautions[name_of(study, SMOOTH)]
    counts.obs = counts.obs[["sample"]].assign(array_row=0, array_col=0)
    stmn.tl.gene_programs(counts)
    cautions = stmn.get.gene_programs(counts).set_index("program")["caution"]
    assert "no spatial pattern" in cautions[name_of(counts, PRIVATE)] and not cautions[name_of(counts, SMOOTH)]


def test_gene_sets_name_programs_by_symbol_and_play_no_other_part(counts, study):
    counts.var["symbol"] = [f"Hla.{gene}" for gene in range(counts.n_vars)]
    sets = {"smooth": [f"HLA-{gene}" for gene in SMOOTH], "arbitrary": [f"HLA-{gene}" for gene in range(0, 120, 6)]}
    stmn.tl.gene_programs(counts, gene_sets=sets, gene_symbols="symbol")
    stored = stmn.get.gene_programs(counts)
    pd.testing.assert_frame_equal(stored, stmn.get.gene_programs(counts, gene_sets=sets))
    assert list(stored["gene_set"].dropna()) == ["smooth"] and stored["program"].str.startswith("Hla.").all()
    assert stored["gene_set"].notna().argmax() == list(stmn.get.gene_programs(study)["program"]).index(
        name_of(study, SMOOTH)
    )
    np.testing.assert_array_equal(stmn.get.program_scores(counts), stmn.get.program_scores(study))


def test_the_figure_shows_genes_maps_and_support(study):
    bars, *maps = stmn.pl.gene_programs(study, name := name_of(study, PRIVATE), n_genes=4, show=False)
    assert [label.get_text() for label in bars.get_yticklabels()][::-1] == list(
        stmn.get.program_genes(study, name)["gene"][:4]
    )
    assert [panel.get_title() for panel in maps] == ["s0", "s1", "s2"]
    assert bars.texts[0].get_text().replace("\xa0", " ") == "Supported in 1 of 3 replicates\n○ s0  ● s1  ○ s2"
    with pytest.raises(KeyError, match="no program 'g0'"):
        stmn.pl.gene_programs(study, "g0")


def test_the_lung_tumour_shows_hypoxia_mitosis_and_interferon(shared):
    from benchmarks.cell_types import read_cells

    stmn.tl.gene_programs(adata := read_cells("cosmx_lung9"), "cell_type")
    table = stmn.get.gene_programs(adata, cell_type="tumour", gene_sets=stmn.datasets.meta_programs())
    sound = table[table["caution"] == ""]
    for name in ("Hypoxia", "Cell.[Cc]ycle", "Interferon"):
        assert sound["gene_set"].str.contains(name).any()
    assert "segmentation" in table["caution"][table["program"].str.contains("MALAT1")].iloc[0]
