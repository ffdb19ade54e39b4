"""The cell types' shares of the spots, as maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np

from stmn import get
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_positive
from stmn.get._sections import choose, sections
from stmn.pl._common import finish, literal, panels
from stmn.pl._maps import OTHER_CELLS, MapStyle, as_3d_if_needed, check_style, draw_cells, map_size

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from spatialdata import SpatialData

    from stmn.pl._common import Save

_N_TYPES, _N_SAMPLES, _N_COLUMNS = 11, 4, 4
_COLORED_QUANTILE, _LEAST_SCALE = 0.99, 0.1  # so that the noise of an absent type does not fill the scale
_SHRINK = 0.65


@doc_params
def composition(
    adata: AnnData | SpatialData,
    cell_types: str | Iterable[str] | None = None,
    *,
    samples: str | Iterable[str] | None = None,
    size: float = 1.0,
    title: str | None = None,
    cmap: str | Colormap = "viridis",
    vmax: float | None = None,
    key: str = "stmn_composition",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    **style: Unpack[MapStyle],
) -> list[Axes] | None:
    """Map each cell type's share of the spots' molecules, and the share that the reference does not explain.

    With several samples, each type has a row and one scale.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.deconvolve`.
    cell_types
        The types to map. By default, the eleven with most molecules, and then what is not explained.
    samples
        The samples to map. By default, the first four.
    $size
    $title
    cmap, vmax
        The colormap, and the end of its scale. By default, each type has its own.
    key
        The `key_added` of :func:`stmn.tl.deconvolve`.
    $table_key
    $panel_axes
    $show
    $save
    $style

    Returns
    -------
    If the figure is not shown, a list of its Axes, type by type.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=600, n_types=3)
    >>> stmn.tl.deconvolve(adata, adata, "cell_type")
    >>> axes = stmn.pl.composition(adata, show=False)
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    check_style(size, style)
    if vmax is not None:
        check_positive("vmax", vmax)
    table = get.composition(adata, key=key, table_key=table_key)
    shares, unexplained = table.iloc[:, :-1], 1 - table.iloc[:, -1].rename("Not explained")
    if cell_types is None:
        maps = [*(shares[name] for name in shares.mean().nlargest(_N_TYPES).index), unexplained]
    else:
        maps = [shares.iloc[:, own] for own in choose(shares.columns, cell_types, argument="cell_types")]
    available = sections(adata, key, samples=samples, img_key=None, table_key=table_key)
    drawn = available[:_N_SAMPLES] if samples is None else available
    width, height = map_size(drawn)
    axes = panels(
        ax,
        len(maps) * len(drawn),
        size=style.get("figsize") or (_SHRINK * width + 0.8 / len(drawn), _SHRINK * height + 0.4),
        n_columns=style.get("ncols") or (len(drawn) if len(drawn) > 1 else _N_COLUMNS),
    )
    if ax is None:
        axes = list(map(as_3d_if_needed, axes, drawn * len(maps)))
    colormap = colormaps.get_cmap(cmap).with_extremes(bad=OTHER_CELLS)
    for start, values in zip(range(0, len(axes), len(drawn)), maps, strict=True):
        top = vmax or np.fmax(values.quantile(_COLORED_QUANTILE), _LEAST_SCALE)
        colors, row = ScalarMappable(Normalize(0, top), colormap), axes[start : start + len(drawn)]
        for panel, section in zip(row, drawn, strict=True):
            draw_cells(panel, section, colors.to_rgba(values.to_numpy()[section.cells]), style, scale=1.1 * size)
            panel.set_title(literal(f"{values.name}\n{section.name}".strip()), fontsize="medium")
        row[-1].figure.colorbar(colors, ax=row, label="Share", shrink=0.7, aspect=15, pad=0.02)
    parts = [(len(maps) - 1, shares.shape[1], "types")] if cell_types is None else []
    parts += [(len(drawn), len(available), "samples")]
    if ax is None and (cut := [f"{shown} of {total:,} {noun}" for shown, total, noun in parts if shown < total]):
        axes[0].figure.supxlabel(f"{' and '.join(cut)} shown", fontsize="small", color="0.35")
    return finish(axes, show=show, ax=ax, save=save, name="composition", title=title)
