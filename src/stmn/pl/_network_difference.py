"""The edges that differ between groups."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Literal

import networkx as nx
import numpy as np

from stmn import get
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_choice, check_count
from stmn._input.checks.messages import first_few
from stmn.get._appearance import group_colors, shown_genes
from stmn.get._network_difference import compared, edges_by_group, key_of_comparison
from stmn.pl._common import NEUTRAL, finish, literal, side_legend, single_axes
from stmn.pl._network_drawing import count_edges, draw_message, draw_network, strongest_edges

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save

_MARKERS = "osD^vP"


@doc_params
def network_difference(
    adata: AnnData | SpatialData,
    *,
    kind: Literal["dots", "network"] = "dots",
    groups: Sequence[str] | None = None,
    genes: str | Collection[str] | None = None,
    gene_symbols: str | None = None,
    fdr: float = 0.05,
    max_edges: int = 30,
    comparison_key: str = "stmn_comparison",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    title: str | None = None,
    cell_type: str | None = None,
) -> Axes | None:
    """Draw the edges that differ between groups.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.compare_networks`.
    kind
        `"dots"` gives each edge a row, with its partial correlation in every group. A bar joins the two groups that
        differ most surely. `"network"` draws the changes from one group to another as a graph.
    groups, fdr, comparison_key, table_key
        As in :func:`stmn.get.network_difference`.
    genes
        Draw only the edges of these genes.
    $gene_symbols
    max_edges
        Of more edges, those with the largest change are drawn, and the title says so.
    $ax
    $show
    $save
    $title
    cell_type
        Give the result within this cell type, if the tool was run with it.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> adata.obs["side"] = adata.obsm["spatial"][:, 0] > adata.obsm["spatial"][:, 0].mean()
    >>> stmn.tl.compare_networks(adata, "side")
    The groups share one piece of tissue, ...
    >>> ax = stmn.pl.network_difference(adata, fdr=1, max_edges=5, show=False)
    """
    check_choice("kind", kind, ("dots", "network"))
    check_count("max_edges", max_edges, least=1)
    comparison_key = key_of_comparison(adata, comparison_key, cell_type, table_key)
    all_genes, names = compared(adata, groups, comparison_key, table_key)
    if kind == "network" and len(names) > 2:
        msg = f"A network shows the change between two groups. Set `groups` to two of {first_few(names, 20)}."
        raise ValueError(msg)
    named = shown_genes(adata, all_genes, genes, gene_symbols=gene_symbols, table_key=table_key)
    table = get.network_difference(adata, fdr=fdr, groups=groups, comparison_key=comparison_key, table_key=table_key)
    table = table.drop_duplicates(["gene_1", "gene_2"])
    if named.chosen:
        table = table[table["gene_1"].isin(named.chosen) | table["gene_2"].isin(named.chosen)]

    between = " and ".join(names) if len(names) == 2 else f"{len(names)} groups"
    counted = count_edges(min(len(table), max_edges), len(table), "difference")
    caption = f"{counted} at FDR {100 * fdr:g}%\nbetween {between}"
    if table.empty:
        drawn = draw_message(ax, caption)
    elif kind == "network":
        graph = nx.relabel_nodes(nx.from_pandas_edgelist(table, "gene_1", "gene_2", "difference"), named.symbols)
        shown = strongest_edges(graph, "difference", [], max_edges=max_edges, max_genes=2 * max_edges)
        title = f"{names[1]}\n− {names[0]}"
        chosen = [named.symbols[gene] for gene in named.chosen]
        drawn = draw_network(shown, ax, attribute="difference", edge_title=title, caption=caption, bold=chosen)
    else:
        rows = table.loc[table["difference"].abs().nlargest(max_edges).index]
        rows = rows.sort_values(["group_1", "group_2", "difference"], ascending=[True, True, False])
        values = edges_by_group(adata, rows, comparison_key, table_key)
        rows = rows.assign(gene_1=rows["gene_1"].map(named.symbols), gene_2=rows["gene_2"].map(named.symbols))
        colors = group_colors(adata, comparison_key, list(values), table_key=table_key)
        drawn = _draw_dots(ax, rows, values, {name: colors[name] for name in names}, caption)
    return finish(drawn, show=show, ax=ax, save=save, name="network_difference", title=title)


def _draw_dots(ax: Axes | None, rows: pd.DataFrame, values: pd.DataFrame, colors: dict[str, str], caption: str) -> Axes:
    """A dot for each group in `colors`. A group's marker follows its place among all the columns of `values`."""
    own_figure = ax is None
    ax = single_axes(ax, size=(5.0, 1.3 + 0.2 * max(len(rows), min(len(colors), 17), 3)))
    heights = np.arange(len(rows))
    ax.axvline(0, color="black", linewidth=0.6, zorder=1)
    ax.hlines(heights, rows["partial_correlation_1"], rows["partial_correlation_2"], color=NEUTRAL, lw=2.5, zorder=2)
    markers = dict(zip(values, cycle(_MARKERS)))
    dots = [
        ax.scatter(values[group], heights, s=40, color=color, marker=markers[group], ec="white", lw=0.4, zorder=3)
        for group, color in colors.items()
    ]
    side_legend(ax, dots, list(colors), widen=own_figure)

    labels = [literal(f"{first} – {second}") for first, second in zip(rows["gene_1"], rows["gene_2"], strict=True)]
    ax.set_yticks(heights, labels, fontsize=8, fontstyle="italic")
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Partial correlation", axisbelow=True)
    ax.set_title(literal(caption), fontsize=9, loc="left")
    ax.tick_params(axis="y", length=0)
    ax.grid(False)
    ax.grid(axis="y", color="#eeeeee", linewidth=0.6)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax
