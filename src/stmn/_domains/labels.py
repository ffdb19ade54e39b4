"""How both methods number their domains."""

import numpy as np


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
