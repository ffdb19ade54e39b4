"""Objects as the steps of their own tutorials leave them."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import stmn
from stmn.io._read import read_reference
from tests.io import r_writer as r


def assert_same(adata, expected):
    pd.testing.assert_frame_equal(adata.to_df(), expected.to_df(), check_index_type=False, check_column_type=False)
    np.testing.assert_allclose(adata.obsm["spatial"], expected.obsm["spatial"])


def renamed(adata, genes):
    other = adata[:, : len(genes)].copy()
    other.var_names = genes
    return other


@pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lzma.compress, bytes, lambda own: gzip.compress(lzma.compress(own))]
)
def test_functions_and_raw_bytes_in_an_object_do_no_harm(cells, tmp_path, compress):
    function = r.words(0x403, r.BASE_NAMESPACE, r.NULL, 1) + r.text("x")
    slots = {"commands": {"FindVariableFeatures": {"mean.function": function}}, "misc": (r.words(24, 3) + b"abc",)}
    assert_same(stmn.io.read(r.save(tmp_path / "a.rds", r.seurat(cells, slots), compress)), cells)


def test_nested_lists_give_every_sample_once(cells, tmp_path):
    one = r.seurat(cells)
    study = {"control": {"a": one, "b": one}, "treated": r.With((one, one), {"names": ["a", "a"]}), "more": (one,)}
    sizes = stmn.io.read(r.save(tmp_path / "a.rds", study)).obs["sample"].value_counts(sort=False)
    assert sizes.to_dict() == dict.fromkeys(["control a", "control b", "treated a", "treated a 4", "more 1"], 30)


def test_layers_of_samples_are_joined_and_those_of_antibodies_are_left_out(cells, tmp_path):
    proteins = renamed(cells, [f"CD{n}" for n in range(8)])
    layers = {
        f"counts.{kind}.{n}": part[n::2]
        for kind, part in {"Antibody Capture": proteins, "Gene Expression": cells}.items()
        for n in (1, 0)
    }
    assert_same(stmn.io.read(r.save(tmp_path / "a.rds", r.seurat(cells, {"assays": {"RNA": r.assay(layers)}}))), cells)


@pytest.mark.parametrize(("active", "n_features"), [("niche", 8), ("SCT", 8), ("BlankCodeword", 8), ("my_shares", 3)])
def test_the_genes_are_read_whichever_assay_is_active(cells, tmp_path, active, n_features):
    other = renamed(cells, [f"type {n}" for n in range(n_features)])
    slots = {"assays": {active: r.assay({"counts": other}), "RNA": r.assay({"counts": cells})}, "active.assay": active}
    path = r.save(tmp_path / "a.rds", r.seurat(cells, slots))
    assert_same(stmn.io.read(path), cells)
    assert_same(stmn.io.read(path, assay=active), other)
    with pytest.raises(ValueError, match=f"no assay 'rna'.*'{active}', 'RNA'"):
        stmn.io.read(path, assay="rna")


def test_the_bins_of_visium_hd_are_chosen_by_their_size(cells, tmp_path):
    assays = {"Spatial.008um": r.assay({"counts": cells[:20]}), "Spatial.016um": r.assay({"counts": cells[20:]})}
    path = r.save(tmp_path / "a.rds", r.seurat(cells, {"assays": assays, "active.assay": "Spatial.008um"}))
    assert_same(stmn.io.read(path), cells[:20])
    assert_same(stmn.io.read(path, bin_size=16), cells[20:])


@pytest.mark.parametrize("kind", ["beads", "segmented HD", "outlines", "reduction"])
def test_positions_are_found_wherever_seurat_keeps_them(cells, tmp_path, kind):
    positions = cells.obsm["spatial"]
    picture = {
        "image": np.ones((9, 9, 3)),
        "scale.factors": {"spot": np.zeros(0), "lowres": 0.1},
        "coords_x_orientation": "horizontal",
    }
    polygons = tuple(
        r.s4("Polygons", {"labpt": own, "ID": name}) for name, own in zip(cells.obs_names, positions, strict=True)
    )
    images = {
        "beads": r.s4("SlideSeq", {"coordinates": pd.DataFrame(positions, cells.obs_names, ["xcoord", "ycoord"])}),
        "segmented HD": r.field_of_view(cells, "VisiumV2", picture),
        "outlines": r.s4("FOV", {"boundaries": {"segmentation": r.s4("Segmentation", {"polygons": polygons})}}),
    }
    embedding = r.s4(
        "DimReduc", {"cell.embeddings": r.With(positions, {"dimnames": (cells.obs_names, ["s_1", "s_2"])})}
    )
    slots = {
        "images": {"one": images[kind]} if kind in images else {},
        "reductions": {"SPATIAL": embedding} if kind not in images else {},
    }
    assert_same(stmn.io.read(r.save(tmp_path / "a.rds", r.seurat(cells, slots))), cells)


def test_cells_in_no_image_are_left_out_with_a_warning(cells, tmp_path):
    path = r.save(tmp_path / "a.rds", r.seurat(cells, {"images": {"fov": r.field_of_view(cells[5:])}}))
    with pytest.warns(UserWarning, match="Left out 5 cells"):
        assert_same(stmn.io.read(path), cells[5:])


def test_a_flag_with_gaps_stays_a_flag(cells, tmp_path):
    cells.obs["passed"] = pd.array([True, False, None] * 10, dtype="boolean")
    adata = stmn.io.read(r.save(tmp_path / "a.rds", r.seurat(cells)))
    assert adata.obs["passed"].tolist() == cells.obs["passed"].tolist()


@pytest.mark.parametrize("kind", ["Seurat", "SingleCellExperiment", "h5ad", "zarr"])
def test_a_reference_needs_no_positions(cells, tmp_path, kind):
    types, path = ["T", "B", "B"] * 10, tmp_path / f"a.{kind if kind.islower() else 'rds'}"
    if kind == "Seurat":
        identities = r.With([1, 2, 2] * 10, {"levels": ["T", "B"], "names": cells.obs_names})
        r.save(path, r.seurat(cells, {"images": {}, "active.ident": identities}))
    else:
        cells.obs["ident"] = types
        del cells.obsm["spatial"]
        if kind.islower():
            getattr(cells, f"write_{kind}")(path)
        else:
            dense = r.With(cells.X.T.astype(int), {"dimnames": (cells.var_names, cells.obs_names)})
            r.save(path, r.experiment(cells, {"logcounts": r.matrix(cells[:, ::-1]), "counts": dense}))
    reference = read_reference(path)
    assert reference.obs["ident"].tolist() == types
    np.testing.assert_array_equal(reference.to_df()[cells.var_names], cells.X)


def test_only_a_damaged_file_is_called_so(cells, tmp_path):
    cells.obs[["chrX", "chrY", "umap_x", "umap_y"]] = 0.5
    on_disk = r.s4("Assay", {"counts": r.s4("HDF5Matrix", {})})
    causes = {"but a data.frame": cells.to_df(), "as a HDF5Matrix": r.seurat(cells, {"assays": {"RNA": on_disk}})}
    causes |= {"has no positions": r.seurat(cells, {"images": {}}), "does not understand": r.words(99)}
    for message, value in causes.items():
        with pytest.raises(ValueError, match=message) as raised:
            stmn.io.read(r.save(tmp_path / "a.rds", value))
        assert "may be damaged" not in str(raised.value)
    path = r.save(tmp_path / "a.rds", r.seurat(cells))
    whole = path.read_bytes()
    for content in (whole[:-200], whole[:-8] + bytes(4) + whole[-4:]):  # cut, and with a wrong checksum
        path.write_bytes(content)
        with pytest.raises(ValueError, match="may be damaged"):
            stmn.io.read(path)


@pytest.mark.parametrize("kind", [None, 14, 16, 19], ids=["no header", "numbers", "strings", "list"])
def test_compressed_junk_is_refused_before_it_is_unpacked(tmp_path, kind):
    start = b"X\n" + r.words(2, 0x40400, 0x20300, kind, 2**27) if kind else b""
    (path := tmp_path / "a.rds").write_bytes(gzip.compress(start) + 1000 * gzip.compress(bytes(10**6)))
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit" if kind else "not written by R"):
        stmn.io.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
