"""Each platform's real files, tables that were saved again, and damaged files."""

import gzip
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stmn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N_CELLS = {
    "cosmx": 905,
    "cosmx_protein": 1793,
    "merscope": 1058,
    "merscope_old": 100,
    "xenium": 526,
    "visium_unzipped": 12,
    "visium": 2695,
    "seurat3_slideseq": 1052,
    "seurat4_no_counts": 20,
    "seurat5_visium_v1": 12,
    "seurat5_visium_v2": 782,
    "seurat5_xenium": 4261,
    "spatial_experiment": 7898,
}
COUNTS = pd.DataFrame(
    np.random.default_rng(0).poisson(3, (30, 4)), [f"c{i}" for i in range(30)], ["Mär1", "B", "C", "D"]
).rename_axis("cell")
POSITIONS = pd.DataFrame(np.random.default_rng(1).uniform(0, 99, (30, 2)).round(2), COUNTS.index, ["x", "y"])
GEM = "geneID\tx\ty\tMIDCount\n" + "".join(f"g{i % 3}\t{7 * i}\t{11 * i % 200}\t{1 + i % 2}\n" for i in range(60))


@pytest.mark.slow
@pytest.mark.parametrize("name", N_CELLS)
def test_a_real_export_gives_its_cells(shared, name):
    adata = stmn.io.read(shared / "data" / "vendors" / name)
    assert adata.obsm["spatial"].shape == (N_CELLS[name], 2)
    assert len(np.unique(adata.obsm["spatial"], axis=0)) == adata.n_obs == adata.obs_names.nunique()
    assert adata.X.min() >= 0 < adata.X.sum()


def test_cosmx_cells_lie_on_the_slide_and_keep_their_counts(shared):
    folder = shared / "data" / "vendors" / "cosmx"
    adata, counts = stmn.io.read(folder), pd.read_csv(next(folder.glob("*exprMat*"))).query("cell_ID > 0")
    cells = counts[["fov", "cell_ID"]].merge(pd.read_csv(next(folder.glob("*metadata*"))))
    np.testing.assert_array_equal(adata.to_df(), counts[adata.var_names])
    np.testing.assert_allclose(adata.obsm["spatial"], cells[["CenterX_global_px", "CenterY_global_px"]], rtol=1e-6)


def test_a_gem_keeps_every_molecule(tmp_path):
    (tmp_path / "chip.gem.gz").write_bytes(gzip.compress(f"#FileFormat=GEMv0.1\n{GEM}".encode()))
    adata = stmn.io.read(tmp_path / "chip.gem.gz")
    assert adata.to_df().sum().to_dict() == {"g0": 30, "g1": 30, "g2": 30}
    assert 1 < adata.n_obs < 60


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "utf-8-sig", "lineterminator": "\r\n", "quoting": 1},
    ],
    ids=["plain", "German", "Unicode text", "quoted"],
)
@pytest.mark.parametrize("is_transposed", [False, True])
def test_two_tables_give_the_same_however_they_were_saved(tmp_path, form, is_transposed):
    (COUNTS.T if is_transposed else COUNTS).to_csv(tmp_path / "counts.csv", **form)
    POSITIONS.iloc[::-1, ::-1].to_csv(tmp_path / "positions.csv", **form)
    adata = stmn.io.read(tmp_path)
    np.testing.assert_array_equal(adata.to_df().loc[COUNTS.index, COUNTS.columns], COUNTS)
    np.testing.assert_allclose(adata[COUNTS.index].obsm["spatial"], POSITIONS)


def test_prefixed_and_zipped_samples_of_one_folder_are_several(write_visium, counts, tmp_path):
    (download := tmp_path / "download").mkdir()
    for name in ("GSM1_a", "GSM2_b"):
        for file in write_visium(tmp_path / name).rglob("*.*"):
            if file.suffix == ".h5":
                shutil.copy(file, download / f"{name}_{file.name}")
            else:
                (download / f"{name}_{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
    adata = stmn.io.read(download)
    assert list(adata.obs["sample"].cat.categories) == list(adata.uns["spatial"]) == ["GSM1_a", "GSM2_b"]
    np.testing.assert_allclose(adata.obsm["spatial"][-5:], counts.obsm["spatial"][-5:], rtol=1e-6)


def test_a_cut_file_is_named(write_xenium, tmp_path):
    for name in ("cell_feature_matrix.h5", "cells.csv.gz"):
        path = write_xenium(tmp_path / name[:5]) / name
        path.write_bytes(path.read_bytes()[:900])
        with pytest.raises(ValueError, match=name):
            stmn.io.read(path.parent)


@pytest.mark.parametrize("damaged", ["counts.csv", "positions.csv", "chip.gem"])
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 400),
            st.integers(0, 30),
            st.sampled_from([b"", b",", b"\t", b"\n", b'"', b"\x00", b"\xff", b"-1", b"nan", b"1e999", b"#", b"c3"]),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_any_damage_gives_data_or_an_error_that_names_the_place(tmp_path_factory, damaged, edits):
    folder = tmp_path_factory.mktemp("damaged")
    files = (
        {"chip.gem": GEM}
        if damaged == "chip.gem"
        else {"counts.csv": COUNTS.to_csv(), "positions.csv": POSITIONS.to_csv()}
    )
    for name, text in files.items():
        content = text.encode()
        for start, length, insert in edits * (name == damaged):
            content = content[:start] + insert + content[start + length :]
        (folder / name).write_bytes(content)
    try:
        adata = stmn.io.read(folder)
    except (ValueError, FileNotFoundError) as error:
        message = str(error)
    else:
        assert adata.obsm["spatial"].shape[0] == adata.n_obs > 0
        return
    assert folder.name in message or any(name in message for name in files)


def plain_tables(folder, counts=None, positions=None):
    """Twelve cells, in which each function may change the lines of its table."""
    tables = {
        "counts": (["cell,Actb,Fos", *(f"c{n},{n + 1},{20 - n}" for n in range(12))], counts),
        "positions": (["cell,x,y", *(f"c{n},{n}.5,{n * n}" for n in range(12))], positions),
    }
    for name, (lines, change) in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(change(lines) if change else lines) + "\n")
    return folder


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": lambda lines: [*lines[:-1], "c11,#DIV/0!,9"]}, "counts.csv.*#DIV/0!"),
        ({"counts": lambda lines: [*lines[:-1], "c11,3"]}, "counts.csv has 3 columns, but 2 in the row.*'c11'"),
        ({"counts": lambda lines: lines[:1]}, "counts.csv has no column of numbers"),
        ({"positions": lambda lines: [*lines[:-1], "c11,about 3,4"]}, "positions.csv has no number.*'c11'"),
    ],
)
def test_a_stray_word_among_numbers_is_named_and_drops_no_gene(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        stmn.io.read(plain_tables(tmp_path, **change))


def test_an_id_may_hold_the_separator(tmp_path):
    def quoted(lines):
        return [line.replace("c3,", '"c,3",') for line in lines]

    assert stmn.io.read(plain_tables(tmp_path, quoted, quoted)).to_df().loc["c,3"].tolist() == [4, 17]


def test_a_line_of_spaces_among_the_counts_is_skipped(tmp_path):
    adata = stmn.io.read(plain_tables(tmp_path, counts=lambda lines: [*lines[:5], "  ", *lines[5:]]))
    assert adata.to_df()["Actb"].tolist() == list(range(1, 13))


def test_titles_above_a_table_are_skipped(tmp_path):
    def titled(lines):
        return ["Counts,,", '"of one mouse, left side",,', ",,", *lines]

    adata = stmn.io.read(plain_tables(tmp_path, counts=titled, positions=titled))
    assert adata.to_df()["Actb"].tolist() == list(range(1, 13))
    assert adata.obsm["spatial"][-1].tolist() == [11.5, 121]


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "{}e+00"])
def test_cosmx_cells_are_matched_however_their_numbers_are_written(tmp_path, spelling):
    one, two = map(spelling.format, (1, 2))
    (tmp_path / "a_exprMat_file.csv").write_text(f"fov,cell_ID,Actb,Fos\n{one},{one},3,4\n{two},{one},5,6\n")
    (tmp_path / "a_metadata_file.csv").write_text(
        "fov,cell_ID,CenterX_global_px,CenterY_global_px\n2,1,7,8\n1,1,9,10\n,,,\n"
    )
    adata = stmn.io.read(tmp_path)
    assert list(adata.obs_names) == ["1_1", "2_1"]
    assert adata.obsm["spatial"].tolist() == [[9, 10], [7, 8]]
