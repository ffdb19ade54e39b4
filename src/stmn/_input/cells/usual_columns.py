"""Columns that are known by their usual names: samples, ids, and the spots outside the tissue."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._input.checks.messages import warn
from stmn._input.container import read_column

SAMPLE, CELL_ID, IN_EVERY_SAMPLE = "sample", "original_id", "in_every_sample"  # what joining several inputs adds
OWN_SAMPLE = "original_sample"
"""Where joining puts a column `sample` that the inputs had, which often names the animals."""
_SAMPLE_COLUMNS = ("library_id", "library", "section", "slide", "sample", "sample_id")
SAMPLE_NAME = re.compile(
    r"sample|librar|slide|section|slice|batch|fov|field|replicate|mouse|animal|donor|patient|subject|specimen|bregma|"
    r"capture|orig.ident|dataset|experiment|(^|[\W_])(roi|core|well|run|image|tile)($|[\W_]id)",
    re.I,
)
FIELD_NAME = re.compile(r"fov|field|tile", re.I)
BATCH_NAME = re.compile(r"batch|donor|patient|subject|experiment|dataset", re.I)
ANNOTATION_NAME = re.compile(r"type|cluster|class|leiden|louvain|domain|layer|annot|niche|phase|stmn", re.I)
QUALITY_NAME = re.compile(
    r"size|count|total|(?<!capture.)area|score|valid|pass|filter|keep|qc|doublet|^n_|^is_|^in_", re.I
)
_FLAG_NAME = re.compile(r"(in|on|under|is)[\W_]?tissue", re.I)
_FALSE = ("0", "0.0", "false")


def find_sample_column(adata: AnnData) -> str | None:
    """The column of `obs` that most likely names each cell's sample, if there are several samples."""
    region_key = adata.uns.get("spatialdata_attrs", {}).get("region_key")
    columns = [column for column in (region_key, *_SAMPLE_COLUMNS) if column in adata.obs.columns]
    sizes = {column: read_column(adata, "obs", column, argument="library_key").nunique() for column in columns}
    if CELL_ID in adata.obs.columns and sizes.get(SAMPLE, 0) > 1:
        return SAMPLE
    # The finest division, as a slide may hold several samples and a sample several sections. Not one id for each cell.
    return max((name for name in columns if 1 < sizes[name] <= adata.n_obs / 10), key=sizes.__getitem__, default=None)


def vendor_ids(adata: AnnData) -> pd.Index:
    """What each cell is called in its own input. Unlike `obs_names`, these may repeat."""
    column = next((column for column in (CELL_ID, "cell_id") if column in adata.obs), None)
    return adata.obs_names if column is None else pd.Index(adata.obs[column].astype(str))


def column_name(heading: str) -> str:
    """The name in `obs` of a column of a sample sheet: in lower case, with underscores between its words."""
    letters = unicodedata.normalize("NFKC", heading).casefold()  # the vowel signs of many scripts are marks
    return "_".join("".join(own if unicodedata.category(own)[0] in "LNM" else " " for own in letters).split())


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
