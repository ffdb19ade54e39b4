"""Which genes can be studied inside a cell type."""

from __future__ import annotations

from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from stmn._cell_types.spillover import Spillover

# Chosen on the three tissues and the simulation of docs/benchmarks/cell_types.md.
_LEAST_OWN_SHARE = 0.5
_MARKER_RATIO, _LEAST_OWN_SHARE_OF_MARKER = 8.0, 0.85  # a few pieces of a neighbour make most of a marker's variance
FEWEST_CELLS = 20
_LEAST_SOURCE_SHARE = 0.005


class Verdict(IntEnum):
    """Whether a gene is in a type's network, or why not. The numbers are stored."""

    FITTED = 0
    NOT_CHOSEN = 1
    FOREIGN = 2
    RARE = 3
    UNMEASURED = 4


def judge_genes(spillover: Spillover, cell_type: int, n_genes: int) -> np.ndarray:
    """The `Verdict` on each gene. Of those that are the type's own, the `n_genes` that vary most are fitted."""
    counts = spillover.counts[cell_type]
    verdicts = np.full(spillover.counts.shape[1], Verdict.NOT_CHOSEN, dtype=np.int8)
    verdicts[_is_foreign(spillover, cell_type)] = Verdict.FOREIGN
    verdicts[spillover.n_detected[cell_type] < FEWEST_CELLS] = Verdict.RARE
    verdicts[spillover.profiles[-1] == 0] = Verdict.UNMEASURED
    own = np.flatnonzero(verdicts == Verdict.NOT_CHOSEN)
    dispersions = spillover.squares[cell_type, own] * counts.sum() / counts[own] - counts[own]  # Pearson's chi-squared
    verdicts[own[np.argsort(-dispersions, kind="stable")[:n_genes]]] = Verdict.FITTED
    return verdicts


def _is_foreign(spillover: Spillover, cell_type: int) -> np.ndarray:
    """Whether too many of each gene's molecules in this type are from elsewhere. Another type's markers need more."""
    others = spillover.profiles[:-1][spillover.received[cell_type, :-1] > 0]
    is_marker = others.max(axis=0, initial=0) > _MARKER_RATIO * spillover.profiles[cell_type]
    return spillover.own_shares[cell_type] <= np.where(is_marker, _LEAST_OWN_SHARE_OF_MARKER, _LEAST_OWN_SHARE)


def count_weights(spillover: Spillover, cell_type: int, is_own: np.ndarray) -> np.ndarray:
    """Genes × sums, for the cells of one type: their total of own genes, and what they hold of each other type.

    The second is read from foreign genes alone. The weights of the mixture would also follow the type's own programs.
    """
    received = spillover.received[cell_type] * (np.arange(len(spillover.profiles)) != cell_type)
    sources = np.flatnonzero(received[:-1] > _LEAST_SOURCE_SHARE * spillover.received[cell_type].sum())
    expected = received * spillover.profiles.T
    shares = expected[:, sources] / np.maximum(expected.sum(axis=1, keepdims=True), 1e-12)
    return np.column_stack([is_own, shares * _is_foreign(spillover, cell_type)[:, None]])
