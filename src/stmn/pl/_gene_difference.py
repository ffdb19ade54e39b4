"""The genes that differ between conditions, replicate by replicate."""

from __future__ import annotations

from itertools import product
from textwrap import fill
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from stmn import get
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count
from stmn.get._appearance import category_colors, group_colors
from stmn.get._comparison_design import is_trend_comparison
from stmn.get._gene_difference import replicate_expression
from stmn.get._sections import choose
from stmn.pl._common import NEUTRAL, finish, literal, open_frame, panels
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
    kind: Literal["gene", "program"] = "gene",
) -> list[Axes] | None:
    """Draw genes that differ between conditions, each in a panel with a dot for every replicate.

    Lines join the dots of one replicate. A trend is drawn along its numbers, and an interaction level by level.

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
    kind
        `"program"` draws the programs of :func:`stmn.tl.gene_programs`, which `genes` then names.

    Returns
    -------
    A list of the Axes, if the figure is not shown.
    """
    check_count("n_genes", n_genes, least=1)
    table = get.gene_difference(
        adata, fdr=1, gene_symbols=gene_symbols, comparison_key=comparison_key, table_key=table_key, kind=kind
    )
    for column, wanted in {"within": within, kind: genes}.items():
        names = pd.Index(table[column].unique())
        table = table[table[column].isin(names[choose(names, wanted, argument="genes" if column == kind else column)])]
    rows = table.drop_duplicates(kind)
    rows = rows[rows["q_value"] <= fdr].head(n_genes) if genes is None else rows
    if rows.empty:
        text = f"No {kind} differs at FDR {100 * fdr:g}%" if table["p_value"].count() else f"No {kind} could be tested"
        axes = [draw_message(panels(ax, 1, size=(4.5, 1.6))[0], text)]
        return finish(axes, show=show, ax=ax, save=save, name="gene_difference", title=title)

    groups = list(table["group_1"].cat.categories)
    colors = group_colors(adata, comparison_key, groups, table_key=table_key)
    is_trend = is_trend_comparison(adata, comparison_key, table_key)
    n_places = 3 if is_trend else len(groups) * (1 + ("level_1" in table))
    axes = panels(ax, len(rows), size=(1.3 + 0.5 * n_places, 2.3), n_columns=max(12 // (1 + n_places), 1))
    values = replicate_expression(adata, rows, gene_symbols, comparison_key, table_key)
    for panel, row, replicates in zip(axes, rows.to_dict("records"), values, strict=True):
        fold = 2 ** row["log2_fold_change"]
        change = f"× {fold:.3g} a unit" if is_trend else f"× {fold:.2g}"
        if "level" in replicates:
            levels = [row["level_1"], row["level_2"]]
            replicates = replicates[replicates["level"].isin(levels)]
            change += f" in {levels[1]} over {levels[0]}"
        if is_trend:
            _draw_trend(panel, replicates)
        else:
            _draw_groups(panel, replicates, colors)
        place = f" in {row['within']}" * (bool(row["within_key"]) and kind == "gene")
        test = "not tested" if np.isnan(row["q_value"]) else f"q = {row['q_value']:.1g}"
        panel.set_title(literal(f"{fill(row[kind] + place, 14 + 5 * n_places)}\n{change}, {test}"), fontsize=9)
        panel.set_ylim(0, None)
        open_frame(panel)
    axes[0].set_ylabel("Counts per cell" if kind == "gene" else "Level, over its mean")
    return finish(axes, show=show, ax=ax, save=save, name="gene_difference", title=title)


def _draw_groups(panel: Axes, replicates: pd.DataFrame, colors: dict[str, str]) -> None:
    levels = replicates["level"].cat.remove_unused_categories().cat.categories if "level" in replicates else [None]
    places, labels = pd.Series(np.nan, replicates.index), []
    for place, (level, group) in enumerate(product(levels, colors)):
        own = replicates.loc[(replicates["group"] == group) & (level is None or replicates["level"] == level), "value"]
        places[own.index] = place + np.linspace(-0.2, 0.2, len(own) + 2)[1:-1]
        panel.scatter(places[own.index], own, color=colors[group], s=28, clip_on=False)
        panel.hlines(own.mean(), place - 0.3, place + 0.3, color=colors[group], linewidth=1)
        labels.append(literal(f"{group}\n" + f"{level}\n" * (level is not None) + f"n = {len(own)}"))
    _join_replicates(panel, replicates.assign(place=places))
    panel.set_xticks(range(len(labels)), labels, fontsize=8)
    panel.set_xlim(-0.6, len(labels) - 0.4)


def _draw_trend(panel: Axes, replicates: pd.DataFrame) -> None:
    replicates = replicates.assign(place=replicates["group"].astype(str).astype(float))
    series = list(replicates.groupby("level", observed=True)) if "level" in replicates else [("", replicates)]
    dots = [
        panel.scatter(own["place"], own["value"], color=color, s=28, clip_on=False)
        for (_, own), color in zip(series, category_colors(len(series)), strict=True)
    ]
    if len(series) > 1:
        for text, (level, _) in zip(panel.legend(dots, [""] * len(dots), fontsize=7).get_texts(), series, strict=True):
            text.set_text(literal(level))
    _join_replicates(panel, replicates)


def _join_replicates(panel: Axes, replicates: pd.DataFrame) -> None:
    for _, own in replicates.sort_values("place").groupby("replicate"):
        if len(own) > 1:
            panel.plot(own["place"], own["value"], color=NEUTRAL, linewidth=0.6, zorder=0)
