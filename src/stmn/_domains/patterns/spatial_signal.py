"""Patterns of genes: the combinations of genes with the most spatial signal for their noise from cell to cell.

They are maximum autocorrelation factors, with a shrunken noise, among the principal components of weighted genes.
They are learned from evenly spread cells with their neighbours, fetched from every sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import evenly_chosen
from stmn._domains.patterns.smoothing import LIGHT_SMOOTHING, choose_smoothing, clip_outliers
from stmn._domains.spatial_expression import SampleExpression
from stmn._geometry.autocorrelation import are_autocorrelated, neighbor_products
from stmn._geometry.graph import NeighborGraph
from stmn._matrix.sparse_product import times
from stmn._matrix.sums import gene_moments
from stmn._stats.components import principal_axes, project

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._domains.spatial_expression import SpatialExpression
    from stmn._matrix import Rows

# The constants that shape the patterns were chosen on the annotated tissues of docs/benchmarks/domains.md.
N_PATTERNS = 30
# With more components for its cells, a small sample would have smooth patterns by chance.
_CELLS_PER_COMPONENT, _FEWEST_COMPONENTS, _MOST_COMPONENTS = 16, 20, 100
_NEAR_WIDTH = 0.4
_SHRINKAGE = 0.6  # of the noise towards equal, independent genes, or a rare gene would count as much as a common one
_DOUBTFUL = 1.5  # an eigenvalue, as a multiple of what chance reaches
_LEAST_WEIGHT = 0.01
_N_PROJECTIONS = 32
_FEWEST_CELLS, _MOST_CELLS, _MOST_VALUES = 6000, 12_000, 6_000_000  # they bound time and memory
_SCALING_CELLS = 200
MOST_GENES = 2000
RANKING_CELLS = 1000
"""Cells that are enough to rank the genes by their variance."""


@dataclass(frozen=True)
class Patterns:
    """Patterns, strongest first."""

    center: np.ndarray
    """Each gene's mean."""
    weights: np.ndarray
    """Genes × patterns, to turn expression into scores. These have a noise near 1, or less for a doubtful pattern."""
    projections: np.ndarray
    """Genes × fixed random directions. They keep distances in all genes, so show what the patterns have never seen."""
    loadings: np.ndarray
    """Genes × patterns: the correlation of each gene with each pattern's scores."""
    eigenvalues: np.ndarray
    """Each pattern's covariance between neighbours, over its noise."""
    smoothing: float
    """The number of steps that the scores call for."""
    has_signal: bool
    """Whether the genes, and the first pattern, stand well clear of chance."""


def find_patterns(tissue: SpatialExpression, count: int, threads: Threads, *, within_samples: bool = True) -> Patterns:
    """Learn up to `count` patterns from a bounded number of cells, about each sample's mean or that of all."""
    patches = Patches.of(tissue, within_samples=within_samples)
    values, graph, unit = patches.values, patches.graph, patches.unit

    variances = np.einsum("ij,ij->j", values, values) / len(values)
    products = neighbor_products(values, graph, _NEAR_WIDTH, threads)
    shared = products.mean(axis=0)
    has_signal = are_autocorrelated(products) or are_autocorrelated(neighbor_products(values, graph, 1.0, threads))
    scales = gene_weights(shared / np.maximum(variances, 1e-30), len(values))
    noise_level = max(np.mean((variances - shared) * scales**2), 1e-6 * np.mean(variances * scales**2)) or 1.0

    n_components = np.clip(len(values) // _CELLS_PER_COMPONENT, _FEWEST_COMPONENTS, _MOST_COMPONENTS)
    n_components = max(int(n_components), count if count > N_PATTERNS else 0)
    starts = np.argsort(patches.draws, kind="stable")
    axes = principal_axes(values, scales.astype(np.float32), n_components, threads, starts=starts)
    components = project(values, axes, threads).astype(float)

    # The variogram needs patterns that favour no distance. The final ones are as local as the smoothing will be.
    eigenvalues, rotation, _ = _autocorrelation_factors(components, graph, 1.0, noise_level, N_PATTERNS)
    smoothing = choose_smoothing(clip_outliers(components @ rotation, graph, patches.samples), eigenvalues, graph)
    width = float(np.clip(smoothing, LIGHT_SMOOTHING, 1))
    eigenvalues, rotation, chance = _autocorrelation_factors(components, graph, width, noise_level, count)

    scores = (components @ rotation).astype(np.float32)
    spreads = np.outer(np.sqrt(variances), scores.std(axis=0))
    loadings = np.divide(values.T @ scores / len(values), spreads, out=np.zeros_like(spreads), where=spreads > 0)
    signs = np.where((loadings**3).sum(axis=0) < 0, -1, 1)  # the genes that stand out go up with their pattern
    return Patterns(
        center=patches.center,
        weights=axes @ rotation * signs / unit,
        projections=_random_projections(variances) / unit,
        loadings=loadings.astype(float) * signs,
        eigenvalues=eigenvalues,
        smoothing=smoothing,
        has_signal=has_signal and bool(eigenvalues[0] > _DOUBTFUL * chance),
    )


def _autocorrelation_factors(
    components: np.ndarray, graph: NeighborGraph, width: float, noise_level: float, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Solve the eigenproblem of the covariance that neighbours share against that which they do not.

    Returns the leading eigenvalues, their vectors with the doubtful ones scaled down, and what chance reaches.
    """
    signal = components.T @ times(graph.neighbor_weights(width), components) / len(components)
    signal = (signal + signal.T) / 2
    spreads, directions = np.linalg.eigh(components.T @ components / len(components) - signal)
    noise = (1 - _SHRINKAGE) * np.maximum(spreads, 0) + _SHRINKAGE * noise_level
    whitening = directions / np.sqrt(noise)
    spectrum, vectors = np.linalg.eigh(whitening.T @ signal @ whitening)
    eigenvalues, vectors = spectrum[::-1][:count], whitening @ vectors[:, ::-1][:, :count]
    # Chance spreads the eigenvalues evenly about zero, so the lowest shows how high chance alone would reach.
    chance = max(-spectrum[0], 1e-6)
    return eigenvalues, vectors * _signal_shares(eigenvalues, _DOUBTFUL * chance), chance


def _signal_shares(eigenvalues: np.ndarray, floor: float) -> np.ndarray:
    """How much of each eigenvalue lies above `floor`, which gives way if it would leave nothing to cluster."""
    floor = min(floor, max(eigenvalues[0] / 2, 1e-6))
    return np.maximum(1 - floor / np.maximum(eigenvalues, floor), _LEAST_WEIGHT)


def _random_projections(variances: np.ndarray) -> np.ndarray:
    """Directions in which a cell has a variance near 1. They go to the genes by rank, so their order has no effect."""
    directions = np.empty((len(variances), _N_PROJECTIONS))
    directions[np.argsort(variances)] = np.random.default_rng(0).normal(size=directions.shape)
    return directions / np.sqrt(len(variances) * np.maximum(variances + variances.mean(), 1e-6) / 2)[:, None]


@dataclass(frozen=True)
class Patches:
    """A bounded number of cells, sample by sample."""

    values: np.ndarray
    """Cells × genes: the expression about the mean of the cell's sample, in `unit`."""
    center: np.ndarray
    """Each gene's mean."""
    unit: float
    """Near the genes' s.d., so that single precision will do for values of any size."""
    graph: NeighborGraph
    samples: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, tissue: SpatialExpression, *, within_samples: bool) -> Patches:
        """All cells of a small tissue, and 6,000 to 12,000 of a large one: fewer, the more genes it has."""
        parts, n_cells = tissue.parts, int(np.clip(_MOST_VALUES // tissue.n_genes, _FEWEST_CELLS, _MOST_CELLS))
        centers = _centers(tissue, n_cells, sum(parts.gather(_count_pairs)))
        is_chosen = tissue.assemble(parts.gather(_with_neighbors, tissue.own_rows(centers)))[0]
        cells = tissue.cell_order[is_chosen[tissue.cell_order]]
        few = tissue.fetch(parts, SampleExpression.take, evenly_chosen([cells], _SCALING_CELLS)).astype(float)
        center, unit = few.mean(axis=0), float(np.sqrt(few.var(axis=0).mean())) or 1.0

        fetched = parts.gather(_centered, tissue.own_rows(cells), center=center, unit=unit, threads=parts.threads)
        values, sums, graphs = zip(*fetched, strict=True)
        if not within_samples:
            values = tuple(
                own + (total / max(len(own), 1) - sum(sums) / len(cells)).astype(np.float32)
                for own, total in zip(values, sums, strict=True)
            )
        graph = NeighborGraph(sparse.csr_array(sparse.block_diag(graphs, format="csr")))
        center = center + unit * sum(sums) / len(cells)
        return cls(np.concatenate(values), center, unit, graph, tissue.samples[cells], tissue.draws[cells])


def _centers(tissue: SpatialExpression, n_cells: int, n_pairs: int) -> np.ndarray:
    """Cells that make about `n_cells` with their neighbours, in a graph with `n_pairs` entries."""
    n_all = len(tissue.samples)
    if n_all <= n_cells:
        return tissue.cell_order
    # Patches that fall at random cover 1 − exp(−x) of the tissue, where x is their summed share of it.
    summed_size = -np.log1p(-min(n_cells / n_all, 0.9)) * n_all
    return tissue.drawn(int(summed_size / (1 + n_pairs / n_all)))


def _count_pairs(sample: SampleExpression) -> int:
    return sample.graph.squared_distances.nnz


def _with_neighbors(sample: SampleExpression, centers: np.ndarray) -> tuple[np.ndarray]:
    """Whether each cell is one of `centers`, or a neighbour of one."""
    is_chosen = np.zeros(len(sample.rows), dtype=bool)
    is_chosen[centers] = is_chosen[sample.graph.squared_distances[centers].indices] = True
    return (is_chosen,)


def _centered(
    sample: SampleExpression, cells: np.ndarray, *, center: np.ndarray, unit: float, threads: Threads
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The values of `cells` about their mean, their sums about `center`, and the graph among them."""

    def standardize(block: np.ndarray) -> np.ndarray:
        block -= center.astype(block.dtype)
        block *= 1 / unit
        return block

    values = sample.map_rows(standardize, cells, len(center), threads)
    means = values.mean(axis=0, dtype=float)
    values -= means.astype(np.float32)
    return values, len(cells) * means, sample.graph.among(cells).squared_distances


def most_variable(expression: Rows) -> np.ndarray:
    """Whether each gene varies, and is among the `MOST_GENES` that vary most. One that is not finite is, to be refused.

    Space plays no part here: genes chosen for their autocorrelation would make smooth patterns even from noise.
    """
    n_cells, n_genes = expression.shape
    values = expression.detach(np.arange(n_cells)).scaled().matrix
    with np.errstate(invalid="ignore", over="ignore"):
        if not isinstance(values, np.ndarray):
            values.sum_duplicates()
        variances = gene_moments(values).variances
    is_finite = np.isfinite(variances)
    variances = np.where(is_finite, variances, 0)
    cutoff = np.sort(variances)[-MOST_GENES - 1] if n_genes > MOST_GENES else 0
    # Ties go out together, whatever their order.
    return ~is_finite | (variances > max(cutoff * (1 + 1e-5), 1e-9 * variances.max()))


def gene_weights(autocorrelations: np.ndarray, n_cells: int) -> np.ndarray:
    """The root of each gene's Moran's I, which leaves it about its spatial variance. Chance sets a floor."""
    return np.sqrt(np.maximum(autocorrelations, 0) + 1 / np.sqrt(n_cells))
