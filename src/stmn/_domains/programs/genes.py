"""Which genes the programs are made of, and how much each one counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._matrix.sums import gene_moments

if TYPE_CHECKING:
    from stmn._matrix import Rows

MOST_GENES = 2000
RANKING_CELLS = 1000
"""Cells that are enough to rank the genes by their variance."""


def most_variable(expression: Rows) -> np.ndarray:
    """Whether each gene is finite, varies, and is among the `MOST_GENES` that vary most.

    Space plays no part here: genes chosen for their autocorrelation would make smooth programs even from noise.
    """
    n_cells, n_genes = expression.shape
    values = expression.detach(np.arange(n_cells)).scaled().matrix
    with np.errstate(invalid="ignore", over="ignore"):
        if not isinstance(values, np.ndarray):
            values.sum_duplicates()
        variances = gene_moments(values).variances
    variances = np.where(np.isfinite(variances), variances, 0)
    cutoff = np.sort(variances)[-MOST_GENES - 1] if n_genes > MOST_GENES else 0
    return variances > max(cutoff * (1 + 1e-5), 1e-9 * variances.max())  # ties go out together, whatever their order


def gene_weights(autocorrelations: np.ndarray, n_cells: int) -> np.ndarray:
    """The root of each gene's Moran's I, which leaves it about its spatial variance. Chance sets a floor."""
    return np.sqrt(np.maximum(autocorrelations, 0) + 1 / np.sqrt(n_cells))
