"""The strongest pairs of the whole transcriptome, as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import also_named
from stmn._store.cell_types import key_within
from stmn._store.coexpression import COEXPRESSION, read_coexpression

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._network.coexpression.types import Partners


@doc_params
@also_named(key="coexpression_key")
def coexpression(
    adata: AnnData | SpatialData,
    *,
    n_pairs: int | None = 1000,
    gene_symbols: str | None = None,
    key: str = "stmn_coexpression",
    table_key: str | None = None,
    cell_type: str | None = None,
) -> pd.DataFrame:
    """The pairs of genes that rise and fall together most strongly, beyond space, depth and covariates.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.coexpression`. Every gene of that result counts, even if it has been removed since.
    n_pairs
        How many pairs to give, at most. `None` gives every pair of positive score in which one gene is among the
        stored partners of the other.
    $gene_symbols
    $coexpression_key
    $table_key
    cell_type
        Give the result within this cell type, if the tool was run with it.

    Returns
    -------
    A row for each pair, strongest first, with the columns

    `gene_1`, `gene_2`
        The genes.
    `score`, `correlation`, `q_value`
        As in :func:`stmn.get.partners`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=30)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.coexpression(adata)
    >>> list(stmn.get.coexpression(adata, n_pairs=10))
    ['gene_1', 'gene_2', 'score', 'correlation', 'q_value']
    """
    adata = unwrap(adata, table_key)
    if n_pairs is not None:
        check_count("n_pairs", n_pairs, least=1)
    genes, found = read_coexpression(adata, key_within(adata, key, COEXPRESSION, cell_type))
    partners, shown = found.partners, to_symbols(adata, genes, gene_symbols)
    rows, places = partners.distinct_pairs(partners.scores > 0)
    best = np.argsort(-partners.scores[rows, places], kind="stable")[:n_pairs]
    entries = rows[best], places[best]
    first, second = np.sort([entries[0], partners.genes[entries]], axis=0)
    return pd.DataFrame({"gene_1": shown[first], "gene_2": shown[second], **pair_columns(partners, entries)})


def pair_columns(partners: Partners, entries: tuple[int | np.ndarray, slice | np.ndarray]) -> dict[str, np.ndarray]:
    """What is reported of these pairs."""
    columns = {"score": partners.scores, "correlation": partners.correlations, "q_value": partners.q_values}
    return {name: values[entries].astype(np.float64) for name, values in columns.items()}
