"""Positions that stand for "unknown"."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stmn._input.checks.messages import first_few, warn

_MAX_RELATIVE_DISTANCE = 1e10  # beyond it, rounding blurs the positions of the sample's other cells
_MIN_CELLS_AT_PLACEHOLDER = 20


def check_placeholders(coordinates: np.ndarray, samples: np.ndarray, cells: pd.Index, spatial_key: str) -> None:
    """Refuse cells that are absurdly far from their sample, and warn of many cells at a point like (0, 0)."""
    where = f"`adata.obsm[{spatial_key!r}]`"
    if (outliers := _is_far_outlier(coordinates, samples)).any():
        msg = (
            f"{where} puts the cells {first_few(cells[outliers])} absurdly far from the rest, as a placeholder for a "
            "missing position does. Correct the positions or remove these cells."
        )
        raise ValueError(msg)
    if len(cells_there := _cells_at_placeholder(coordinates)):
        warn(
            f"{len(cells_there):,} cells ({first_few(cells[cells_there], 3)}) share the position "
            f"{coordinates[cells_there[0]].tolist()} in {where}. If it stands for a missing position, remove them: "
            "they are taken for each other's neighbours."
        )


def _is_far_outlier(coordinates: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Whether each cell is many orders of magnitude further from its sample's median than the upper quartile is."""
    centers = pd.DataFrame(coordinates).groupby(samples).median().to_numpy()
    distances = pd.Series(np.linalg.norm(coordinates - centers[samples], axis=1))
    typical = distances.where(distances > 0).groupby(samples).quantile(0.75, interpolation="lower").to_numpy()
    return distances.to_numpy() > _MAX_RELATIVE_DISTANCE * typical[samples]


def _cells_at_placeholder(coordinates: np.ndarray) -> np.ndarray:
    """The cells at the commonest point (v, v) with v ≤ 0, if far more share it than share other positions."""
    first = coordinates[:, 0]
    suspects = np.flatnonzero((first <= 0) & (first == coordinates[:, min(1, coordinates.shape[1] - 1)]))
    if len(suspects) < _MIN_CELLS_AT_PLACEHOLDER:
        return suspects[:0]
    values, counts = np.unique(first[suspects], return_counts=True)
    usual = pd.DataFrame(coordinates).value_counts().median()
    return suspects[(first[suspects] == values[counts.argmax()]) & (counts.max() >= _MIN_CELLS_AT_PLACEHOLDER * usual)]
