"""Counts are recognised in every form, and nothing else is taken for them."""

import logging

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

from stmn._input.dataset import Dataset
from stmn._input.source import Source
from tests.tissues import log_normalized, poisson_tissue, thinned

pytestmark = pytest.mark.filterwarnings("ignore:Some cells have zero counts")


def read(adata, samples=None, **options):
    expression = Dataset(adata).expression(Source(**options), samples)
    found = expression.normalization
    return found, found.apply(expression.stored(np.arange(adata.n_vars))).take(slice(None))


@pytest.fixture(params=[30, 5000], ids=["shallow", "deep"])
def counts(request):
    return poisson_tissue(300, 20, request.param)


def test_counts_get_scanpys_normalization(counts, caplog):
    with caplog.at_level(logging.INFO, logger="stmn"):
        found, values = read(counts)
    assert found.values == "counts"
    assert "raw counts" in caplog.text
    np.testing.assert_allclose(values, log_normalized(counts).to_df(), atol=1e-5)


@pytest.mark.parametrize(("target_sum", "base"), [(None, None), (1e4, 2), (1e6, 10), (1, None)])
def test_any_target_and_base_give_the_same(counts, target_sum, base):
    (expected, wanted), (found, values) = read(counts), read(log_normalized(counts, target_sum, base))
    assert found.values == "log_normalized"
    np.testing.assert_allclose(found.size_factors, expected.size_factors, rtol=1e-4)
    np.testing.assert_allclose(values, wanted, atol=1e-4)


def test_an_unusual_base_is_solved_for():
    counts = poisson_tissue(300, 20, 60)
    np.testing.assert_allclose(read(log_normalized(counts, 1e4, 7))[1], read(counts)[1], atol=1e-4)


def test_logs_of_counts_that_were_not_normalized_are_the_counts(counts):
    np.testing.assert_allclose(read(sc.pp.log1p(counts, copy=True))[1], read(counts)[1], atol=1e-4)


def test_logs_of_counts_with_no_size_factor_are_left_as_they_are():
    rng = np.random.default_rng(0)
    assert read(ad.AnnData(np.log1p(rng.poisson(rng.lognormal(1, 1, (300, 30))))))[0].values == "as_is"


def test_values_rounded_in_a_text_file_give_the_depth():
    counts = poisson_tissue(300, 40, 200)
    logged = log_normalized(counts)
    logged.X = logged.to_df().to_numpy().round(3)
    np.testing.assert_allclose(read(logged)[0].size_factors, read(counts)[0].size_factors, rtol=0.02)


def test_samples_that_were_normalized_apart_come_to_one_scale(counts):
    samples = np.arange(counts.n_obs) // 150
    parts = [log_normalized(counts[samples == sample], target) for sample, target in enumerate([100, 1e4])]
    np.testing.assert_allclose(read(ad.concat(parts), samples)[1], read(counts)[1], atol=1e-4)


@pytest.mark.parametrize("column", ["total_counts", "named"])
def test_a_column_of_totals_gives_the_depth_after_genes_were_dropped(column):
    counts = poisson_tissue(300, 40, 30)
    counts.obs[column] = counts.to_df().sum(axis=1)
    found, values = read(log_normalized(counts)[:, :6].copy(), depth_key="named" if column == "named" else None)
    np.testing.assert_allclose(found.size_factors, read(counts)[0].size_factors, rtol=1e-4)
    np.testing.assert_allclose(values, read(counts)[1][:, :6], atol=1e-4)


def test_a_column_that_is_not_the_total_is_not_believed():
    counts = poisson_tissue(300, 40, 300)
    counts.obs["total_counts"] = np.random.default_rng(0).integers(100, 900, counts.n_obs)
    found, _ = read(log_normalized(counts)[:, :20].copy())
    assert np.isclose(found.size_factors, read(counts)[0].size_factors, rtol=1e-2).mean() > 0.97


def test_mostly_shallow_cells_do_not_set_the_scale():
    counts = thinned(poisson_tissue(400, 20, 300), np.where(np.arange(400) < 280, 0.01, 1))
    assert 1 < np.median(read(counts)[0].size_factors[280:]) < 3


@pytest.mark.parametrize("container", [np.asarray, sparse.csc_matrix, lambda x: da.from_array(x, chunks=(149, 7))])
def test_every_container_gives_the_same_even_with_a_chunk_of_empty_cells(container):
    logged = log_normalized(thinned(poisson_tissue(300, 20, 100), np.arange(300) < 298))
    expected = read(logged)[0].size_factors
    logged.X = container(logged.to_df().to_numpy())
    np.testing.assert_allclose(read(logged)[0].size_factors, expected)


def test_normalized_intensities_have_a_fixed_total_and_no_depth():
    adata = ad.AnnData(np.random.default_rng(0).lognormal(3, 1, (200, 10)))
    found, values = read(log_normalized(adata, base=2))
    assert (found.values, found.size_factors) == ("log_proportions", None)
    np.testing.assert_allclose(values, log_normalized(adata).X, atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [lambda x: x - 3, lambda x: x, lambda x: x + 1000, lambda x: x.round(2), lambda x: x[:, :2], lambda x: x.round(1)],
)
def test_gaussian_values_are_left_as_they_are(change):
    adata = ad.AnnData(change(np.abs(np.random.default_rng(0).normal(3, 1, (300, 8)))))
    found, values = read(adata)
    assert found.values == "as_is"
    np.testing.assert_array_equal(values, adata.X)


@pytest.mark.parametrize("kind", ["whole intensities", "intensities", "normalized", "one raw sample"])
def test_values_that_were_not_logged_warn(kind):
    adata = poisson_tissue(300, 20, 2000)
    values = adata.to_df().to_numpy()
    intensities = (values + 0.5) * np.random.default_rng(0).lognormal(4, 0.3, values.shape)
    adata.X = {
        "whole intensities": intensities.round(),
        "intensities": intensities,
        "normalized": values / values.sum(axis=1, keepdims=True),
        "one raw sample": np.vstack([values[:150], np.log1p(intensities[150:])]),
    }[kind]
    with pytest.warns(UserWarning, match="take logs"):
        read(adata)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"values": "counts"}, lambda x: x - 1, "negative"),
        ({"values": "log_normalized"}, lambda x: x, "not been logged"),
        ({"values": "log_normalized"}, lambda x: np.log1p(x) - 0.3, "negative"),
        ({"depth_key": "gap"}, lambda x: x, "missing"),
        ({"depth_key": "zero"}, lambda x: x, "although they have counts"),
        ({"depth_key": "text"}, lambda x: x, "as a number"),
    ],
)
def test_a_declaration_that_cannot_hold_is_refused(options, change, message):
    adata = poisson_tissue(50, 10, 50)
    adata.X = change(adata.to_df().to_numpy())
    adata.obs = adata.obs.assign(gap=np.nan, zero=0, text="a")
    with pytest.raises((TypeError, ValueError), match=message):
        read(adata, **options)
