"""The correlation between cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._fitted import read_cell_fit
from stmn._input.checks.limits import check_fits_in_memory
from stmn._input.dataset import open_dataset
from stmn._input.genes.choice import find
from stmn._model.posterior.cell_covariance import CellCovariance

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
def cell_correlation(
    adata: AnnData | SpatialData,
    *,
    cells: Collection[str] | Collection[int] | Collection[bool] | None = None,
    fit_key: str = "stmn",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The exact posterior correlation between any cells, near or far.

    For the nearest neighbours of all cells, use the sparse `obsp["stmn_correlations"]`.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`, with the same cells and expression.
    cells
        Names, positions or a boolean mask. By default, all cells. A result that would take more than a quarter of
        the machine's memory is refused.
    $fit_key
    $table_key

    Returns
    -------
    Cells × cells, in the order given. Cells of different samples have a correlation of zero.
    """
    dataset = open_dataset(adata, table_key)
    adata = dataset.adata
    rows = np.arange(adata.n_obs) if cells is None else find(adata.obs_names, cells, kind="obs", argument="cells")
    check_fits_in_memory(
        (len(rows), len(rows)),
        what="The cell correlation",
        remedy=f"Choose fewer with `cells`, or use the sparse `adata.obsp['{fit_key}_correlations']`.",
    )
    fit = read_cell_fit(dataset, fit_key)
    values = CellCovariance(fit.factor, fit.cell_order).correlation(rows)
    return pd.DataFrame(values, index=adata.obs_names[rows], columns=adata.obs_names[rows], copy=False)
