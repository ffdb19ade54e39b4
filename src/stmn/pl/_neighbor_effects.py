"""What neighbours do to a cell: their effects, as an overview or on the tissue, and which type spills into which."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from stmn import get
from stmn._docs import doc_params
from stmn._input.checks.messages import closest
from stmn.get._neighbor_effects import Response, response
from stmn.get._sections import sections
from stmn.pl._common import NEGATIVE, POSITIVE, finish, literal, open_frame, panels
from stmn.pl._effects import draw_response, effect_text

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save

_N_BINS, _MOST_WRITTEN = 8, 30


@doc_params
def neighbor_effects(
    adata: AnnData | SpatialData,
    cell_type: str | None = None,
    neighbor: str | None = None,
    gene: str | None = None,
    *,
    fdr: float = 0.05,
    sample: str | None = None,
    gene_symbols: str | None = None,
    key: str = "stmn_neighbor_effects",
    table_key: str | None = None,
    title: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    kind: Literal["gene", "program"] = "gene",
) -> Axes | list[Axes] | None:
    """Draw how many genes change for each pair of types, or else one effect.

    For one effect, a map shows the gene in its type beside the neighbours, and a curve shows its mean by the distance
    to the nearest of them. The curve is of the cells as they are, so unlike the test it includes regional differences.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.neighbor_effects`.
    cell_type, neighbor, gene
        The effect to draw, as :func:`stmn.get.neighbor_effects` names it. Of those that are left out, the surest is
        taken. With none of them, the overview is drawn.
    fdr
        The largest q-value that the overview counts.
    sample
        The sample to map. By default, the one with the most cells of the type.
    $gene_symbols
    key
        The `key_added` of :func:`stmn.tl.neighbor_effects`.
    $table_key
    $title
    $panel_axes
    $show
    $save
    kind
        With `"program"`, the programs are drawn, and `gene` names one.

    Returns
    -------
    If the figure is not shown, the Axes of the overview, or a list of the map's and the curve's.
    """
    tests = get.neighbor_effects(adata, fdr=1, gene_symbols=gene_symbols, key=key, table_key=table_key, kind=kind)
    tests = tests.rename(columns={kind: "gene"})
    wanted = {
        name: str(value)
        for name, value in {"cell_type": cell_type, "neighbor": neighbor, "gene": gene}.items()
        if value is not None
    }
    if not wanted:
        counts = (tests["q_value"] <= fdr).groupby([tests["cell_type"], tests["neighbor"]]).sum().unstack()
        bar = "Genes and modules" if kind == "gene" else "Programs"
        drawn = draw_pair_table(ax, counts, least=1, bar=bar, x="beside", y="Changes in", cmap="Purples")
        drawn.set_title(f"Effects of neighbours at FDR {100 * fdr:g}%")
        return finish(drawn, show=show, ax=ax, save=save, name="neighbor_effects", title=title)

    for name, value in wanted.items():
        known, tests = tests[name].unique(), tests[tests[name] == value]
        if tests.empty:
            msg = f"`{name}`: {value!r} was not tested here. `stmn.get.cell_type_genes` says which genes a type has."
            raise KeyError(msg + closest([value], known))
    effect, drawn_sections = tests.iloc[0], sections(adata, key, img_key=None, table_key=table_key)
    found = response(
        adata, tuple(effect[["cell_type", "neighbor", "gene"]]), kind, drawn_sections, gene_symbols, key, table_key
    )
    if sample is not None:
        drawn_sections = sections(adata, key, samples=sample, img_key=None, table_key=table_key)
    section = max(drawn_sections, key=lambda section: np.isfinite(found.values[section.cells]).sum())
    axes = panels(ax, 2, size=(5.0, 4.2))
    label = "Score" if kind == "program" or effect["gene"].startswith("module ") else "Counts per typical cell"
    name = f"{effect['gene']} in {effect['cell_type']}\n{effect['neighbor']} in blue"
    draw_response(axes[0], section, found.values, name, label, found.is_neighbor)
    _draw_curve(axes[1], found, effect, label, " (µm)" if section.microns else "")
    return finish(axes, show=show, ax=ax, save=save, name="neighbor_effects", title=title)


def _draw_curve(ax: Axes, found: Response, effect: pd.Series, label: str, unit: str) -> None:
    cells = pd.DataFrame({"distance": found.distances, "value": found.values}).replace(np.inf, np.nan).dropna()
    bins = cells.groupby(pd.qcut(cells["distance"].rank(method="first"), _N_BINS, labels=False))
    color = POSITIVE if effect["effect"] > 0 else NEGATIVE
    ax.errorbar(bins["distance"].median(), bins["value"].mean(), 1.96 * bins["value"].sem(), marker="o", color=color)
    ax.set(xlabel=literal(f"Distance to the nearest {effect['neighbor']}{unit}"), ylabel=label)
    ax.set_title(f"Effect {effect_text(effect)}", fontsize="medium")
    open_frame(ax)


@doc_params
def spillover(
    adata: AnnData | SpatialData,
    *,
    key: str = "stmn_spillover",
    table_key: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the share of each type's molecules that came from each other type.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.spillover`.
    key
        Its `key_added`.
    $table_key
    $title
    $ax
    $show
    $save

    Returns
    -------
    The Axes, if the figure is not shown.
    """
    shares = get.spillover(adata, key=key, table_key=table_key)
    foreign = 100 * shares.mask(np.eye(len(shares), shares.shape[1]) > 0)
    drawn = draw_pair_table(
        ax, foreign, least=0.5, bar="% of molecules", x="came from", y="Molecules in", cmap="Oranges"
    )
    drawn.set_title("Spill-over")
    return finish(drawn, show=show, ax=ax, save=save, name="spillover", title=title)


def draw_pair_table(
    ax: Axes | Sequence[Axes] | None, table: pd.DataFrame, *, least: float, bar: str, x: str, y: str, cmap: str
) -> Axes:
    """Shade each square, and write in it the numbers from `least` up. NaN is left grey."""
    from matplotlib import colormaps

    side, values = min(0.42, 12 / max(table.shape)), table.to_numpy(dtype=float)
    [ax] = panels(ax, 1, size=(3.4 + side * table.shape[1], 2.0 + side * table.shape[0]))
    largest = max(np.nanmax(values, initial=0), 2 * least)
    image = ax.imshow(values, cmap=colormaps[cmap].with_extremes(bad="#e3e3e3"), vmin=0, vmax=largest)
    for row, column in np.argwhere(values >= least) if max(table.shape) <= _MOST_WRITTEN else []:
        color = "white" if values[row, column] > 0.6 * largest else "black"
        ax.text(column, row, f"{values[row, column]:.0f}", ha="center", va="center_baseline", fontsize=8, color=color)
    ax.set_xticks(range(table.shape[1]), map(literal, table.columns), rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(table.shape[0]), map(literal, table.index))
    ax.tick_params(length=0, labelsize=9 if max(table.shape) <= _MOST_WRITTEN else 5)
    ax.set(xlabel=x, ylabel=y, frame_on=False)
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label=bar, shrink=0.7, aspect=15)
    return ax
