import shutil
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import stmn
from stmn._input.cells.usual_columns import find_sample_column, vendor_ids
from stmn.io._samples import Input, sample_names


@pytest.fixture
def read(capsys):
    def read(*paths, **options):
        """The clean data, and all that was said."""
        adata = stmn.io.read(paths, **options)
        stmn.pp.clean(adata)
        return adata, capsys.readouterr().out

    return read


def assert_holds(adata, expected):
    assert list(adata.var_names) == list(expected.var_names)
    np.testing.assert_array_equal(adata.X.toarray(), expected.X.toarray())
    np.testing.assert_allclose(adata.obsm["spatial"], expected.obsm["spatial"], rtol=1e-6)


@pytest.mark.parametrize(("file", "as_id"), [("cells.csv.gz", str), ("cells.parquet", str.encode)])
def test_xenium_loses_its_controls_and_empty_cells(read, write_xenium, counts, tmp_path, file, as_id):
    adata, said = read(write_xenium(tmp_path / "run", file, as_id=as_id))
    assert_holds(adata, counts[1:])
    assert vendor_ids(adata)[0] == "aa001-1"
    for words in ["2 control probes", "1 feature other than genes ('CD3')", "1 empty cell"]:
        assert words in said


def test_the_real_xenium_folder_equals_the_published_table(read, shared):
    adata, said = read(shared / "data" / "xenium_mouse_brain_outs")
    expected = ad.read_h5ad(shared / "data" / "xenium_mouse_brain.h5ad")
    assert_holds(adata, expected[np.ravel(expected.X.sum(axis=1)) > 0])
    assert "293 control probes" in said
    assert "49 empty cells" in said


@pytest.mark.parametrize("file", ["tissue_positions.csv", "tissue_positions_list.csv"])
@pytest.mark.parametrize("images", [("hires", "lowres"), ("lowres",), ()])
def test_visium_is_read_with_the_images_that_it_has(read, write_visium, counts, tmp_path, file, images):
    write_visium(tmp_path / "liver" / "outs", file, images=images)
    adata, said = read(tmp_path / "liver")
    assert_holds(adata, counts[10:])
    assert "10 off-tissue spots" in said
    [slide] = adata.uns["spatial"].values()
    assert tuple(slide["images"]) == images


def test_visium_hd_takes_the_chosen_bins_and_the_shared_image(read, write_visium, counts, tmp_path):
    bins = tmp_path / "outs" / "binned_outputs"
    write_visium(bins / "square_008um", "tissue_positions.parquet", shade=8)
    write_visium(bins / "square_016um", "tissue_positions.parquet", images=())
    shutil.copytree(write_visium(tmp_path / "other", shade=16) / "spatial", tmp_path / "outs" / "spatial")
    for flags, size in [({}, 16), ({"bin_size": 8}, 8)]:
        adata, said = read(tmp_path / "outs", **flags)
        assert_holds(adata, counts[10:])
        assert f"bins of {size} µm" in said
        assert adata.uns["spatial"]["slide"]["images"]["hires"][0, 0, 0] == size
    with pytest.raises(ValueError, match="no bins of 2 µm.*8, 16"):
        read(tmp_path / "outs", bin_size=2)


def test_several_folders_are_samples_with_their_own_images_and_ids(read, write_visium, tmp_path):
    adata, _ = read(*(write_visium(tmp_path / name / "outs", shade=shade) for name, shade in [("b", 1), ("a", 2)]))
    assert adata.obs["sample"].value_counts(sort=False).to_dict() == {"b": 290, "a": 290}
    assert {name: slide["images"]["hires"][0, 0, 0] for name, slide in adata.uns["spatial"].items()} == {
        "b": 1,
        "a": 2,
    }
    assert adata.obs_names.is_unique
    assert list(vendor_ids(adata)[:290]) == list(vendor_ids(adata)[290:])


def test_zarr_stores_give_what_h5ad_gives(read, counts, tmp_path):
    from spatialdata import SpatialData
    from spatialdata.models import ShapesModel, TableModel

    counts.write_zarr(tmp_path / "plain.zarr")
    assert_holds(read(tmp_path / "plain.zarr")[0], counts)

    ids = np.arange(counts.n_obs)
    circles = ShapesModel.parse(counts.obsm["spatial"][::-1], geometry=0, radius=2.0, index=ids[::-1])
    table = ad.AnnData(counts.X, obs=counts.obs.assign(id=ids, on=pd.Categorical(["cells"] * len(ids))), var=counts.var)
    table = TableModel.parse(table, region="cells", region_key="on", instance_key="id")
    SpatialData(shapes={"cells": circles}, tables={"one": table, "two": table.copy()}).write(tmp_path / "all.zarr")
    assert_holds(read(tmp_path / "all.zarr", table_key="two")[0], counts)
    with pytest.raises(KeyError, match="`table_key`.*'one', 'two'|`table_key`.*'two', 'one'"):
        read(tmp_path / "all.zarr")


def test_controls_are_known_by_name_but_genes_are_spared(read, counts, tmp_path):
    genes = ["NEGR1", "Blnk", "Negr1"]
    counts.var_names = ["NegPrb3", "Blank-12", "BLANK_0006", "SystemControl1", *genes, "A", "A", "B", "C", "D"]
    counts.write_h5ad(tmp_path / "a.h5ad")
    adata, said = read(tmp_path / "a.h5ad")
    assert list(adata.var_names) == [*genes, "A", "A-1", "B", "C", "D"]
    assert "1 repeated gene name" in said


def test_samples_inside_a_file_are_found_unless_the_user_says_otherwise(read, counts, tmp_path):
    counts.obs["section"] = pd.Categorical(np.repeat(["x", "y"], 150))
    for name in "ab":
        counts.write_h5ad(tmp_path / f"{name}.h5ad")
    assert find_sample_column(read(tmp_path / "a.h5ad")[0]) == "section"
    assert set(read(tmp_path / "a.h5ad", tmp_path / "b.h5ad", library_key="")[0].obs["sample"]) == {"a", "b"}
    adata, _ = read(tmp_path / "a.h5ad", tmp_path / "b.h5ad")
    assert list(adata.obs["sample"].cat.categories) == ["a x", "a y", "b x", "b y"]


def test_samples_are_joined_by_gene_name_and_must_be_on_one_scale(read, counts, tmp_path):
    counts.write_h5ad(tmp_path / "a.h5ad")
    counts[:, ::-1][:, 2:].copy().write_h5ad(tmp_path / "b.h5ad")
    assert stmn.io.read([tmp_path / "a.h5ad", tmp_path / "b.h5ad"]).n_vars == 12
    with pytest.warns(UserWarning, match="Dropped 2 genes that not every sample has"):
        adata, _ = read(tmp_path / "a.h5ad", tmp_path / "b.h5ad")
    assert_holds(adata[300:], counts[:, :10])

    counts.X = counts.X.log1p()
    counts.write_h5ad(tmp_path / "c.h5ad")
    with pytest.raises(ValueError, match="a has raw counts, but c has normalised values"):
        read(tmp_path / "a.h5ad", tmp_path / "c.h5ad")


def test_sample_names_tell_paths_apart():
    assert sample_names([Input(Path("x/a/outs")), Input(Path("x/b.h5ad"))]) == ["a", "b"]
    assert sample_names([Input(Path("x/data.h5ad")), Input(Path("y/data.h5ad"))]) == ["x_data", "y_data"]
    with pytest.raises(ValueError, match="given twice"):
        sample_names([Input(Path("a")), Input(Path("x/../a"))])
    with pytest.raises(ValueError, match="same name, 'one'"):
        sample_names([Input(Path("a"), "one"), Input(Path("b"), "One")])


def test_an_incomplete_folder_names_its_fault(read, write_xenium, tmp_path):
    folder = write_xenium(tmp_path / "run", "cells.csv")
    pd.read_csv(folder / "cells.csv")[3:].to_csv(folder / "cells.csv", index=False)
    with pytest.raises(ValueError, match="no position for 3 barcodes"):
        read(folder)
    (folder / "cell_feature_matrix.h5").write_bytes((folder / "cell_feature_matrix.h5").read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read(folder)
    (folder / "cells.csv").unlink()
    with pytest.raises(ValueError, match="lacks a file.*cells.csv"):
        read(folder)
