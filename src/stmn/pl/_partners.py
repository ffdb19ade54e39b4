"""One gene's partners."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._keywords import also_named
from stmn.get._coexpression import N_SHOWN
from stmn.get._coexpression import partners as partner_table
from stmn.pl._common import NEUTRAL, POSITIVE, finish, literal, open_frame, single_axes

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._save import Save

_ROW_INCHES = 0.2


@doc_params
@also_named(key="coexpression_key")
def partners(
    adata: AnnData | SpatialData,
    gene: str,
    *,
    n: int = N_SHOWN,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    title: str | None = None,
    key: str = "stmn_coexpression",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    cell_type: str | None = None,
) -> Axes | None:
    """Draw a gene's partners, strongest first, with each one's score as a bar and its correlation as a number.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.coexpression`.
    gene
        Its name, or its symbol with `gene_symbols`.
    n
        How many partners to draw.
    fdr
        Partners with a larger q-value are grey.
    $gene_symbols
    title
        By default, it names the gene.
    $coexpression_key
    $table_key
    $ax
    $show
    $save
    cell_type
        Give the result within this cell type, if the tool was run with it.

    Returns
    -------
    The Axes, if the figure is not shown.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=30)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.coexpression(adata)
    >>> ax = stmn.pl.partners(adata, adata.var_names[0], n=10, show=False)
    """
    from matplotlib.patches import Patch

    check_fraction("fdr", fdr)
    table = partner_table(
        adata, gene, n=n, gene_symbols=gene_symbols, key=key, table_key=table_key, cell_type=cell_type
    )
    axes, rows = single_axes(ax, size=(4.6, 1.3 + _ROW_INCHES * max(len(table), 4))), np.arange(len(table))
    axes.barh(rows, table["score"], height=0.7, color=np.where(table["q_value"] <= fdr, POSITIVE, NEUTRAL))
    for row, score, correlation in zip(rows, table["score"], table["correlation"], strict=True):
        place: dict[str, Any] = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        axes.annotate(f"r = {correlation:.2f}", (max(score, 0), row), fontsize="x-small", color="0.35", **place)
    axes.set_yticks(rows, map(literal, table["gene"]), fontsize="small", fontstyle="italic")
    axes.margins(x=0.2)
    axes.set(ylim=(len(table) - 0.4, -0.6), xlabel="Co-expression score")
    axes.set_title(literal(f"Partners of {gene}" if title is None else title), pad=20)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(False)
    open_frame(axes)
    axes.legend(
        [Patch(color=POSITIVE), Patch(color=NEUTRAL)],
        [f"q ≤ {fdr:g}", f"q > {fdr:g}"],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderaxespad=0,
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    return finish(axes, show=show, ax=ax, save=save, name="partners")
