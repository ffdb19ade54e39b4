"""Rows of one score each: its leading genes, and then its map in each sample."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._input.checks.arguments import check_count, check_positive
from stmn.pl._common import NEGATIVE, POSITIVE, literal, open_frame, panels
from stmn.pl._maps import OTHER_CELLS, as_3d_if_needed, check_style, draw_cells, map_size, set_titles

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

    from stmn.get._sections import Section
    from stmn.pl._maps import MapStyle

_COLORED_QUANTILE = 0.98
_BARS_WIDTH, _MARGINS_WIDTH = 1.8, 2.2


def draw_score_rows(
    rows: Sequence[tuple[pd.Series, np.ndarray]],
    drawn: list[Section],
    *,
    label: str,
    n_genes: int,
    size: float,
    title: str | Sequence[str] | None,
    cmap: str | Colormap,
    vmax: float | None,
    ax: Axes | Sequence[Axes] | None,
    style: MapStyle,
) -> list[Axes]:
    """Each row is given as the genes' values, named by the row's title, and the cells' scores."""
    from matplotlib import colormaps

    check_count("n_genes", n_genes, least=1)
    check_style(size, style)
    if vmax is not None:
        check_positive("vmax", vmax)
    colormap = colormaps.get_cmap(cmap).with_extremes(bad=OTHER_CELLS)
    axes = _grid(ax, len(rows), drawn, min(n_genes, max(len(genes) for genes, _ in rows)), style)
    n_columns = 1 + len(drawn)
    for start, (genes, scores) in zip(range(0, len(axes), n_columns), rows, strict=True):
        maps = slice(start + 1, start + n_columns)
        if ax is None:
            axes[maps] = map(as_3d_if_needed, axes[maps], drawn)
        _draw_genes(axes[start], genes, n_genes, label)
        _draw_scores(axes[maps], drawn, scores, colormap, vmax, size, style)
    if isinstance(title, str) and ax is None:
        axes[0].figure.suptitle(literal(title))
    else:
        set_titles(axes[::n_columns], title, own_figure=False)
    return axes


def _grid(
    ax: Axes | Sequence[Axes] | None, n_rows: int, drawn: list[Section], n_bars: int, style: MapStyle
) -> list[Axes]:
    """Rows of one panel for the bars and one for each map. In a new figure, maps get the width of their shape."""
    width, height = map_size(drawn)
    row_height = max(2.6, 0.8 + 0.16 * n_bars)
    widths = [_BARS_WIDTH] + [np.clip((row_height - 0.7) * width / height, 1.3, 3.6)] * len(drawn)
    size = style.get("figsize") or ((sum(widths) + _MARGINS_WIDTH) / len(widths), row_height)
    axes = panels(ax, n_rows * len(widths), size=size, n_columns=len(widths))
    if ax is None:
        axes[0].get_gridspec().set_width_ratios(widths)  # type: ignore[union-attr]
    return axes


def _draw_genes(ax: Axes, loadings: pd.Series, n_genes: int, label: str) -> None:
    top = loadings.iloc[np.argsort(-loadings.abs().to_numpy())[:n_genes]].sort_values()
    ax.barh(range(len(top)), top, color=np.where(top > 0, POSITIVE, NEGATIVE), height=0.7)
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.set_yticks(range(len(top)), map(literal, top.index), fontsize="small", fontstyle="italic")
    ax.set(xlabel=label, title=literal(loadings.name))
    open_frame(ax)


def _draw_scores(
    axes: list[Axes],
    drawn: list[Section],
    scores: np.ndarray,
    colormap: Colormap,
    vmax: float | None,
    size: float,
    style: MapStyle,
) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import CenteredNorm

    colors = ScalarMappable(CenteredNorm(halfrange=vmax or np.nanquantile(np.abs(scores), _COLORED_QUANTILE)), colormap)
    for panel, section in zip(axes, drawn, strict=True):
        draw_cells(
            panel,
            section,
            colors.to_rgba(scores[section.cells]),
            style,
            scale=1.2 * size,
            on_top=np.isfinite(scores[section.cells]),
        )
    axes[-1].figure.colorbar(colors, ax=axes, label="Score", shrink=0.8, aspect=15, pad=0.02)
