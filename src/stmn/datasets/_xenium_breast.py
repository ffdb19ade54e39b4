"""A Xenium breast cancer with cell types, read from a SpatialExperiment."""

import anndata as ad
import numpy as np
import pandas as pd

from stmn import io
from stmn._input.cells.units import MICRONS
from stmn.datasets._download import fetch


def xenium_breast() -> ad.AnnData:
    """Xenium of part of a human breast cancer, 7,898 cells × 278 genes, segmented by nuclei.

    Measured by 10x Genomics. The file (0.4 MB) and its eight cell types come from the authors of the R package PACE,
    who assigned them with scClassify. It is kept in `STMN_DATA_DIR` if that is set, or else in the user's cache.

    Returns
    -------
    Raw counts, with `obsm["spatial"]` in µm and `obs["cell_type"]`.
    """
    adata = io.read(fetch(["bc_xenium_subset.rds"]))
    obs = pd.DataFrame({"cell_type": adata.obs["cellType"]})
    return ad.AnnData(adata.X.astype(np.int32), obs, adata.var[[]], obsm=dict(adata.obsm), uns={MICRONS: 1.0})
