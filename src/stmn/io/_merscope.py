"""The tables of MERSCOPE, old and new. Their ids have more digits than a number can hold."""

import pandas as pd
from anndata import AnnData

from stmn._input.cells.units import MICRONS
from stmn.io._files import Files
from stmn.io._tables import Table, add_positions, find_column, read_table

COUNTS = ("cell_by_gene.csv",)
_IDS = ("EntityID", "cell", "cell_id", "", "X", "V1", "Unnamed: 0")


def read(files: Files) -> AnnData:
    """The cells with all their features."""
    cells = read_table(file := files.require("cell_metadata.csv"), has_header=True)
    table = Table.open(files.require(*COUNTS), has_header=True)
    adata = table.counts([n for n in range(len(table.columns)) if table.is_id(n) or table.is_text(n)])
    adata.obs_names = pd.Index(adata.obs[find_column(adata.obs, table.path, *_IDS)]).rename(None)
    axes = [find_column(cells, file, name) for name in ("center_x", "center_y")]
    add_positions(adata, cells, cells[find_column(cells, file, *_IDS)], axes, file)
    adata.uns[MICRONS] = 1.0
    return adata
