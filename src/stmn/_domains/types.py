"""What a search for domains gives, and how both methods number their domains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from stmn._domains.model import DomainModel


@dataclass(frozen=True)
class Curve:
    """The evidence for a choice of how many eigenvectors, patterns or domains to use."""

    name: str
    counted: str
    values: np.ndarray
    """For one of what is counted, for two, and so on."""
    chosen: int
    sample: int | None = None
    """`None` if the choice holds for all samples."""
    reason: str = ""
    """Where on the curve the chosen number is, "peak" or "elbow", if it was read from the curve."""


@dataclass(frozen=True)
class Domains:
    """Domains, with the cells in the order of the input."""

    labels: np.ndarray
    """From 0 for the largest domain, with no number left out."""
    confidence: np.ndarray
    embedding: np.ndarray
    curves: list[Curve]
    loadings: np.ndarray | None = None
    """Genes × columns of the embedding, if those are patterns of genes."""
    has_signal: bool = True
    """False if the expression was tested and shows no spatial pattern."""
    model: DomainModel | None = None
    contradicted: np.ndarray | None = None
    """With marks: whether each cell has one that the data contradict."""
    is_centered: bool = False
    """Whether the domains are relative to each cell's own group."""


def ordered_by_size(labels: np.ndarray, cell_order: np.ndarray) -> np.ndarray:
    """Labels renumbered from the largest domain down. Of two equal ones, the first met in `cell_order` comes first."""
    present, first, sizes = np.unique(labels[cell_order], return_index=True, return_counts=True)
    numbers = np.empty(present[-1] + 1, dtype=np.int64)
    numbers[present[np.lexsort((first, -sizes))]] = np.arange(len(present))
    return numbers[labels]


def with_every_domain(labels: np.ndarray, cells: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """`labels`, but a domain that would vanish keeps those of `cells` that it had in `earlier`."""
    labels = labels.copy()
    while (vanished := np.bincount(labels, minlength=earlier.max() + 1)[earlier] == 0).any():
        labels[cells[vanished]] = earlier[vanished]
    return labels
