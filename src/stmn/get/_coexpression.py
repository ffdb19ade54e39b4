"""Co-expression as tables: the strongest pairs, and one gene's partners."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import closest, warn
from stmn._input.dataset import unwrap
from stmn._input.genes.choice import gene_names
from stmn._input.genes.symbols import to_names, to_symbols
from stmn._keywords import also_named
from stmn._kinds import COEXPRESSION
from stmn._store.cell_types import key_within
from stmn._store.coexpression import read_coexpression

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._network.coexpression.partners import Partners

N_SHOWN = 20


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


@doc_params
@also_named(key="coexpression_key")
def partners(
    adata: AnnData | SpatialData,
    gene: str,
    *,
    n: int = N_SHOWN,
    gene_symbols: str | None = None,
    key: str = "stmn_coexpression",
    table_key: str | None = None,
    cell_type: str | None = None,
) -> pd.DataFrame:
    """The genes that rise and fall with one gene, beyond space, depth and covariates.

    Every gene has a list, even one that goes with no other: the q-values tell which partners are real.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.coexpression`. Every gene of that result counts, even if it has been removed since.
    gene
        Its name, or its symbol with `gene_symbols`.
    n
        How many partners to give, up to the `n_partners` that were stored.
    $gene_symbols
    $coexpression_key
    $table_key
    cell_type
        Give the result within this cell type, if the tool was run with it.

    Returns
    -------
    A row for each partner, strongest first, with the columns

    `gene`
        The partner.
    `score`
        The pair's partial correlation under the factor model, plus its own shrunken correlation. It is for ranking,
        and is small where many genes share a factor.
    `correlation`
        The correlation of the two whitened genes, in the samples in which both vary. Other genes are not taken out.
        It is the `unshrunken_correlation` of :func:`stmn.get.edges`, whose `correlation` is shrunk and so smaller.
    `q_value`
        From a one-sided test that `correlation` is no more than independent genes would have, with the
        Benjamini-Hochberg correction over all pairs of genes. It does not say that the link is direct: for that,
        fit the gene with its partners and read :func:`stmn.get.edges`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=30)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.coexpression(adata)
    >>> gene = adata.var_names[0]
    >>> partners = stmn.get.partners(adata, gene, n=5)
    >>> stmn.tl.fit(adata, mask_var=[gene, *partners["gene"]], key_added="around_gene")
    >>> len(stmn.get.edges(adata, fdr=1, fit_key="around_gene"))
    15
    """
    adata = unwrap(adata, table_key)
    check_count("n", n, least=1)
    genes, found = read_coexpression(adata, key_within(adata, key, COEXPRESSION, cell_type))
    row, n_stored = _find_gene(adata, genes, gene, gene_symbols), found.partners.genes.shape[1]
    if n > N_SHOWN and n_stored < min(n, len(genes) - 1):
        warn(f"Only {n_stored} partners were stored. Run `stmn.tl.coexpression` with `n_partners={n}` for more.")
    shown = to_symbols(adata, genes[found.partners.genes[row, :n]], gene_symbols)
    return pd.DataFrame({"gene": shown, **pair_columns(found.partners, (row, slice(n)))})


def _find_gene(adata: AnnData, genes: pd.Index, gene: str, gene_symbols: str | None) -> int:
    if not isinstance(gene, str):
        msg = f"`gene` must be the name of one gene, not {gene!r}."
        raise TypeError(msg)
    name = gene if gene_symbols is None else to_names(adata, gene, gene_symbols, argument="gene")[0]
    if name in genes:
        return int(genes.get_indexer([name])[0])
    if name in gene_names(adata):
        msg = (
            f"`gene`: {gene!r} has no partners, because it is constant in every sample, was not in the `mask_var` "
            "of `stmn.tl.coexpression`, or is not the own gene of its `cell_type`."
        )
    else:
        msg = f"`gene`: {gene!r} not found in `adata.var_names`.{closest([gene], genes)}"
        msg += " To name it by its symbol, set `gene_symbols`."
    raise KeyError(msg)
