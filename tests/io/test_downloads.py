"""Folders as public archives give them, and tables as large or as odd as real ones."""

import gzip
import json
import shutil
import tarfile

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import stmn
from stmn.io._anndata import make_writable


def write_matrix(start, adata, ids):
    """The three files of 10x Genomics, with `start` in front of their names."""
    start.parent.mkdir(parents=True, exist_ok=True)
    io.mmwrite(f"{start}matrix.mtx", sparse.coo_matrix(adata.X.T))
    for name, lines in {"barcodes": ids, "features": adata.var_names}.items():
        pd.Series(lines).to_csv(f"{start}{name}.tsv.gz", header=False, index=False)


def write_bins(start, adata, size):
    ids = [f"s_{size:03}um_{n:05}_00000-1" for n in range(adata.n_obs)]
    write_matrix(start.with_name(f"{start.name}filtered_feature_bc_matrix_"), adata, ids)
    table = pd.DataFrame(adata.obsm["spatial"], columns=["pxl_col_in_fullres", "pxl_row_in_fullres"])
    table.assign(barcode=ids).to_parquet(f"{start}tissue_positions.parquet")


def write_segmented(start, adata):
    write_matrix(
        start.with_name(f"{start.name}filtered_feature_cell_matrix_"),
        adata,
        [f"cellid_{n:09}-1" for n in range(adata.n_obs)],
    )
    points = [{"type": "Point", "coordinates": own} for own in adata.obsm["spatial"].tolist()]
    features = [{"geometry": own, "properties": {"cell_id": n}} for n, own in enumerate(points)]
    start.with_name(f"{start.name}cell_segmentations.geojson").write_text(json.dumps({"features": features}))


@pytest.mark.parametrize(
    ("bins", "segmented"),
    [
        ("{}_square_{:03}um_", "{}_segmented_"),
        ("{}_{}um_", "{}_"),
        ("{}_binned_outputs/square_{:03}um/x_", "{}_segmented_outputs/x_"),
        ("{}_square_{:03}um/x_", "{}_segmented_outputs/x_"),
    ],
)
def test_each_slide_of_visium_hd_is_one_sample(cells, tmp_path, bins, segmented):
    for slide in ("GSM1_A", "GSM2_B"):
        write_segmented(tmp_path / segmented.format(slide), cells[:5])
        for size in (8, 16):
            write_bins(tmp_path / bins.format(slide, size), cells[:size], size)
    for folder in list(tmp_path.glob("GSM1*/")):
        shutil.make_archive(str(folder), "gztar", tmp_path, folder.name)
        shutil.rmtree(folder)
    assert stmn.io.read(tmp_path).obs["sample"].value_counts().tolist() == [16, 16]
    assert stmn.io.read(tmp_path, bin_size=8).obs["sample"].value_counts().tolist() == [8, 8]


def test_bins_and_cells_under_one_name_give_the_bins_and_as_two_inputs_a_warning(cells, tmp_path):
    for folder in ("both", "cells"):
        write_segmented(tmp_path / folder / "GSM1_", cells[:5])
    write_bins(tmp_path / "both" / "GSM1_", cells, 16)
    np.testing.assert_allclose(stmn.io.read(tmp_path / "both").obsm["spatial"], cells.obsm["spatial"])
    with pytest.warns(UserWarning, match="bins and cells"):
        stmn.io.read([tmp_path / "both", tmp_path / "cells"])


@pytest.mark.parametrize("names", [["A_spatial", "B_spatial"], ["depth_010um", "depth_020um"]])
def test_folders_of_samples_may_be_named_like_parts_of_one(write_visium, tmp_path, names):
    for name in names:
        write_visium(tmp_path / name)
    assert list(stmn.io.read(tmp_path).obs["sample"].cat.categories) == names


def test_the_name_of_a_sample_may_follow_that_of_its_file(write_visium, counts, tmp_path):
    (download := tmp_path / "download").mkdir()
    for shade, name in enumerate("AB"):
        for file in write_visium(tmp_path / name, "tissue_positions_list.csv", shade=shade).rglob("*.*"):
            shutil.copy(file, download / f"{file.stem}_{name}{file.suffix}")
    slides = stmn.io.read(download).uns["spatial"]
    assert {name: own["images"]["hires"][0, 0, 0] for name, own in slides.items()} == {"A": 0, "B": 1}
    shutil.copy(download / "raw_feature_bc_matrix_B.h5", tmp_path / "A" / "raw_feature_bc_matrix_old.h5")
    assert stmn.io.read(tmp_path / "A").n_obs == counts.n_obs


def test_xenium_may_come_as_a_bare_matrix_and_its_cells(cells, tmp_path):
    write_matrix(tmp_path / "GSM1_A_", cells, cells.obs_names)
    table = pd.DataFrame(cells.obsm["spatial"], cells.obs_names.rename("cell_id"), ["x_centroid", "y_centroid"])
    table.to_csv(tmp_path / "GSM1_A_cells.csv.gz")
    np.testing.assert_allclose(stmn.io.read(tmp_path).obsm["spatial"], table)


def test_every_number_of_a_matrix_may_be_a_float(write_xenium, tmp_path):
    expected = stmn.io.read(folder := write_xenium(tmp_path / "run"))
    with h5py.File(folder / "cell_feature_matrix.h5", "r+") as file:
        for name in ("shape", "indices", "indptr", "data"):
            values = file["matrix"][name][:].astype(float)
            del file["matrix"][name]
            file["matrix"][name] = values
    pd.testing.assert_frame_equal(stmn.io.read(folder).to_df(), expected.to_df())


@pytest.mark.parametrize(
    ("fields", "y"),
    [
        ("fov,x_global_px,y_global_px\n1,1000,5000", 5020),
        ("FOV,x_global_px,y_global_px\n1,1000,5000", 4980),
        ("Slide,FOV,X_mm,Y_mm\n1,1,0.12028,0.6014", 4980),
    ],
    ids=["first", "AtoMx", "early AtoMx"],
)
def test_the_fields_of_cosmx_keep_their_orientation(tmp_path, fields, y):
    (tmp_path / "exprMat_file.csv").write_text("fov,cell_ID,Actb,Fos\n1,1,3,4\n")
    (tmp_path / "metadata_file.csv").write_text("fov,cell_ID,CenterX_local_px,CenterY_local_px\n1,1,10,20\n")
    (tmp_path / "fov_positions_file.csv").write_text(fields)
    np.testing.assert_allclose(stmn.io.read(tmp_path).obsm["spatial"], [[1010, y]])


@pytest.mark.parametrize("pair", [("H2AFX", "H2AFY"), ("H2A.X", "H2A.Y"), ("Ddx3x", "Ddx3y"), ("x", "y")])
def test_genes_that_are_named_like_axes_are_genes(cells, tmp_path, pair):
    table = cells.to_df().set_axis([*pair, *"CDEFGH"], axis=1).set_axis([f"{n}x{n % 4}" for n in range(30)])
    table.clip(upper=3).to_csv(tmp_path / "counts.tsv", sep="\t")
    adata = stmn.io.read(tmp_path / "counts.tsv")
    assert list(adata.var_names) == list(table.columns)
    assert adata.obsm["spatial"][7].tolist() == [7, 3]


def test_positions_among_the_counts_are_no_genes(cells, tmp_path):
    x, y = cells.obsm["spatial"].T
    cells.to_df().assign(H2AFX=x.round(), H2AFY=y.round(), x_um=x, y_um=y).to_csv(tmp_path / "counts.csv")
    adata = stmn.io.read(tmp_path / "counts.csv")
    assert list(adata.var_names[8:]) == ["H2AFX", "H2AFY"]
    np.testing.assert_allclose(adata.obsm["spatial"], cells.obsm["spatial"])


def test_a_table_may_have_tens_of_thousands_of_columns(tmp_path):
    rng, ids = np.random.default_rng(0), [f"barcode_{n:08}-1" for n in range(20_000)]
    pd.DataFrame(values := rng.poisson(2, (3, len(ids))), list("ABC"), ids).to_csv(tmp_path / "counts.csv")
    pd.DataFrame(rng.random((len(ids), 2)), ids, ["x", "y"]).to_csv(tmp_path / "positions.csv")
    np.testing.assert_array_equal(stmn.io.read(tmp_path).X.toarray(), values.T)


def test_an_archive_of_junk_is_refused_before_it_is_unpacked(tmp_path):
    (member := tarfile.TarInfo("a.h5ad")).size = 10**9
    (tmp_path / "a.tar.gz").write_bytes(gzip.compress(member.tobuf()) + 1000 * gzip.compress(bytes(10**6)))
    with pytest.raises(ValueError, match="past stmn's limit"):
        stmn.io.read(tmp_path / "a.tar.gz")


def test_what_is_read_can_be_saved(cells, tmp_path):
    cells.to_df().to_csv(tmp_path / "counts.csv")
    table = pd.DataFrame(cells.obsm["spatial"], cells.obs_names, ["x", "y"])
    table.assign(**{"passed": ["TRUE", "FALSE", "NA"] * 10, "a/b": 1, "empty": None}).to_csv(tmp_path / "positions.csv")
    cells.var["variable"] = True
    cells[:, 1:].copy().write_h5ad(tmp_path / "a.h5ad")
    stmn.io.read([tmp_path, tmp_path / "counts.csv"]).write_h5ad(tmp_path / "both.h5ad")
    saved = ad.read_h5ad(tmp_path / "both.h5ad")
    assert saved.obs["passed"][-3:].tolist() == [True, False, pd.NA]
    assert saved.var["variable"].sum() == 7


def test_odd_columns_are_mended_and_anything_else_is_named(cells, tmp_path):
    cells.obs = cells.obs.assign(mixed=[1, "a", None] * 10, day=pd.Timestamp(0), _index=1, nothing=None)
    cells.obs["codes"], cells.obs[5] = pd.Categorical([1, "a"] * 15), pd.array([0.5] * 30, dtype="Float64")
    make_writable(cells)
    cells.write_h5ad(tmp_path / "a.h5ad")
    assert ad.read_h5ad(tmp_path / "a.h5ad").obs["mixed"][:2].tolist() == ["1", "a"]
    cells.uns["model"] = {"fit": len}
    with pytest.raises(ValueError, match=r"could not be saved.*uns\['model'\]"):
        make_writable(cells)
