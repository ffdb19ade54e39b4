"""The gene network, and those of the cell types side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import networkx as nx

from stmn import get
from stmn._docs import doc_params
from stmn._keywords import NETWORKS_KEY
from stmn.get._appearance import shown_genes
from stmn.get._sections import choose
from stmn.pl._common import finish, panels
from stmn.pl._network_drawing import count_edges, draw_network, draw_shared_legend, edges_around, strongest_edges

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save

_SMALL_PANEL = 25
_DIRECT_FDR = 0.05  # no edge beyond it is direct, so whoever asks for more is shown them
_N_TYPES = 6


@doc_params
def gene_network(
    adata: AnnData | SpatialData,
    *,
    genes: str | Collection[str] | None = None,
    gene_symbols: str | None = None,
    fdr: float = 0.05,
    threshold: float | None = None,
    method: Literal["posterior", "glasso"] = "posterior",
    direct: bool | None = None,
    min_size: float = 0,
    max_edges: int = 120,
    max_genes: int = 80,
    group: str | None = None,
    fit_key: str = "stmn",
    comparison_key: str = "stmn_comparison",
    module_key: str | None = None,
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    title: str | None = None,
    legend: bool = True,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> Axes | None:
    """Draw the significant edges: positive in vermilion, negative in blue, and wider where stronger.

    A gene's size shows how many of its edges are drawn. After :func:`stmn.tl.gene_modules`, its colour shows
    its module. Genes with no edge are drawn only for a panel of up to 25. The same network always gets the same layout.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`.
    genes
        Draw only these genes, in bold, with their neighbours.
    $gene_symbols
    direct
        Whether to draw only the direct edges. By default, that is done if not all significant edges can be drawn.
    fdr, threshold, method, min_size, group, fit_key, comparison_key, module_key, table_key
        Which network to draw, as in :func:`stmn.get.gene_network`.
    max_edges, max_genes
        A larger network is thinned to its strongest edges, and the title says so.
    ax
        The axes to draw on. Labels are placed for their present size, and left out where there is no room.
    $show
    $save
    $title
    legend
        Whether to draw the legend.
    $cell_type
    $networks_key

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> ax = stmn.pl.gene_network(adata, genes=adata.var_names[:2], show=False)
    """
    graph = get.gene_network(
        adata,
        fdr=fdr,
        threshold=threshold,
        method=method,
        direct=bool(direct),
        min_size=min_size,
        group=group,
        fit_key=fit_key,
        comparison_key=comparison_key,
        module_key=module_key,
        table_key=table_key,
        cell_type=cell_type,
        networks_key=networks_key,
    )
    named = shown_genes(adata, list(graph), genes, gene_symbols=gene_symbols, table_key=table_key)
    graph, chosen = nx.relabel_nodes(graph, named.symbols), [named.symbols[gene] for gene in named.chosen]
    candidates = edges_around(graph, chosen)
    if direct is None and method == "posterior" and threshold is None and candidates.size() > max_edges:
        indirect = [(a, b) for a, b, is_direct in graph.edges(data="direct", default=True) if not is_direct]
        if direct := 0 < len(indirect) < graph.size() and fdr <= _DIRECT_FDR:
            candidates = edges_around(nx.restricted_view(graph, [], indirect), chosen)
    shown = strongest_edges(candidates, "partial_correlation", chosen, max_edges=max_edges, max_genes=max_genes)
    if len(candidates) <= min(_SMALL_PANEL, max_genes):
        shown.add_nodes_from(candidates.nodes(data=True))

    rules = ["in the graphical lasso"] if method == "glasso" else []
    if threshold is not None:
        rules.append(f"with |partial correlation| > {threshold:g}")
    counted = count_edges(shown.size(), candidates.size(), "direct edge" if direct else "edge")
    caption = " ".join(
        [counted, *([f"above {min_size:g}"] if min_size else []), *(rules or [f"at FDR {100 * fdr:g}%"])]
    )
    if chosen:
        caption += f", around {', '.join(chosen) if len(chosen) <= 3 else f'{len(chosen)} genes'}"
    if subjects := [str(name) for name in (cell_type, group) if name is not None]:
        caption = f"{', '.join(subjects)}\n{caption}"
    hubs = {data["module"]: gene for gene, data in graph.nodes(data=True) if data.get("hub")}
    drawn = draw_network(
        shown,
        ax,
        attribute="partial_correlation",
        edge_title="Partial correlation",
        caption=caption,
        bold=chosen,
        hubs=hubs,
        has_legend=legend,
    )
    return finish(drawn, show=show, ax=ax, save=save, name="gene_network", title=title)


@doc_params
def cell_type_networks(
    adata: AnnData | SpatialData,
    cell_types: str | Iterable[str] | None = None,
    *,
    fdr: float = 0.05,
    max_edges: int = 30,
    gene_symbols: str | None = None,
    networks_key: str = NETWORKS_KEY,
    table_key: str | None = None,
    title: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
) -> list[Axes] | None:
    """Draw the strongest edges of each cell type, in a panel of its own.

    Edges are vermilion if positive and blue if negative, and genes have the colour of their module in that type.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.cell_type_networks`.
    cell_types
        The types to draw. By default, the six with the most edges.
    fdr, max_edges
        The largest q-value, and the most edges in a panel.
    $gene_symbols
    $networks_key
    $table_key
    $title
    $panel_axes
    $show
    $save

    Returns
    -------
    A list of the Axes, if the figure is not shown.
    """
    types = get.cell_types(adata, fdr=fdr, networks_key=networks_key, table_key=table_key).set_index("cell_type")
    fitted = types[types["left_out"] == ""].sort_values("n_edges", ascending=False, kind="stable").index
    chosen = (
        fitted[:_N_TYPES] if cell_types is None else types.index[choose(types.index, cell_types, argument="cell_types")]
    )
    axes = panels(ax, len(chosen), size=(4.4, 4.0), n_columns=3)
    draw_shared_legend(
        axes, in_figure=ax is None
    )  # first, as the names of the genes are placed for the room that is left
    for panel, cell_type in zip(axes, chosen, strict=True):
        which = {"cell_type": cell_type, "networks_key": networks_key, "table_key": table_key}
        gene_network(
            adata, fdr=fdr, max_edges=max_edges, gene_symbols=gene_symbols, ax=panel, show=False, legend=False, **which
        )
    if ax is None and cell_types is None and len(chosen) < len(fitted):
        note = f"{len(chosen)} of {len(fitted)} types shown"
        axes[0].figure.supxlabel(note, x=0.99, ha="right", fontsize="small", color="0.35")
    return finish(axes, show=show, ax=ax, save=save, name="cell_type_networks", title=title)
