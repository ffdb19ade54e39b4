"""Changing an AnnData, all or nothing. A slot is named as in `"obs/stmn_domain"`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.checks.messages import warn
from stmn._input.container import TABLES, duplicate
from stmn._input.dataset import Dataset

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping

    from anndata import AnnData


def check_not_backed_view(adata: AnnData, *, copy: bool) -> None:
    """Refuse the one kind of AnnData that cannot take a result."""
    if adata.is_view and adata.isbacked and not copy:
        msg = "A view of a backed AnnData cannot hold results. Pass `copy=True`, or call `.to_memory()` first."
        raise ValueError(msg)


def write_slots(
    dataset: Dataset, new: Mapping[str, Any], *, remove: Collection[str] = (), copy: bool = False
) -> AnnData | None:
    """Set and remove slots, undoing all of it after an error or an interrupt.

    Positions that were read from the elements of a SpatialData are stored along with them.
    """
    new = {**new, **{f"obsm/{name}": positions for name, positions in dataset.centroids.items()}}
    adata = _writable(dataset.adata, copy=copy)
    with Dataset(adata).undoing_on_error():
        for slot in remove:
            if slot not in new:
                _remove(adata, *slot.split("/", 1))
        for slot, value in new.items():
            attribute, name = slot.split("/", 1)
            getattr(adata, attribute)[name] = value
    for slot in (*new, *remove):
        if slot.startswith("layers/"):
            dataset.forget_layer(slot.removeprefix("layers/"))
    return adata if copy else None


def _remove(adata: AnnData, attribute: str, name: str) -> None:
    holder = getattr(adata, attribute)
    if attribute in TABLES and not isinstance(holder, pd.DataFrame):
        holder = holder.ds  # a lazily read table cannot drop a column, but the xarray Dataset inside it can
    if name in holder:
        del holder[name]


def _writable(adata: AnnData, *, copy: bool) -> AnnData:
    """The AnnData to write to: a copy, or `adata` itself once it is no longer a view."""
    check_not_backed_view(adata, copy=copy)
    if copy:
        return duplicate(adata)
    if adata.is_view:
        warn("Received a view of an AnnData. Making a copy.")
        adata._init_as_actual(duplicate(adata))  # what Scanpy does; anndata has no public name for it
    return adata


def write_normalized(
    adata: AnnData, cells: np.ndarray, values: Any, *, layer: str | None, copy: bool, genes: Any = slice(None)
) -> AnnData | None:
    """Keep these cells and genes, with any new values in `X` or a layer. The result is put in place last."""
    if adata.isbacked and not copy:
        msg = "Cells cannot be removed from a backed AnnData. Pass `copy=True`, or call `.to_memory()` first."
        raise ValueError(msg)
    result = duplicate(adata[cells, genes])
    if values is not None and layer is None:
        result.X = None  # or else anndata may write into the old matrix, and keep its dtype
        result.X = values
    elif values is not None:
        result.layers[layer] = values
    if copy:
        return result
    adata._init_as_actual(result)  # how Scanpy filters in place; anndata has no public name for it
    return None
