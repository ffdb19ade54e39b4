import gzip

import h5py
import numpy as np
import pandas as pd
import pytest

import stmn


def even_tissue(step=1, side=100):
    """One molecule of each of two genes at every position."""
    x, y = step * np.indices((side, side)).reshape(2, -1)
    return pd.concat(pd.DataFrame({"geneID": gene, "x": x, "y": y, "MIDCount": 1}) for gene in ("nan", "Act5C"))


def write_gem(path, table, notes=""):
    path.write_bytes(gzip.compress((notes + table.to_csv(sep="\t", index=False)).encode(), 1))
    return path


def write_gef(path, *, of_cells=False):
    """Three genes, of which the second has no molecule and the third no name."""
    fields = [("geneID", "S64"), ("geneName", "S64"), ("offset", "u4"), ("count", "u4")]
    genes = np.array([(b"E0", b"Actb", 0, 2), (b"E1", b"Fos", 2, 0), (b"E2", b"", 2, 1)], fields)
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        if of_cells:
            cells = np.array([(7, 5, 6, 0), (8, 70, 80, 2)], [(name, "u4") for name in ("id", "x", "y", "offset")])
            entries = np.array([(0, 1), (2, 4), (0, 2)], [("geneID", "u2"), ("count", "u2")])
            file.create_group("cellBin").update(cell=cells, cellExp=entries, gene=genes)
        else:
            molecules = np.array([(0, 0, 1), (40, 0, 2), (3, 4, 4)], [("x", "i4"), ("y", "i4"), ("count", "u1")])
            file.create_group("geneExp/bin1").update(expression=molecules, gene=genes)
        file["/" if of_cells else "geneExp/bin1/expression"].attrs["resolution"] = [715]
    return path


@pytest.mark.parametrize(
    ("step", "notes"), [(20, "#BinSize=20\n"), (20, ""), (1, "#BinSize=20\n")], ids=["noted", "not noted", "numbered"]
)
def test_a_table_of_bins_gives_bins_of_equal_area(tmp_path, step, notes):
    adata = stmn.io.read(path := write_gem(tmp_path / "a.gem.gz", even_tissue(step, 60), notes))
    assert (adata.to_df() == 4).all(axis=None)
    assert np.ptp(adata.obsm["spatial"][:, 0]) == 29 * 40
    with pytest.warns(UserWarning, match="`bin_size=25` is no multiple of the 10 µm"):
        stmn.io.read(path, bin_size=25)


@pytest.mark.parametrize(
    ("name", "chip", "pitch"),
    [
        ("a", "DP8400013846TR_F5", 0.715),
        ("DP8400013846TR_F5", "", 0.715),
        ("a", "DP8000123456", 0.85),
        ("a", "SS200000135TL_D1", 0.5),
        ("V1_left", "", 0.5),
    ],
)
def test_bins_have_their_size_on_any_chip(tmp_path, name, chip, pitch):
    adata = stmn.io.read(write_gem(tmp_path / f"{name}.gem.gz", even_tissue(), f"#Stereo-seqChip={chip}\n"))
    assert adata.uns["microns_per_unit"] == pitch
    assert pitch * np.diff(np.unique(adata.obsm["spatial"])).mean() == pytest.approx(25, abs=0.5)


@pytest.mark.parametrize("no_cell", ["", "0", "0.0", "-1", "NA"])
def test_molecules_outside_cells_are_left_out(tmp_path, no_cell):
    table = even_tissue(side=4)
    table["CellID"] = np.array(["10", "20", no_cell, no_cell])[table["x"]]
    adata = stmn.io.read(write_gem(tmp_path / "a.gem.gz", table))
    assert adata.to_df().to_dict("index") == {cell: {"nan": 4, "Act5C": 4} for cell in ("10", "20")}
    assert adata.obsm["spatial"].tolist() == [[0, 1.5], [1, 1.5]]


def test_positions_may_be_negative_and_the_name_that_of_any_table(tmp_path):
    table = even_tissue().eval("x = x - 50").eval("y = y - 50")
    paths = [write_gem(tmp_path / f"{name}_GEM_bin1.tsv.gz", table) for name in "ab"]
    adata = stmn.io.read(paths[0])
    assert adata.obsm["spatial"].tolist() == [[-25, -25], [-25, 25], [25, -25], [25, 25]]
    assert (adata.to_df() == 2500).all(axis=None)
    write_gem(tmp_path / "a_GEM_bin50.tsv.gz", even_tissue(50, 3))
    assert stmn.io.read(paths).n_obs == stmn.io.read(tmp_path).n_obs == 8


@pytest.mark.parametrize("last", ["Fos\t1\t2", "Fos\t1\t2\t-3", "Fos\t1e12\t2\t1", "\t1\t2\t1"])
def test_a_faulty_row_is_named(tmp_path, last):
    (tmp_path / "a.gem").write_text(f"geneID\tx\ty\tMIDCount\nFos\t1\t2\t3\n{last}")
    with pytest.raises(ValueError, match="a.gem: row 2"):
        stmn.io.read(tmp_path / "a.gem")


@pytest.mark.parametrize("side", [1, 100])
def test_an_endless_line_is_refused(tmp_path, side):
    path = write_gem(tmp_path / "a.gem.gz", even_tissue(side=side))
    path.write_bytes(path.read_bytes() + 500 * gzip.compress(b"A" * 10**6))
    with pytest.raises(ValueError, match="line of over 1 MB"):
        stmn.io.read(path)


@pytest.mark.parametrize("of_cells", [False, True])
def test_a_gef_gives_bins_or_cells(tmp_path, of_cells):
    adata = stmn.io.read(write_gef(tmp_path / "a.gef", of_cells=of_cells))
    assert adata.to_df()[["Actb", "E2"]].to_numpy().tolist() == [[1, 4], [2, 0]]
    assert adata.obsm["spatial"].tolist() == ([[5, 6], [70, 80]] if of_cells else [[17.5, 17.5], [52.5, 17.5]])
    assert adata.uns["microns_per_unit"] == 0.715


@pytest.mark.parametrize("folder", ["outs/feature_expression", "04.tissuecut", "."])
def test_the_files_of_one_chip_are_one_sample(tmp_path, folder, cells, capsys):
    for form in ("raw", "tissue", "cellbin", "adjusted.cellbin", "protein.tissue"):
        write_gef(tmp_path / folder / f"C04042E3.{form}.gef", of_cells="cell" in form)
    write_gem(tmp_path / folder / "C04042E3.tissue.gem.gz", even_tissue(side=2))
    cells.write_h5ad(tmp_path / "C04042E3.bin200_1.0.h5ad")
    assert list(stmn.io.read(tmp_path).obs_names) == ["0_0", "1_0"]
    assert "Took 'C04042E3.tissue.gef'" in capsys.readouterr().out
