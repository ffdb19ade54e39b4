"""Which genes can be studied inside a cell type."""

from __future__ import annotations

from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from stmn._cell_types.spillover import Spillover

# Chosen on the three tissues and the simulation of docs/benchmarks/cell_types.md.
LEAST_OWN_SHARE = 0.6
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
    counts, verdicts = spillover.counts[cell_type], np.full(spillover.counts.shape[1], Verdict.NOT_CHOSEN, dtype=np.int8)
    verdicts[spillover.own_shares[cell_type] <= LEAST_OWN_SHARE] = Verdict.FOREIGN
    verdicts[spillover.n_detected[cell_type] < FEWEST_CELLS] = Verdict.RARE
    verdicts[spillover.profiles[-1] == 0] = Verdict.UNMEASURED
    own = np.flatnonzero(verdicts == Verdict.NOT_CHOSEN)
    dispersions = spillover.squares[cell_type, own] * counts.sum() / counts[own] - counts[own]  # Pearson's chi-squared
    verdicts[own[np.argsort(-_priority(dispersions, spillover.n_detected[cell_type, own]), kind="stable")[:n_genes]]] = Verdict.FITTED
    return verdicts


def _priority(dispersions: np.ndarray, n_detected: np.ndarray) -> np.ndarray:
    return dispersions


def foreign_sources(spillover: Spillover, cell_type: int) -> np.ndarray:
    """The other types that give this one enough molecules to matter."""
    shares = spillover.received[cell_type, :-1] / max(spillover.received[cell_type].sum(), 1e-9)
    return np.setdiff1d(np.flatnonzero(shares > _LEAST_SOURCE_SHARE), cell_type)
