"""Counts with a known network or with none: simulated, or made from a real tissue. No code is shared with stmn."""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from scipy.spatial import KDTree

MODULE_SIZE = 10
_N_WAVES = 64


def totals(adata: ad.AnnData) -> np.ndarray:
    """Each cell's molecules."""
    return np.asarray(adata.X.sum(axis=1)).ravel()


def simulate_counts(
    n_cells: int,
    n_genes: int,
    depth: float,
    *,
    linked: bool = True,
    seed: int = 0,
    dispersion: float = 0.0,
    dropout: float = 0.0,
    spatial_depth: float = 0.0,
) -> ad.AnnData:
    """Poisson-lognormal counts. Each module is a hub with a ring, and `uns["links"]` has the partial correlations."""
    rng = np.random.default_rng(seed)
    positions = rng.random((n_cells, 2))

    def fields(count: int) -> np.ndarray:
        phases = positions @ (10 * rng.standard_normal((2, _N_WAVES))) + 2 * np.pi * rng.random(_N_WAVES)
        return np.cos(phases) @ rng.standard_normal((_N_WAVES, count)) * np.sqrt(2 / _N_WAVES)

    links = np.zeros((n_genes, n_genes))
    for hub in range(0, n_genes * linked, MODULE_SIZE):
        ring = np.arange(hub + 1, hub + MODULE_SIZE)
        links[hub, ring], links[ring, np.roll(ring, -1)] = 0.2, 0.25
    signs = rng.choice([-1, 1], n_genes, p=[0.2, 0.8])
    links = (links + links.T) * signs * signs[:, None]
    root = np.linalg.cholesky(np.linalg.inv(np.eye(n_genes) - links)).T
    deviations = (0.4 * fields(n_genes) + rng.normal(0, 0.7, (n_cells, n_genes))) @ (
        root / np.linalg.norm(root, axis=0)
    )
    sizes = rng.lognormal(0, 0.5, (n_cells, 1)) * np.exp(spatial_depth * fields(1))
    rates = np.exp(deviations) * sizes * rng.lognormal(0, 1.2, n_genes) * (rng.random(deviations.shape) >= dropout)
    if dispersion:
        rates *= rng.gamma(1 / dispersion, dispersion, rates.shape)
    counts = sparse.csr_matrix(rng.poisson(depth * n_cells * rates / rates.sum()), dtype=np.float32)
    adata = ad.AnnData(counts, obsm={"spatial": positions}, uns={"links": links})
    return adata[totals(adata) > 0].copy()


def judge(edges: pd.DataFrame, links: np.ndarray) -> tuple[float, float, float]:
    """The share of the edges that join different modules, the share that were not planted, and the power."""
    first, second = edges[["gene_1", "gene_2"]].to_numpy(dtype=int).T
    n_planted, count = np.count_nonzero(links[first, second]), max(len(edges), 1)
    n_between = np.sum(first // MODULE_SIZE != second // MODULE_SIZE)
    return n_between / count, (len(edges) - n_planted) / count, 2 * n_planted / max(np.count_nonzero(links), 1)


def logged(adata: ad.AnnData) -> ad.AnnData:
    """A copy after Scanpy's `normalize_total` and `log1p`."""
    adata = adata.copy()
    adata.X = adata.X.astype(np.float32)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def thinned(adata: ad.AnnData, share: float, is_thinned: np.ndarray, seed: int = 0) -> ad.AnnData:
    """A copy in which these cells keep each molecule with the probability `share`. Emptied cells are dropped."""
    counts = sparse.coo_matrix(adata.X)
    counts.data = np.random.default_rng(seed).binomial(
        counts.data.astype(int), np.where(is_thinned, share, 1)[counts.row]
    )
    return _with_counts(adata, counts)


def dealt_out(adata: ad.AnnData, seed: int = 0) -> ad.AnnData:
    """A copy with the molecules dealt out at random. Cells and genes keep their totals."""
    counts = sparse.coo_matrix(adata.X)
    cells, genes = (np.repeat(index, counts.data.astype(int)) for index in (counts.row, counts.col))
    entries = np.ones(len(cells)), (cells, np.random.default_rng(seed).permutation(genes))
    return _with_counts(adata, sparse.coo_matrix(entries, shape=adata.shape))


def redrawn(adata: ad.AnnData, seed: int = 0) -> ad.AnnData:
    """A copy with the anatomy and no more: each count follows the gene's share in one of the 16 nearest cells."""
    rng, positions, depths = np.random.default_rng(seed), adata.obsm["spatial"], totals(adata)
    neighbors, counts = KDTree(positions).query(positions, range(2, 18))[1], adata.to_df().to_numpy()
    donors = neighbors[np.arange(adata.n_obs)[:, None], rng.integers(16, size=adata.shape)]
    rates = counts[donors, np.arange(adata.n_vars)] / depths[donors] * depths[:, None]
    return _with_counts(adata, sparse.coo_matrix(rng.poisson(rates)))


def _with_counts(adata: ad.AnnData, counts: sparse.coo_matrix) -> ad.AnnData:
    adata = adata.copy()
    adata.X = counts.tocsr().astype(np.float32)
    adata.X.eliminate_zeros()
    return adata[totals(adata) > 0].copy()
