"""What the functions in `pp` write."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._input.container import duplicate
from stmn._store.records import write_slots

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._input.dataset import Dataset


def write_normalized(
    adata: AnnData, cells: np.ndarray, values: Any, *, layer: str | None, copy: bool, genes: Any = slice(None)
) -> AnnData | None:
    """Keep these cells and genes, with any new values in `X` or a layer. The result is put in place last."""
    if adata.isbacked and not copy:
        msg = "Cells cannot be removed from a backed AnnData. Pass `copy=True`, or call `.to_memory()` first."
        raise ValueError(msg)
    result = duplicate(adata[cells, genes])
    if values is not None and layer is None:
        result.X = None  # or else anndata may write into the old matrix, and keep its dtype
        result.X = values
    elif values is not None:
        result.layers[layer] = values
    if copy:
        return result
    adata._init_as_actual(result)  # how Scanpy filters in place; anndata has no public name for it
    return None


def write_gene_selection(
    dataset: Dataset,
    key: str,
    *,
    rows: np.ndarray,
    chosen: np.ndarray,
    scores: np.ndarray,
    ranks: np.ndarray,
    probabilities: np.ndarray,
    copy: bool,
) -> AnnData | None:
    """Store which genes are spatially variable. Genes with no rank come last.

    `rows` gives each gene of `adata` its place in the arrays, or -1 if it has none.
    """
    columns = {
        f"var/{key}": np.append(chosen, False)[rows],
        f"var/{key}_score": np.append(scores, 0)[rows],
        f"var/{key}_rank": np.argsort(np.argsort(np.append(ranks, np.inf)[rows], kind="stable")),
        f"var/{key}_probability": np.append(probabilities, 0)[rows],
    }
    return write_slots(dataset, columns, copy=copy)
