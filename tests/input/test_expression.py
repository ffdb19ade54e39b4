import tracemalloc
import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import zarr
from scipy import sparse

import stmn
from stmn._input.dataset import Dataset
from stmn._input.expression.matrix import find_matrix, take_genes
from stmn._input.source import Source
from stmn._input.tissue import read_tissue


def _scores(adata):
    return stmn.pp.spatially_variable_genes(adata, library_key="sample", copy=True).var["spatially_variable_score"]


def _read_only(matrix):
    matrix.flags.writeable = False
    return matrix


def _untidy(matrix):
    """Every entry stored as two halves, in falling order of column, zeros included."""
    n_cells, n_genes = matrix.shape
    columns = np.tile(np.arange(n_genes)[::-1], 2 * n_cells)
    halves = np.tile(matrix[:, ::-1] / 2, 2).ravel()
    return sparse.csr_matrix((halves, columns, 2 * n_genes * np.arange(n_cells + 1)), shape=matrix.shape)


def _with_values_as(matrix, dtype):
    matrix.data = matrix.data.astype(dtype)
    return matrix


FORMS = {
    "dense": lambda x: x,
    "float64": lambda x: x.astype(np.float64),
    "long double": lambda x: x.astype(np.longdouble),
    "big-endian": lambda x: x.astype(">f4"),
    "objects": lambda x: x.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "read-only": _read_only,
    "masked": np.ma.masked_array,
    "csr_array": sparse.csr_array,
    "csc_matrix": sparse.csc_matrix,
    "csc_array": sparse.csc_array,
    "untidy csr": _untidy,
    "dask": lambda x: da.from_array(x, chunks=(170, -1)),
    "dask in tiles": lambda x: da.from_array(x, chunks=(250, 7)),
    "dask csr": lambda x: da.from_array(x, chunks=(170, -1)).map_blocks(sparse.csr_matrix),
    "dask csc": lambda x: da.from_array(x, chunks=(-1, 7)).map_blocks(sparse.csc_matrix),
    "zarr": lambda x: zarr.array(x, chunks=(100, 7)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_gives_the_same(form, normalized, job, assert_same):
    values = normalized.X.toarray()
    adata = ad.AnnData(FORMS[form](values.copy()), normalized.obs, normalized.var, obsm=dict(normalized.obsm))
    assert_same(job(adata))
    genes = np.array([15, 2, 9, 3])
    np.testing.assert_array_equal(take_genes(find_matrix(adata, None), genes).take(slice(None)), values[:, genes])
    np.testing.assert_allclose(_scores(adata), _scores(normalized), atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float16, bool, np.uint8])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_narrow_dtypes_are_read_exactly(dtype, layout, normalized):
    values = normalized.X.toarray().astype(dtype)
    matrix = values if layout is np.asarray else _with_values_as(layout(values.astype(np.float32)), dtype)
    rows = take_genes(matrix, np.arange(1, 9))
    np.testing.assert_array_equal(rows.take(slice(None)), values[:, 1:9].astype(float))


def test_the_input_is_not_modified(normalized, job):
    normalized.X = _untidy(normalized.X.toarray())
    for array in (normalized.X.data, normalized.X.indices, normalized.X.indptr, normalized.obsm["spatial"]):
        array.flags.writeable = False
    job(normalized)
    assert normalized.X.nnz == 2 * normalized.n_obs * normalized.n_vars


def test_a_layer_gives_the_same(normalized, job, assert_same, assert_refused):
    normalized.layers["log"], normalized.X = normalized.X, None
    assert_refused(normalized, "X` is empty.*'log'")
    assert_refused(normalized, "no layer 'logs'.*'log'", KeyError, layer="logs")
    assert_same(job(normalized, layer="log"))


@pytest.mark.parametrize("layout", ["toarray", "tocsr", "tocsc"])
def test_a_backed_file_gives_the_same_and_is_not_written_to(layout, normalized, tmp_path, job, assert_same):
    normalized.X = getattr(normalized.X, layout)()
    normalized.write_h5ad(path := tmp_path / "tissue.h5ad")
    before, backed = path.read_bytes(), ad.read_h5ad(path, backed="r")
    np.testing.assert_allclose(_scores(backed), _scores(normalized), atol=1e-9)
    assert_same(job(backed))
    assert backed.isbacked
    assert path.read_bytes() == before


def test_a_view_of_a_backed_file_needs_a_copy(normalized, tmp_path):
    normalized.write_h5ad(tmp_path / "tissue.h5ad")
    view = ad.read_h5ad(tmp_path / "tissue.h5ad", backed="r")[:300]
    with pytest.raises(ValueError, match="copy=True"):
        stmn.tl.fit(view)
    found, expected = (stmn.get.gene_correlation(stmn.tl.fit(a, copy=True)) for a in (view, normalized[:300]))
    pd.testing.assert_frame_equal(found, expected)


def test_a_lazily_opened_zarr_store_gives_the_same(normalized, tmp_path, job, assert_same):
    normalized.write_zarr(tmp_path / "tissue.zarr")
    lazy = job(ad.experimental.read_lazy(tmp_path / "tissue.zarr"))
    assert isinstance(lazy.X, da.Array)
    assert_same(lazy.to_memory())


def test_a_view_becomes_its_own_object_and_its_parent_is_untouched(normalized, job, assert_same, contents):
    parent = ad.concat([normalized, normalized[:50]], keys=["", "again"], index_unique="")
    before, view = contents(parent), parent[: normalized.n_obs]
    with pytest.warns(UserWarning, match="Received a view"):
        job(view)
    assert not view.is_view
    assert_same(view)
    assert contents(parent) == before


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_wide_sparse_matrix_is_never_made_dense(layout):
    rng = np.random.default_rng(0)
    matrix = sparse.random(4000, 20_000, density=0.002, format=layout, dtype=np.float32, random_state=rng)
    adata = ad.AnnData(matrix, obsm={"spatial": rng.random((4000, 2))})
    read_tissue(Dataset(adata[:100].copy()), Source())  # compile first
    tracemalloc.start()
    assert read_tissue(Dataset(adata), Source()).tissue.expression.shape == (4000, 300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * np.prod(adata.shape) / 4


def test_raw_counts_get_a_warning_only_if_taken_as_they_are(normalized, job, assert_works):
    counts = stmn.datasets.layered_tissue(400, 12)
    with pytest.warns(UserWarning, match=r"sc\.pp\.normalize_total\(adata\)\n +sc\.pp\.log1p\(adata\)") as caught:
        assert_works(job(counts, values="as_is"))
    assert caught[0].filename.endswith("conftest.py")
    with warnings.catch_warnings(action="error"):
        job(counts)
        job(normalized)


def test_scaled_data_give_the_uncorrected_network(normalized, job, assert_works):
    expected = job(normalized.copy(), values="as_is")
    normalized.X = normalized.X.toarray()
    sc.pp.scale(normalized)
    assert_works(job(normalized, spatial_mean=False))
    np.testing.assert_allclose(*(stmn.get.gene_correlation(a, partial=True) for a in (normalized, expected)), atol=1e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_unusable_values_name_the_genes(value, layout, normalized, assert_refused):
    values = normalized.X.toarray().astype(float)
    values[-1, 4] = value
    normalized.X = layout(values)
    assert_refused(normalized, f"genes '{normalized.var_names[4]}'\\.")
    assert len(read_tissue(Dataset(normalized), Source(library_key="sample"), mask_var=np.arange(20) != 4).genes) == 19


def test_masked_and_complex_values_are_refused(normalized):
    values = normalized.X.toarray()
    for matrix, match in [(np.ma.masked_equal(values, values.max()), "NaN"), (values + 1j, "real numbers")]:
        with pytest.raises((ValueError, TypeError), match=match):
            stmn.tl.fit(ad.AnnData(matrix, obsm={"spatial": normalized.obsm["spatial"]}))


def test_constant_genes_are_left_out(normalized, job, assert_same):
    constants = np.column_stack([np.zeros(600), np.full(600, 0.1), normalized.obs["sample"].cat.codes])
    extra = ad.AnnData(sparse.csr_matrix(constants), var=pd.DataFrame(index=["zero", "tenth", "step"]))
    extra.obs_names = normalized.obs_names
    with pytest.warns(UserWarning, match="3 genes.*constant.*'zero', 'tenth', 'step'"):
        assert_same(job(ad.concat([extra, normalized], axis=1, merge="only")))


def _absent_from_one_sample(values):
    values[:300, 0] = 0


def _in_one_cell(values):
    values[:, 0] = np.arange(len(values)) == 5


def _empty_cells(values):
    values[::7] = 0


def _empty_sample(values):
    values[:300] = 0


def _gene_twice(values):
    values[:, 0] = values[:, 1]


def _sum_of_others(values):
    values[:, 0] = values[:, 1:].sum(axis=1)


@pytest.mark.parametrize(
    "change", [_absent_from_one_sample, _in_one_cell, _empty_cells, _empty_sample, _gene_twice, _sum_of_others]
)
def test_degenerate_expression_works(change, normalized, job, assert_works):
    normalized.X = normalized.X.toarray()
    change(normalized.X)
    assert_works(job(normalized))
    assert len(normalized.uns["stmn"]["genes"]) == normalized.n_vars


@pytest.mark.parametrize(("n_cells", "n_genes"), [(3, 2), (3, 20), (12, 20), (600, 2)])
def test_few_cells_or_genes_work(n_cells, n_genes, normalized, job, assert_works):
    small = normalized[:n_cells, :n_genes].copy()
    small.X = small.X.toarray() + np.random.default_rng(0).normal(0, 0.01, small.shape)
    assert_works(job(small))


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
def test_too_few_cells_or_genes_are_refused(normalized, assert_refused):
    assert_refused(normalized[:2].copy(), "three cells")
    assert_refused(normalized[:0].copy(), "three cells")
    assert_refused(normalized[[0, 1] * 50].copy(), "Too few cells.*copies")
    assert_refused(normalized[:, :1].copy(), "two genes")
    assert_refused(normalized, "two genes", mask_var=[])
    normalized.X = sparse.csr_matrix(normalized.shape)
    assert_refused(normalized, "two genes.*constant")
