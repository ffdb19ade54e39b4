"""The gene network, as a graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import NETWORKS_KEY
from stmn._store.modules import read_modules
from stmn.get._edges import edge_table, read_network

if TYPE_CHECKING:
    import networkx as nx
    from anndata import AnnData
    from spatialdata import SpatialData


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
    genes = to_symbols(adata, genes, gene_symbols)
    table = edge_table(genes, network, fdr=fdr, threshold=threshold, method=method, direct=direct, min_size=min_size)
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
