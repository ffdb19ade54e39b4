"""Whether the rows are segmented cells, or spots, bins or beads, and whether a label names a type."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stmn._input.container import read_column

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

_N_PROBES = 2000
_LEAST_IRREGULARITY = 0.15  # quartile range of the distance to the nearest cell, over its median. Cells have over 0.25.
_LONGEST_STEP = 2  # between neighbours, in rows and columns of an array. Cells that were made from bins are further.
_MOST_PANEL_GENES = 10_000
_ARRAY_COLUMNS, _BIN_COUNT = ("array_row", "array_col"), "bin_count"  # the second is that of bin2cell
_PLACEHOLDER = re.compile(
    r"(unknown|un(assigned|classified|annotated|label+ed|determined|defined|identified|resolved|certain)|ambiguous"
    r"|not?(assigned|determined|annotated|label|type)|(doub|multip)lets?|low(quality|q|qc|counts?)|debris|junk|filtered"
    r"|removed|mixed|none|nan?|null)(cells?|type)?\d*|"
)


def why_not_cells(adata: AnnData, coordinates: np.ndarray, samples: np.ndarray, *, has_types: bool) -> str | None:
    """The reason to take the rows for something other than segmented cells, if there is one."""
    if is_on_grid(adata, coordinates, samples):
        return "these are spots or bins on a grid, and not segmented cells"
    are_from_bins = _BIN_COUNT in adata.obs.columns or adata.obs_names[:1].str.startswith("cellid_").all()
    if adata.n_vars > _MOST_PANEL_GENES and not has_types and not are_from_bins:
        return (
            "a whole transcriptome is taken to be of spots or beads. If these are segmented cells, give `cell_type_key`"
        )
    return None


def is_on_grid(adata: AnnData, coordinates: np.ndarray, samples: np.ndarray) -> bool:
    """Whether the rows of the largest sample are evenly spaced, or are next to each other in an array."""
    is_probed = samples == np.bincount(samples).argmax()
    if set(_ARRAY_COLUMNS) <= set(adata.obs.columns):
        columns = (read_column(adata, "obs", name, argument="adata").astype(object) for name in _ARRAY_COLUMNS)
        places = np.column_stack([pd.to_numeric(own, errors="coerce") for own in columns]).astype(float)[is_probed]
        places = places[np.isfinite(places).all(axis=1)]
        if len(places) and not (places % 1).any() and np.quantile(_gaps(places), 0.75) <= _LONGEST_STEP:
            return True
    low, median, high = np.quantile(_gaps(coordinates[is_probed]), [0.25, 0.5, 0.75])
    return bool(high - low < _LEAST_IRREGULARITY * median)


def is_placeholder(labels: Iterable[str]) -> np.ndarray:
    """Whether each label, such as "Unknown" or "doublet", says that its cells have no type."""
    return np.array([bool(_PLACEHOLDER.fullmatch(re.sub(r"[\s_./?-]", "", own.lower()))) for own in labels], dtype=bool)


def without_labels(labels: np.ndarray, names: pd.Index, is_dropped: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """The cells' labels and their names, with -1 for the cells of the names that are dropped."""
    return np.append(np.where(is_dropped, -1, np.cumsum(~is_dropped) - 1), -1)[labels], names[~is_dropped]


def _gaps(positions: np.ndarray) -> np.ndarray:
    """The distance of some points to their nearest neighbours."""
    return KDTree(positions, balanced_tree=False).query(positions[:: len(positions) // _N_PROBES + 1], [2])[0]
