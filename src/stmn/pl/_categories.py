"""Scanpy's keywords for a column of labels: `palette`, `groups` and the legend."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from stmn._input.checks.messages import warn
from stmn.pl._common import literal
from stmn.pl._maps import as_seen

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from cycler import Cycler
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.typing import ColorType

Palette: TypeAlias = "str | Sequence[ColorType] | Mapping[Any, ColorType] | Cycler | Colormap"


def apply_palette(colors: dict[str, Any], palette: Palette | None) -> dict[str, str]:
    """The colour of each category, as text. Those that a mapping leaves out keep the one in `colors`."""
    from matplotlib.colors import is_color_like, to_hex, to_rgba

    if isinstance(palette, Mapping):
        given = {str(name): color for name, color in palette.items()}
        colors = {name: given.get(name, color) for name, color in colors.items()}
    elif palette is not None:
        listed = _listed_colors(palette, len(colors))
        if len(listed) < len(colors):
            warn(f"`palette` has {len(listed)} colours for {len(colors)} labels, so some labels share a colour.")
        colors = dict(zip(colors, cycle(listed)))
    if unknown := [color for color in colors.values() if not is_color_like(color)]:
        msg = f"{unknown[0]!r} is not a colour. Give a `palette` of Matplotlib's colours, such as 'red' or '#ff0000'."
        raise ValueError(msg)
    return {name: to_hex(color, keep_alpha=to_rgba(color)[3] < 1) for name, color in colors.items()}


def _listed_colors(palette: Any, count: int) -> list[Any]:
    from matplotlib import colormaps
    from matplotlib.colors import Colormap, ListedColormap

    if isinstance(palette, str) and palette in colormaps:
        return list(colormaps[palette](np.linspace(0, 1, count)))  # as Scanpy does, also for "tab10"
    if isinstance(palette, Colormap):
        is_short = isinstance(palette, ListedColormap) and palette.N < 256  # as squidpy takes a palette
        return list(palette(np.arange(palette.N) if is_short else np.linspace(0, 1, count)))
    listed = palette.by_key().get("color", []) if hasattr(palette, "by_key") else palette
    if isinstance(listed, str) or not np.iterable(listed) or not list(listed):
        msg = f"`palette` must be a list or dict of colours, a colormap or its name, or a cycler, not {palette!r}."
        raise ValueError(msg)
    return list(listed)


def label_on_data(
    ax: Axes, positions: np.ndarray, labels: pd.Categorical, *, outline: float | None, **font: Any
) -> None:
    """Write each label on the cell that is nearest to the median of its cells."""
    from matplotlib.patheffects import withStroke

    positions = as_seen(ax, positions)
    effects = [withStroke(linewidth=outline, foreground="white")] if outline else []
    for code in np.unique(labels.codes[labels.codes >= 0]):
        own = positions[labels.codes == code]
        place = own[np.abs(own - np.median(own, axis=0)).sum(axis=1).argmin()]
        text = literal(labels.categories[code])
        ax.text(*place, text, ha="center", va="center", clip_on=True, path_effects=effects, **font)  # type: ignore[call-arg]
