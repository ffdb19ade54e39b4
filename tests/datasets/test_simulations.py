import anndata as ad
import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

from stmn.datasets import layered_tissue, matrix_normal
from stmn.datasets._simulation import _wishart_scale

simulators = pytest.mark.parametrize("simulate", [layered_tissue, matrix_normal])


@simulators
def test_the_seed_decides_the_data(simulate):
    first, again, other = (simulate(50, 5, rng=rng).to_df() for rng in [1, np.random.default_rng(1), 2])
    assert first.equals(again)
    assert not first.equals(other)


@simulators
@pytest.mark.parametrize(("n_cells", "n_genes", "n_samples"), [(1, 1, 1), (7, 2, 3), (100, 23, 2)])
def test_any_size_survives_saving(simulate, tmp_path, n_cells, n_genes, n_samples):
    adata = simulate(n_cells, n_genes, n_samples=n_samples)
    adata.write_h5ad(tmp_path / "saved.h5ad")
    saved = ad.read_h5ad(tmp_path / "saved.h5ad")
    assert saved.shape == (n_cells, n_genes)
    assert saved.obs["sample"].nunique() == n_samples
    assert saved.uns["truth"].keys() == adata.uns["truth"].keys()


@pytest.mark.parametrize(
    ("simulate", "keywords", "error", "message"),
    [
        (layered_tissue, {"n_cells": 1e4}, TypeError, "`n_cells` must be a whole number"),
        (layered_tissue, {"n_genes": 0}, ValueError, "`n_genes` must be at least 1"),
        (layered_tissue, {"n_cells": 2, "n_samples": 3}, ValueError, "cells of all samples"),
        (matrix_normal, {"n_cells": 10**6}, ValueError, "layered_tissue"),
        (matrix_normal, {"spatial_range": 0}, ValueError, "`spatial_range` must be positive"),
        (matrix_normal, {"variance": [1, 2]}, ValueError, "one for each"),
        (matrix_normal, {"scale_matrix": "flat"}, ValueError, "'banded'"),
    ],
)
def test_bad_settings_are_refused(simulate, keywords, error, message):
    with pytest.raises(error, match=message):
        simulate(**keywords)


def test_a_tissue_made_in_several_chunks_is_a_tidy_matrix_of_counts():
    counts = layered_tissue(1200, 2000).X
    assert sparse.isspmatrix_csr(counts)
    assert counts.dtype == np.float32
    assert counts.has_canonical_format
    assert counts.data.min() == 1
    assert np.array_equal(counts.data, counts.data.round())
    assert counts.mean() == pytest.approx(3, rel=0.1)
    assert counts.sum(axis=1).min() > 0


def test_layers_are_coherent_in_space_and_differ_in_expression():
    adata = layered_tissue(3000, 60)
    layers = adata.obs["domain"].cat.codes.to_numpy()
    nearest = NearestNeighbors(n_neighbors=1).fit(adata.obsm["spatial"]).kneighbors(return_distance=False)
    assert np.mean(layers == layers[nearest[:, 0]]) > 0.9
    means = np.log1p(adata.to_df()).groupby(layers).mean()
    assert len(means) == 5
    assert means.std().mean() > 0.15


def test_the_planted_edges_are_the_strongest_in_the_counts():
    adata = layered_tissue(8000, 40)
    precision = np.linalg.inv(np.log1p(adata.to_df()).corr())
    partial = -precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    edges = adata.uns["truth"]["edges"]
    first, second = (adata.var_names.get_indexer(edges[column]) for column in ["gene_1", "gene_2"])

    assert np.array_equal(np.sign(partial[first, second]), np.sign(edges["partial_correlation"]))
    cut_off = np.sort(np.abs(np.triu(partial, 1)), axis=None)[-len(edges)]
    assert np.mean(np.abs(partial[first, second]) >= cut_off) > 0.8
    modules = adata.var["module"].to_numpy()
    assert np.array_equal(modules[first], modules[second])


@pytest.mark.parametrize(("smoothness", "kernel"), [(0.5, lambda x: np.exp(-x)), (1.5, lambda x: (1 + x) * np.exp(-x))])
def test_the_cell_correlation_is_the_matern_kernel(smoothness, kernel):
    adata = matrix_normal(60, 3, n_samples=2, spatial_range=0.3, smoothness=smoothness)
    positions, samples = adata.obsm["spatial"], adata.obs["sample"].cat.codes.to_numpy()
    expected = kernel(cdist(positions, positions) / 0.3) * np.equal.outer(samples, samples)
    np.testing.assert_allclose(adata.uns["truth"]["cell_correlation"], expected, atol=1e-9)


def test_whitening_by_the_truth_leaves_each_samples_variance():
    adata = matrix_normal(900, 10, n_samples=3, variance=[1, 1.5, 2])
    truth = adata.uns["truth"]
    cells, genes = (np.linalg.cholesky(truth[name]) for name in ["cell_correlation", "gene_covariance"])
    white = linalg.solve_triangular(genes, linalg.solve_triangular(cells, adata.X, lower=True).T, lower=True)
    np.testing.assert_allclose([np.mean(part**2) for part in np.hsplit(white, 3)], [1, 1.5, 2], rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(white), np.eye(10), atol=0.12)


@pytest.mark.parametrize(
    ("kind", "first_row"), [("ar", [1, 0.5, 0.25]), ("equi", [1, 0.5, 0.5]), ("banded", [1, 0.5, 0])]
)
def test_scale_matrices(kind, first_row):
    np.testing.assert_array_equal(_wishart_scale(kind, 3), linalg.toeplitz(first_row))
