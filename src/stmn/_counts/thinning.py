"""Binomial thinning, which makes the counts of deep cells those that shallower sequencing would have given."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import slices
from stmn._compute.block_sizes import TASK_VALUES
from stmn._matrix import Rows
from stmn._matrix.rows import LogScaling

if TYPE_CHECKING:
    from numpy.random import Generator

_NEGLIGIBLE_LOSS = 4.0  # over the root of the cells: such a loss moves a strong edge by under half its standard error


def matching_shares(size_factors: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """The share of its molecules that each cell may keep, to be no deeper than the same quantile of `others`.

    `None` if so few would be lost that no edge could show it.
    """
    ordered = np.sort(size_factors)
    ranks = (np.searchsorted(ordered, size_factors) + np.searchsorted(ordered, size_factors, side="right")) / 2
    allowed = np.interp(ranks / len(ordered), (np.arange(len(others)) + 0.5) / len(others), np.sort(others))
    shares = np.divide(allowed, size_factors, out=np.ones(len(ordered)), where=size_factors > allowed)
    return shares if 1 - shares.mean() > min(_NEGLIGIBLE_LOSS / np.sqrt(min(len(ordered), len(others))), 0.25) else None


def common_depth_shares(size_factors: list[np.ndarray]) -> list[np.ndarray | None]:
    """`matching_shares` for each of several groups, against the lowest of all groups' depths at each quantile."""
    levels = (np.arange(count := min(map(len, size_factors))) + 0.5) / count
    lowest = np.min([np.quantile(sizes, levels) for sizes in size_factors], axis=0)
    return [matching_shares(sizes, lowest) for sizes in size_factors]


def thin(
    expression: Rows, size_factors: np.ndarray, target_sum: float, shares: np.ndarray, order: np.ndarray, rng: Generator
) -> tuple[Rows, np.ndarray]:
    """The log-normalised values and the size factors, once each molecule is kept with its cell's share.

    Cells draw in `order`. The molecules of genes that are not in `expression` are thinned too, for the new totals.
    """
    parts, thinned_sizes = [], np.empty(len(order))
    for part in slices(len(order), max(TASK_VALUES // expression.shape[1], 1)):
        cells = order[part]
        counts = np.rint(np.expm1(expression.take(cells)) * size_factors[cells, None]).astype(np.int64)
        others = np.maximum(np.rint(target_sum * size_factors[cells]).astype(np.int64) - counts.sum(axis=1), 0)
        counts = rng.binomial(counts, shares[cells, None])
        thinned_sizes[part] = (counts.sum(axis=1) + rng.binomial(others, shares[cells])) / target_sum
        parts.append(sparse.csr_matrix(counts.astype(np.float32)))
    factors = np.divide(1, thinned_sizes, out=np.zeros(len(order)), where=thinned_sizes > 0)
    rows = np.argsort(order)
    matrix = sparse.vstack(parts, format="csr")
    return Rows(matrix, np.arange(matrix.shape[1]), rows, LogScaling(0.0, factors)), thinned_sizes[rows]
