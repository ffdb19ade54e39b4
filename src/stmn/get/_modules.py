"""The genes and the scores of the modules, for tables and figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import also_named
from stmn._store.modules import read_module_scores, read_module_table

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
) -> pd.DataFrame:
    """The `gene`, `module`, `membership` and `hub` of each gene that has a module, the strongest members first.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gene_modules`.
    $gene_symbols
    $modules_key
    $table_key
    """
    adata = unwrap(adata, table_key)
    table = read_module_table(adata, key).query("module >= 0")
    table = table.iloc[np.lexsort((-table["membership"].abs(), table["module"]))]
    names = [str(module) for module in range(table["module"].nunique())]
    return pd.DataFrame(
        {
            "gene": to_symbols(adata, table.index, gene_symbols),
            "module": pd.Categorical.from_codes(table["module"].to_numpy(), pd.Index(names, dtype=str)),
            "membership": table["membership"].to_numpy(),
            "hub": table["hub"].to_numpy(),
        }
    )


def module_scores(
    adata: AnnData | SpatialData, module: str, *, key: str = "stmn_module", table_key: str | None = None
) -> np.ndarray:
    """Each cell's score for one module."""
    return read_module_scores(unwrap(adata, table_key), key, module)
