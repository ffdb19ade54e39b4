"""The input of a search for domains: each sample's expression and neighbours, here or on Dask workers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from stmn._compute import in_cell_order, slices, split_by_sample
from stmn._compute.block_sizes import TASK_VALUES
from stmn._compute.per_sample import LocalSamples
from stmn._geometry.frame import standard_sample
from stmn._geometry.graph import NeighborGraph
from stmn._geometry.ordering import inverse_permutation
from stmn._matrix.by_sample import rows_by_sample

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._matrix import Rows
    from stmn._matrix.by_sample import WorkerRows

_N_OUTERMOST = 32
_N_RINGS = (
    100 * np.pi
)  # across a sample. Many, to reach every region, and not a whole number, to be out of step with a grid


def cell_draws(coordinates: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each cell, a number from 0 to 1 that serves as a random one, and mostly stays when other cells are dropped.

    It is the cell's place within one of many thin rings about the far edge of its sample. So it depends neither on the
    order of the rows nor on the slide's units, position or orientation.
    """
    draws = np.empty(len(samples))
    for cells in split_by_sample(samples):
        points = coordinates[cells] - coordinates[cells].mean(axis=0)
        squares = np.einsum("ij,ij->i", points, points)
        least = np.partition(squares, -min(_N_OUTERMOST, len(cells)))[-min(_N_OUTERMOST, len(cells))]
        outermost = np.unique(points[squares >= least * (1 - 1e-6)], axis=0)
        runs = slices(len(cells), max(TASK_VALUES // len(outermost), 1))
        reaches = np.concatenate([cdist(outermost, points[run]).max(axis=0) for run in runs])
        draws[cells] = np.round(_N_RINGS * reaches / (reaches.max() or 1.0) % 1, 7)
    return draws


def lowest_drawn(by_sample: list[np.ndarray], draws: np.ndarray, count: int) -> np.ndarray:
    """About `count` cells, or all if there are no more: the same share of each sample's, in their order."""
    share, chosen = min(count / sum(map(len, by_sample)), 1), []
    for cells in filter(len, by_sample):
        own, last = draws[cells], max(int(np.ceil(share * len(cells))) - 1, 0)
        chosen.append(cells[own <= np.partition(own, last)[last]])
    return np.concatenate(chosen)


@dataclass(frozen=True)
class SampleExpression:
    """The cells of one sample, in the order of their positions, which keeps neighbours near each other in memory."""

    expression: Rows
    rows: np.ndarray
    """Each cell's place among the sample's rows of the input."""
    graph: NeighborGraph
    covariates: tuple[np.ndarray, np.ndarray] | None = None
    """Cells × covariates, and their effects on the genes, which are taken out of the expression."""

    @classmethod
    def from_positions(
        cls, expression: Rows, positions: np.ndarray, covariates: tuple[np.ndarray, np.ndarray] | None, threads: Threads
    ) -> SampleExpression:
        """Find the neighbours. Those of the fit follow a learned metric, which is too noisy in a small sample."""
        standard = standard_sample(0, np.arange(len(positions)), positions, expression, threads)
        rows, graph = standard.cells, NeighborGraph.of(standard.points, threads)
        return cls(expression.subset(cells=rows), rows, graph, covariates and (covariates[0][rows], covariates[1]))

    def subset(self, is_kept: np.ndarray) -> SampleExpression:
        """Only these cells, which are then each other's only neighbours."""
        cells = np.flatnonzero(is_kept)
        covariates = self.covariates and (self.covariates[0][cells], self.covariates[1])
        rows = inverse_permutation(np.argsort(self.rows[cells]))
        return SampleExpression(self.expression.subset(cells=cells), rows, self.graph.among(cells), covariates)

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


@dataclass(frozen=True)
class SpatialExpression:
    """The cells of all samples, numbered as the rows of the input. A sample's own rows follow `cell_order`."""

    parts: PerSample[SampleExpression]
    samples: np.ndarray
    """Each cell's sample, from 0, with no number left out."""
    cell_order: np.ndarray
    """The cells by sample, in an order that does not depend on that of the rows."""
    draws: np.ndarray
    """From `cell_draws`. What is learned from a few cells is learned from those with the lowest."""
    n_genes: int
    is_log_normalized: bool

    @classmethod
    def from_positions(
        cls,
        expression: Rows | WorkerRows,
        coordinates: np.ndarray,
        samples: np.ndarray,
        threads: Threads,
        *,
        is_log_normalized: bool,
        covariates: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> SpatialExpression:
        """Find each sample's neighbours where its expression is."""
        cells, rows = split_by_sample(samples), rows_by_sample(expression, samples, threads)
        parts = rows.then(
            SampleExpression.from_positions,
            (coordinates[own] for own in cells),
            (covariates and (covariates[0][own], covariates[1]) for own in cells),
            threads=rows.threads,
        )
        cell_order = np.concatenate([own[order] for own, order in zip(cells, parts.gather(_rows), strict=True)])
        return cls(parts, samples, cell_order, cell_draws(coordinates, samples), expression.shape[1], is_log_normalized)

    @cached_property
    def cells(self) -> list[np.ndarray]:
        """Each sample's cells, in the order of its own rows."""
        return split_by_sample(self.samples, self.cell_order)

    @cached_property
    def _own_row(self) -> np.ndarray:
        sizes = np.bincount(self.samples)
        return inverse_permutation(self.cell_order) - (np.cumsum(sizes) - sizes)[self.samples]

    def drawn(self, count: int) -> np.ndarray:
        """About `count` cells from all over the samples, in the order of `cell_order`."""
        return lowest_drawn(self.cells, self.draws, count)

    def subset(self, is_kept: np.ndarray, threads: Threads) -> SpatialExpression:
        """Only these cells, in this process. Samples that have none of them are left out."""
        parts = self.parts.gather(SampleExpression.subset, (is_kept[own] for own in self.cells))
        kept = [part for part in parts if len(part.rows)]
        return replace(
            self,
            parts=LocalSamples(kept, [len(part.rows) for part in kept], threads),
            samples=np.unique(self.samples[is_kept], return_inverse=True)[1],
            cell_order=_kept_order(self.cell_order, is_kept),
            draws=self.draws[is_kept],
        )

    def own_rows(self, cells: np.ndarray) -> list[np.ndarray]:
        """For each sample, those of `cells` that it holds, as its own row numbers."""
        cells = cells[np.argsort(self.samples[cells], kind="stable")]
        ends = np.searchsorted(self.samples[cells], np.arange(1, len(self.cells)))
        return np.split(self._own_row[cells], ends)

    def fetch(
        self, parts: PerSample, function: Callable[..., np.ndarray], cells: np.ndarray, **shared: Any
    ) -> np.ndarray:
        """A row for each of `cells`, from `function(part, its own rows among them, **shared)`."""
        return in_cell_order(parts.gather(function, self.own_rows(cells), **shared), self.samples[cells])

    def assemble(self, by_sample: Iterable[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        """Arrays with a row for every cell, from the same arrays for each sample in turn."""
        wholes: list[np.ndarray] = []
        for cells, arrays in zip(self.cells, by_sample, strict=True):
            wholes = wholes or [np.empty((len(self.samples), *own.shape[1:]), own.dtype) for own in arrays]
            for whole, own in zip(wholes, arrays, strict=True):
                whole[cells] = own
        return wholes


def _rows(sample: SampleExpression) -> np.ndarray:
    return sample.rows


def _kept_order(order: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The kept cells of `order`, numbered among themselves."""
    return (np.cumsum(is_kept) - 1)[order[is_kept[order]]]
