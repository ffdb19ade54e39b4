"""Module scores of expression that is held sample by sample."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_CELLS

if TYPE_CHECKING:
    from stmn._compute.per_sample import PerSample
    from stmn._matrix import Rows
    from stmn._network.modules import Modules


def score_weights(samples: PerSample[Rows], modules: Modules) -> np.ndarray:
    """Genes × modules: each member's membership over its standard deviation."""
    n_cells, sums, squares = reduce(np.add, samples.gather(_powers))
    spreads, members = np.sqrt(np.maximum(squares / n_cells - (sums / n_cells) ** 2, 1e-12)), modules.labels >= 0
    weights = np.zeros((len(members), modules.labels.max() + 1))
    weights[members, modules.labels[members]] = (modules.memberships / spreads)[members]
    return weights


def weighted_sums(expression: Rows, *, weights: np.ndarray) -> np.ndarray:
    """`expression @ weights`."""
    return np.concatenate(
        [expression.take_sparse(cells) @ weights for cells in slices(expression.shape[0], TASK_CELLS)]
    )


def _powers(expression: Rows) -> np.ndarray:
    """Each gene's sums of its values to the powers 0, 1 and 2."""
    n_cells, n_genes = expression.shape
    sums = np.array([np.full(n_genes, float(n_cells)), np.zeros(n_genes), np.zeros(n_genes)])
    for block in map(expression.take_sparse, slices(n_cells, TASK_CELLS)):
        sums[1:] += [np.bincount(block.indices, block.data**power, n_genes) for power in (1, 2)]
    return sums
