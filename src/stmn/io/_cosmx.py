"""The flat files of CosMx, old and from AtoMx. squidpy's reader gives positions within each field of view."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._input.cells.units import MICRONS
from stmn._input.cells.usual_columns import vendor_ids
from stmn.io._files import Files
from stmn.io._tables import Table, add_positions, column_named, find_column, read_table

COUNTS = ("exprMat_file.csv",)
_PIXELS_PER_MM = 1000 / 0.12028  # of the instruments that AtoMx serves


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
        field = find_column(fields, fields_file, "fov")
        # In AtoMx, y runs down within a field and up on the slide. Its table of fields has other headings.
        is_atomx = field == "FOV" or column_named(fields.columns, "y_global_mm", "Y_mm") is not None
        fields = fields.drop_duplicates(field).set_index(field).reindex(cells[find_column(cells, file, "fov")])
        for axis, sign in {"X": 1, "Y": -1 if is_atomx else 1}.items():
            name = find_column(fields, fields_file, f"{axis}_global_px", f"{axis}_global_mm", f"{axis}_mm")
            corner = fields[name].to_numpy() * (_PIXELS_PER_MM if name.lower().endswith("mm") else 1)
            within = cells[find_column(cells, file, f"Center{axis}_local_px")]
            cells[f"Center{axis}_global_px"] = corner + sign * within
    axes = [find_column(cells, file, f"Center{axis}_global_px") for axis in "XY"]
    add_positions(adata, cells, _ids(cells, file), axes, file)
    adata.obs = adata.obs.rename(columns={"cell_id": "atomx_cell_id"})
    if {"Area.um2", "Area"} <= set(adata.obs.columns):
        adata.uns[MICRONS] = float(np.sqrt(np.median(adata.obs["Area.um2"] / adata.obs["Area"])))
    return adata


def other_ids(adata: AnnData) -> list[pd.Index]:
    """Where the cells are named field_cell, their names in AtoMx, and the cell_field of Seurat and squidpy."""
    if not _is_named_by_field(adata):
        return []
    fields, cells = (_plain_numbers(adata.obs[name]) for name in ("fov", "cell_ID"))
    slides = adata.obs["slide_ID"].astype(str) if "slide_ID" in adata.obs else "1"
    atomx = adata.obs.get("atomx_cell_id", adata.obs.get("cell", "c_" + slides + "_" + fields + "_" + cells))
    return [pd.Index(atomx.astype(str)), pd.Index(cells + "_" + fields)]


def ids_in_fields(table: pd.DataFrame, file: Path, adata: AnnData) -> pd.Series | None:
    """The ids that `read` gives, if a table has the field and the number of each cell of these data."""
    fields, cells = (column_named(table.columns, name) for name in ("fov", "cell_ID"))
    is_numbered = fields and cells and table[cells].str.fullmatch(r"[\d.]*").all()
    return _ids(table, file) if is_numbered and _is_named_by_field(adata) else None


def _is_named_by_field(adata: AnnData) -> bool:
    return {"fov", "cell_ID"} <= set(adata.obs.columns) and (_ids(adata.obs, Path()) == vendor_ids(adata)).all()


def _ids(table: pd.DataFrame, file: Path) -> pd.Series:
    """Cells are numbered within their field of view."""
    fields, cells = (_plain_numbers(table[find_column(table, file, name)]) for name in ("fov", "cell_ID"))
    return (fields + "_" + cells).rename(None)


def _plain_numbers(column: pd.Series) -> pd.Series:
    """As text, with "1" for the "1.0" or "1e+00" that other programs write."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    return (numbers.astype(np.int64) if (numbers % 1 == 0).all() else column).astype(str).str.strip()
