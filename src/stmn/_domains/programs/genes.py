"""Which genes the programs are made of, and how much each one counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from stmn._matrix import Rows

MOST_GENES = 2000
RANKING_CELLS = 1000
"""Cells that are enough to rank the genes by their variance."""
_CLEAR_Z_OF_ALL, _CLEAR_Z_OF_ONE = 4.0, 5.0


def most_variable(expression: Rows) -> np.ndarray:
    """Whether each gene is finite, varies, and is among the `MOST_GENES` that vary most.

    Space plays no part here: genes chosen for their autocorrelation would make smooth programs even from noise.
    """
    n_cells, n_genes = expression.shape
    values = expression.detach(np.arange(n_cells)).scaled().matrix
    with np.errstate(invalid="ignore", over="ignore"):
        if not isinstance(values, np.ndarray):
            values.sum_duplicates()
            entries = values.data.astype(float)
            means, squares = (np.bincount(values.indices, power, n_genes) / n_cells for power in (entries, entries**2))
            variances = squares - means**2
        else:
            variances = values.var(axis=0, dtype=float)
    variances = np.where(np.isfinite(variances), variances, 0)
    cutoff = np.sort(variances)[-MOST_GENES - 1] if n_genes > MOST_GENES else 0
    return variances > max(cutoff * (1 + 1e-5), 1e-9 * variances.max())  # ties go out together, whatever their order


def gene_weights(autocorrelations: np.ndarray, n_cells: int) -> np.ndarray:
    """The root of each gene's Moran's I, which leaves it about its spatial variance. Chance sets a floor."""
    return np.sqrt(np.maximum(autocorrelations, 0) + 1 / np.sqrt(n_cells))


def are_autocorrelated(products: np.ndarray) -> bool:
    """Whether Moran's I is clearly above zero for all genes together, or for any one of them.

    `products` is cells × genes: a cell's centred value times the mean of its neighbours'.
    """
    together = products.sum(axis=1, keepdims=True)
    return bool(_z_scores(together)[0] > _CLEAR_Z_OF_ALL or _z_scores(products).max() > _CLEAR_Z_OF_ONE)


def _z_scores(products: np.ndarray) -> np.ndarray:
    """Column sums over their standard errors. Each pair of neighbours is in a sum twice, which doubles its variance."""
    return products.sum(axis=0) / np.sqrt(np.maximum(2 * np.einsum("ij,ij->j", products, products), 1e-30))
