"""Labels, samples and rows that could mislead the estimate of spill-over."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import stmn
from stmn._input.cells.segmentation import is_placeholder, why_not_cells


def cells(n_cells=1200, **options):
    adata = stmn.datasets.segmented_cells(n_cells, 100, n_types=4, **options)
    return ad.AnnData(adata.X.toarray(), adata.obs, adata.var, obsm={"spatial": adata.obsm["spatial"]})


def test_a_rare_gene_is_not_removed_from_every_type():
    adata, rng = cells(), np.random.default_rng(0)
    is_home = (adata.obs["cell_type"] == "type_2").to_numpy()
    adata.X += rng.poisson(0.05, adata.shape)
    adata.X[:, -1] = rng.random(1200) < np.where(is_home, 0.06, 0.015)
    stmn.tl.spillover(adata, "cell_type")
    assert adata.layers["stmn_own"][is_home, -1].sum() == adata.X[is_home, -1].sum() > 5


@pytest.mark.parametrize("label", ["Unknown", "cluster 7"])
def test_leftovers_are_no_lineage_whatever_they_are_called(label, recwarn, capsys):
    adata = cells(2400)
    is_left = np.arange(2400) % 8 == 0
    adata.obs["cell_type"] = np.where(is_left, label, adata.obs["cell_type"])
    stmn.tl.spillover(adata, "cell_type")
    assert repr(label) in capsys.readouterr().out + "".join(str(own.message) for own in recwarn)
    assert adata.obs["stmn_spillover"].isna().to_numpy().tolist() == is_left.tolist()
    np.testing.assert_array_equal(adata.layers["stmn_own"][is_left].toarray(), adata.X[is_left])
    assert not stmn.get.spillover(adata).filter([label]).any(axis=None)


def test_only_labels_that_deny_a_type_are_placeholders():
    assert is_placeholder(["Unknown", "unassigned_2", "Doublets", "low quality cells", "N/A", "NaN", ""]).all()
    assert not is_placeholder(["NK", "0", "Naive", "Mixed mesenchymal mesoderm", "type 1", "T cell", "Нейрон"]).any()


@pytest.mark.parametrize("has_the_type", [False, True])
def test_markers_are_unmeasured_only_in_a_sample_that_has_their_type(has_the_type):
    adata = cells(2000, n_samples=2)
    is_first, is_marker = adata.obs["sample"].cat.codes == 0, adata.var["marker_of"] == "type_1"
    adata.X[np.ix_(is_first, is_marker)] = 0
    adata = adata[has_the_type | ~is_first | (adata.obs["cell_type"] != "type_1")].copy()
    stmn.tl.spillover(adata, "cell_type", library_key="sample")
    is_used = adata.uns["stmn_spillover"]["profiles"][-1, is_marker] > 0
    assert is_used.mean() < 0.3 if has_the_type else is_used.all()


def test_types_that_were_cut_out_of_their_tissue_are_objected_to():
    adata = cells()
    with pytest.warns(UserWarning, match="of one lineage, so no spill-over"):
        stmn.tl.spillover(adata[adata.obs["cell_type"] == "type_1"].copy(), "cell_type")
    stmn.tl.spillover(adata, "cell_type")
    with pytest.warns(UserWarning, match="'type_3', 'type_4' were cut out|'type_3' and 'type_4' were cut out"):
        stmn.tl.spillover(adata[adata.obs["cell_type"].isin(["type_1", "type_2"])].copy(), "cell_type")


def test_bins_with_labels_are_objected_to():
    adata = cells(900)
    adata.obsm["spatial"] = 8.0 * np.argwhere(np.ones((30, 30)))
    with pytest.warns(UserWarning, match="spots or bins on a grid"):
        stmn.tl.spillover(adata, "cell_type")


@pytest.mark.parametrize(("step", "is_whole", "are_cells"), [(6, False, True), (6, True, True), (1, True, False)])
def test_cells_that_were_made_from_bins_are_cells(step, is_whole, are_cells):
    positions = np.argwhere(np.ones((20, 20))) + np.random.default_rng(0).uniform(-0.45, 0.45, (400, 2))
    places = pd.DataFrame(step * positions, map(str, range(400)), ["array_row", "array_col"])
    adata = ad.AnnData(np.ones((400, 3)), places.round() if is_whole else places)
    assert (why_not_cells(adata, positions, np.zeros(400, dtype=int), has_types=True) is None) == are_cells
