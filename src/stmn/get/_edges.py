"""The edges of the gene network, as a table and as a graph."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from stmn._docs import doc_params
from stmn._input.cells.design import find_group
from stmn._input.checks.arguments import check_choice, check_fraction
from stmn._input.checks.messages import warn
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import NETWORKS_KEY
from stmn._kinds import COEXPRESSION, COMPARISON
from stmn._network.edges.glasso import sparse_partial_correlation
from stmn._network.edges.network import latent_correlation
from stmn._stats.correlations import pair_genes, pair_values
from stmn._stats.significance import p_beyond, q_values
from stmn._store.cell_types import key_within, read_type_network
from stmn._store.coexpression import read_coexpression
from stmn._store.comparison import read_comparison
from stmn._store.fit import GeneFit, read_gene_fit
from stmn._store.modules import read_modules
from stmn._store.records import result_keys

if TYPE_CHECKING:
    import networkx as nx
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._network.edges.network import Network


@doc_params
def edges(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 0.05,
    threshold: float | None = None,
    method: Literal["posterior", "glasso"] = "posterior",
    group: str | None = None,
    fit_key: str = "stmn",
    comparison_key: str = "stmn_comparison",
    table_key: str | None = None,
    direct: bool = False,
    min_size: float = 0,
    gene_symbols: str | None = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> pd.DataFrame:
    """Pairs of genes that vary together beyond what space and all the other genes explain.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`. Every fitted gene counts, even if it has been removed since.
    fdr
        Keep the pairs with a q-value up to this. `1` gives every pair.
    threshold
        Keep the pairs whose partial correlation is larger than this in size, whatever their q-value.
        This is the paper's rule, with 0.1. It suits small panels only, as shrinkage grows with the number of genes.
    method
        `"posterior"` tests each pair. `"glasso"` gives the edges of a sparse graphical model, and ignores `fdr`:
        the graphical lasso runs on the spatially whitened covariance, and the extended BIC picks its penalty.
    group
        Give the network of this group of :func:`stmn.tl.compare_networks`, and not that of the fit.
    fit_key, comparison_key
        The `key_added` of the fit, and of the comparison that has `group`.
    $table_key
    direct
        Keep only the direct edges. With `min_size`, this gives a short list of the edges that matter most.
    min_size
        Test whether the partial correlation is larger than this in size, and not merely whether it is not zero.
        With many cells, edges too faint to matter are significant; 0.05 leaves them out.
    $gene_symbols
    $cell_type
    $networks_key

    Returns
    -------
    A row for each edge, strongest first, with the columns

    `gene_1`, `gene_2`
        The genes, in the order of the fit.
    `partial_correlation`
        The size of the edge, which tables and figures use. For a pair that is not clearly an edge it is shrunk toward
        zero. With `"glasso"`, it is that of the sparse model.
    `correlation`
        The posterior correlation, with space taken out but not the other genes. It is shrunk toward zero, by a factor
        of three or more if the genes are many and the cells few. Quote `unshrunken_correlation`.
    `lower`, `upper`
        A 95% interval for the partial correlation.
    `p_value`, `q_value`
        The test for no partial correlation, or for none above `min_size`, and its Benjamini-Hochberg correction
        over all fitted pairs.
    `debiased_partial_correlation`
        The estimate with no shrinkage, on which the interval and the test rest. For a clear edge it is
        `partial_correlation`, except in a fit with `values="as_is"` or `prior="paper"`, which shrinks every pair.
    `direct`
        Whether the edge has a q-value up to 0.05 and is still clear once the counting noise of the genes' other
        partners is undone. An edge that is not direct may be a path through a third gene that is counted too poorly.
    `latent_correlation`
        The correlation with counting noise taken out, which can be compared between tissues of different depth. It is
        rough for rarely seen genes, and equals `correlation` if the counts are not known.
    `n_cells`
        The cells in which both genes are detected. However large an edge is, few cells make it uncertain.
    `unshrunken_correlation`
        The correlation with space alone taken out, which the report shows. It is the `correlation` of
        :func:`stmn.get.coexpression` if that has the pair, and else the fit's own estimate of it.

    A fit by release 0.2.0 lacks `n_cells`, and one by 0.1.0 also `direct` and `latent_correlation`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=600, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> table = stmn.get.edges(adata, direct=True, min_size=0.05)
    >>> bool(table["direct"].all())
    True
    """
    adata = unwrap(adata, table_key)
    genes, network = read_network(adata, fit_key, group, comparison_key, cell_type, networks_key)
    names, plain = to_symbols(adata, genes, gene_symbols), _unshrunken(adata, genes, network, fit_key, group, cell_type)
    return edge_table(
        names, network, plain, fdr=fdr, threshold=threshold, method=method, direct=direct, min_size=min_size
    )


def _unshrunken(
    adata: AnnData, genes: pd.Index, network: Network, fit_key: str, group: str | None, cell_type: str | None
) -> np.ndarray:
    """Genes × genes. Co-expression estimates the same with other weights, and one pair must not have two values."""
    scales = np.sqrt(np.maximum(np.diag(network.whitened_covariance), 1e-30))
    correlations = np.clip(network.whitened_covariance / scales / scales[:, None], -1, 1)
    with suppress(KeyError, ValueError):  # there is none, or it has lost its pairs
        keys = [key_within(adata, COEXPRESSION.key, COEXPRESSION, cell_type)]
        keys = result_keys(adata, COEXPRESSION, fit_key=fit_key) if cell_type is None else keys
        if keys and group is None:
            names, found = read_coexpression(adata, min(keys, key=lambda key: (key != COEXPRESSION.key, len(key))))
            places = genes.get_indexer(names)
            own, values = np.flatnonzero(places >= 0), found.partners.correlations
            rows, columns = np.nonzero((places[found.partners.genes[own]] >= 0) & np.isfinite(values[own]))
            first, second = places[own[rows]], places[found.partners.genes[own[rows], columns]]
            correlations[first, second] = correlations[second, first] = values[own[rows], columns]
    return correlations


def read_network(
    adata: AnnData, fit_key: str, group: str | None, comparison_key: str, cell_type: str | None, networks_key: str
) -> tuple[pd.Index, Network]:
    """The genes and the matrices of the fit, of one cell type, or of one group of a comparison."""
    if cell_type is not None and group is None:
        result = read_type_network(adata, networks_key, cell_type)
        return result.genes, result.network
    if group is None:
        fit = read_gene_fit(adata, fit_key)
        return fit.genes, fit
    comparison = read_comparison(adata, key_within(adata, comparison_key, COMPARISON, cell_type))
    position = find_group(comparison.groups, group)
    return comparison.genes[comparison.varies[position]], comparison.networks[position]


def edge_table(
    genes: pd.Index,
    network: Network,
    unshrunken: np.ndarray,
    *,
    fdr: float,
    threshold: float | None,
    method: str,
    direct: bool,
    min_size: float,
) -> pd.DataFrame:
    """What `edges` returns."""
    check_choice("method", method, ("posterior", "glasso"))
    check_fraction("fdr", fdr)
    check_fraction("min_size", min_size)
    if direct:
        require_new_fit(network, "`direct=True`")
    if threshold is not None:
        check_fraction("threshold", threshold)

    by_q_value = threshold is None and method == "posterior"
    p = p_beyond(
        pair_values(network.fisher_z), pair_values(network.standard_error), np.arctanh(min(min_size, 1 - 1e-9))
    )
    q = q_values(p, exact_up_to=fdr if by_q_value else 1)
    partial = network.shown_size
    if isinstance(network, GeneFit) and network.settings.method == "map":
        warn("A fit with `method='map'` takes the genes to be independent, so it has no edges. Fit with `method='vi'`.")
        pairs = np.empty(0, dtype=np.int64)
    elif by_q_value:
        pairs = np.flatnonzero(q <= fdr)
    else:
        if method == "glasso":
            n_cells = np.median(pair_values(network.standard_error)) ** -2  # independent cells of the same worth
            partial = sparse_partial_correlation(network.whitened_covariance, n_cells)
        pairs = np.flatnonzero(np.abs(pair_values(partial)) > max(threshold or 0, min_size))
    if direct and network.direct is not None:
        pairs = pairs[network.direct[pair_genes(pairs, len(genes))]]

    pairs = pairs[np.argsort(-np.abs(partial[pair_genes(pairs, len(genes))]), kind="stable")]
    entries = pair_genes(pairs, len(genes))
    fisher_z, reach = network.fisher_z[entries], ndtri(0.975) * network.standard_error[entries]
    table = pd.DataFrame(
        {
            "gene_1": genes[entries[0]],
            "gene_2": genes[entries[1]],
            "partial_correlation": partial[entries],
            "correlation": network.gene_correlation[entries],
            "lower": np.minimum(np.tanh(fisher_z - reach), partial[entries]),
            "upper": np.maximum(np.tanh(fisher_z + reach), partial[entries]),
            "p_value": p[pairs],
            "q_value": q[pairs],
            "debiased_partial_correlation": np.tanh(fisher_z),
        },
        copy=False,
    )
    if network.direct is not None:
        table["direct"], table["latent_correlation"] = network.direct[entries], latent_correlation(network)[entries]
    if network.n_cells is not None:
        table["n_cells"] = network.n_cells[entries].astype(np.int64)
    table["unshrunken_correlation"] = unshrunken[entries].astype(np.float64)
    return table


def require_new_fit(network: Network, wanted: str) -> None:
    """Refuse a result of release 0.1.0, which knew nothing of counting noise."""
    if network.direct is None:
        msg = (
            f"{wanted} needs a newer result than this one, which stmn 0.1.0 stored. You need to fit again: run "
            "`stmn.tl.fit`, or `stmn.tl.compare_networks` for a `group`."
        )
        raise ValueError(msg)


@doc_params
def gene_network(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 0.05,
    threshold: float | None = None,
    method: Literal["posterior", "glasso"] = "posterior",
    group: str | None = None,
    fit_key: str = "stmn",
    comparison_key: str = "stmn_comparison",
    module_key: str | None = None,
    table_key: str | None = None,
    direct: bool = False,
    min_size: float = 0,
    gene_symbols: str | None = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> nx.Graph:
    """The edges of :func:`stmn.get.edges` as a graph, ready for Cytoscape or Gephi.

    Parameters
    ----------
    adata, fdr, threshold, method, group, fit_key, comparison_key, table_key, direct, min_size, gene_symbols
        As in :func:`stmn.get.edges`.
    module_key
        The `key_added` of :func:`stmn.tl.gene_modules`. By default, the modules of this fit, if it has any.
    $cell_type
    $networks_key

    Returns
    -------
    A graph with a node for every fitted gene, joined or not. Attributes are plain numbers and strings, so
    :func:`networkx.write_graphml` and :func:`networkx.write_gexf` take it as it is.

    Edges
        The columns of :func:`stmn.get.edges`; `weight`, the size of the partial correlation; and its `sign`, 1 or -1.
    Nodes
        `degree`; and if there are modules, `module` (empty for an unassigned gene) and `hub`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=600, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> import networkx
    >>> networkx.write_graphml(stmn.get.gene_network(adata), "network.graphml")
    """
    import networkx as nx

    adata = unwrap(adata, table_key)
    genes, network = read_network(adata, fit_key, group, comparison_key, cell_type, networks_key)
    modules = read_modules(adata, fit_key, module_key, cell_type if group is None else None, networks_key)
    plain, genes = _unshrunken(adata, genes, network, fit_key, group, cell_type), to_symbols(adata, genes, gene_symbols)
    table = edge_table(
        genes, network, plain, fdr=fdr, threshold=threshold, method=method, direct=direct, min_size=min_size
    )
    table["weight"] = table["partial_correlation"].abs()
    table["sign"] = 1 - 2 * (table["partial_correlation"] < 0)

    graph = nx.Graph()
    graph.add_nodes_from(genes)
    graph.add_edges_from((edge.pop("gene_1"), edge.pop("gene_2"), edge) for edge in table.to_dict("records"))
    nx.set_node_attributes(graph, dict(graph.degree), "degree")
    if modules is not None:
        modules = modules.set_axis(to_symbols(adata, modules.index, gene_symbols))
        nx.set_node_attributes(graph, dict.fromkeys(graph, {"module": "", "hub": False}) | modules.to_dict("index"))
    return graph


def gene_modules(
    adata: AnnData | SpatialData, fit_key: str, module_key: str | None, table_key: str | None, **within: Any
) -> pd.Series:
    """The module of each gene, empty for an unassigned one. With no modules, the series is empty."""
    modules = read_modules(unwrap(adata, table_key), fit_key, module_key, **within)
    return pd.Series(dtype=object) if modules is None else modules["module"]
