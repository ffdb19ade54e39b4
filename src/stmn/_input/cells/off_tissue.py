"""Spots that the platform marks as lying outside the tissue."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from stmn._input.checks.messages import warn
from stmn._input.container import read_column

if TYPE_CHECKING:
    from anndata import AnnData

_FLAG_NAME = re.compile(r"(in|on|under|is)[\W_]?tissue", re.I)
_FALSE = ("0", "0.0", "false")


def find_spots_off_tissue(adata: AnnData) -> tuple[np.ndarray, str | None]:
    """The spots for which Space Ranger's `in_tissue`, or a column like it, is false, and the name of that column."""
    names = [name for name in adata.obs.columns if isinstance(name, str)]
    is_from_seurat = "imagerow" in names  # where the flag is called `tissue`
    for name in names:
        if names.count(name) == 1 and (_FLAG_NAME.fullmatch(name) or (is_from_seurat and name == "tissue")):
            flags = read_column(adata, "obs", name, argument="adata")
            if false := [value for value in flags.unique() if str(value).lower() in _FALSE]:
                return flags.isin(false).to_numpy(dtype=bool), name
    return np.zeros(adata.n_obs, dtype=bool), None


def warn_of_spots_off_tissue(adata: AnnData) -> None:
    """Warn if any spot is marked as lying outside the tissue."""
    is_outside, name = find_spots_off_tissue(adata)
    if name is not None:
        warn(
            f"{is_outside.sum():,} spots lie outside the tissue according to `adata.obs[{name!r}]`. They will shape "
            "the network and take domains of their own. Remove them first: `stmn.pp.clean(adata)`."
        )
