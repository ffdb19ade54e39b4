"""The colours of categories, for figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stmn._input.dataset import unwrap
from stmn._store.colors import category_colors, complete_colors, read_group_colors, write_colors

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

__all__ = ["category_colors", "group_colors", "remember_colors"]


def group_colors(adata: AnnData | SpatialData, key: str, groups: list[str], *, table_key: str | None) -> dict[str, str]:
    """The colour of each group of the comparison under `key`: that of its label, if the labels have colours."""
    return dict(zip(groups, complete_colors(groups, read_group_colors(unwrap(adata, table_key), key)), strict=True))


def remember_colors(adata: AnnData | SpatialData, key: str, colors: dict[str, str], *, table_key: str | None) -> None:
    """Leave the colours that were drawn for later figures of any package, as Scanpy's figures do."""
    write_colors(unwrap(adata, table_key), key, colors)
