import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import stmn

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_compare_domains", "error::RuntimeWarning")

USUAL, GROWN = [0.4, 0.3, 0.2, 0.1], [0.15, 0.3, 0.2, 0.35]


def study(conditions, *, n_cells=1000, precision=300, rng=0):
    """One section for each entry of `conditions`. In "ill" ones, domain d has grown at the cost of a."""
    rng = np.random.default_rng(rng)
    sections = []
    for number, condition in enumerate(conditions):
        shares = rng.dirichlet(precision * np.array(GROWN if condition == "ill" else USUAL))
        domains = rng.choice(list("abcd"), n_cells, p=shares)
        sections.append(pd.DataFrame({"stmn_domain": domains, "sample": f"s{number}", "condition": condition}))
    obs = pd.concat(sections, ignore_index=True).rename(index=str)
    obs["condition"] = pd.Categorical(obs["condition"], list(dict.fromkeys(conditions)))
    return ad.AnnData(np.zeros((len(obs), 1), dtype=np.float32), obs=obs)


@pytest.fixture
def adata():
    return study(["well"] * 4 + ["ill"] * 4)


@pytest.fixture(scope="module")
def _with_modules():
    """Six fitted sections. In three, the score of one module is up in one layer."""
    adata = stmn.datasets.layered_tissue(n_cells=1800, n_genes=20, n_samples=6)
    adata.obs["condition"] = pd.Categorical.from_codes((adata.obs["sample"].cat.codes >= 3) * 1, ["well", "ill"])
    stmn.tl.fit(adata, library_key="sample")
    stmn.tl.gene_modules(adata)
    adata.obs["stmn_module_0"] += 3 * ((adata.obs["condition"] == "ill") & (adata.obs["domain"] == "layer_2"))
    stmn.tl.compare_domains(adata, "condition", labels="domain")
    return adata


@pytest.fixture
def with_modules(_with_modules):
    return _with_modules.copy()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def compare(adata, groupby="condition", **options):
    stmn.tl.compare_domains(adata, groupby, **({"replicate_key": "sample"} | options))
    return stmn.get.domain_difference(adata)


def test_the_changed_shares_are_found_and_described(adata):
    table = compare(adata).set_index("domain")
    shares = pd.crosstab(adata.obs["sample"], adata.obs["stmn_domain"], normalize="index")

    assert set(stmn.get.domain_difference(adata, fdr=0.05)["domain"]) == {"a", "d"}
    assert table["p_value"].is_monotonic_increasing
    assert table.loc["d", ["measure", "group_1", "group_2", "n_1", "n_2"]].tolist() == ["share", "well", "ill", 4, 4]
    assert table.loc["d", "mean_1"] == pytest.approx(shares["d"][:4].mean())
    assert table.loc["d", "difference"] == pytest.approx(shares["d"][4:].mean() - shares["d"][:4].mean())


def test_samples_that_vary_are_no_evidence_however_many_cells_they_have():
    p = [compare(study(list("xxxyyy"), precision=20, rng=seed))["p_value"] for seed in range(50)]
    assert 0.01 < np.mean(np.array(p) < 0.05) < 0.1


def test_a_changed_score_is_found_with_the_samples_of_the_fit(with_modules):
    best = stmn.get.domain_difference(with_modules).iloc[0]
    assert best[["domain", "measure", "n_1", "n_2"]].tolist() == ["layer_2", "module_0", 3, 3]
    assert best["difference"] == pytest.approx(3, abs=0.7)
    assert best["q_value"] < 0.05


def test_modules_do_not_change_the_q_values_of_shares(with_modules):
    both = stmn.get.domain_difference(with_modules).query("measure == 'share'")
    del with_modules.uns["stmn_module"]
    np.testing.assert_allclose(compare(with_modules, labels="domain")["q_value"], both["q_value"])


def test_the_sections_of_one_donor_are_one_replicate():
    adata = study(["well"] * 6 + ["ill"] * 6)
    adata.obs["donor"] = adata.obs["sample"].str[1:].astype(int) // 2
    table = compare(adata, replicate_key="donor", library_key="sample")
    assert (table[["n_1", "n_2"]] == 3).all(axis=None)


def test_several_columns_can_name_the_samples(adata):
    adata.obs["number"] = adata.obs["sample"].str[1:].astype(int) % 4
    expected = compare(adata)
    pd.testing.assert_frame_equal(compare(adata, replicate_key=None, library_key=["condition", "number"]), expected)


def test_fields_of_view_are_not_silently_taken_as_replicates(with_modules):
    with_modules.obs["field"] = with_modules.obsm["spatial"][:, 0] > 170
    stmn.tl.fit(with_modules, library_key=["sample", "field"])
    with pytest.warns(UserWarning, match="combination of 'sample', 'field'.*set `replicate_key`"):
        compare(with_modules, labels="domain", replicate_key=None)


def test_transferred_labels_need_no_fit_and_bring_their_samples(with_modules):
    new = ad.AnnData(with_modules.X, with_modules.obs[["sample", "condition"]], with_modules.var[[]])
    new.obsm["spatial"] = with_modules.obsm["spatial"]
    stmn.tl.transfer_domains(new, with_modules, labels="domain", library_key="sample")
    table = compare(new, replicate_key=None)
    assert set(table["domain"]) == set(with_modules.obs["domain"])
    assert (table[["n_1", "n_2"]] == 3).all(axis=None)


def test_doses_can_be_the_conditions(adata):
    expected = compare(adata)["p_value"]
    adata.obs["dose"] = np.where(adata.obs["condition"] == "ill", 0.5, 0)
    np.testing.assert_allclose(compare(adata, "dose")["p_value"], expected)


def test_pairing_finds_what_donors_hide():
    rng = np.random.default_rng(0)
    rows = [
        (donor, time, "inner" if inner else "outer")
        for donor, share in enumerate([0.2, 0.35, 0.5, 0.65, 0.75])
        for time, change in [("1 before", 0), ("2 after", 0.08)]
        for inner in rng.random(2000) < share + change
    ]
    adata = ad.AnnData(obs=pd.DataFrame(rows, columns=["donor", "time", "stmn_domain"]).rename(index=str))
    paired = compare(adata, "time", replicate_key="donor")
    with pytest.warns(UserWarning, match="replicate_key='donor'"):
        unpaired = compare(adata, "time", replicate_key=None, library_key=["donor", "time"])
    assert paired["paired"].all()
    assert paired["q_value"].max() < 0.01
    assert unpaired["p_value"].min() > 0.3


@pytest.mark.parametrize("replicate_key", ["sample", None])
def test_one_replicate_is_described_but_not_tested(replicate_key):
    adata = study(["well", "well", "well", "ill"])
    with pytest.warns(UserWarning, match="Too few replicates.*'ill'.*`replicate_key`"):
        table = compare(adata, replicate_key=replicate_key)
    assert table[["p_value", "q_value"]].isna().all(axis=None)
    assert table["difference"].notna().all()
    assert stmn.get.domain_difference(adata, fdr=0.99).empty
    assert stmn.pl.domain_difference(adata, show=False).get_title(loc="left") == "Too few replicates to test"


def test_two_replicates_are_tested_with_a_caution():
    adata = study(["well", "well", "ill", "ill"])
    with pytest.warns(UserWarning, match="only two in 'well', 'ill'"):
        assert compare(adata)["p_value"].notna().all()
    assert "Two replicates" in stmn.pl.domain_difference(adata, show=False).get_title(loc="left")


def test_a_domain_of_one_condition_is_found(adata):
    adata.obs.loc[(adata.obs["condition"] == "well") & (adata.obs["stmn_domain"] == "d"), "stmn_domain"] = "a"
    best = compare(adata).iloc[0]
    assert (best["domain"], best["mean_1"]) == ("d", 0)
    assert best["q_value"] < 1e-4


def test_groups_are_chosen_ordered_and_reversed():
    adata = study(["well"] * 3 + ["ill"] * 3 + ["cured"] * 3)

    def contrasts(**options):
        return set(compare(adata, **options)[["group_1", "group_2"]].itertuples(index=False, name=None))

    assert contrasts() == {("well", "ill"), ("well", "cured"), ("ill", "cured")}
    assert contrasts(groups=["cured", "well"]) == {("cured", "well")}
    assert contrasts(reference="ill") == {("ill", "well"), ("ill", "cured")}
    there, back = (stmn.get.domain_difference(adata, groups=pair) for pair in [("ill", "well"), ("well", "ill")])
    assert set(back["group_1"]) == {"well"}
    np.testing.assert_allclose(back[["difference", "q_value"]], there[["difference", "q_value"]] * [-1, 1])
    with pytest.raises(ValueError, match="were not compared"):
        stmn.get.domain_difference(adata, groups=("well", "cured"))


def test_cells_without_a_label_or_a_condition_are_left_out(adata):
    expected = compare(adata[np.arange(adata.n_obs) % 10 > 1].copy())
    adata.obs.loc[adata.obs_names[::10], "stmn_domain"] = None
    adata.obs.loc[adata.obs_names[1::10], ["condition", "sample"]] = None
    pd.testing.assert_frame_equal(compare(adata), expected)


def test_the_order_of_the_cells_does_not_matter(adata):
    shuffled = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    pd.testing.assert_frame_equal(compare(shuffled), compare(adata))


def test_a_tiny_replicate_is_left_out_with_a_warning(adata):
    with pytest.warns(UserWarning, match="under 10 labelled cells: 's0 in well'"):
        assert set(compare(adata[995:].copy())["n_1"]) == {3}


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"groupby": "conditoin"}, "`groupby`.*closest names are 'condition'"),
        ({"groupby": "area"}, "`groupby`.*measurements"),
        ({"groupby": "stmn_domain"}, "are both"),
        ({"replicate_key": "stmn_domain"}, "`replicate_key` and `labels` are both"),
        ({"groupby": "cell"}, "8,000 different labels"),
        ({"labels": "region"}, "`labels`: there is no 'region'"),
        ({"labels": "area"}, "`labels`.*measurements"),
        ({"labels": "empty"}, "0 different labels"),
        ({"labels": ["stmn_domain"]}, "`labels` must name a column"),
        ({"replicate_key": "cell"}, "names samples or donors and not cells"),
        ({"replicate_key": "empty"}, "`replicate_key`.*is missing"),
        ({"groups": ["well"]}, "At least two groups"),
        ({"reference": "wel"}, "There is no group 'wel'"),
        ({"module_key": "stmn_module"}, "Run `stmn.tl.gene_modules`"),
        ({"min_cells": 1}, "`min_cells`"),
        ({"key_added": "a/b"}, "without slashes"),
        ({"key_added": "notes"}, "holds something"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(adata, contents, options, match):
    adata.obs = adata.obs.assign(area=np.linspace(0, 1, adata.n_obs), cell=adata.obs_names, empty=np.nan)
    adata.uns["notes"] = "mine"
    before = contents(adata)
    with pytest.raises((ValueError, KeyError, TypeError), match=match):
        compare(adata, **options)
    assert contents(adata) == before


def test_what_must_be_run_first_is_named(adata):
    with pytest.raises(KeyError, match="Run `stmn.tl.compare_domains` first"):
        stmn.get.domain_difference(adata)
    del adata.obs["stmn_domain"]
    with pytest.raises(KeyError, match="Run `stmn.tl.spectral_domains` or `stmn.tl.transfer_domains`"):
        compare(adata)


def test_a_copy_leaves_the_input_alone(adata):
    result = stmn.tl.compare_domains(adata, "condition", replicate_key="sample", key_added="mine", copy=True)
    assert (list(adata.uns), list(result.uns)) == ([], ["mine"])


def test_a_table_of_a_spatialdata_is_compared(adata):
    from spatialdata import SpatialData
    from spatialdata.models import TableModel

    sdata = SpatialData(tables={name: TableModel.parse(adata.copy()) for name in ("cells", "other")})
    stmn.tl.compare_domains(sdata, "condition", replicate_key="sample", table_key="cells")
    pd.testing.assert_frame_equal(stmn.get.domain_difference(sdata, table_key="cells"), compare(adata))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_the_result_survives_saving(with_modules, tmp_path, kind):
    expected = stmn.get.domain_difference(with_modules)
    getattr(with_modules, f"write_{kind}")(path := tmp_path / f"study.{kind}")
    read = getattr(ad, f"read_{kind}")(path)
    pd.testing.assert_frame_equal(stmn.get.domain_difference(read), expected)
    pd.testing.assert_frame_equal(compare(read, labels="domain", replicate_key=None), expected)


def test_new_modules_remove_the_comparison(with_modules):
    stmn.tl.gene_modules(with_modules)
    assert "stmn_domain_comparison" not in with_modules.uns


def test_the_figure_has_a_dot_for_each_replicate_and_names_as_written(adata):
    adata.obs["condition"] = adata.obs["condition"].cat.rename_categories(["_well", r"$\ill$"])
    adata.obs["stmn_domain"] = adata.obs["stmn_domain"].replace("a", r"$\a$")
    compare(adata)
    shares = pd.crosstab(adata.obs["sample"], adata.obs["stmn_domain"], normalize="index")
    for given in (None, plt.subplots()[1]):
        ax = stmn.pl.domain_difference(adata, ax=given, show=False)
        ax.figure.canvas.draw()
        dots = [drawn.get_offsets()[:, 0].compressed() for drawn in ax.collections if len(drawn.get_offsets()) > 1]
        legend = ax.get_legend() or ax.figure.legends[0]

        np.testing.assert_allclose(np.concatenate(dots), shares.to_numpy().ravel())
        assert [text.get_text() for text in legend.get_texts()] == ["_well (n = 4)", r"\$\ill\$ (n = 4)"]
        assert [text.get_fontweight() == "bold" for text in ax.texts] == [True, False, False, True]
    assert ax is given


def test_the_heat_map_shows_each_modules_change(with_modules):
    table = stmn.get.domain_difference(with_modules).query("measure != 'share'")
    expected = table.pivot_table("difference", "domain", "measure", observed=True)
    ax = stmn.pl.domain_difference(with_modules, "modules", groups=("ill", "well"), show=False)
    np.testing.assert_allclose(ax.images[0].get_array(), -expected)
    assert stmn.pl.domain_difference(with_modules, "module_0", show=False).get_xlabel() == "Mean score of module 0"
    with pytest.raises(ValueError, match="`measure` must be one of 'share', 'modules', 'module_0'"):
        stmn.pl.domain_difference(with_modules, "module_99")
