import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import stmn
from stmn._input.cells.positions import read_coordinates
from stmn._input.dataset import Dataset
from stmn._input.source import Source
from stmn._input.tissue import read_tissue

FORMS = {
    "frame": lambda xy, names: pd.DataFrame(xy, index=names, columns=["x", "y"]),
    "nullable frame": lambda xy, names: pd.DataFrame(xy, index=names).astype("Float64"),
    "frame of categories": lambda xy, names: pd.DataFrame(xy.astype(str), index=names).astype("category"),
    "integers": lambda xy, _: xy.astype(np.int64),
    "unsigned": lambda xy, _: xy.astype(np.uint32),
    "float32": lambda xy, _: xy.astype(np.float32),
    "big-endian": lambda xy, _: xy.astype(">f8"),
    "strings": lambda xy, _: xy.astype(str),
    "bytes": lambda xy, _: xy.astype("S"),
    "objects": lambda xy, _: xy.astype(str).astype(object),
    "fortran": lambda xy, _: np.asfortranarray(xy),
    "sparse": lambda xy, _: sparse.csr_matrix(xy),
    "constant third column": lambda xy, _: np.column_stack([xy, np.full(len(xy), 7)]),
    "constant time and depth first": lambda xy, _: np.column_stack([np.zeros((len(xy), 2)), xy]),
}


@pytest.fixture(scope="module")
def whole_positions(_normalized, job):
    adata = _normalized.copy()
    adata.obsm["spatial"] = np.rint(100 * (adata.obsm["spatial"] - adata.obsm["spatial"].min())).astype(float)
    return job(adata)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_positions_gives_the_same(form, normalized, whole_positions, job, assert_same):
    normalized.obsm["spatial"] = FORMS[form](whole_positions.obsm["spatial"], normalized.obs_names)
    np.testing.assert_array_equal(read_coordinates(normalized), whole_positions.obsm["spatial"])
    assert_same(job(normalized), whole_positions)


def test_interleaved_rows_give_the_same_per_cell(normalized, clean, job, assert_same):
    order = np.random.default_rng(0).permutation(normalized.n_obs)
    shuffled = job(normalized[order].copy())
    assert_same(shuffled)
    expected = clean.obsp["stmn_correlations"][order][:, order]
    assert abs(shuffled.obsp["stmn_correlations"] - expected).max() < 1e-3


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 0), (1e3, 0), (1, 1e6), (1, -1e6)])
def test_units_and_shifts_give_the_same(unit, shift, normalized, job, assert_same):
    normalized.obsm["spatial"] = normalized.obsm["spatial"].astype(float) * unit + shift
    assert_same(job(normalized))


def test_units_and_shifts_on_a_grid_give_nearly_the_same(shared, job, assert_same):
    visium = ad.read_h5ad(shared / "data" / "dlpfc_151510.h5ad")
    sc.pp.normalize_total(visium)
    sc.pp.log1p(visium)
    visium = visium[:, :60].copy()
    moved = visium.copy()
    moved.obsm["spatial"] = visium.obsm["spatial"] * 0.37 + 1e6
    assert_same(job(moved, library_key=None), job(visium, library_key=None), tolerance=0.01, ari=0.9)


LAYOUTS = {
    "three dimensions": lambda xy, rng: np.column_stack([xy, rng.uniform(0, 50, len(xy))]),
    "two planes": lambda xy, rng: np.column_stack([xy, rng.integers(2, size=len(xy))]),
    "tilted plane": lambda xy, _: np.column_stack([xy, xy.sum(axis=1)]),
    "one axis": lambda xy, _: xy[:, :1],
    "level line": lambda xy, _: xy * [1, 0],
    "slanted line": lambda xy, _: xy[:, [0, 0]] * [1, 2],
    "equal positions": lambda xy, _: np.round(xy / 60),
    "nearly equal positions": lambda xy, rng: np.round(xy / 60) + rng.normal(0, 1e-9, xy.shape),
    "a pile at a placeholder": lambda xy, rng: np.where(rng.random((len(xy), 1)) < 0.2, -1.0, xy),
    "a stray far away": lambda xy, _: np.vstack([[1e11, -1e11], xy[1:]]),
    "one sample on one spot": lambda xy, _: np.where(np.arange(len(xy))[:, None] < len(xy) // 2, xy, 0),
}


@pytest.mark.filterwarnings("ignore:.*share the position")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_awkward_layouts_work(layout, normalized, job, assert_works):
    normalized.obsm["spatial"] = LAYOUTS[layout](normalized.obsm["spatial"].astype(float), np.random.default_rng(0))
    assert_works(job(normalized))


def test_one_stray_cell_barely_moves_the_result(normalized, job, assert_same):
    normalized.obsm["spatial"][0] = 1e9
    assert_same(job(normalized), tolerance=0.03, ari=0.8)


def test_exact_copies_are_counted_and_barely_move_the_network(normalized, clean):
    doubled = ad.concat([normalized, normalized[::4]], keys=["a", "b"], index_unique="-")
    with pytest.warns(UserWarning, match="150 cells are exact copies"):
        stmn.tl.fit(doubled, library_key="sample")
    found, expected = (stmn.get.gene_correlation(adata, partial=True) for adata in (doubled, clean))
    np.testing.assert_allclose(found, expected, atol=0.03)


@pytest.mark.parametrize("value", [np.nan, np.inf, np.finfo(np.float32).max, "NA", None, pd.NA], ids=str)
def test_unusable_positions_name_the_cells(value, normalized, assert_refused):
    positions = normalized.obsm["spatial"].astype(float if isinstance(value, float) else object)
    positions[7, 1] = value
    normalized.obsm["spatial"] = positions
    assert_refused(normalized, f"positions for the cells '{normalized.obs_names[7]}'.*remove")


def test_a_missing_position_cast_to_an_integer_names_the_cell(normalized, assert_refused):
    normalized.obsm["spatial"] = normalized.obsm["spatial"].astype(np.int64)
    normalized.obsm["spatial"][7] = np.iinfo(np.int64).min
    assert_refused(normalized, f"cells '{normalized.obs_names[7]}' absurdly far")


def test_a_pile_at_a_placeholder_is_noticed_but_full_bins_are_not(normalized):
    positions = normalized.obsm["spatial"].copy()
    normalized.obsm["spatial"] = (positions > np.median(positions, axis=0)).astype(int)
    with warnings.catch_warnings(action="error"):
        read_tissue(Dataset(normalized), Source(library_key="sample"))
    positions[::10] = -1
    normalized.obsm["spatial"] = positions
    with pytest.warns(UserWarning, match=r"60 cells.*\[-1.0, -1.0\]"):
        read_tissue(Dataset(normalized), Source(library_key="sample"))


def test_absent_positions_list_what_there_is(normalized, assert_refused):
    normalized.obsm["X_xy"] = normalized.obsm.pop("spatial")
    normalized.obs[["center_x", "center_y", "toxicity"]] = 1.0
    assert_refused(normalized, "X_xy.*spatial_key.*look like coordinates: 'center_x', 'center_y'\\.", KeyError)


def test_positions_that_say_nothing_are_refused(normalized, assert_refused):
    normalized.obsm["X_pca"] = np.random.default_rng(0).normal(size=(normalized.n_obs, 10))
    assert_refused(normalized, "10 columns", spatial_key="X_pca")
    normalized.obsm["spatial"][:] = 0
    assert_refused(normalized, "same position")
