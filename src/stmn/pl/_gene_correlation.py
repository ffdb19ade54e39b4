"""The gene correlations as a clustered heatmap, and one gene's partners."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import squareform

from stmn import get
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._keywords import NETWORKS_KEY, also_named
from stmn.get._appearance import shown_genes
from stmn.get._coexpression import N_SHOWN
from stmn.get._coexpression import partners as partner_table
from stmn.get._edges import gene_modules
from stmn.pl._common import NEUTRAL, POSITIVE, SIGNED_COLORMAP, finish, literal, open_frame, single_axes
from stmn.pl._labels import settle_layout
from stmn.pl._network_drawing import OTHER_MODULES, module_colors

if TYPE_CHECKING:
    from collections.abc import Collection

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save

_MOST_GENES_TO_ORDER_LEAVES = 500  # the best order of the leaves takes cubic time
_FONT_SIZES = (5.0, 9.0)
_LINE_SPACING = 1.1
_LEAST_SCALE = 0.05
_MOST_NAMES = 200
_ROW_INCHES = 0.2


@doc_params
def gene_correlation(
    adata: AnnData | SpatialData,
    *,
    partial: bool = False,
    genes: Collection[str] | None = None,
    gene_symbols: str | None = None,
    cluster: bool = True,
    vmax: float | None = None,
    fit_key: str = "stmn",
    module_key: str | None = None,
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    title: str | None = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> Axes | None:
    """Draw the posterior gene correlations, with like genes side by side.

    After :func:`stmn.tl.gene_modules`, genes are grouped by module, which a strip along the top shows. Where there is
    no room to name every gene, the two axes name different ones, the most strongly correlated first.
    The diagonal is left grey.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`.
    partial
        Draw partial correlations. The order of the genes is the same either way.
    genes
        Draw only these genes.
    $gene_symbols
    cluster
        Order the genes by average linkage on their correlations. If false, keep the order of `genes` or of the fit.
    vmax
        The end of the colour scale. By default, the few strongest pairs of a large matrix lie beyond it.
    fit_key, module_key, table_key
        As in :func:`stmn.get.gene_network`.
    $ax
    $show
    $save
    $title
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
    >>> ax = stmn.pl.gene_correlation(adata, partial=True, show=False)
    """
    from matplotlib import colormaps

    if vmax is not None and not vmax > 0:
        msg = f"`vmax` must be a positive number, not {vmax!r}."
        raise ValueError(msg)
    which: dict[str, Any] = {"table_key": table_key, "cell_type": cell_type, "networks_key": networks_key}
    correlation = get.gene_correlation(adata, fit_key=fit_key, **which)
    named = shown_genes(adata, correlation.index, genes, gene_symbols=gene_symbols, table_key=table_key)
    order = named.chosen or list(correlation.index)
    modules = gene_modules(adata, fit_key, module_key, **which).reindex(order, fill_value="")
    if cluster:
        order = _cluster(correlation.loc[order, order], modules)
    table = get.gene_correlation(adata, partial=True, fit_key=fit_key, **which) if partial else correlation
    values = table.loc[order, order].to_numpy(copy=True)
    sizes = np.abs(squareform(values, checks=False))
    vmax = vmax or _end_of_scale(sizes, len(order))
    np.fill_diagonal(values, np.nan)

    side = float(np.clip(2.2 + 0.1 * len(order), 3.8, 8.0))
    drawn = single_axes(ax, size=(side + 1.0, side))
    colormap = colormaps[SIGNED_COLORMAP].with_extremes(bad="#d9d9d9")
    image = drawn.imshow(values, cmap=colormap, vmin=-vmax, vmax=vmax, interpolation_stage="data")
    drawn.grid(False)
    drawn.spines[:].set_linewidth(0.5)
    bar = drawn.figure.colorbar(
        image, cax=drawn.inset_axes((1.03, 0.3, 0.03, 0.4)), extend="both" if (sizes > vmax).any() else "neither"
    )
    bar.set_label("Partial correlation" if partial else "Correlation", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if modules.ne("").any():
        _draw_modules(drawn, modules[order].to_numpy())
    _name_genes(drawn, [named.symbols[gene] for gene in order], np.nan_to_num(np.abs(values)).max(axis=1))
    return finish(drawn, show=show, ax=ax, save=save, name="gene_correlation", title=title)


def _end_of_scale(sizes: np.ndarray, n_genes: int) -> float:
    """In a large matrix a few pairs may saturate, so that they do not bleach all the others."""
    n_saturated = n_genes // 5 if n_genes > 30 else 0
    return max(np.sort(sizes)[-1 - n_saturated] if len(sizes) else 1.0, _LEAST_SCALE)


def _cluster(correlation: pd.DataFrame, modules: pd.Series) -> list[str]:
    """The genes by module, with the unassigned ones last, and within these by their dendrogram."""
    from scipy.cluster import hierarchy

    order: list[str] = []
    for module in sorted(set(modules), key=lambda module: (not module, len(module), module)):
        genes = modules.index[modules == module]
        if len(genes) > 2:
            distances = np.maximum(1 - squareform(correlation.loc[genes, genes], checks=False), 0)
            tree = hierarchy.linkage(distances, "average", optimal_ordering=len(genes) <= _MOST_GENES_TO_ORDER_LEAVES)
            genes = genes[hierarchy.leaves_list(tree)]
        order.extend(genes)
    return order


def _draw_modules(ax: Axes, modules: np.ndarray) -> None:
    """A strip above the matrix, with the number of each module that is wide enough for it."""
    colors = module_colors([module for module in modules if module])
    starts = np.flatnonzero(np.r_[True, modules[1:] != modules[:-1]])
    strip = ax.inset_axes((0, 1.008, 1, 0.022), xlim=ax.get_xlim())
    strip.set_axis_off()
    for start, stop in zip(starts, [*starts[1:], len(modules)], strict=True):
        if module := modules[start]:
            strip.axvspan(
                start - 0.5, stop - 0.5, facecolor=colors.get(module, OTHER_MODULES), edgecolor="white", lw=0.4
            )
            if stop - start >= 0.012 * len(module) * len(modules):
                strip.text((start + stop - 1) / 2, 1.2, literal(module), ha="center", va="bottom", fontsize=7)
    strip.text(1.01, 0.4, "Module", transform=strip.transAxes, va="center", fontsize=8)


def _name_genes(ax: Axes, genes: list[str], strengths: np.ndarray) -> None:
    """Name every gene on both axes, or else share the strongest out between them."""
    ax.tick_params(length=2, width=0.5, pad=1.5)
    ax.set(xticks=[], yticks=[])
    strongest = np.argsort(-strengths, kind="stable")[:_MOST_NAMES].tolist()
    for _ in range(2):  # the names take room from the matrix, which then has less for names
        pitch = settle_layout(ax) * ax.bbox.height / len(genes)
        size = float(np.clip(pitch / _LINE_SPACING, *_FONT_SIZES))
        stride = int(np.ceil(size * _LINE_SPACING / pitch - 1e-6))
        if stride <= 2:
            rows, columns = list(range(0, len(genes), stride)), list(range(stride - 1, len(genes), stride))
        else:
            rows = _spaced(strongest, stride)
            columns = _spaced([row for row in strongest if row not in rows], stride)
        ax.set_yticks(rows, [literal(genes[row]) for row in rows], fontsize=size, fontstyle="italic")
        ax.set_xticks(columns, [literal(genes[row]) for row in columns], rotation=90, fontsize=size, fontstyle="italic")
        named = "Each gene is" if stride == 2 else f"{len(rows) + len(columns)} of {len(genes):,} genes are"
        ax.set_xlabel(f"{named} named on one of the two axes" if stride > 1 else "", fontsize=8)


def _spaced(rows: list[int], stride: int) -> list[int]:
    """Each row that is at least `stride` from all that were kept before it."""
    kept: list[int] = []
    for row in rows:
        if all(abs(row - other) >= stride for other in kept):
            kept.append(row)
    return sorted(kept)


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
