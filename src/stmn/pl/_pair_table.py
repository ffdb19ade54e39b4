"""A table of cell types against cell types, as shaded squares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn.pl._common import literal, panels

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from matplotlib.axes import Axes

_MOST_WRITTEN = 30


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
