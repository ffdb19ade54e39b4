"""The correlation between genes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import NETWORKS_KEY
from stmn._network.edges.network import latent_correlation
from stmn.get._edges import read_network, require_new_fit

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
def gene_correlation(
    adata: AnnData | SpatialData,
    *,
    partial: bool = False,
    fit_key: str = "stmn",
    table_key: str | None = None,
    latent: bool = False,
    gene_symbols: str | None = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> pd.DataFrame:
    """The posterior correlation between genes, with space accounted for.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`.
    partial
        Whether to give each pair's correlation given all other fitted genes. Those that are not clearly edges are
        shrunk toward zero, the more so the more genes there are for the cells. :func:`stmn.get.edges` tests them.
    $fit_key
    $table_key
    latent
        Whether to take counting noise out, so that values can be compared between tissues of different depth. They are
        rough for rarely seen genes, and the matrix need not be positive definite. Not with `partial`.
    $gene_symbols
    $cell_type
    $networks_key

    Returns
    -------
    Genes × genes, with ones on the diagonal. It has every fitted gene in the order at the time of the fit, even if
    `adata` has been subset or reordered since.
    """
    if partial and latent:
        msg = "There are no latent partial correlations. Leave out one, or see `direct` in `stmn.get.edges`."
        raise ValueError(msg)
    adata = unwrap(adata, table_key)
    names, fit = read_network(adata, fit_key, None, "", cell_type, networks_key)
    if latent:
        require_new_fit(fit, "`latent=True`")
    values = latent_correlation(fit) if latent else fit.shown_size if partial else fit.gene_correlation
    genes = to_symbols(adata, names, gene_symbols)
    return pd.DataFrame(values, index=genes, columns=genes.copy(), copy=True)
