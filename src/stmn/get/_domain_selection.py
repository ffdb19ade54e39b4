"""The curves from which the numbers of eigenvectors, programs and domains were chosen."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stmn._input.dataset import unwrap
from stmn._store.domains import read_selection

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData


def domain_selection(
    adata: AnnData | SpatialData, *, key: str = "stmn_domain", table_key: str | None = None
) -> pd.DataFrame:
    """One row for each point of each `curve`: its `value` at a `number` of what is `counted`, and whether `chosen`.

    `sample` is empty where all samples were clustered together. `reason` says where on its curve the chosen number
    was read, "peak" or "elbow", and is empty if it was not read from the curve.
    """
    return read_selection(unwrap(adata, table_key), key)
