"""The gradients: all that change, or one beside its map."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from stmn import get
from stmn._docs import doc_params
from stmn.get._gradients import Drawn, drawn
from stmn.get._sections import Section, sections
from stmn.pl._common import NEGATIVE, NEUTRAL, POSITIVE, category_colors, finish, literal, open_frame, panels
from stmn.pl._effects import draw_response, effect_text

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save

_MOST_NAMES, _MOST_TICKS = 32, 6
_MOST_BORDER_CELLS, _LONGEST_SIDE = 50_000, 3  # the side of a triangle is in medians: longer ones span a gap


@doc_params
def gradients(
    adata: AnnData | SpatialData,
    gene: str | None = None,
    *,
    cell_type: str | None = None,
    kind: Literal["gene", "program"] = "gene",
    fdr: float = 0.05,
    sample: str | None = None,
    gene_symbols: str | None = None,
    key: str = "stmn_gradients",
    table_key: str | None = None,
    title: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw all genes that change along the axis, ordered by where they peak; or else one gene's curve beside its map.

    The curves and their 95% band are those of :func:`stmn.get.gradient_curves`. A thin line is a replicate.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gradients`.
    gene
        The gene or program to draw.
    cell_type
        The type to draw. By default the overview has all, and a gene is drawn where it is surest.
    kind
        Whether to draw genes or programs.
    fdr
        The largest q-value in the overview.
    sample
        The sample to map. By default, the one with the most cells of the type.
    $gene_symbols
    key
        The `key_added` of :func:`stmn.tl.gradients`.
    $table_key
    $title
    $panel_axes
    $show
    $save

    Returns
    -------
    If the figure is not shown, a list of Axes: one for each type of the overview, or the map's and the curve's.
    """
    found = drawn(adata, gene, cell_type, fdr, kind, gene_symbols, key, table_key)
    curves = partial(get.gradient_curves, adata, kind=kind, gene_symbols=gene_symbols, key=key, table_key=table_key)
    if found.values is None or found.axis is None:
        by_type = list(found.tests.groupby("cell_type", sort=False))
        axes = panels(ax, max(len(by_type), 1), size=(4.2, 5.0))
        for panel, (name, tests) in zip(axes, by_type, strict=False):
            _draw_overview(panel, curves(list(tests[kind]), cell_type=name), tests, kind, found)
        if not by_type:
            axes[0].text(0.5, 0.5, f"No {kind} changes at FDR {100 * fdr:g}%", ha="center")
            axes[0].set_axis_off()
        return finish(axes, show=show, ax=ax, save=save, name="gradients", title=title)

    row, values = found.tests.iloc[0], found.values
    all_sections = sections(adata, key, samples=sample, img_key=None, table_key=table_key)
    section = max(all_sections, key=lambda own: np.isfinite(values[own.cells]).sum())
    axes = panels(ax, 2, size=(5.0, 4.2))
    name = (
        str(gene) + f" in {row['cell_type']}" * (row["cell_type"] != "all") + f"\n{section.name}" * bool(section.name)
    )
    draw_response(axes[0], section, values, name, found.unit)
    if found.has_border:
        _draw_border(axes[0], section, found.axis[section.cells])
    common, own = (curves(gene, cell_type=row["cell_type"], by_replicate=by) for by in (False, True))
    _draw_curve(axes[1], common, own, row, found)
    return finish(axes, show=show, ax=ax, save=save, name="gradients", title=title)


def _draw_overview(ax: Axes, curves: pd.DataFrame, tests: pd.DataFrame, kind: str, found: Drawn) -> None:
    table = curves.pivot_table(index=kind, columns="distance", values="value").reindex(tests[kind])
    values, distances = table.to_numpy(dtype=float), table.columns.to_numpy(dtype=float)
    values = values - values.min(axis=1, keepdims=True)
    values /= np.maximum(values.max(axis=1, keepdims=True), 1e-12)
    middles = values @ np.arange(len(distances)) / np.maximum(values.sum(axis=1), 1e-12)
    order = np.lexsort((middles, values.argmax(axis=1)))
    image = ax.imshow(values[order], aspect="auto", cmap="YlOrRd", vmin=0, vmax=1, interpolation="nearest")
    named: list[int] = []
    for place in np.argsort(order):  # the surest first, as far as their names do not collide
        if all(abs(place - other) >= len(order) / _MOST_NAMES for other in named):
            named.append(place)
    ax.set_yticks(named, map(literal, table.index[order[named]]), fontsize=7)
    ticks = np.unique(np.linspace(0, len(distances) - 1, _MOST_TICKS).round().astype(int))
    ax.set_xticks(ticks, [f"{float(f'{own:.2g}'):g}".replace("-", "−") for own in distances[ticks]], fontsize=8)
    if found.has_border and distances[0] < 0 < distances[-1]:
        ax.axvline(np.sum(distances < 0) - 0.5, color="black", linewidth=1)
    cell_type = tests["cell_type"].iloc[0]
    counted = f"{len(tests):,} {kind}{'s' * (len(tests) > 1)}"
    ax.set(xlabel=literal(found.label), title=literal(counted + f" in {cell_type}" * (cell_type != "all")))
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, ticks=[0, 1], format=lambda value, _: "highest" if value else "lowest", shrink=0.4)


def _draw_border(ax: Axes, section: Section, distances: np.ndarray) -> None:
    """In a plane only: a volume's border is a surface."""
    cells = np.argsort(np.abs(distances))[: min(np.isfinite(distances).sum(), _MOST_BORDER_CELLS)]
    positions, distances = section.positions[cells], distances[cells]
    if positions.shape[1] != 2 or len(cells) < 3 or np.linalg.matrix_rank(positions - positions[0]) < 2:
        return
    mesh = Triangulation(*positions.T)
    corners = positions[mesh.triangles]
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    mesh.set_mask(sides > _LONGEST_SIDE * np.median(sides))
    ax.tricontour(mesh, distances, levels=[0], colors="black", linewidths=0.8)


def _draw_curve(ax: Axes, common: pd.DataFrame, by_replicate: pd.DataFrame, row: pd.Series, found: Drawn) -> None:
    groups, lines = list(by_replicate["group"].unique()), by_replicate.groupby(["group", "replicate"], sort=False)
    color = "black" if len(groups) > 1 else POSITIVE if row["effect"] > 0 else NEGATIVE
    colors = dict(zip(groups, category_colors(len(groups)), strict=True)) if len(groups) > 1 else {}
    for (group, _), own in lines if len(lines) > 1 else []:
        ax.plot(own["distance"], own["value"], color=colors.get(group, NEUTRAL), linewidth=0.8)
    ax.fill_between(common["distance"], common["lower"], common["upper"], color=color, alpha=0.15, linewidth=0)
    ax.plot(common["distance"], common["value"], color=color, marker="o", markersize=3)
    if colors:
        legend = ax.legend([Line2D([], [], color=own) for own in colors.values()], [""] * len(colors), frameon=False)
        for text, group in zip(legend.get_texts(), colors, strict=True):
            text.set_text(literal(group))
    if found.has_border:
        ax.axvline(0, color="black", linewidth=0.8, linestyle=":")
    ax.set(xlabel=literal(found.label + ", negative inside" * found.has_border), ylabel=found.unit)
    width = f"{row['shape'].capitalize()} over about {float(f'{row.width:.2g}'):,g}" + " µm" * found.label.endswith(
        "(µm)"
    )
    ax.set_title(f"{width}\n{effect_text(row)}", fontsize="medium")
    if row["caution"]:
        ax.set_xlabel(f"{ax.get_xlabel()}\nCaution: {row['caution']}")
    open_frame(ax)
