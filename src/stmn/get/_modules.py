"""The genes and the scores of the modules, for tables and figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.cells.labels import read_labels
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import NETWORKS_KEY, also_named
from stmn._store.cell_types import find_type
from stmn._store.modules import read_module_scores, read_named_modules

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
@also_named(key="module_key")
def modules(
    adata: AnnData | SpatialData,
    *,
    gene_symbols: str | None = None,
    key: str = "stmn_module",
    table_key: str | None = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> pd.DataFrame:
    """The `gene`, `module`, `membership` and `hub` of each gene that has a module, the strongest members first.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gene_modules`.
    $gene_symbols
    $modules_key
    $table_key
    $cell_type
    $networks_key
    """
    adata = unwrap(adata, table_key)
    table, names = read_named_modules(adata, key, cell_type, networks_key)
    table = table.query("module >= 0")
    table = table.iloc[np.lexsort((-table["membership"].abs(), table["module"]))]
    return pd.DataFrame(
        {
            "gene": to_symbols(adata, table.index, gene_symbols),
            "module": pd.Categorical.from_codes(table["module"].to_numpy(), names),
            "membership": table["membership"].to_numpy(),
            "hub": table["hub"].to_numpy(),
        }
    )


def module_scores(
    adata: AnnData | SpatialData, number: int, key: str, cell_type: str | None, networks_key: str, table_key: str | None
) -> np.ndarray:
    """Each cell's score for the module of this number, or NaN for a cell that is not of `cell_type`."""
    adata = unwrap(adata, table_key)
    if cell_type is None:
        return read_module_scores(adata, key, number)
    if f"{networks_key}_scores" not in adata.obsm:
        msg = f"`adata.obsm['{networks_key}_scores']` is gone. Run `stmn.tl.cell_type_networks` again."
        raise KeyError(msg)
    column = adata.uns[networks_key]["params"]["cell_type_key"]
    types, names = read_labels(adata, column, argument="cell_type_key", allow_missing=True)
    return np.where(
        types == find_type(names, cell_type), np.asarray(adata.obsm[f"{networks_key}_scores"])[:, number], np.nan
    )
