"""Copies and columns of an AnnData, which may be backed or lazy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from anndata import AnnData

from stmn._input.checks.messages import closest, first_few

if TYPE_CHECKING:
    from collections.abc import Mapping

TABLES = ("obs", "var")
MAPPINGS = ("obsm", "varm", "obsp", "varp", "layers", "uns")


def duplicate(adata: AnnData) -> AnnData:
    """A copy. Dask arrays stay lazy, but anndata can copy an open HDF5 or zarr array only by loading it."""
    matrices = [] if adata.isbacked else [matrix for matrix in (adata.X, *adata.layers.values()) if matrix is not None]
    if adata.isbacked or not all(hasattr(matrix, "copy") for matrix in matrices):
        return adata.to_memory(copy=True)
    try:
        return adata.copy()
    except TypeError:  # anndata deep-copies `uns`, which fails where `read_lazy` has left parts of it in an HDF5 file
        slots = {name: _copy_entries(getattr(adata, name)) for name in MAPPINGS}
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
