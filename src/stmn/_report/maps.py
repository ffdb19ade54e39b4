"""Values on the tissue: cell by cell where the page has room, and else averaged over squares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stmn._matrix.sums import group_sums
from stmn._report.packing import pack, pack_codes

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._report.tissue import Tissue

    Blocks = Callable[[np.ndarray], Iterable[tuple[slice, np.ndarray | sparse.csr_matrix]]]

N_LEVELS = 24
_MOST_VALUES = 60_000_000  # which a browser unpacks within a second
_VALUES_AT_ONCE = 15_000_000
_N_TRIAL_COLUMNS = 64
_CLIPPED_SHARE = 0.01


def map_layer(tissue: Tissue, blocks: Blocks, columns: np.ndarray, most_bytes: int) -> dict[str, Any]:
    """The finest maps of these columns that fit in `most_bytes`."""
    n_bins = min(len(tissue.shown), _MOST_VALUES // len(columns))
    trial = columns[:: -(-len(columns) // _N_TRIAL_COLUMNS)]
    for chosen in [trial, columns] if len(trial) < len(columns) else [columns]:
        while True:
            layer = _layer(tissue, blocks, chosen, n_bins)
            size = len(layer["levels"]["packed"]) * len(columns) / len(chosen)
            if size <= most_bytes or n_bins <= len(tissue.spacing):
                break
            n_bins = int(0.9 * layer["n_bins"] * max(most_bytes, 0) / size)
    return layer


def array_layer(tissue: Tissue, values: np.ndarray, most_bytes: int) -> dict[str, Any]:
    """`map_layer` of all columns of cells × values."""
    return map_layer(tissue, lambda part: [(slice(None), values[:, part])], np.arange(values.shape[1]), most_bytes)


def finite_sums(groups: np.ndarray, n_groups: int, block: np.ndarray | sparse.csr_matrix) -> np.ndarray:
    """`group_sums`, with 0 for a sum that is not finite."""
    return np.nan_to_num(group_sums(block, groups, n_groups), posinf=0, neginf=0, copy=False)


def _layer(tissue: Tissue, blocks: Blocks, columns: np.ndarray, most_bins: int) -> dict[str, Any]:
    is_by_cell = most_bins >= len(tissue.shown)
    if is_by_cell:
        bins = np.full(len(tissue.sample), -1)
        bins[tissue.shown] = np.arange(len(tissue.shown))
    else:
        bins = tissue.bins(most_bins)
    sizes = np.bincount(bins[bins >= 0])
    parts = np.array_split(columns, min(len(columns), -(-len(columns) * len(sizes) // _VALUES_AT_ONCE)))
    levels, low, high = zip(*(_quantize(_means(blocks, part, bins, sizes)) for part in parts), strict=True)
    return {
        "columns": pack_codes(columns),
        "levels": pack(np.concatenate(levels), np.uint8),
        "low": pack(np.concatenate(low), np.float32),
        "high": pack(np.concatenate(high), np.float32),
        "n_levels": N_LEVELS,
        "n_bins": len(sizes),
        "bins": None if is_by_cell else pack_codes(bins[tissue.shown]),
        "cells_per_bin": float(sizes.mean()),
    }


def _means(blocks: Blocks, columns: np.ndarray, bins: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Columns × bins."""
    sums = np.zeros((len(sizes), len(columns)), dtype=np.float32)
    for cells, block in blocks(columns):
        touched, groups = np.unique(np.append(bins[cells], -1), return_inverse=True)
        sums[touched[1:]] += finite_sums(groups[:-1] - 1, len(touched) - 1, block)
    sums /= sizes[:, None]
    return np.ascontiguousarray(sums.T)


def _quantize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row in `N_LEVELS` even steps between two limits, which a few outliers cannot stretch."""
    ordered = np.sort(values, axis=1)
    rows, last = np.arange(len(values)), values.shape[1] - 1
    low = np.minimum(ordered[:, int(_CLIPPED_SHARE * last)], 0)
    # Counted among the values above the lower limit, or a rare gene would have no range.
    high = ordered[rows, last - (_CLIPPED_SHARE * (ordered > low[:, None]).sum(axis=1)).astype(int)]
    steps = np.where(high > low, high - low, 1) / (N_LEVELS - 1)
    return np.rint((values - low[:, None]) / steps[:, None]).clip(0, N_LEVELS - 1).astype(np.uint8), low, high
