"""The AnnData in what the user passed, and the columns of its tables."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from anndata import AnnData

from stmn._input.cells.centroids import forget_centroids, link_elements
from stmn._input.checks.messages import closest, first_few

if TYPE_CHECKING:
    from collections.abc import Mapping

    from spatialdata import SpatialData

_MAPPINGS = ("uns", "obsm", "varm", "obsp", "varp", "layers")


def unwrap(data: AnnData | SpatialData, table_key: str | None = None) -> AnnData:
    """The AnnData itself, or a table of a SpatialData. Nothing is copied: `write_result` deals with `copy`."""
    if isinstance(data, AnnData):
        forget_centroids(data)
        return data
    spatialdata = sys.modules.get("spatialdata")  # slow to import, and loaded already if `data` came from it
    if spatialdata is None or not isinstance(data, spatialdata.SpatialData):
        msg = f"Expected an AnnData or a SpatialData, not {type(data).__name__}."
        raise TypeError(msg)
    tables = list(data.tables)
    if table_key is None and len(tables) == 1:
        table_key = tables[0]
    if table_key not in tables:
        msg = f"Set `table_key` to one of the SpatialData's tables ({first_few(tables, 20)}), not {table_key!r}."
        raise KeyError(msg)
    link_elements(data.tables[table_key], data)
    return data.tables[table_key]


def duplicate(adata: AnnData) -> AnnData:
    """A copy. Dask arrays stay lazy, but anndata can copy an open HDF5 or zarr array only by loading it."""
    matrices = [] if adata.isbacked else [matrix for matrix in (adata.X, *adata.layers.values()) if matrix is not None]
    if adata.isbacked or not all(hasattr(matrix, "copy") for matrix in matrices):
        return adata.to_memory(copy=True)
    try:
        return adata.copy()
    except TypeError:  # anndata deep-copies `uns`, which fails where `read_lazy` has left parts of it in an HDF5 file
        slots = {name: _copy_entries(getattr(adata, name)) for name in _MAPPINGS}
        raw = adata.raw and {"X": adata.raw.X, "var": adata.raw.var, "varm": dict(adata.raw.varm)}
        return AnnData(**_copy_entries({"X": adata.X, "obs": adata.obs, "var": adata.var}), **slots, raw=raw)


def _copy_entries(entries: Mapping[Any, Any]) -> dict[str, Any]:
    """Nested entries, each copied by its own method. In anndata 0.13, `X` is also the layer `None`."""
    return {
        key: _copy_entries(value) if isinstance(value, dict) else value.copy() if hasattr(value, "copy") else value
        for key, value in entries.items()
        if key is not None
    }


def read_column(adata: AnnData, table: Literal["obs", "var"], key: str, *, argument: str) -> pd.Series:
    """A column in memory. `argument` is the keyword by which the user named it."""
    frame = getattr(adata, table)
    if not isinstance(key, str):
        msg = f"`{argument}` must name a column of `adata.{table}`, not be a {type(key).__name__}."
        raise TypeError(msg)
    if key not in frame.columns:
        msg = (
            f"`{argument}`: there is no {key!r} in `adata.{table}`, whose columns are {first_few(frame.columns, 20)}."
            f"{closest([key], frame.columns)}"
        )
        raise KeyError(msg)
    if not isinstance(frame, pd.DataFrame):  # opened with `anndata.experimental.read_lazy`
        frame = frame[[key]].to_memory()
    column = frame[key]
    if isinstance(column, pd.DataFrame):
        msg = f"`{argument}`: several columns of `adata.{table}` are named {key!r}. Rename or drop all but one."
        raise ValueError(msg)
    return column
