"""One call reads the values once, and knows which genes each sample measured."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import sparse

import stmn
from stmn._input.dataset import Dataset
from stmn._input.expression import expression
from stmn._input.expression.gene_checks import unmeasured_genes
from stmn._input.expression.matrix import as_dask_array
from stmn._input.expression.zarr_stores import with_checked_stores
from stmn._input.source import Source


def test_the_steps_of_an_analysis_scan_and_survey_once(normalized, monkeypatch):
    passes = []
    for name in ("scan_matrix", "survey"):
        plain = getattr(expression, name)
        monkeypatch.setattr(expression, name, lambda *a, plain=plain, **k: (passes.append(plain), plain(*a, **k))[1])
    stmn.tl.analyze(normalized, n_domains=3)
    assert len(passes) == 2


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix, lambda x: da.from_array(x, 70)])
def test_a_gene_is_unmeasured_only_where_it_was_due(form):
    values = np.random.default_rng(0).poisson([2, 2, 2, 0.02, 0], (300, 5)).astype(float)
    samples = np.arange(300) % 3
    values[samples == 0, 1], values[samples == 2, 2], values[samples == 1, 3] = 0, np.nan, 0
    found = Dataset(ad.AnnData(form(values))).expression(Source(), samples).unmeasured()
    assert np.argwhere(found).tolist() == [[0, 1], [2, 2]]


def test_genes_that_are_silent_in_a_patient_were_measured_and_those_of_another_panel_were_not():
    rng = np.random.default_rng(0)
    rates = rng.lognormal(3, 1, 5000) * rng.lognormal(0, 1.2, (12, 5000)) * np.linspace(0.2, 2, 12)[:, None]
    detections = rng.poisson(rates)
    assert ((detections == 0) & (detections.mean(axis=0) > 100)).sum() > 5
    assert not unmeasured_genes(detections).any()
    is_missing = (np.arange(5000) < 1500) & (detections.mean(axis=0) > 60)
    detections[6, :1500] = 0
    assert unmeasured_genes(detections)[6, is_missing].mean() > 0.95


@pytest.mark.parametrize("name", ["st_her2_breast", "st_mouse_liver"])
def test_sections_of_one_assay_measured_every_gene(shared, name):
    adata = ad.read_h5ad(shared / "data" / f"{name}.h5ad")
    adata = adata[adata.obs["sample"] != "CN73_E2"]  # the genes of that section of liver are misnamed
    is_measured = Dataset(adata).expression(Source(library_key="sample")).is_measured
    assert set(adata.var_names[~is_measured]) <= {"Taf9", "Taf9.1"}  # two sections of liver spell it differently


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_store_that_a_worker_cannot_see_is_not_read_as_zeros(tmp_path, monkeypatch, form):
    values = np.arange(60.0).reshape(20, 3)
    monkeypatch.chdir(tmp_path)
    ad.AnnData(form(values)).write_zarr("study.zarr")
    stored = zarr.open("study.zarr", mode="r")["X"]
    matrix = with_checked_stores(as_dask_array(stored if form is np.asarray else ad.io.sparse_dataset(stored)))
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(sparse.csr_matrix(matrix.compute()).toarray(), values)
    (tmp_path / "study.zarr").rename(tmp_path / "moved.zarr")
    with pytest.raises(OSError, match="worker .* cannot see the zarr store"):
        matrix.compute()
