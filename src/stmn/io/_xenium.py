"""The output folder of Xenium. The reader of spatialdata-io needs files that are often not passed on."""

from anndata import AnnData

from stmn._input.cells.units import MICRONS
from stmn.io._files import Files
from stmn.io._tables import add_positions, find_column, read_table
from stmn.io._tenx import matrix_names, read_matrix

COUNTS, CELLS = matrix_names("cell_feature_matrix"), ("cells.parquet", "cells.csv")


def read(files: Files) -> AnnData:
    """The cells with all their features."""
    cells = read_table(file := files.require(*CELLS))
    adata, _ = read_matrix(files, (*COUNTS, "matrix.mtx"))
    ids, *axes = (find_column(cells, file, name) for name in ("cell_id", "x_centroid", "y_centroid"))
    add_positions(adata, cells, cells[ids], axes, file)
    adata.uns[MICRONS] = 1.0
    return adata
