"""The cells that programs are learned from: evenly spread ones with their neighbours, fetched from every sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import evenly_chosen
from stmn._domains.spatial_expression import SampleExpression
from stmn._geometry.graph import NeighborGraph

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._domains.spatial_expression import SpatialExpression

_FEWEST_CELLS, _MOST_CELLS, _MOST_VALUES = 6000, 12_000, 6_000_000  # they bound time and memory
_SCALING_CELLS = 200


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

    @classmethod
    def of(cls, tissue: SpatialExpression, *, within_samples: bool) -> Patches:
        """All cells of a small tissue, and 6,000 to 12,000 of a large one: fewer, the more genes it has."""
        parts, n_cells = tissue.parts, int(np.clip(_MOST_VALUES // tissue.n_genes, _FEWEST_CELLS, _MOST_CELLS))
        centers = _centers(tissue.orders, n_cells, sum(parts.gather(_count_pairs)))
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
        return cls(np.concatenate(values), center + unit * sum(sums) / len(cells), unit, graph, tissue.samples[cells])


def _centers(orders: list[np.ndarray], n_cells: int, n_pairs: int) -> np.ndarray:
    """Cells that make about `n_cells` with their neighbours, in a graph with `n_pairs` entries."""
    n_all = sum(map(len, orders))
    if n_all <= n_cells:
        return np.concatenate(orders)
    # Patches that fall at random cover 1 − exp(−x) of the tissue, where x is their summed share of it.
    summed_size = -np.log1p(-min(n_cells / n_all, 0.9)) * n_all
    return evenly_chosen(orders, int(summed_size / (1 + n_pairs / n_all)))


def _count_pairs(sample: SampleExpression) -> int:
    return sample.graph.squared_distances.nnz


def _with_neighbors(sample: SampleExpression, centers: np.ndarray) -> tuple[np.ndarray]:
    """Whether each cell is one of `centers`, or a neighbour of one."""
    is_chosen = np.zeros(len(sample.order), dtype=bool)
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
