"""The flat files of CosMx, old and from AtoMx. squidpy's reader gives positions within each field of view."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._input.cells.units import MICRONS
from stmn.io._files import Files
from stmn.io._tables import Table, add_positions, column_named, find_column, read_table

COUNTS = ("exprMat_file.csv",)


def read(files: Files) -> AnnData:
    """The cells with all their features, placed on the whole slide in pixels."""
    cells = read_table(file := files.require("metadata_file.csv"))
    table = Table.open(files.require(*COUNTS), has_header=True)
    adata = table.counts([n for n in range(len(table.columns)) if table.is_id(n) or table.is_text(n)])
    ids = _ids(adata.obs, table.path)
    adata.obs_names = pd.Index(ids)
    if (is_cell := ~ids.str.endswith("_0").to_numpy()).sum() < len(ids):  # the row of the molecules outside all cells
        adata = adata[is_cell].copy()

    if column_named(cells.columns, "CenterX_global_px") is None and (
        fields_file := files.find("fov_positions_file.csv")
    ):
        fields = read_table(fields_file)
        fields = fields.set_index(find_column(fields, fields_file, "fov")).reindex(
            cells[find_column(cells, file, "fov")]
        )
        for axis in "XY":
            corner = fields[find_column(fields, fields_file, f"{axis}_global_px")].to_numpy()
            cells[f"Center{axis}_global_px"] = corner + cells[find_column(cells, file, f"Center{axis}_local_px")]
    axes = [find_column(cells, file, f"Center{axis}_global_px") for axis in "XY"]
    add_positions(adata, cells, _ids(cells, file), axes, file)
    adata.obs = adata.obs.rename(columns={"cell_id": "atomx_cell_id"})
    if {"Area.um2", "Area"} <= set(adata.obs.columns):
        adata.uns[MICRONS] = float(np.sqrt(np.median(adata.obs["Area.um2"] / adata.obs["Area"])))
    return adata


def _ids(table: pd.DataFrame, file: Path) -> pd.Series:
    """Cells are numbered within their field of view."""
    fields, cells = (_plain_numbers(table[find_column(table, file, name)]) for name in ("fov", "cell_ID"))
    return (fields + "_" + cells).rename(None)


def _plain_numbers(column: pd.Series) -> pd.Series:
    """As text, with "1" for the "1.0" or "1e+00" that other programs write."""
    numbers = pd.to_numeric(column, errors="coerce")
    return (numbers.astype(np.int64) if (numbers % 1 == 0).all() else column).astype(str).str.strip()
