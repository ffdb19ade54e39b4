"""The simulations of the paper, counts that look like a section of cortex, and what all simulators share."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import linalg, sparse, special
from scipy.spatial.distance import pdist, squareform

from stmn._compute import slices
from stmn._docs import doc_params
from stmn._input.cells.units import MICRONS
from stmn._input.checks.arguments import check_choice, check_count
from stmn._matrix.rows import stack_chunks
from stmn._stats.correlations import partial_correlations, unit_diagonal

MODULE_SIZE = 10
_HUB_EDGE, _RING_EDGE = 0.2, 0.25
_SHARE_REPRESSED = 0.1
_SCALE_CORRELATION = 0.5
_MAX_CELLS = 10_000
# Smooth kernels are singular to machine precision at close positions.
_JITTER = 1e-10
_LAYER_BORDERS = np.array([0.14, 0.38, 0.55, 0.8])
_N_LAYERS = len(_LAYER_BORDERS) + 1
_MICRONS_PER_CELL = 20.0
_N_WAVES = 64
# Standard deviations of log expression
_LAYER_SD, _FIELD_SD, _CELL_SD, _ABUNDANCE_SD, _DEPTH_SD = 0.35, 0.25, 0.7, 0.5, 0.3
_COUNTS_PER_GENE, _LEAST_DEPTH = 3.0, 200.0
_CHUNK_VALUES = 2**20


def check_sizes(n_cells: int, n_genes: int, n_samples: int) -> None:
    """Refuse sizes that make no tissue."""
    for name, size in {"n_cells": n_cells, "n_genes": n_genes, "n_samples": n_samples}.items():
        check_count(name, size, least=1)
    if n_cells < n_samples:
        msg = f"`n_cells` counts the cells of all samples, so it must be at least {n_samples}, not {n_cells}."
        raise ValueError(msg)


def numbered(prefix: str, count: int) -> list[str]:
    """`prefix_1` to `prefix_<count>`."""
    return [f"{prefix}_{number}" for number in range(1, count + 1)]


def cell_table(n_cells: int, n_samples: int) -> pd.DataFrame:
    """An `obs` whose samples are near-equal runs of cells."""
    samples = pd.Categorical.from_codes(np.arange(n_cells) * n_samples // n_cells, numbered("sample", n_samples))
    return pd.DataFrame({"sample": samples}, index=numbered("cell", n_cells))


def module_network(size: int, rng: np.random.Generator) -> np.ndarray:
    """Partial correlations with no diagonal. The first gene is the hub."""
    network = np.zeros((size, size))
    ring = np.arange(1, size)
    network[0, ring] = _HUB_EDGE
    if len(ring) > 1:
        network[ring, np.roll(ring, 1)] = _RING_EDGE
    # Flipping the signs of whole genes gives negative edges and keeps the precision positive definite.
    signs = np.where(rng.random(size) < _SHARE_REPRESSED, -1, 1)
    return np.maximum(network, network.T) * np.outer(signs, signs)


@doc_params
def matrix_normal(
    n_cells: int = 200,
    n_genes: int = 20,
    *,
    n_samples: int = 1,
    spatial_range: float = 1.0,
    smoothness: float = 0.25,
    variance: float | Sequence[float] = 1.0,
    scale_matrix: Literal["ar", "equi", "banded"] = "ar",
    rng: int | np.random.Generator | None = 0,
) -> AnnData:
    """Draw expression from a matrix-normal distribution, as the paper's simulations do.

    Cells are uniform on the unit square, with the Matérn correlation `2^(1−ν)/Γ(ν) · x^ν K_ν(x)` at
    `x = distance / spatial_range`. The gene covariance is inverse Wishart with `n_genes` degrees of freedom.
    The defaults are one setting of the paper's single-sample table. Its multi-sample table has `n_samples=3`,
    `smoothness=0.5` and `variance=[1, 1.5, 2]`.

    Parameters
    ----------
    n_cells
        Cells in all samples together: at most 10,000, since the true cell correlation is dense.
    n_genes
        Genes.
    n_samples
        Independent samples that share the gene covariance.
    spatial_range
        The range of the kernel. A longer one correlates more distant cells.
    smoothness
        The kernel's ν. A larger one gives smoother expression; 0.5 is the exponential kernel.
    variance
        The cells' variance: one number, or one for each sample.
    scale_matrix
        The inverse Wishart's scale. Off its diagonal, `"ar"` has `0.5^|i−j|`, `"equi"` has 0.5 everywhere, and
        `"banded"` has 0.5 beside the diagonal only.
    $rng

    Returns
    -------
    Dense expression with mean zero, `obsm["spatial"]` and `obs["sample"]`. `uns["truth"]` holds the arrays
    `gene_covariance`, `gene_correlation`, `partial_correlation` and `cell_correlation` (zero across samples).

    Examples
    --------
    >>> import stmn
    >>> stmn.datasets.matrix_normal(n_cells=100, n_genes=20).uns["truth"]["cell_correlation"].shape
    (100, 100)
    """
    from scipy.stats import invwishart

    check_sizes(n_cells, n_genes, n_samples)
    if n_cells > _MAX_CELLS:
        msg = f"The dense truth allows {_MAX_CELLS:,} cells, not {n_cells:,}. Use `layered_tissue` for more."
        raise ValueError(msg)
    for name, value in {"spatial_range": spatial_range, "smoothness": smoothness, "variance": variance}.items():
        if not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
            msg = f"`{name}` must be positive and finite, not {value!r}."
            raise ValueError(msg)
    if np.size(variance) not in {1, n_samples}:
        msg = f"`variance` has {np.size(variance)} values. Give one, or one for each of the {n_samples} samples."
        raise ValueError(msg)

    rng = np.random.default_rng(rng)
    gene_covariance = np.atleast_2d(invwishart.rvs(n_genes, _wishart_scale(scale_matrix, n_genes), random_state=rng))
    obs = cell_table(n_cells, n_samples)
    positions = rng.random((n_cells, 2))
    expression = rng.standard_normal((n_cells, n_genes)) @ linalg.cholesky(gene_covariance)
    cell_correlation = np.zeros((n_cells, n_cells))
    for sample, sample_variance in enumerate(np.broadcast_to(variance, n_samples)):
        cells = np.flatnonzero(obs["sample"].cat.codes == sample)
        correlation = _matern(positions[cells] / spatial_range, smoothness)
        cell_correlation[np.ix_(cells, cells)] = correlation
        expression[cells] = linalg.cholesky(sample_variance * correlation, lower=True) @ expression[cells]

    truth = {
        "gene_covariance": gene_covariance,
        "gene_correlation": unit_diagonal(gene_covariance),
        "partial_correlation": partial_correlations(gene_covariance),
        "cell_correlation": cell_correlation,
    }
    var = pd.DataFrame(index=numbered("gene", n_genes))
    return AnnData(expression, obs=obs, var=var, obsm={"spatial": positions}, uns={"truth": truth})


def _wishart_scale(kind: str, n_genes: int) -> np.ndarray:
    lags = np.arange(n_genes)
    first_rows = {
        "ar": _SCALE_CORRELATION**lags,
        "equi": _SCALE_CORRELATION ** np.minimum(lags, 1),
        "banded": _SCALE_CORRELATION**lags * (lags <= 1),
    }
    check_choice("scale_matrix", kind, first_rows)
    return linalg.toeplitz(first_rows[kind])


def _matern(positions: np.ndarray, smoothness: float) -> np.ndarray:
    """The correlation among positions that are in units of the range."""
    distances = pdist(positions)
    pairs = (
        2 ** (1 - smoothness) / special.gamma(smoothness) * distances**smoothness * special.kv(smoothness, distances)
    )
    return squareform(pairs * (1 - _JITTER)) + np.eye(len(positions))


@doc_params
def layered_tissue(
    n_cells: int = 3000, n_genes: int = 60, *, n_samples: int = 1, rng: int | np.random.Generator | None = 0
) -> AnnData:
    """Simulate counts in five curved layers, with a planted gene network.

    Log expression is the sum of a profile for each layer, a smooth field and each cell's own noise. All three have
    the same gene correlation, whose network falls into modules of up to ten genes: a hub, and a ring of genes that
    are joined to it. Counts are Poisson, about three per gene and at least 200 per cell on average, and depth varies
    between cells.

    The planted network is that of log expression, and the counts have more edges than it. Counting noise weakens
    its edges and adds faint, indirect ones within modules.

    Time and memory are linear in cells × genes.

    Parameters
    ----------
    n_cells
        Cells in all samples together.
    n_genes
        Genes.
    n_samples
        Sections. They share the network and the layers' profiles, and each has its own shape and field.
        Their coordinates overlap, so pass `library_key="sample"` to the fit.
    $rng

    Returns
    -------
    Raw counts as a sparse `float32` matrix, with

    `obsm["spatial"]`
        Positions in microns.
    `obs["domain"]`, `obs["sample"]`
        Each cell's layer and section.
    `var["module"]`
        Each gene's module.
    `uns["truth"]["edges"]`
        The network of log expression, with the columns `gene_1`, `gene_2` and `partial_correlation`.

    Examples
    --------
    >>> import stmn
    >>> stmn.datasets.layered_tissue(n_cells=500, n_genes=20).shape
    (500, 20)
    """
    check_sizes(n_cells, n_genes, n_samples)
    rng = np.random.default_rng(rng)
    obs = cell_table(n_cells, n_samples)
    sizes = np.bincount(obs["sample"].cat.codes)
    positions = [rng.random((size, 2)) for size in sizes]
    layers = [_curved_layers(section, rng) for section in positions]
    modules = slices(n_genes, MODULE_SIZE)
    networks = [module_network(module.stop - module.start, rng) for module in modules]
    counts = stack_chunks(_draw_counts(positions, layers, modules, networks, rng), n_genes)

    obs["domain"] = pd.Categorical.from_codes(np.concatenate(layers), numbered("layer", _N_LAYERS))
    module_codes = np.repeat(np.arange(len(modules)), [len(network) for network in networks])
    var = pd.DataFrame(
        {"module": pd.Categorical.from_codes(module_codes, numbered("module", len(modules)))},
        index=numbered("gene", n_genes),
    )
    microns = np.concatenate([section * _MICRONS_PER_CELL * np.sqrt(len(section)) for section in positions])
    truth = {"edges": _edge_table(networks, var.index)}
    return AnnData(counts, obs=obs, var=var, obsm={"spatial": microns}, uns={"truth": truth, MICRONS: 1.0})


def _curved_layers(positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The layer of each position in the unit square."""
    across, down = positions.T
    bend = 0.08 * np.sin(2 * np.pi * (0.8 * across + rng.random()))
    return np.digitize(down + bend, _LAYER_BORDERS)


def _edge_table(networks: list[np.ndarray], genes: pd.Index) -> pd.DataFrame:
    edges = sparse.triu(sparse.block_diag([sparse.coo_matrix(network) for network in networks]))
    return pd.DataFrame({"gene_1": genes[edges.row], "gene_2": genes[edges.col], "partial_correlation": edges.data})


def _draw_counts(
    positions: list[np.ndarray],
    layers: list[np.ndarray],
    modules: list[slice],
    networks: list[np.ndarray],
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Dense counts for consecutive chunks of cells."""
    n_genes = modules[-1].stop
    correlations = [unit_diagonal(np.linalg.inv(np.eye(len(network)) - network)) for network in networks]
    factors = [np.linalg.cholesky(correlation).T.astype(np.float32) for correlation in correlations]
    profiles = _LAYER_SD * rng.standard_normal((_N_LAYERS, n_genes), dtype=np.float32)
    abundances = rng.lognormal(sigma=_ABUNDANCE_SD, size=n_genes)
    lognormal_mean = np.exp((_LAYER_SD**2 + _FIELD_SD**2 + _CELL_SD**2 + _DEPTH_SD**2) / 2)
    abundances *= max(_COUNTS_PER_GENE * n_genes, _LEAST_DEPTH) / (abundances.sum() * lognormal_mean)

    for section, section_layers in zip(positions, layers, strict=True):
        # Random Fourier features give a smooth field that needs no cells × cells matrix.
        frequencies = rng.normal(scale=10.0, size=(2, _N_WAVES))
        phases = rng.uniform(0, 2 * np.pi, _N_WAVES)
        amplitudes = rng.normal(scale=_FIELD_SD * np.sqrt(2 / _N_WAVES), size=(_N_WAVES, n_genes)).astype(np.float32)
        for cells in slices(len(section), max(1, _CHUNK_VALUES // max(n_genes, _N_WAVES))):
            log_rates = np.cos((section[cells] @ frequencies + phases).astype(np.float32)) @ amplitudes
            log_rates += profiles[section_layers[cells]]
            log_rates += _CELL_SD * rng.standard_normal(log_rates.shape, dtype=np.float32)
            for module, factor in zip(modules, factors, strict=True):
                log_rates[:, module] = log_rates[:, module] @ factor
            log_rates += _DEPTH_SD * rng.standard_normal((len(log_rates), 1), dtype=np.float32)
            yield rng.poisson(np.exp(log_rates) * abundances)
