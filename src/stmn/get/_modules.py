"""The genes and the scores of the modules, for tables and figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.container import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._store.modules import read_module_scores, read_module_table

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData


def module_genes(
    adata: AnnData | SpatialData,
    *,
    gene_symbols: str | None = None,
    key: str = "stmn_module",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The `module`, `gene`, `membership` and `hub` of each assigned gene: by module, and strongest member first."""
    adata = unwrap(adata, table_key)
    table = read_module_table(adata, key).query("module >= 0")
    table = table.iloc[np.lexsort((-table["membership"].abs(), table["module"]))]
    names = [str(module) for module in range(table["module"].nunique())]
    return pd.DataFrame(
        {
            "module": pd.Categorical.from_codes(table["module"].to_numpy(), pd.Index(names, dtype=str)),
            "gene": to_symbols(adata, table.index, gene_symbols),
            "membership": table["membership"].to_numpy(),
            "hub": table["hub"].to_numpy(),
        }
    )


def module_scores(
    adata: AnnData | SpatialData, module: str, *, key: str = "stmn_module", table_key: str | None = None
) -> np.ndarray:
    """Each cell's score for one module."""
    return read_module_scores(unwrap(adata, table_key), key, module)
