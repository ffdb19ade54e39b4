"""The output folder of Xenium. The reader of spatialdata-io needs files that are often not passed on."""

from pathlib import Path

import pandas as pd
from anndata import AnnData

from stmn.io._files import add_positions, find, read_counts, reading, require

_COUNTS = ("cell_feature_matrix.h5", "cell_feature_matrix")
_CELLS = ("cells.parquet", "cells.csv.gz", "cells.csv")


def read_xenium(folder: Path) -> AnnData | None:
    """The cells with all their features, or `None` if this is no such folder."""
    if not find(folder, _COUNTS + _CELLS):
        return None
    counts_file, file = require(folder, _COUNTS), require(folder, _CELLS)
    adata = read_counts(counts_file)
    with reading(file):
        cells = pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file, dtype={"cell_id": str})
    add_positions(adata, cells, file, "cell_id", ["x_centroid", "y_centroid"])
    return adata
