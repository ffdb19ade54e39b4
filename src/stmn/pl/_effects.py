"""What the figures of gradients and of effects of neighbours share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba

from stmn.pl._common import literal
from stmn.pl._maps import OTHER_CELLS, draw_cells

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from stmn.get._sections import Section

_NEIGHBOR_COLOR = "#9ecae1"


def draw_response(
    ax: Axes, section: Section, values: np.ndarray, title: str, label: str, is_neighbor: np.ndarray | None = None
) -> None:
    """Map one section's part of the values of all cells, with NaN in grey and any neighbours in blue."""
    low, high = np.nanquantile(values, [0.02, 0.98])
    high = high if high > low else max(np.nanmax(values), low + 1e-6)
    scale = ScalarMappable(Normalize(low, high), colormaps["YlOrRd"].with_extremes(bad=OTHER_CELLS))
    colors = scale.to_rgba(values[section.cells])
    if is_neighbor is not None:
        colors[is_neighbor[section.cells]] = to_rgba(_NEIGHBOR_COLOR)
    draw_cells(ax, section, colors, {}, on_top=np.nan_to_num(values[section.cells], nan=-np.inf))
    ax.set_title(literal(title), fontsize="medium")
    ax.figure.colorbar(scale, ax=ax, label=label, shrink=0.6, aspect=15)


def effect_text(row: pd.Series) -> str:
    """An effect with its interval and q-value."""
    size = "{effect:+.2f} ({lower:+.2f} to {upper:+.2f})".format(**row).replace("-", "−")
    return f"{size}, q = {row['q_value']:.1g}"
