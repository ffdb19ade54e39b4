"""Raw counts as a dense array."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._input.checks.limits import check_fits_in_memory
from stmn._input.checks.messages import first_few, warn
from stmn._input.expression.matrix import read_expression
from stmn._input.genes.choice import refuse_non_finite

if TYPE_CHECKING:
    from anndata import AnnData


def read_counts(adata: AnnData, layer: str | None) -> np.ndarray:
    """All counts as a new dense array."""
    check_fits_in_memory(
        adata.shape, what="The normalised expression", remedy="Use `sc.pp.normalize_total` and `sc.pp.log1p`."
    )
    counts = read_expression(adata, layer, np.arange(adata.n_vars)).take(slice(None))
    refuse_non_finite(adata.var_names[~np.isfinite(counts).all(axis=0)])
    if len(negative := adata.var_names[(counts < 0).any(axis=0)]):
        msg = f"Counts cannot be negative, as they are for {first_few(negative)}. Set `layer` to the raw counts."
        raise ValueError(msg)
    if (counts != np.rint(counts)).any():
        warn("The expression is not whole numbers. If it is normalised already, set `layer` to the raw counts.")
    return counts
