"""The map of the domains, with Scanpy's keywords for a column of labels."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_choice
from stmn._input.checks.messages import warn
from stmn._keywords import also_named
from stmn.get._appearance import remember_colors
from stmn.get._sections import choose, labels, sections
from stmn.pl._common import finish, literal, side_legend
from stmn.pl._maps import MapStyle, as_seen, check_style, draw_cells, map_panels, set_titles

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from cycler import Cycler
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType
    from spatialdata import SpatialData

    from stmn.pl._common import Save

Palette: TypeAlias = "str | Sequence[ColorType] | Mapping[Any, ColorType] | Cycler | Colormap"


@doc_params
@also_named(key="domain_key")
def domains(
    adata: AnnData | SpatialData,
    key: str = "stmn_domain",
    *,
    color: str | None = None,
    groups: str | Iterable[str] | None = None,
    palette: Palette | None = None,
    na_color: ColorType | None = "#d9d9d9",
    na_in_legend: bool = True,
    title: str | Sequence[str] | None = None,
    legend_loc: str | None = "right margin",
    legend_fontsize: float | str | None = None,
    legend_fontweight: int | str | None = None,
    legend_fontoutline: float | None = 2,
    samples: str | Iterable[str] | None = None,
    image: bool = True,
    img_key: str | None = "auto",
    library_id: str | Iterable[str] | None = None,
    size: float = 1.0,
    library_key: str | Sequence[str] | None = None,
    spatial_key: str | None = None,
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
    **style: Unpack[MapStyle],
) -> Axes | list[Axes] | Figure | None:
    """Draw the domains in space, with one panel for each sample.

    A label has the same colour in every panel, in every subset, and in the figures of Scanpy and squidpy: the one in
    `uns[f"{key}_colors"]`. A sample of more than 100,000 cells is thinned at random, and its panel says so.

    Parameters
    ----------
    adata
        Data with labels, such as those of :func:`stmn.tl.spectral_domains`. The fit is not needed.
    domain_key, key
        The `key_added` of the domains, or any other column of labels in `obs`, such as an annotation.
    color
        Scanpy's name for `key`.
    groups
        Colour only these labels.
    palette
        Colours in the order of the categories or by label, a colormap or its name, or a cycler. As in Scanpy, the
        colours that are drawn are stored for later figures.
    na_color, na_in_legend
        The colour of cells with no label or outside `groups` (`None` hides them), and whether the legend has it.
    title
        One title, or one for each panel.
    legend_loc
        `"right margin"`, `"on data"`, `None`, or a location of Matplotlib's such as `"upper left"`.
    legend_fontsize, legend_fontweight, legend_fontoutline
        The font of the legend, and the width in points of the white outline around labels on the data.
    samples
        The samples to draw. By default, all.
    image
        Whether to draw each sample over the image of its slide in `uns["spatial"]`, if it is clear which that is.
    img_key
        The image to draw, such as `"lowres"`, or `None` for none. By default `"hires"`, or else whichever there is.
    library_id
        The slides in `uns["spatial"]` whose samples to draw. If no column of `obs` names the slides, the one that
        all cells lie on.
    $size
    library_key, spatial_key
        The columns of samples in `obs` and the positions in `obsm`. By default, those of the fit.
    $table_key
    ax
        Axes for each sample, or one subplot to divide among them. Flat axes show three dimensions from above.
    $show
    $save
    return_fig
        Whether to return the figure, without showing it.
    **style
        Keywords of Scanpy's maps: `spot_size`, the cells' diameter in the units of the positions; `alpha` and
        `alpha_img`, the opacity of the cells and of the image; `bw`, for a grey image; `crop_coord`, as (left, right,
        top, bottom); `frameon`; `ncols`; and `figsize`, the inches of one panel.

    Returns
    -------
    If the figure is not shown, its Axes, or a list of them for several samples.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.spectral_domains(adata, n_domains=4)
    >>> ax = stmn.pl.domains(adata, groups=["0", "2"], title="Two layers", legend_loc="on data", show=False)
    """
    from matplotlib.colors import to_rgba_array
    from matplotlib.legend import Legend
    from matplotlib.lines import Line2D

    check_style(size, style)
    check_choice("legend_loc", legend_loc or "none", ("right margin", "on data", "none", *Legend.codes))
    key = key if color is None else color
    cell_labels, usual_colors = labels(adata, key, table_key=table_key)
    colors = apply_palette(usual_colors, palette)
    has_no_label = cell_labels.isna().any()
    if groups is not None:
        categories = pd.Index(colors)
        wanted = categories[choose(categories, groups, argument="groups")]
        cell_labels = cell_labels.set_categories([name for name in cell_labels.categories if name in wanted])
    names = list(cell_labels.categories)
    # Cells with no label have the code -1, which picks the last colour.
    shown_colors = [*(colors[name] for name in names), "none" if na_color is None else na_color]
    cell_colors = to_rgba_array(shown_colors)[cell_labels.codes]
    drawn = sections(
        adata,
        key,
        samples=samples,
        library_key=library_key,
        spatial_key=spatial_key,
        img_key=img_key if image else None,
        library_id=library_id,
        table_key=table_key,
    )

    axes = map_panels(ax, drawn, style)
    font = {"size": legend_fontsize, "weight": legend_fontweight or ("bold" if legend_loc == "on data" else None)}
    font = {name: value for name, value in font.items() if value is not None}
    for panel, section in zip(axes, drawn, strict=True):
        draw_cells(
            panel, section, cell_colors[section.cells], style, scale=size, on_top=cell_labels.codes[section.cells] >= 0
        )
        if legend_loc == "on data":
            label_on_data(panel, section.positions, cell_labels[section.cells], outline=legend_fontoutline, **font)
    set_titles(axes, title, own_figure=ax is None)
    if na_in_legend and na_color is not None and cell_labels.isna().any():
        names.append("no label" if has_no_label and groups is None else "other")
    if legend_loc and legend_loc not in {"on data", "none"}:
        dots = [Line2D([], [], linestyle="", marker="o", markersize=8, color=own) for own in shown_colors[: len(names)]]
        loc = None if legend_loc == "right margin" else legend_loc
        heading = "Domain" if key == "stmn_domain" else key
        side_legend(axes, dots, names, title=heading, widen=ax is None, loc=loc, font=font or None)
    remember_colors(adata, key, colors, table_key=table_key)
    result = finish(axes[0] if len(axes) == 1 else axes, show=not return_fig and show, ax=ax, save=save, name="domains")
    return axes[0].figure.figure if return_fig else result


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
