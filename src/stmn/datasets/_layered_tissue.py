"""Simulated counts that look like a section of cortex."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from stmn._compute import slices
from stmn._docs import doc_params
from stmn._input.cells.units import MICRONS
from stmn._matrix.stacking import stack_chunks
from stmn._stats.correlations import unit_diagonal
from stmn.datasets._simulation import MODULE_SIZE, cell_table, check_sizes, module_network, numbered

_LAYER_BORDERS = np.array([0.14, 0.38, 0.55, 0.8])
_N_LAYERS = len(_LAYER_BORDERS) + 1
_MICRONS_PER_CELL = 20.0
_N_WAVES = 64
# Standard deviations of log expression
_LAYER_SD, _FIELD_SD, _CELL_SD, _ABUNDANCE_SD, _DEPTH_SD = 0.35, 0.25, 0.7, 0.5, 0.3
_COUNTS_PER_GENE, _LEAST_DEPTH = 3.0, 200.0
_CHUNK_VALUES = 2**20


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
