"""What the simulators share."""

import numpy as np
import pandas as pd

from stmn._input.checks.arguments import check_count

MODULE_SIZE = 10
_HUB_EDGE, _RING_EDGE = 0.2, 0.25
_SHARE_REPRESSED = 0.1


def check_sizes(n_cells: int, n_genes: int, n_samples: int) -> None:
    """Refuse sizes that make no tissue."""
    for name, size in {"n_cells": n_cells, "n_genes": n_genes, "n_samples": n_samples}.items():
        check_count(name, size, least=1)
    if n_cells < n_samples:
        msg = f"`n_cells` counts the cells of all samples, so it must be at least {n_samples}, not {n_cells}."
        raise ValueError(msg)


def numbered(prefix: str, count: int) -> list[str]:
    """`prefix_1` to `prefix_<count>`."""
    return [f"{prefix}_{number}" for number in range(1, count + 1)]


def cell_table(n_cells: int, n_samples: int) -> pd.DataFrame:
    """An `obs` whose samples are near-equal runs of cells."""
    samples = pd.Categorical.from_codes(np.arange(n_cells) * n_samples // n_cells, numbered("sample", n_samples))
    return pd.DataFrame({"sample": samples}, index=numbered("cell", n_cells))


def module_network(size: int, rng: np.random.Generator) -> np.ndarray:
    """Partial correlations with no diagonal. The first gene is the hub."""
    network = np.zeros((size, size))
    ring = np.arange(1, size)
    network[0, ring] = _HUB_EDGE
    if len(ring) > 1:
        network[ring, np.roll(ring, 1)] = _RING_EDGE
    # Flipping the signs of whole genes gives negative edges and keeps the precision positive definite.
    signs = np.where(rng.random(size) < _SHARE_REPRESSED, -1, 1)
    return np.maximum(network, network.T) * np.outer(signs, signs)
