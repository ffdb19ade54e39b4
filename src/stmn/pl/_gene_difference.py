"""The genes that differ between conditions, replicate by replicate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn import get
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count
from stmn.get._appearance import group_colors
from stmn.get._gene_difference import replicate_expression
from stmn.get._sections import choose
from stmn.pl._common import finish, literal, open_frame, panels
from stmn.pl._network_drawing import draw_message

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save


@doc_params
def gene_difference(
    adata: AnnData | SpatialData,
    genes: str | Iterable[str] | None = None,
    *,
    within: str | Iterable[str] | None = None,
    n_genes: int = 12,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    comparison_key: str = "stmn_gene_comparison",
    table_key: str | None = None,
    title: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
) -> list[Axes] | None:
    """Draw genes that differ between conditions, each in a panel with a dot for every replicate.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.compare_genes`.
    genes
        The genes to draw, whatever their q-value. By default, the surest of those that differ.
    within
        Draw only these domains or types. By default, each gene is drawn where it differs most surely.
    n_genes, fdr
        The most genes that are chosen, and their largest q-value.
    $gene_symbols
    comparison_key
        The `key_added` of the comparison.
    $table_key
    $title
    $panel_axes
    $show
    $save

    Returns
    -------
    A list of the Axes, if the figure is not shown.
    """
    check_count("n_genes", n_genes, least=1)
    table = get.gene_difference(
        adata, fdr=1, gene_symbols=gene_symbols, comparison_key=comparison_key, table_key=table_key
    )
    for column, wanted in {"within": within, "gene": genes}.items():
        names = pd.Index(table[column].unique())
        table = table[
            table[column].isin(names[choose(names, wanted, argument="genes" if column == "gene" else column)])
        ]
    rows = table.drop_duplicates("gene")
    rows = rows[rows["q_value"] <= fdr].head(n_genes) if genes is None else rows
    if rows.empty:
        axes = [draw_message(panels(ax, 1, size=(4.5, 1.6))[0], f"No gene differs at FDR {100 * fdr:g}%")]
        return finish(axes, show=show, ax=ax, save=save, name="gene_difference", title=title)

    groups = list(table["group_1"].cat.categories)
    colors = group_colors(adata, comparison_key, groups, table_key=table_key)
    axes = panels(ax, len(rows), size=(1.3 + 0.5 * len(groups), 2.3), n_columns=max(12 // (1 + len(groups)), 1))
    values = replicate_expression(adata, rows, gene_symbols, comparison_key, table_key)
    for panel, row, replicates in zip(axes, rows.itertuples(), values, strict=True):
        by_group = replicates.groupby("group", observed=False)["value"]
        for place, (group, own) in enumerate(by_group):
            panel.scatter(
                place + np.linspace(-0.2, 0.2, len(own) + 2)[1:-1], own, color=colors[group], s=28, clip_on=False
            )
            panel.hlines(own.mean(), place - 0.3, place + 0.3, color=colors[group], linewidth=1)
        panel.set_xticks(
            range(len(groups)), [literal(f"{group}\nn = {len(own)}") for group, own in by_group], fontsize=8
        )
        place_name = f" in {row.within}" if row.within_key else ""
        test = "not tested" if np.isnan(row.q_value) else f"q = {row.q_value:.1g}"
        panel.set_title(literal(f"{row.gene}{place_name}\n× {2**row.log2_fold_change:.2g}, {test}"), fontsize=9)
        panel.set(xlim=(-0.6, len(groups) - 0.4), ylim=(0, None))
        open_frame(panel)
    axes[0].set_ylabel("Counts per cell")
    return finish(axes, show=show, ax=ax, save=save, name="gene_difference", title=title)
