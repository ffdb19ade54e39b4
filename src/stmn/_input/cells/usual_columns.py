"""Columns that are known by their usual names."""

import unicodedata

import pandas as pd
from anndata import AnnData

from stmn._input.container import read_column

SAMPLE, CELL_ID, IN_EVERY_SAMPLE = "sample", "original_id", "in_every_sample"  # what joining several inputs adds
OWN_SAMPLE = "original_sample"
"""Where joining puts a column `sample` that the inputs had, which often names the animals."""
_SAMPLE_COLUMNS = ("library_id", "library", "section", "slide", "sample", "sample_id")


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
