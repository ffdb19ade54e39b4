"""The paper's preparation of STARmap counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.cells.labels import read_samples
from stmn._input.checks.arguments import check_fits_in_memory
from stmn._input.checks.messages import first_few, warn
from stmn._input.dataset import open_dataset
from stmn._input.genes.choice import refuse_non_finite
from stmn._input.source import Source
from stmn._store.records import check_key
from stmn._store.slots import write_normalized

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.expression.expression import Expression

_LEAST_TOTAL, _MOST_TOTAL = 100, 2000
_PSEUDOCOUNT = 0.01


@doc_params
def normalize_starmap(
    adata: AnnData | SpatialData,
    *,
    library_key: str | None = None,
    layer: str | None = None,
    table_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Filter cells and normalise counts as the paper does for STARmap.

    Cells with more than 100 and fewer than 2,000 counts are kept. Each count becomes
    `log(1 + median total · (count + 0.01) / total)`, with the median over the kept cells of the same sample. Call it
    before choosing genes, since the totals are over all genes. For other data, use Scanpy's `normalize_total` and
    `log1p`, which keep a matrix sparse.

    Parameters
    ----------
    adata
        Raw counts.
    library_key
        The column of `obs` that names each cell's sample.
    layer
        The layer with the counts, in place of `X`.
    $table_key
    key_added
        A layer for the result. By default, it replaces `X`.
    $copy

    Returns
    -------
    The copy if `copy=True`. The other cells are removed, and the normalised expression is dense.
    """
    dataset = open_dataset(adata, table_key)
    adata = dataset.adata
    if key_added is not None:
        check_key(key_added)
    samples, _ = read_samples(adata, library_key)
    counts = _dense_counts(dataset.expression(Source(layer)))
    totals = counts.sum(axis=1)
    kept = (totals > _LEAST_TOTAL) & (totals < _MOST_TOTAL)
    if not kept.any():
        msg = (
            f"No cell has between {_LEAST_TOTAL} and {_MOST_TOTAL:,} counts, so none would be left. Pass raw STARmap "
            "counts, or use `sc.pp.normalize_total` and `sc.pp.log1p`."
        )
        raise ValueError(msg)
    medians = pd.Series(totals[kept]).groupby(samples[kept]).transform("median").to_numpy()
    normalized = np.log1p((counts[kept] + _PSEUDOCOUNT) * (medians / totals[kept])[:, None])
    return write_normalized(adata, kept, normalized, layer=key_added, copy=copy)


def _dense_counts(expression: Expression) -> np.ndarray:
    genes, remedy = expression.genes, "Use `sc.pp.normalize_total` and `sc.pp.log1p`."
    check_fits_in_memory(expression.table.shape, what="The normalised expression", remedy=remedy)
    counts = expression.stored(np.arange(len(genes))).take(slice(None))
    refuse_non_finite(genes[~np.isfinite(counts).all(axis=0)])
    if len(negative := genes[(counts < 0).any(axis=0)]):
        msg = f"Counts cannot be negative, as they are for {first_few(negative)}. Set `layer` to the raw counts."
        raise ValueError(msg)
    if (counts != np.rint(counts)).any():
        warn("The expression is not whole numbers. If it is normalised already, set `layer` to the raw counts.")
    return counts
