"""The gene sets that are over-represented in each module."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count
from stmn._keywords import NETWORKS_KEY, also_named
from stmn.get._enrichment import enrichment as enrichment_table
from stmn.get._sections import choose
from stmn.pl._common import finish, literal, open_frame, single_axes

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from spatialdata import SpatialData

    from stmn.get._enrichment import GeneSets
    from stmn.pl._common import Save

_N_MODULES, _LONGEST_NAME = 12, 50
_CELL_INCHES, _LETTER_INCHES = 0.32, 0.075
_DOT_AREA = 290


@doc_params
@also_named(key="module_key")
def enrichment(
    adata: AnnData | SpatialData,
    gene_sets: GeneSets,
    *,
    modules: int | str | Iterable[int | str] | None = None,
    n_sets: int = 3,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    title: str | None = None,
    cmap: str | Colormap = "viridis_r",
    key: str = "stmn_module",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> Axes | None:
    """Draw the gene sets that are over-represented in each module.

    Each significant pair of a module and a set is a dot. Its colour is the q-value, and it holds the number of genes
    that the two share.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.gene_modules`.
    gene_sets
        A dict of lists of genes, or a table with `source` and `target`, as in :func:`stmn.get.enrichment`.
    modules
        Their names or numbers. By default, the twelve largest that have a significant set.
    n_sets
        How many of each module's most significant sets get a row.
    fdr
        The largest q-value that is drawn.
    gene_symbols
        The column of `var` with the symbols by which the sets name genes, in place of `var_names`.
    title
        The title.
    cmap
        The colormap of the q-values.
    $modules_key
    $table_key
    $ax
    $show
    $save
    $cell_type
    $networks_key

    Returns
    -------
    The Axes, if the figure is not shown.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1000, n_genes=40)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.gene_modules(adata)
    >>> sets = {"planted": adata.var_names[adata.var["stmn_module"] == "0"], "arbitrary": adata.var_names[::3]}
    >>> ax = stmn.pl.enrichment(adata, sets, show=False)
    """
    from matplotlib import colormaps

    check_count("n_sets", n_sets, least=1)
    colormap = colormaps.get_cmap(cmap)
    table = enrichment_table(
        adata,
        gene_sets,
        fdr=fdr,
        gene_symbols=gene_symbols,
        key=key,
        table_key=table_key,
        cell_type=cell_type,
        networks_key=networks_key,
    )
    names = table["module"].cat.categories
    significant = names[names.isin(table["module"])]
    columns = (
        significant[:_N_MODULES] if modules is None else names[choose(names, modules, argument="modules")].unique()
    )
    table = table.assign(column=columns.get_indexer(table["module"].astype(str))).query("column >= 0")
    best = table.groupby("column").head(n_sets).sort_values("column", kind="stable")
    sets = pd.Index(best["gene_set"].unique())
    table = table.assign(row=sets.get_indexer(table["gene_set"])).query("row >= 0")

    labels = [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…" for name in sets]
    width = 1.6 + _CELL_INCHES * max(len(columns), 5) + _LETTER_INCHES * max(map(len, labels), default=0)
    axes = single_axes(ax, size=(width, 0.9 + _CELL_INCHES * max(len(sets), 5)))
    if table.empty:
        axes.text(0.5, 0.5, f"No gene set has q ≤ {fdr:g}", ha="center", va="center", transform=axes.transAxes)
        axes.set_axis_off()
    else:
        _draw_dots(axes, table, colormap)
        axes.set_xticks(range(len(columns)), map(literal, columns))
        axes.set_yticks(range(len(sets)), map(literal, labels), fontsize="small")
        is_cut = modules is None and len(columns) < len(significant)
        axes.set_xlabel(f"Module ({len(columns)} of {len(significant):,} shown)" if is_cut else "Module")
        axes.set(xlim=(-0.6, len(columns) - 0.4), ylim=(len(sets) - 0.4, -0.6))
    if title is not None:
        axes.set_title(literal(title))
    return finish(axes, show=show, ax=ax, save=save, name="enrichment")


def _draw_dots(ax: Axes, table: pd.DataFrame, colormap: Colormap) -> None:
    evidence = -np.log10(np.maximum(table["q_value"].to_numpy(), 1e-300))
    dots = ax.scatter(table["column"], table["row"], _DOT_AREA, evidence, cmap=colormap, vmin=0, linewidths=0, zorder=2)
    is_light = dots.to_rgba(evidence)[:, :3] @ (0.3, 0.59, 0.11) > 0.55
    for column, row, overlap, light in zip(table["column"], table["row"], table["overlap"], is_light, strict=True):
        ax.text(
            column, row, overlap, ha="center", va="center_baseline", fontsize=7, color="black" if light else "white"
        )
    ax.figure.colorbar(dots, ax=ax, label="−log₁₀ q", shrink=min(1, 6 / (table["row"].max() + 1)), aspect=12)
    ax.grid(True, color="0.92", zorder=0)
    open_frame(ax)
