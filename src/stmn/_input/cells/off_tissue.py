"""Spots that the platform marks as lying outside the tissue."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from stmn._input.checks.messages import warn
from stmn._input.container import read_column

if TYPE_CHECKING:
    from anndata import AnnData

_FLAG_NAME = re.compile(r"(in|on|under|is)[\W_]?tissue", re.I)
_FALSE = ("0", "0.0", "false")


def warn_of_spots_off_tissue(adata: AnnData) -> None:
    """Warn if Space Ranger's `in_tissue`, or a column like it, is false for any spot."""
    names = [name for name in adata.obs.columns if isinstance(name, str)]
    is_from_seurat = "imagerow" in names  # where the flag is called `tissue`
    for name in names:
        if names.count(name) > 1 or not (_FLAG_NAME.fullmatch(name) or (is_from_seurat and name == "tissue")):
            continue
        counts = read_column(adata, "obs", name, argument="adata").value_counts()
        outside = {value: count for value, count in counts.items() if count and str(value).lower() in _FALSE}
        if outside:
            warn(
                f"{sum(outside.values()):,} spots lie outside the tissue according to `adata.obs[{name!r}]`. They will "
                "shape the network and take domains of their own. Remove them first: "
                f"`adata = adata[adata.obs[{name!r}] != {next(iter(outside))!r}].copy()`."
            )
            return
