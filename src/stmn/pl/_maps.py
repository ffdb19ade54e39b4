"""Cells drawn in space, for every figure that is a map."""

from __future__ import annotations

import re
import textwrap
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.spatial import KDTree

from stmn._input.checks.arguments import check_count, check_fraction, check_positive
from stmn._input.checks.messages import closest
from stmn.pl._common import literal, panels

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

    from stmn.get._sections import Image, Section

# More cells than this are finer than print can show, and slow to draw.
_MOST_CELLS = 100_000
_PANEL_AREA, _FIGURE_WIDTH = 14.0, 12.0
OTHER_CELLS = "#e3e3e3"
_TITLE_LETTERS_PER_INCH = 9
_RASTERIZE_FROM = 5000
_SMALLEST_SPOT = 0.2  # of the spacing. Readers of imaging data store a placeholder of one pixel.


class MapStyle(TypedDict, total=False):
    """The keywords of Scanpy's maps that every map takes. `pl.domains` describes them."""

    spot_size: float | None
    alpha: float | None
    alpha_img: float | None
    bw: bool
    crop_coord: Sequence[float] | None
    frameon: bool | None
    ncols: int | None
    figsize: tuple[float, float] | None


def check_style(size: float, style: MapStyle) -> None:
    """Refuse keywords that no map takes, and values that cannot be drawn."""
    check_positive("size", size)
    for name, value in style.items():
        if name not in MapStyle.__annotations__:
            msg = f"A map takes no keyword {name!r}.{closest([name], MapStyle.__annotations__)}"
            raise TypeError(msg)
        if value is None:
            continue
        if name == "spot_size":
            check_positive(name, value)
        elif name in {"alpha", "alpha_img"}:
            check_fraction(name, value)
        elif name == "ncols":
            check_count(name, value, least=1)
        elif name == "crop_coord" and np.asarray(value).shape != (4,):
            msg = f"`crop_coord` must be (left, right, top, bottom), not {value!r}."
            raise ValueError(msg)


def map_size(sections: Sequence[Section]) -> tuple[float, float]:
    """Inches of a panel with the usual shape of these sections."""
    extents = np.array([np.ptp(padded(section.positions), axis=0) for section in sections])
    width, height = np.median(extents, axis=0)[:2]
    aspect = np.clip(width / height, 1 / 3, 3) if height and extents.shape[1] == 2 else 1.2
    return np.sqrt(_PANEL_AREA * aspect), np.sqrt(_PANEL_AREA / aspect)


def map_panels(
    ax: Axes | Sequence[Axes] | None, sections: Sequence[Section], style: MapStyle, *, margin: float = 0.0
) -> list[Axes]:
    """One panel for each section, with `margin` inches to spare in the width of a new figure."""
    width, height = map_size(sections)
    n_columns = max(int(_FIGURE_WIDTH // width), round(np.sqrt(len(sections) * height / width)))
    n_columns = -(-len(sections) // -(-len(sections) // n_columns))  # rows as full as can be
    n_columns = style.get("ncols") or n_columns
    size = style.get("figsize") or (width + margin / n_columns, height + 0.5)
    axes = panels(ax, len(sections), size=size, n_columns=n_columns, layout="compressed")
    return axes if ax is not None else list(map(as_3d_if_needed, axes, sections))


def as_3d_if_needed(ax: Axes, section: Section) -> Axes:
    """The same empty subplot, or a three-dimensional one in its place if the section needs it."""
    if section.positions.shape[1] < 3:
        return ax
    figure, place = ax.figure, ax.get_subplotspec()
    ax.remove()
    return figure.add_subplot(place, projection="3d", computed_zorder=False)


def padded(positions: np.ndarray) -> np.ndarray:
    """Positions with at least two coordinates."""
    return positions if positions.shape[1] > 1 else np.column_stack([positions, np.zeros(len(positions))])


def as_seen(ax: Axes, positions: np.ndarray) -> np.ndarray:
    """Positions with as many coordinates as the axes have. Flat axes show a volume from above."""
    n_dimensions = 3 if ax.name == "3d" else 2
    return np.pad(positions[:, :n_dimensions], [(0, 0), (0, max(0, n_dimensions - positions.shape[1]))])


def draw_cells(
    ax: Axes,
    section: Section,
    colors: np.ndarray,
    style: MapStyle,
    *,
    scale: float = 1.0,
    on_top: np.ndarray | None = None,
) -> None:
    """Draw a section under its name, given cells × RGBA. At `scale=1`, neighbouring cells nearly touch.

    `on_top` marks the cells that no others may cover.
    """
    # A fixed shuffle thins evenly, and keeps the order of the rows from deciding which cell lies on top.
    shown = np.random.default_rng(0).permutation(len(colors))[:_MOST_CELLS]
    if on_top is not None:
        shown = shown[np.argsort(on_top[shown], kind="stable")]
    positions, alpha = as_seen(ax, section.positions[shown]), style.get("alpha")
    faces = colors[shown] * [1, 1, 1, 1 if alpha is None else alpha]
    dots = {"facecolors": faces, "linewidths": 0, "rasterized": len(shown) > _RASTERIZE_FROM}
    if ax.name == "3d":
        _draw_volume(ax, positions, scale, dots)
    else:
        _draw_plane(ax, positions, scale, section.image, dots, style)
        if section.microns is not None:
            _draw_scale_bar(ax, section.microns)
    width = int(_TITLE_LETTERS_PER_INCH * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi)
    wrapper = textwrap.TextWrapper(max(width, 12))
    wrapper.wordsep_re = re.compile(r"([^\s_-]*[\s_-])")  # names are joined by underscores more often than by spaces
    ax.set_title(literal("\n".join(wrapper.wrap(section.name))))
    if len(shown) < len(colors):
        add_note(ax, f"{len(shown):,} of {len(colors):,} cells shown")


def set_titles(axes: Sequence[Axes], title: str | Sequence[str] | None, *, own_figure: bool) -> None:
    """Give the panels a title each, as far as a list goes. One title for several panels stands above the figure."""
    if isinstance(title, str) and len(axes) > 1 and own_figure:
        axes[0].figure.suptitle(literal(title))
    elif title is not None:
        for panel, text in zip(axes, [title] * len(axes) if isinstance(title, str) else title, strict=False):
            panel.set_title(literal(text))


def add_note(ax: Axes, note: str) -> None:
    """Add a line of small print under a map."""
    lines = [*ax.get_xlabel().splitlines(), note]
    ax.set_xlabel("\n".join(lines), fontsize="small", color="0.35")


def _draw_plane(
    ax: Axes, positions: np.ndarray, scale: float, image: Image | None, dots: dict[str, Any], style: MapStyle
) -> None:
    from matplotlib.collections import EllipseCollection

    # Dots that are any finer leave a pale speckle in place of a colour.
    spacing = max(_spacing(positions), np.ptp(positions, axis=0).max() / 150)
    diameter = 0.9 * spacing
    if image is not None:
        _draw_image(ax, image, style)
        if image.spot_diameter and image.spot_diameter >= _SMALLEST_SPOT * spacing:
            diameter = image.spot_diameter
    diameter = scale * (style.get("spot_size") or diameter)
    ax.add_collection(
        EllipseCollection(diameter, diameter, 0, units="xy", offsets=positions, offset_transform=ax.transData, **dots)
    )
    margin = spacing if image is None else 5 * spacing
    (left, top), (right, bottom) = positions.min(axis=0) - margin, positions.max(axis=0) + margin
    if (crop := style.get("crop_coord")) is not None:
        (left, right), (top, bottom) = sorted(crop[:2]), sorted(crop[2:])
    # Down the page, as in an image and as squidpy draws it
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xticks=[], yticks=[])
    ax.set_frame_on(bool(style.get("frameon")))
    ax.grid(False)


def _draw_scale_bar(ax: Axes, microns: float) -> None:
    """A round length of up to a quarter of the map's width, given the microns in a unit of the positions."""
    most = np.ptp(ax.get_xlim()) * microns / 4
    power = 10 ** np.floor(np.log10(most))
    length = power * max(step for step in (1, 2, 5) if step * power <= most)
    label = f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm"
    below = {"loc": "upper right", "bbox_to_anchor": (1, 0), "bbox_transform": ax.transAxes, "borderpad": 0.2}
    ax.add_artist(
        AnchoredSizeBar(ax.transData, length / microns, label, frameon=False, fontproperties={"size": 7}, **below)
    )


def _draw_image(ax: Axes, image: Image, style: MapStyle) -> None:
    pixels, (width, height) = image.pixels, image.size
    if style.get("bw") and pixels.ndim == 3:
        pixels = pixels[..., :3] @ [0.299, 0.587, 0.114]  # luma
    ax.imshow(pixels, extent=(0, width, height, 0), cmap="gray", alpha=style.get("alpha_img"), origin="upper")


def _draw_volume(ax: Any, positions: np.ndarray, scale: float, dots: dict[str, Any]) -> None:
    area = scale**2 * min(30, 60_000 / len(positions))
    ax.scatter(*positions.T, s=area, depthshade=False, **dots)
    extents = np.ptp(positions, axis=0)
    ax.set_box_aspect(np.maximum(extents, extents.max() / 20 or 1))
    ax.set(xticks=[], yticks=[], zticks=[])


def _spacing(positions: np.ndarray) -> float:
    """The side of the square that a typical cell has to itself, on a grid or scattered."""
    distinct = np.unique(positions, axis=0)
    if len(distinct) == 1:
        return 1.0
    distances, _ = KDTree(distinct).query(distinct[:: 1 + len(distinct) // 1000], k=[min(5, len(distinct))])
    return float(min(np.median(distances), np.ptp(distinct, axis=0).max() / 12))
