from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import stmn
from benchmarks.differences import Design, measure
from benchmarks.planted import draw_tissue

MICE_THAT_DIFFER = Design(n_mice=3, n_mouse_edges=10)


@pytest.fixture(scope="module")
def _types():
    """Three cell types in one tissue. Only `"c/d"` has the edge between the genes 2 and 3."""
    rng = np.random.default_rng(0)
    edge = np.zeros((6, 6))
    edge[2, 3] = edge[3, 2] = 0.5
    tissues = {name: draw_tissue(edge * (name == "c/d"), 300, 0.1, rng) for name in ("a", "b", "c/d")}
    adata = ad.concat(tissues, label="type", index_unique="-")
    return adata[rng.permutation(adata.n_obs)].copy()


@pytest.fixture
def types(_types):
    return _types.copy()


@pytest.fixture(scope="module")
def compared(_types):
    return stmn.tl.compare_networks(_types, "type", copy=True)


def rows(adata, **arguments):
    table = stmn.get.network_difference(adata, **{"fdr": 0.001} | arguments)
    return sorted(table[["gene_1", "gene_2", "group_1", "group_2"]].itertuples(index=False, name=None))


def test_planted_differences_are_found_despite_different_ranges():
    found = pd.DataFrame(measure(Design(), 10, seed) for seed in range(3)).sum()
    assert found["true"] >= 27
    assert found["false"] <= 4
    assert sum(measure(Design(), 0, seed)["false"] > 0 for seed in range(3)) <= 1


def test_groups_of_different_size_are_not_told_apart_by_shrinkage():
    assert measure(Design(n_genes=100, n_cells=(200, 1500)), 0, 0)["false"] == 0


def test_mice_that_differ_are_not_taken_for_conditions():
    assert measure(MICE_THAT_DIFFER, 0, 0)["false"] == 0
    assert sum(measure(replace(MICE_THAT_DIFFER, pooled=True), 0, seed)["false"] for seed in range(3)) >= 3
    assert measure(replace(MICE_THAT_DIFFER, paired=True), 10, 0)["true"] >= 8


def test_every_two_groups_are_compared(compared):
    assert rows(compared) == [("2", "3", "a", "c/d"), ("2", "3", "b", "c/d")]
    table = stmn.get.network_difference(compared, fdr=1)
    assert len(table) == 3 * 15
    assert table["p_value"].is_monotonic_increasing
    assert table.loc[0, "difference"] == pytest.approx(0.5, abs=0.2)
    np.testing.assert_allclose(table["q_value"], false_discovery_control(table["p_value"]))


def test_the_order_of_two_groups_sets_the_sign(compared):
    forth, back = (stmn.get.network_difference(compared, groups=pair, fdr=1) for pair in (["a", "b"], ["b", "a"]))
    np.testing.assert_allclose(forth["difference"], -back["difference"])
    np.testing.assert_allclose(forth["q_value"], back["q_value"])


def test_a_groups_network_is_that_of_its_own_fit(compared):
    alone = stmn.tl.fit(compared[compared.obs["type"] == "c/d"], copy=True)
    pd.testing.assert_frame_equal(stmn.get.edges(compared, group="c/d", fdr=1), stmn.get.edges(alone, fdr=1), atol=1e-3)


def test_reference(types):
    stmn.tl.compare_networks(types, "type", reference="c/d")
    assert rows(types) == [("2", "3", "c/d", "a"), ("2", "3", "c/d", "b")]
    with pytest.raises(ValueError, match="were not compared"):
        stmn.get.network_difference(types, groups=["a", "b"])


def test_genes_and_settings_come_from_the_fit(types):
    types.layers["normalised"], types.X = types.X, np.zeros(types.shape)
    stmn.tl.fit(types, layer="normalised", mask_var=["1", "2", "3"], n_neighbors=5)
    stmn.tl.compare_networks(types, "type", groups=["c/d", "a"])
    assert rows(types) == [("2", "3", "c/d", "a")]
    assert len(rows(types, fdr=1)) == 3
    assert types.uns["stmn_comparison"]["params"]["n_neighbors"] == 5


def test_a_gene_that_is_constant_in_one_group_is_compared_among_the_others(types):
    types.X[types.obs["type"] == "a", 0] = 0
    with pytest.warns(UserWarning, match="'0' are constant in 'a'"):
        stmn.tl.compare_networks(types, "type")
    assert rows(types) == [("2", "3", "a", "c/d"), ("2", "3", "b", "c/d")]
    table = stmn.get.network_difference(types, fdr=1)
    assert table.loc[table["gene_1"] == "0", "group_1"].tolist() == ["b"] * 5
    assert table.loc[0, "difference"] > 0.3


def test_a_few_cells_cannot_make_a_difference(types):
    types.X[:, :2] = 0
    for cells in types.obs.groupby("type", observed=True).indices.values():
        types.X[cells[:3], 0] = types.X[cells[3:6], 1] = 1
    types.X[cells[:2], 1] = 1
    stmn.tl.compare_networks(types, "type")
    assert ("0", "1") not in {row[:2] for row in rows(types, fdr=0.05)}


def test_a_gene_that_is_present_twice_does_not_differ(types):
    types.X[:, 1] = types.X[:, 0]
    stmn.tl.compare_networks(types, "type")
    assert rows(types) == [("2", "3", "a", "c/d"), ("2", "3", "b", "c/d")]


def test_small_groups_are_named_and_unlabelled_cells_left_out(types):
    types.obs["type"] = ["rare"] * 8 + [None] * 60 + list(types.obs["type"][68:])
    with pytest.warns(UserWarning, match="too small.*'rare'"):
        stmn.tl.compare_networks(types, "type")
    assert sum(types.uns["stmn_comparison"]["groups"]["n_cells"]) == types.n_obs - 68


def test_groups_that_are_single_samples_warn(types):
    with pytest.warns(UserWarning, match="one replicate each"):
        stmn.tl.compare_networks(types, "type", groups=["a", "b"], library_key="type")


@pytest.mark.parametrize(("write", "read"), [("write_h5ad", ad.read_h5ad), ("write_zarr", ad.read_zarr)])
@pytest.mark.filterwarnings("ignore:.*zarr")
def test_result_survives_saving(compared, tmp_path, write, read):
    getattr(compared.copy(), write)(tmp_path / "saved")
    saved = read(tmp_path / "saved")
    for getter, arguments in [(stmn.get.network_difference, {}), (stmn.get.edges, {"group": "a"})]:
        pd.testing.assert_frame_equal(getter(saved, fdr=1, **arguments), getter(compared, fdr=1, **arguments))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"groupby": "tipe"}, KeyError, "closest names are 'type'"),
        ({"groups": ["a", "B"]}, KeyError, "no group 'B'"),
        ({"groups": "a"}, ValueError, "At least two groups"),
        ({"min_cells": 301}, ValueError, "At least two groups"),
        ({"min_cells": 301, "reference": "a"}, ValueError, "reference 'a'"),
        ({"replicate_key": "mouse"}, KeyError, "replicate_key"),
        ({"fit_key": "other"}, KeyError, r"stmn\.tl\.fit"),
    ],
)
def test_bad_arguments_change_nothing(types, arguments, error, message):
    with pytest.raises(error, match=message):
        stmn.tl.compare_networks(types, **{"groupby": "type"} | arguments)
    assert not types.uns


def test_a_comparison_goes_with_the_domains_that_it_compared(fitted):
    stmn.tl.spectral_domains(fitted, 2)
    stmn.tl.compare_networks(fitted, "stmn_domain")
    assert len(rows(fitted, fdr=1)) == 190
    stmn.tl.spectral_domains(fitted, 3)
    assert "stmn_comparison" not in fitted.uns


def test_differences_need_a_comparison(types):
    with pytest.raises(KeyError, match=r"stmn\.tl\.compare_networks"):
        stmn.get.network_difference(types)
