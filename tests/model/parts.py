"""Builds the model's inner parts from plain arrays."""

import numpy as np
from scipy.spatial.distance import cdist

from stmn._compute import Threads
from stmn._geometry.frame import standard_samples
from stmn._geometry.ordering import order_sample
from stmn._matrix import Rows
from stmn._model.blocks import cut_into_blocks
from stmn._model.design import Design
from stmn._model.fit import fit_model
from stmn._model.types import Settings, Tissue


def tissue_of(expression, coordinates, samples=None, covariates=None):
    samples = np.zeros(len(coordinates), dtype=int) if samples is None else samples
    covariates = np.empty((len(coordinates), 0)) if covariates is None else covariates
    return Tissue(Rows(expression, np.arange(expression.shape[1])), coordinates, samples, covariates)


def one_block(expression, coordinates, n_neighbors, *, center=False):
    """The block of a small sample, and its cells' row numbers."""
    tissue = tissue_of(expression, coordinates)
    with Threads(1) as threads:
        [sample] = standard_samples(tissue.coordinates, tissue.samples, tissue.expression, threads)
        ordering = order_sample(sample, np.eye(sample.points.shape[1]), n_neighbors, threads)
        [block] = cut_into_blocks([ordering], tissue.expression, Design(tissue, center=center), threads)
    return block, ordering.cells


def fit(tissue, *, seed=0, n_jobs=1, client=None, **settings):
    rng = np.random.default_rng(seed)
    return fit_model(tissue, Settings(**settings), rng=rng, n_jobs=n_jobs, client=client, progress=False)


def field(n_cells, n_genes, *, seed=0, n_dimensions=2, stretch=1.0):
    """Correlated genes with an exponential kernel, and their coordinates."""
    rng = np.random.default_rng(seed)
    coordinates = rng.random((n_cells, n_dimensions))
    kernel = 0.8 * np.exp(-cdist(coordinates * stretch, coordinates * stretch) / 0.2) + 0.2 * np.eye(n_cells)
    mixing = np.eye(n_genes) + 0.5 * np.eye(n_genes, k=1)
    return np.linalg.cholesky(kernel) @ rng.standard_normal((n_cells, n_genes)) @ mixing, coordinates
