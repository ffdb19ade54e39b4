"""The most spatially variable genes, for a fit whose user chose none."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import Threads
from stmn._genes.patterns import combine_by_rank
from stmn._geometry.autocorrelation import morans_i, neighborhoods
from stmn._input.genes.choice import N_TOP_GENES, refuse_non_finite
from stmn._notes import log

if TYPE_CHECKING:
    from stmn._input.expression.expression import Expression
    from stmn._matrix.rows import LogScaling, Rows


def pick_genes(expression: Expression, coordinates: np.ndarray) -> np.ndarray:
    """The columns of the most spatially variable genes, in rising order."""
    scores, names = score_genes(expression, coordinates), expression.genes
    genes = np.flatnonzero(combine_by_rank(scores, np.bincount(expression.samples), names) < N_TOP_GENES)
    log(f"Using the {len(genes)} most spatially variable of {len(names)} genes. Set `mask_var` to choose others.")
    return genes


def score_genes(expression: Expression, coordinates: np.ndarray) -> np.ndarray:
    """Moran's I, samples × genes, with NaN where a gene is constant."""
    if (placement := expression.placement) is None:
        graph = neighborhoods(coordinates, expression.samples, n_jobs=expression.n_jobs)
        rows = expression.of_cells(graph.cells)
        with Threads(expression.n_jobs) as threads:
            rows = rows.scaled(threads.map)
        found = [morans_i(rows, graph, n_jobs=expression.n_jobs)]
    else:
        positions = (coordinates[cells] for cells in placement.cells)
        scalings = map(expression.normalization.scaling_of, placement.cells)
        found = list(placement.scan(partial(_score_sample, n_cells=len(coordinates)), positions, scalings))
    refuse_non_finite(expression.genes[~np.all([finite for _, finite in found], axis=0)])
    return np.concatenate([scores for scores, _ in found])


def _score_sample(
    expression: Rows, positions: np.ndarray, scaling: LogScaling | None, *, n_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    graph = neighborhoods(positions, np.zeros(len(positions), dtype=np.int64), n_jobs=1, n_cells=n_cells)
    return morans_i(expression.with_scaling(scaling).subset(cells=graph.cells).scaled(), graph, n_jobs=1)
