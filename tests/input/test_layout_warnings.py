"""Positions that are valid numbers, and yet not what the user means."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import stmn
from stmn._input.cells.positions import read_coordinates
from stmn._input.dataset import Dataset
from stmn._input.tissue import read_layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def tiled(side, *, local, column="fov", n_cells=2000):
    """Two slides, each cut into side × side fields that are numbered anew."""
    positions = np.random.default_rng(0).uniform(0, side, (n_cells, 2))
    obs = {"sample": np.repeat(["a", "b"], n_cells // 2), column: positions.astype(int) @ [1, side]}
    obs = pd.DataFrame(obs, index=np.arange(n_cells).astype(str))
    return ad.AnnData(obs=obs, obsm={"spatial": positions % 1 if local else positions})


@pytest.mark.parametrize("side", [2, 4, 7])
@pytest.mark.parametrize("column", ["fov", "FOV_id", "tile"])
def test_local_positions_are_noticed_and_the_advice_ends_the_warning(side, column):
    read_layout(Dataset(tiled(side, local=False, column=column)), "spatial", "sample")
    adata = tiled(side, local=True, column=column)
    for library_key in ("sample", None):
        with pytest.warns(UserWarning, match=rf"library_key=\['sample', '{column}'\].*whole slide"):
            read_layout(Dataset(adata), "spatial", library_key)
    read_layout(Dataset(adata), "spatial", ["sample", column])


def test_fields_that_are_taken_for_samples_still_need_the_slide():
    with pytest.warns(UserWarning, match=r"library_key=\['fov', 'sample'\]"):
        read_layout(Dataset(tiled(2, local=True)), "spatial", "fov")


def test_real_fields_of_view_overlap_in_their_local_positions_only(shared):
    adata = ad.read_h5ad(shared / "data" / "cosmx_lung9.h5ad", backed="r")
    read_layout(Dataset(adata), "spatial", None)
    with pytest.warns(UserWarning, match="library_key='fov'"):
        read_layout(Dataset(adata), "spatial_fov", None)


@pytest.mark.parametrize("flags", [[1, 0], [1.0, 0.0], [True, False], ["1", "0"], ["TRUE", "FALSE"]], ids=str)
@pytest.mark.parametrize("categorical", [False, True])
def test_spots_off_the_tissue_are_counted_and_the_advice_removes_them(flags, categorical):
    adata = tiled(1, local=False, n_cells=100)
    adata.obs["in_tissue"] = pd.Series(np.repeat(flags, [70, 30]), adata.obs_names, "category" if categorical else None)
    with pytest.warns(UserWarning, match="30 spots lie outside.*'in_tissue'") as caught:
        read_layout(Dataset(adata), "spatial", "sample")
    adata = ad.AnnData(np.ones((100, 2)), adata.obs, obsm=dict(adata.obsm))
    variables = {"adata": adata, "stmn": stmn}
    exec(str(caught[0].message).split("`")[-2], variables)
    assert len(read_layout(Dataset(variables["adata"]), "spatial", "sample")[0]) == 70


@pytest.mark.parametrize(
    ("columns", "pair"),
    [
        (
            "CenterX_local_px CenterX_global_px CenterY_local_px CenterY_global_px",
            "CenterX_global_px CenterY_global_px",
        ),
        ("array_row array_col pxl_row_in_fullres pxl_col_in_fullres", "pxl_col_in_fullres pxl_row_in_fullres"),
        ("min_x max_x min_y max_y center_x center_y", "center_x center_y"),
        ("x_FOV_px x_slide_mm y_FOV_px y_slide_mm", "x_slide_mm y_slide_mm"),
        ("row col imagerow imagecol", "imagecol imagerow"),
        ("sdimy sdimx sex", "sdimx sdimy"),
        ("spatial_1 spatial_2 PC_1 PC_2", "spatial_1 spatial_2"),
        ("x_um x_px", ""),
    ],
)
def test_the_hint_pairs_an_x_with_its_own_y(columns, pair):
    adata = ad.AnnData(obs=pd.DataFrame(1.0, index=["cell"], columns=columns.split()))
    with pytest.raises(KeyError) as error:
        read_coordinates(adata)
    hint = error.value.args[0].partition("For example")[2]
    assert f"adata.obs[{pair.split()}]" in hint if pair else not hint


@pytest.mark.parametrize("n_columns", [8, 60])
def test_the_rows_of_an_array_are_not_slides(n_columns):
    rows, columns = np.divmod(np.arange(60 * n_columns), n_columns)
    obs = pd.DataFrame({"array_row": rows, "array_col": columns}).rename(index=str)
    positions = np.column_stack([columns + 0.004 * rows, 0.9995 * rows - 0.004 * columns])
    assert len(read_layout(Dataset(ad.AnnData(obs=obs, obsm={"spatial": positions})), "spatial", None)[2]) == 1


@pytest.mark.parametrize("form", ["numbers", "first column", "named numbers", "named text"])
def test_ids_beside_the_positions_are_no_axis(form):
    adata, rng = tiled(2, local=False), np.random.default_rng(0)
    positions, ids = adata.obsm["spatial"], rng.permutation(3 * adata.n_obs)[: adata.n_obs]
    table = pd.DataFrame(positions, index=adata.obs_names, columns=["x", "y"])
    adata.obsm["spatial"] = {
        "numbers": np.column_stack([positions, ids]),
        "first column": np.column_stack([ids, positions]),
        "named numbers": table.assign(cell_id=ids * 10**9),
        "named text": table.assign(barcode=[f"cell-{number}" for number in ids]),
    }[form]
    with pytest.warns(UserWarning, match="(third|first|'cell_id'|'barcode') column .* holds ids"):
        np.testing.assert_array_equal(read_coordinates(adata), positions)


def test_a_third_axis_in_whole_numbers_stays():
    positions = np.random.default_rng(0).integers(0, [10**6, 10**6, 20_000], (2000, 3))
    assert read_coordinates(ad.AnnData(np.ones((2000, 1)), obsm={"spatial": positions})).shape == (2000, 3)
