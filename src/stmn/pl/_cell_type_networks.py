"""The networks of the cell types, side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stmn import get
from stmn._docs import doc_params
from stmn._keywords import NETWORKS_KEY
from stmn.get._sections import choose
from stmn.pl._common import finish, panels
from stmn.pl._gene_network import gene_network

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._save import Save

_N_TYPES = 6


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
    for panel, cell_type in zip(axes, chosen, strict=True):
        which = {"cell_type": cell_type, "networks_key": networks_key, "table_key": table_key}
        gene_network(
            adata, fdr=fdr, max_edges=max_edges, gene_symbols=gene_symbols, ax=panel, show=False, legend=False, **which
        )
    if ax is None and cell_types is None and len(chosen) < len(fitted):
        axes[0].figure.supxlabel(f"{len(chosen)} of {len(fitted)} types shown", fontsize="small", color="0.35")
    return finish(axes, show=show, ax=ax, save=save, name="cell_type_networks", title=title)
