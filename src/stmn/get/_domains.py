"""The patterns behind the domains, and the curves from which their numbers were chosen."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import also_named
from stmn._store.domains import read_pattern_scores, read_patterns, read_selection

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
@also_named(key="domain_key")
def programs(
    adata: AnnData | SpatialData,
    *,
    key: str = "stmn_domain",
    table_key: str | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Which genes drive each of the spatial patterns behind the domains.

    Run :func:`stmn.tl.spectral_domains` first, with its default method. Patterns are signed features for clustering,
    and untested. For gene programs, see `stmn.tl.gene_programs`.

    Parameters
    ----------
    adata
        The data with the domains.
    $domains_key
    $table_key
    $gene_symbols

    Returns
    -------
    A table of the genes that the domains used × patterns, from `program_1`, the strongest. A value is the correlation,
    within samples, between the gene and the pattern's score before smoothing. The columns match those of
    `obsm["X_stmn"]`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.spectral_domains(adata, n_domains=5, n_components=4)
    >>> stmn.get.programs(adata).shape
    (20, 4)
    """
    adata = unwrap(adata, table_key)
    loadings = read_patterns(adata, key)
    return loadings.set_axis(to_symbols(adata, loadings.index, gene_symbols))


def pattern_scores(
    adata: AnnData | SpatialData, *, key: str = "stmn_domain", table_key: str | None = None
) -> pd.DataFrame:
    """Cells × patterns: the smoothed scores, which are the map of each pattern."""
    return read_pattern_scores(unwrap(adata, table_key), key)


def domain_selection(
    adata: AnnData | SpatialData, *, key: str = "stmn_domain", table_key: str | None = None
) -> pd.DataFrame:
    """One row for each point of each `curve`: its `value` at a `number` of what is `counted`, and whether `chosen`.

    `sample` is empty where all samples were clustered together. `reason` says where on its curve the chosen number
    was read, "peak" or "elbow", and is empty if it was not read from the curve.
    """
    return read_selection(unwrap(adata, table_key), key)
