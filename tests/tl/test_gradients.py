"""`tl.gradients`, with its tables and figures."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import stmn
from benchmarks.gradients import ZONATION, moved, with_structure

ALONG, SHAPES = ("structure", "inside"), ["rise", "fall", "peak", "dip"]
pytestmark = pytest.mark.filterwarnings("ignore:There is only one replicate")


def section(seed=0, size=1.0, n_cells=1500):
    """Four nests in a square of 600 µm. The first four genes change twofold, to the power of `size`."""
    rng = np.random.default_rng(seed)
    positions = 600 * rng.random((n_cells, 2))
    distances = np.linalg.norm(positions % 300 - 150, axis=1) - 100
    step, peak = np.tanh(distances / 20) / 2, np.exp(-((distances / 20) ** 2)) - 0.5
    rates = np.full((n_cells, 40), 6.0) * rng.lognormal(sigma=0.3, size=(n_cells, 1))
    rates[:, :4] *= 2 ** (size * np.column_stack([step, -step, peak, -peak]))
    obs = pd.DataFrame({"structure": np.where(distances < 0, "inside", "outside"), "true": distances})
    obs.index, genes = obs.index.astype(str), pd.DataFrame(index=[*SHAPES, *(f"gene_{n}" for n in range(36))])
    return ad.AnnData(rng.poisson(rates).astype(np.float32), obs, genes, obsm={"spatial": positions})


def study(sizes, n_cells=600, **columns):
    adata = ad.concat([section(*own, n_cells) for own in enumerate(sizes)], label="sample", index_unique="-")
    for name, values in columns.items():
        adata.obs[name] = np.array(list(values))[adata.obs["sample"].cat.codes]
    return adata


def found_in(adata, along=ALONG, **options):
    stmn.tl.gradients(adata, along, **options)
    return stmn.get.gradients(adata).set_index("gene")


@pytest.fixture(scope="module")
def _tested():
    adata = section()
    adata.obsm["spatial"], adata.uns["microns_per_unit"] = adata.obsm["spatial"] * 4, 0.25
    return stmn.tl.gradients(adata, ALONG, copy=True)


@pytest.fixture
def tested(_tested):
    yield _tested.copy()
    plt.close("all")


def test_each_shape_is_found_with_its_size_and_width_in_microns(tested):
    found = stmn.get.gradients(tested).set_index("gene")
    assert len(found) <= 5
    found = found.loc[SHAPES]
    assert list(found["shape"]) == SHAPES
    np.testing.assert_allclose(found["effect"], [1, -1, 1, -1], atol=0.3)
    assert np.sum((found["lower"] < [1, -1, 1, -1]) & (found["upper"] > [1, -1, 1, -1])) >= 3
    assert ((found["lower"] < found["effect"]) & (found["effect"] < found["upper"])).all()
    assert (found["upper"] - found["lower"] < 0.6).all() and found["width"].between(20, 80).all()
    assert np.abs(tested.obs["stmn_distance"] - tested.obs["true"]).mean() < 5
    assert set(found["caution"]) == {"one replicate"}


def test_a_numeric_axis_has_its_change_located_whatever_its_unit():
    adata = section()
    adata.obs["depth"] = (adata.obs["true"] + 1000).mask(np.arange(adata.n_obs) < 50) * 1e-6
    found = found_in(adata, "depth").loc[SHAPES]
    assert list(found["shape"]) == SHAPES
    np.testing.assert_allclose(found["center"] * 1e6, 1000, atol=20)
    adata.obs["skewed"] = np.exp(adata.obs["true"] / 10)
    assert list(found_in(adata, "skewed").loc[SHAPES, "shape"]) == SHAPES


def test_the_result_does_not_depend_on_threads_flips_or_storage(tested, tmp_path):
    other = section()
    other.obsm["spatial"] *= [-1, 1]
    stmn.tl.gradients(other, ALONG, n_jobs=1)
    first, second = (stmn.get.gradients(own, fdr=1).set_index("gene") for own in (tested, other))
    np.testing.assert_allclose(first.loc[SHAPES, "effect"], second.loc[SHAPES, "effect"], atol=0.03)
    stmn.tl.gradients(other, ALONG, n_jobs=2)
    other.write_h5ad(tmp_path / "saved.h5ad")
    pd.testing.assert_frame_equal(
        stmn.get.gradients(ad.read_h5ad(tmp_path / "saved.h5ad"), fdr=1).set_index("gene"), second
    )


def test_values_that_are_no_counts_keep_their_unit():
    adata = section()
    adata.X = np.random.default_rng(0).normal(size=adata.shape)
    adata.X[:, 0] += 3 * np.tanh(adata.obs["true"] / 20)
    assert found_in(adata).loc["rise", "effect"] == pytest.approx(6, abs=0.8)


def test_a_covariate_is_taken_out():
    adata = section()
    adata.obs["step"] = np.tanh(adata.obs["true"] / 20)
    assert set(found_in(adata, covariates="step").index) & set(SHAPES) == {"peak", "dip"}


def test_sections_of_one_patient_are_not_replicates():
    adata = study([1] * 6 + [0] * 3, patient="AAAAAABCD")
    with pytest.warns(UserWarning, match="replicate_key='patient'"):
        assert {"rise", "fall"} <= set(found_in(adata).index)
    assert found_in(adata, replicate_key="patient").empty
    assert stmn.get.gradients(adata, fdr=1)["n_replicates"].max() == 4


def test_conditions_are_compared_within_patients():
    adata = study([0] * 4 + [1] * 4, patient="ABCDABCD", condition="aaaabbbb")
    stmn.tl.gradients(adata, ALONG, replicate_key="patient", groupby="condition")
    adata.obs["condition"] = adata.obs["condition"].map({"a": "before", "b": "after"})
    found = stmn.get.gradients(adata, differences=True).set_index("gene")
    assert len(found) <= 5 and {*found["test"], *found["group_2"]} == {"paired", "after"}
    np.testing.assert_allclose(found.loc[SHAPES, ["effect_1", "effect_2"]].T, [[0] * 4, [1, -1, 1, -1]], atol=0.3)
    curves = stmn.get.gradient_curves(adata, "rise", by_replicate=True)
    assert curves.groupby(["replicate", "group"]).ngroups == 8
    assert len(stmn.pl.gradients(adata, "rise", show=False)[1].get_legend().get_texts()) == 2
    plt.close("all")


def test_what_was_not_tested_is_said():
    adata = study([1] * 3, condition="abb")
    adata.obs.loc[adata.obs["sample"] == "2", "structure"] = "outside"
    with pytest.warns(UserWarning, match="'2' have no such border|'b' against 'a'") as said:
        stmn.tl.gradients(adata, ALONG, groupby="condition")
    assert len(said) == 2 and adata.obs["stmn_distance"].isna().sum() == 600
    with pytest.raises(KeyError, match="enough replicates"):
        stmn.get.gradients(adata, differences=True)
    with pytest.raises(KeyError, match="gene_programs"):
        stmn.get.gradients(adata, kind="program")
    with pytest.raises(ValueError, match="No gradients could be tested"):
        stmn.tl.gradients(section(n_cells=25), ALONG)


def test_a_gene_that_one_sample_lacks_is_tested_in_the_others():
    adata = study([1] * 3)
    adata.X[:600, 0] = np.nan
    assert found_in(adata).loc["rise", "n_replicates"] == 2


def test_one_long_border_and_labels_from_the_genes_are_warned_of():
    adata = section()
    adata.obs["leiden"] = (adata.obsm["spatial"][:, 0] > 300).astype(int)
    with pytest.warns(UserWarning, match="little evidence|must differ") as said:
        stmn.tl.gradients(adata, ("leiden", 1))
    assert len(said) == 2
    assert stmn.get.gradients(adata, fdr=1)["caution"].str.contains("one long border").all()


def test_unlabelled_cells_make_no_border_unless_they_surround_marked_regions(tested):
    adata = section()
    adata.obs["marked"] = adata.obs["structure"].where(adata.obs["true"] < 0)
    stmn.tl.gradients(adata, ("marked", "inside"))
    np.testing.assert_allclose(adata.obs["stmn_distance"], tested.obs["stmn_distance"])
    is_core = adata.obs["true"] < -60
    adata.obs["marked"] = adata.obs["structure"].mask(is_core)
    stmn.tl.gradients(adata, ("marked", "inside"))
    np.testing.assert_allclose(adata.obs["stmn_distance"], tested.obs["stmn_distance"].mask(is_core))


@pytest.mark.parametrize(
    ("along", "error", "message"),
    [
        ("structure", TypeError, "holds labels"),
        (("structure", "insid"), KeyError, "closest names are 'inside'"),
        (("structure", ["inside", "outside"]), ValueError, "no border"),
        ("age", ValueError, "does not vary"),
        ("absent", KeyError, "absent"),
        (3, TypeError, "numeric column"),
    ],
)
def test_a_bad_axis_is_refused(along, error, message):
    adata = section(n_cells=100)
    adata.obs["age"] = 50
    with pytest.raises(error, match=message):
        stmn.tl.gradients(adata, along)
    assert not adata.uns


def test_neither_a_neighbours_genes_nor_its_gradient_spill_into_a_type():
    """Tumour is common inside. It has more of ten shared genes, and three others are fourfold inside in it alone."""
    adata, rng = section(size=0, n_cells=6000), np.random.default_rng(0)
    is_inside, positions = adata.obs["true"].to_numpy() < 0, adata.obsm["spatial"]
    is_tumour = rng.random(6000) < np.where(is_inside, 0.7, 0.4)
    rates = np.where(is_tumour[:, None], np.repeat([20, 0, 9, 3, 3], 10), np.repeat([0, 20, 3, 3, 3], 10)) + 0.01
    rates[is_tumour & is_inside, 30:33] *= 4
    neighbors = KDTree(positions).query(positions, range(2, 8))[1]
    counts = rng.poisson(0.85 * rates + np.einsum("cn,cng->cg", rng.gamma(0.5, 0.05, (6000, 6)), rates[neighbors]))
    adata = ad.AnnData(counts.astype(np.float32), adata.obs, obsm={"spatial": positions})
    adata.obs["kind"] = np.where(is_tumour, "tumour", np.where(np.arange(6000) < 40, "rare", "T cell"))
    with pytest.warns(UserWarning, match="not tested in rare"):
        found = found_in(adata, cell_type_key="kind")
    assert (found.query("cell_type == 'tumour'").loc[["30", "31", "32"], "effect"] < -1.5).all()
    assert len(found.query("cell_type == 'T cell'")) <= 1
    with pytest.raises(KeyError, match="'rare' was not tested, as it has"):
        stmn.pl.gradients(adata, cell_type="rare")


def test_a_program_has_a_gradient_a_curve_and_a_figure():
    adata, rng = section(size=0), np.random.default_rng(0)
    activity = rng.gamma(1, np.where(adata.obs["true"] < 0, 6, 2))
    adata.X[:, 10:18] += rng.poisson(activity[:, None] * np.ones(8))
    stmn.tl.gene_programs(adata)
    stmn.tl.gradients(adata, ALONG)
    [row] = stmn.get.gradients(adata, kind="program").itertuples()
    scores = stmn.get.program_scores(adata)[row.program].groupby(adata.obs["structure"]).mean()
    assert row.shape == "fall" and row.effect == pytest.approx(scores["outside"] - scores["inside"], abs=0.3)
    curve = stmn.get.gradient_curves(adata, kind="program")["value"]
    assert curve.iloc[0] > 0 > curve.iloc[-1]
    assert stmn.pl.gradients(adata, row.program, kind="program", show=False)[1].get_ylabel() == "Score"
    plt.close("all")
    stmn.tl.gene_programs(adata)
    assert "stmn_gradients" not in adata.uns


def test_the_curve_is_the_mean_in_bins_with_each_replicate_at_one_level():
    adata = study([1] * 3)
    adata.X[:600, 4] *= 3
    adata = adata[(adata.obs["sample"] != "0") | (adata.obs["true"] < 20)].copy()
    stmn.tl.gradients(adata, ALONG)
    rise, level = (stmn.get.gradient_curves(adata, gene) for gene in ("rise", "gene_0"))
    assert np.corrcoef(rise["value"], np.tanh(rise["distance"] / 20))[0, 1] > 0.97
    assert ((rise["lower"] < rise["value"]) & (rise["value"] < rise["upper"])).all()
    assert np.ptp(level["value"]) < 0.2 * level["value"].mean()
    assert rise["n_cells"].sum() == adata.n_obs


def test_the_figures_show_the_border_and_order_genes_by_their_peak(tested):
    tissue, curve = stmn.pl.gradients(tested, "peak", show=False)
    assert len(tissue.collections) == 2 and curve.get_title().startswith("Peak over about")
    assert "µm" in curve.get_xlabel()
    [overview] = stmn.pl.gradients(tested, fdr=1e-4, show=False)
    order = [label.get_text() for label in sorted(overview.get_yticklabels(), key=lambda own: own.get_position()[1])]
    assert [name for name in order if name != "dip"] == ["fall", "peak", "rise"]
    assert "No gene changes" in stmn.pl.gradients(tested, fdr=0, show=False)[0].texts[0].get_text()
    assert set(stmn.get.gradient_curves(tested[:, :2])["gene"]) == {"rise", "fall"}
    with pytest.raises(KeyError, match="closest names are 'peak'"):
        stmn.pl.gradients(tested, "peek")


@pytest.mark.slow
@pytest.mark.usefixtures("shared")
def test_the_liver_has_its_zonation_and_a_moved_white_matter_has_none():
    found = found_in(with_structure("st_mouse_liver"))
    assert dict(found.loc[list(ZONATION), "shape"]) == ZONATION
    assert len(found) >= 150
    assert len(found_in(moved(with_structure("dlpfc_151510"), 1))) <= 5
