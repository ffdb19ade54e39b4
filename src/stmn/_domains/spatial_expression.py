"""The input of a search for domains: the expression and the neighbours of the cells of one or more sections."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import slices, split_by_sample
from stmn._compute.block_sizes import TASK_VALUES
from stmn._domains.labels import evenly_chosen
from stmn._geometry.frame import standard_samples
from stmn._geometry.graph import NeighborGraph

if TYPE_CHECKING:
    from collections.abc import Callable

    from stmn._compute import Threads
    from stmn._matrix import Rows


@dataclass(frozen=True)
class SpatialExpression:
    """Cells in the order of the input."""

    expression: Rows
    samples: np.ndarray
    """Each cell's sample, from 0, with no number left out."""
    cell_order: np.ndarray
    """The cells by sample, in an order that does not depend on that of the rows."""
    graph: NeighborGraph
    is_log_normalized: bool = False
    covariates: tuple[np.ndarray, np.ndarray] | None = None
    """Cells × covariates, and their effects on the genes, which are taken out of the expression."""

    @classmethod
    def from_positions(
        cls,
        expression: Rows,
        coordinates: np.ndarray,
        samples: np.ndarray,
        threads: Threads,
        *,
        is_log_normalized: bool,
    ) -> SpatialExpression:
        """For sections that have no fit to take their neighbours from."""
        standard = standard_samples(coordinates, samples, expression, threads)
        cell_order = np.concatenate([sample.cells for sample in standard])
        return cls(expression, samples, cell_order, NeighborGraph.from_samples(standard, threads), is_log_normalized)

    @cached_property
    def orders(self) -> list[np.ndarray]:
        """The part of `cell_order` of each sample."""
        return split_by_sample(self.samples, self.cell_order)

    def subset(self, is_kept: np.ndarray) -> SpatialExpression:
        """Only these cells, which are then each other's only neighbours."""
        cells = np.flatnonzero(is_kept)
        return SpatialExpression(
            self.expression.subset(cells=cells),
            np.unique(self.samples[cells], return_inverse=True)[1],
            (np.cumsum(is_kept) - 1)[self.cell_order[is_kept[self.cell_order]]],
            self.graph.among(cells),
            self.is_log_normalized,
            None if self.covariates is None else (self.covariates[0][cells], self.covariates[1]),
        )

    def section(self, cells: np.ndarray) -> SpatialExpression:
        """One of `orders`, with its cells in that order."""
        covariates = None if self.covariates is None else (self.covariates[0][cells], self.covariates[1])
        expression, graph, order = self.expression.subset(cells=cells), self.graph.among(cells), np.arange(len(cells))
        return SpatialExpression(expression, np.zeros_like(order), order, graph, self.is_log_normalized, covariates)

    def patches(self, n_cells: int) -> np.ndarray:
        """At most about this many cells, in the order of `cell_order`: evenly spread ones with their neighbours."""
        return self.around(patch_centers(self.orders, n_cells, self.graph.squared_distances.nnz))

    def around(self, centers: np.ndarray) -> np.ndarray:
        """These cells and their neighbours, in the order of `cell_order`."""
        is_chosen = np.zeros(len(self.samples), dtype=bool)
        is_chosen[centers] = is_chosen[self.graph.squared_distances[centers].indices] = True
        return self.cell_order[is_chosen[self.cell_order]]

    def take(self, cells: np.ndarray) -> np.ndarray:
        """A new dense array of these cells' expression, less the effects of the covariates."""
        values = self.expression.take(cells, dtype=self.expression.precision if self.covariates is None else float)
        if self.covariates is not None:
            values -= self.covariates[0][cells] @ self.covariates[1]
        return values

    def map_rows(
        self, function: Callable[[np.ndarray], np.ndarray], cells: np.ndarray, width: int, threads: Threads
    ) -> np.ndarray:
        """`function(take(cells))`, which has `width` columns, a block at a time and in single precision."""
        result = np.empty((len(cells), width), dtype=np.float32)

        def fill(part: slice) -> None:
            result[part] = function(self.take(cells[part]))

        list(threads.map(fill, slices(len(cells), max(TASK_VALUES // self.expression.shape[1], 1))))
        return result


def patch_centers(orders: list[np.ndarray], n_cells: int, n_pairs: int) -> np.ndarray:
    """Cells that make about `n_cells` with their neighbours, in a graph with `n_pairs` entries."""
    n_all = sum(map(len, orders))
    if n_all <= n_cells:
        return np.concatenate(orders)
    # Patches that fall at random cover 1 − exp(−x) of the tissue, where x is their summed share of it.
    summed_size = -np.log1p(-min(n_cells / n_all, 0.9)) * n_all
    return evenly_chosen(orders, int(summed_size / (1 + n_pairs / n_all)))
