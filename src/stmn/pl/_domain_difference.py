"""How the domains differ between groups."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from stmn import get
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._input.checks.messages import first_few
from stmn.get._appearance import category_colors
from stmn.get._comparison_design import is_trend_comparison
from stmn.get._domain_difference import level_values, replicate_values
from stmn.pl._common import NEUTRAL, SIGNED_COLORMAP, finish, literal, side_legend, single_axes

if TYPE_CHECKING:
    from collections.abc import Sequence
    from os import PathLike

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

_MARKERS = "osD^vP"
_MOST_INCHES, _MOST_TREND_LABELS = 40.0, 5


@doc_params
def domain_difference(
    adata: AnnData | SpatialData,
    measure: str = "share",
    *,
    groups: Sequence[str] | None = None,
    fdr: float = 0.05,
    comparison_key: str = "stmn_domain_comparison",
    table_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | PathLike[str] | None = None,
    title: str | None = None,
) -> Axes | None:
    """Draw how the domains differ between groups.

    Each domain has a row, with a dot for each replicate and a bar at each group's mean. Lines join the dots of one
    replicate. The q-value stands at the right, and is the smallest if there are more than two groups.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.compare_domains`.
    measure
        `"share"`, or one module's score, as `"module_0"`. `"modules"` draws the change in every module's score
        between two groups as a heat map.
    groups, comparison_key, table_key
        As in :func:`stmn.get.domain_difference`.
    fdr
        Differences with a q-value up to this are marked.
    $ax
    $show
    $save
    $title

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1200, n_genes=10, n_samples=6)
    >>> adata.obs["treated"] = adata.obs["sample"].cat.codes >= 3
    >>> stmn.tl.compare_domains(adata, "treated", labels="domain", replicate_key="sample")
    >>> stmn.pl.domain_difference(adata)
    """
    check_fraction("fdr", fdr)
    table = get.domain_difference(adata, groups=groups, comparison_key=comparison_key, table_key=table_key)
    measures = list(table["measure"].cat.categories)
    choices = [measures[0], "modules", *measures[1:]] if len(measures) > 1 else measures
    if not isinstance(measure, str) or measure not in choices:
        hint = " For modules, run `stmn.tl.gene_modules` and compare again." if len(measures) == 1 else ""
        msg = f"`measure` must be one of {first_few(choices, 8)}, not {measure!r}.{hint}"
        raise ValueError(msg)
    names = list(table["group_1"].cat.categories) if groups is None else [str(group) for group in groups]

    is_trend = is_trend_comparison(adata, comparison_key, table_key)
    if measure != "modules":
        if "level_1" in table:
            names = list(values := level_values(adata, measure, names, comparison_key, table_key))
        else:
            values = replicate_values(adata, measure, comparison_key, table_key)
        drawn = _draw_replicates(ax, table[table["measure"] == measure], values, names, measure, fdr, is_trend=is_trend)
    elif not table.duplicated(["domain", "measure"]).any():
        change = "for each unit" if is_trend else f"{names[1]} − {names[0]}"
        if "level_1" in table:
            change += f",\nin {table.loc[0, 'level_2']} less in {table.loc[0, 'level_1']}"
        drawn = _draw_modules(ax, table[table["measure"] != "share"], change, fdr)
    else:
        msg = f"The heat map shows the change between two groups. Set `groups` to two of {first_few(names, 20)}."
        msg += " An interaction must have two levels." * ("level_1" in table)
        raise ValueError(msg)
    return finish(drawn, show=show, ax=ax, save=save, name="domain_difference", title=title)


def _draw_replicates(
    ax: Axes | None,
    tests: pd.DataFrame,
    values: dict[str, pd.DataFrame],
    groups: list[str],
    measure: str,
    fdr: float,
    *,
    is_trend: bool,
) -> Axes:
    from matplotlib import colormaps
    from matplotlib.ticker import PercentFormatter

    domains, own_figure = tests["domain"].cat.categories, ax is None
    named = np.unique(
        np.linspace(0, len(groups) - 1, _MOST_TREND_LABELS if is_trend else len(groups)).round().astype(int)
    )
    ax = single_axes(ax, size=(5.2, min(_MOST_INCHES, 1.4 + max(len(domains), 3) * (0.12 + 0.14 * len(named)))))
    rows, step = np.arange(len(domains)), 0.76 / len(groups)
    heights = {group: rows + step * (place - (len(groups) - 1) / 2) for place, group in enumerate(groups)}
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
    for first, second in pairwise(groups):
        for before, after in zip(values[first].to_numpy(), values[second].to_numpy(), strict=True):
            if np.isfinite(before + after).any():
                ax.plot([before, after], [heights[first], heights[second]], color=NEUTRAL, linewidth=0.6, zorder=1)
    colors, dots = dict(zip(values, category_colors(len(values)), strict=True)), []
    if is_trend:
        colors = dict(zip(groups, colormaps["viridis"](np.linspace(0, 0.9, len(groups))), strict=True))
    for place, group in enumerate(groups):
        own, height = values[group], heights[group]
        ax.vlines(own.mean(), height - step / 2, height + step / 2, color="black", linewidth=1.2, zorder=3)
        x, y, marker = (
            own.to_numpy().ravel(),
            np.tile(height, len(own)),
            _MARKERS[0 if is_trend else place % len(_MARKERS)],
        )
        dots.append(ax.scatter(x, y, s=30, color=colors[group], marker=marker, edgecolors="white", lw=0.4, zorder=2))
    labels = [f"{group} (n = {values[group].notna().any(axis=1).sum()})" for group in groups]
    dots, labels = [dots[place] for place in named], [labels[place] for place in named]
    if own_figure:
        side_legend([ax], dots, labels, widen=True)
    else:
        _legend_inside(ax, dots, labels)

    q_values = tests.groupby("domain", observed=False)["q_value"].min()
    for row, q in enumerate(q_values):
        text = "not tested" if np.isnan(q) else "q < 0.001" if q < 0.001 else f"q = {q:.2g}"
        weight, color = ("bold", "black") if q <= fdr else ("normal", "#666666")
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", size=8, weight=weight, color=color)
    ax.set_yticks(rows, [literal(domain) for domain in domains])
    ax.set_ylim(len(domains) - 0.5, -0.5)
    ax.set_xlabel("Share of the tissue" if measure == "share" else f"Mean score of {measure.replace('_', ' ')}")
    if measure == "share":
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    found = f"{(q_values <= fdr).sum()} of {len(domains)} domains differ at FDR {100 * fdr:g}%"
    return _frame(ax, tests, found)


def _legend_inside(ax: Axes, handles: list, labels: list[str]) -> None:
    """The caller's figure has no room beside the q-values."""
    legend = ax.legend(handles, [""] * len(handles), fontsize=8)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def _draw_modules(ax: Axes | None, tests: pd.DataFrame, change: str, fdr: float) -> Axes:
    import matplotlib as mpl

    domains, modules = tests["domain"].cat.categories, tests["measure"].cat.categories[1:]
    rows, columns = tests["domain"].cat.codes.to_numpy(), tests["measure"].cat.codes.to_numpy() - 1
    changes = np.full((len(domains), len(modules)), np.nan)
    changes[rows, columns] = tests["difference"]
    limit = np.nanmax(np.abs(changes), initial=0.1)
    size = 2.6 + 0.3 * max(len(modules), 7), 1.3 + 0.3 * max(len(domains), 6)
    ax = single_axes(ax, size=(min(size[0], _MOST_INCHES), min(size[1], _MOST_INCHES)))
    colormap = mpl.colormaps[SIGNED_COLORMAP].with_extremes(bad=NEUTRAL)
    image = ax.imshow(changes, cmap=colormap, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=literal(f"Change in mean score\n{change}"))
    marked = (tests["q_value"] <= fdr).to_numpy()
    ax.scatter(columns[marked], rows[marked], s=22, color="black", edgecolors="white", linewidths=0.7)
    hidden = (tests.get("genes_up", 0) + tests.get("genes_down", 0) > 0) & ~marked
    ax.scatter(columns[hidden], rows[hidden], s=22, color="white", edgecolors="black", linewidths=0.7)
    ax.set_xticks(range(len(modules)), [module.removeprefix("module_") for module in modules])
    ax.set_yticks(range(len(domains)), [literal(domain) for domain in domains])
    ax.set_xlabel("Module (grey: too few cells)" if np.isnan(changes).any() else "Module")
    found = f"{marked.sum()} of {tests['q_value'].count()} scores differ at FDR {100 * fdr:g}% (dots)"
    found += "\nRings: the score does not differ, but some of its genes do" if hidden.any() else ""
    return _frame(ax, tests, found)


def _frame(ax: Axes, tests: pd.DataFrame, found: str) -> Axes:
    """Finish the axes with a title that says what was `found`, and if there were too few replicates to find it."""
    made = tests.dropna(subset="p_value")
    if made.empty:
        found = "Too few replicates to test"
    elif made[["n_1", "n_2"]].min(axis=1).max() == 2:
        found += "\nTwo replicates can show only very large differences"
    ax.set_title(found, fontsize=9, loc="left")
    ax.set_ylabel("Domain")
    ax.tick_params(axis="y", length=0)
    ax.grid(False)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax
