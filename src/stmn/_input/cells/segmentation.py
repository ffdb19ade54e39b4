"""Whether the rows are segmented cells, or spots, bins or beads."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

if TYPE_CHECKING:
    from anndata import AnnData

_N_PROBES = 2000
_LEAST_IRREGULARITY = (
    0.15  # quartile range of the distance to the nearest cell, over its median. Cells have 0.25 or more.
)
_MOST_PANEL_GENES = 10_000


def why_not_cells(adata: AnnData, coordinates: np.ndarray, samples: np.ndarray, *, has_types: bool) -> str | None:
    """The reason to take the rows for something other than segmented cells, if there is one."""
    positions = coordinates[samples == np.bincount(samples).argmax()]
    probes = positions[:: len(positions) // _N_PROBES + 1]
    low, median, high = np.quantile(KDTree(positions, balanced_tree=False).query(probes, [2])[0], [0.25, 0.5, 0.75])
    if {"array_row", "array_col"} <= set(adata.obs.columns) or high - low < _LEAST_IRREGULARITY * median:
        return "these are spots or bins on a grid, and not segmented cells"
    if adata.n_vars > _MOST_PANEL_GENES and not has_types and not adata.obs_names[:1].str.startswith("cellid_").all():
        return (
            "a whole transcriptome is taken to be of spots or beads. If these are segmented cells, give `cell_type_key`"
        )
    return None
