"""A Xenium mouse brain, read from the vendor's files."""

import anndata as ad
import numpy as np
import pandas as pd

from stmn._input.cells.units import MICRONS
from stmn.datasets._download import fetch


def xenium_mouse_brain() -> ad.AnnData:
    """Xenium of part of a coronal section of mouse brain, 36,602 cells × 248 genes.

    Measured by 10x Genomics. The files (5 MB) come from the repository of the R package SpatialExperimentIO, and are
    kept in `STMN_DATA_DIR` if that is set, or else in the user's cache.

    Returns
    -------
    Raw counts of the genes, without the control probes, with `obsm["spatial"]` in µm and `var["gene_ids"]`.
    49 cells are empty. There is no annotation.
    """
    from scanpy import read_10x_h5

    matrix_file, cells_file = fetch(["xenium_mouse_brain_cell_feature_matrix.h5", "xenium_mouse_brain_cells.csv.gz"])
    adata = read_10x_h5(matrix_file)
    cells = pd.read_csv(cells_file, dtype={"cell_id": str}).set_index("cell_id").loc[adata.obs_names]
    return ad.AnnData(
        adata.X.astype(np.int32),
        obs=adata.obs,
        var=adata.var[["gene_ids"]],
        obsm={"spatial": cells[["x_centroid", "y_centroid"]].to_numpy(np.float64)},
        uns={MICRONS: 1.0},
    )
