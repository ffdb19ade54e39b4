"""How the cells' correlation falls with distance, and cells that are far apart and yet correlated."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn.get import _cell_correlation
from stmn.get._cell_correlation import Decay, decays
from stmn.pl._common import NEGATIVE, NEUTRAL, POSITIVE, finish, literal, open_frame, panels
from stmn.pl._maps import MapStyle, add_note, as_seen, check_style, draw_cells, map_panels, set_titles

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from spatialdata import SpatialData

    from stmn.pl._common import Save

_BACKGROUND = (0.85, 0.85, 0.85, 1.0)
_WEAK_TO_STRONG = ("#f2b45a", "#c5403f", "#2d0b59")
_N_BINS = 20


@doc_params
def distant_pairs(
    adata: AnnData | SpatialData,
    *,
    n_pairs: int = 30,
    min_distance: float | None = None,
    samples: str | Iterable[str] | None = None,
    size: float = 1.0,
    title: str | Sequence[str] | None = None,
    rng: int | np.random.Generator | None = 0,
    fit_key: str = "stmn",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    **style: Unpack[MapStyle],
) -> Axes | list[Axes] | None:
    """Join the most correlated of the distant pairs of cells on a map, with one panel for each sample.

    The correlations are exact. In a sample of up to 5,000 cells every pair is searched. In a larger one only the
    pairs of some random cells are, and the panel says how many. These pairs are the strongest, not the significant:
    read their strength from the colour bar.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.fit`, with the cells that were fitted.
    n_pairs
        How many pairs to draw in each sample.
    min_distance
        How far apart a pair must be, in the units of the coordinates. By default, a quarter of the sample's diagonal.
    samples
        The samples to draw. By default, all.
    $size
    title
        One title, or one for each panel.
    rng
        A seed or a generator, for the choice of cells in a large sample.
    $fit_key
    $table_key
    ax
        Axes for each sample, or one subplot to divide among them.
    $show
    $save
    $style

    Returns
    -------
    If the figure is not shown, its Axes, or a list of them for several samples.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> ax = stmn.pl.distant_pairs(adata, n_pairs=10, show=False)
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap

    check_style(size, style)
    drawn = _cell_correlation.distant_pairs(
        adata,
        n_pairs=n_pairs,
        min_distance=min_distance,
        samples=samples,
        rng=rng,
        fit_key=fit_key,
        table_key=table_key,
    )
    axes = map_panels(ax, [sample.section for sample in drawn], style, margin=1.0)
    colors = ScalarMappable(cmap=LinearSegmentedColormap.from_list("strength", _WEAK_TO_STRONG))
    correlations = np.concatenate([sample.pairs["correlation"] for sample in drawn])
    if len(correlations):
        colors.set_clim(min(0, correlations.min()), correlations.max())
        axes[0].figure.colorbar(colors, ax=axes, label="Posterior correlation", shrink=0.6, aspect=25)
    for panel, sample in zip(axes, drawn, strict=True):
        _draw_pairs(panel, sample, colors, size, style)
    set_titles(axes, title, own_figure=ax is None)
    return finish(axes[0] if len(axes) == 1 else axes, show=show, ax=ax, save=save, name="distant_pairs")


def _draw_pairs(
    ax: Axes, sample: _cell_correlation.DistantPairs, colors: ScalarMappable, size: float, style: MapStyle
) -> None:
    n_cells = len(sample.section.cells)
    draw_cells(ax, sample.section, np.broadcast_to(_BACKGROUND, (n_cells, 4)), style, scale=0.6 * size)
    positions = as_seen(ax, sample.section.positions)
    for first, second, correlation in sample.pairs[::-1].itertuples(index=False):  # the strongest on top
        ax.plot(*positions[[first, second]].T, color=colors.to_rgba(correlation), linewidth=0.8, marker="o", ms=3.5)
    distance = np.format_float_positional(sample.min_distance, 3, fractional=False, trim="-")
    add_note(ax, f"{f'Top {len(sample.pairs)}' if len(sample.pairs) else 'No'} pairs at least {distance} apart")
    if sample.n_searched < n_cells:
        add_note(ax, f"among the pairs of {sample.n_searched:,} random cells")


@doc_params
def correlation_by_distance(
    adata: AnnData | SpatialData,
    *,
    samples: str | Iterable[str] | None = None,
    rng: int | np.random.Generator | None = 0,
    fit_key: str = "stmn",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    title: str | None = None,
) -> Axes | list[Axes] | None:
    """Draw the posterior correlation of pairs of cells against their distance, with one panel for each sample.

    The points are exact correlations of up to 200 random cells with partners from their nearest to their farthest.
    The lines are the points' median and, with `prior="kernel"`, the fitted kernel. Where the fit found that
    correlation reaches further one way than another, distance is measured after evening that out.

    The model ties each cell to `n_neighbors` others. Where most of the variance is each cell's own, so few ties
    carry little correlation far, and beyond the nearest cells the median falls below the kernel.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.fit`, with the cells that were fitted.
    samples
        The samples to draw. By default, all.
    rng
        A seed or a generator, for the choice of cells.
    $fit_key
    $table_key
    ax
        Axes for each sample, or one subplot to divide among them.
    $show
    $save
    $title

    Returns
    -------
    If the figure is not shown, its Axes, or a list of them for several samples.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> ax = stmn.pl.correlation_by_distance(adata, show=False)
    """
    drawn = decays(adata, samples=samples, rng=rng, fit_key=fit_key, table_key=table_key)
    axes = panels(ax, len(drawn), n_columns=2 if len(drawn) == 4 else 3)
    for panel, decay in zip(axes, drawn, strict=True):
        _draw_decay(panel, decay)
    limits = np.array([panel.get_ylim() for panel in axes])
    for panel in axes:
        panel.set_ylim(limits.min(), limits.max())
    axes[0].legend(frameon=False, fontsize="small", loc="upper right", markerscale=3)
    return finish(
        axes[0] if len(axes) == 1 else axes, show=show, ax=ax, save=save, name="correlation_by_distance", title=title
    )


def _draw_decay(ax: Axes, decay: Decay) -> None:
    pairs = decay.pairs[["distance", "correlation"]]
    ax.axhline(0, color="0.3", linewidth=0.6)
    dots: dict[str, Any] = {"s": 2, "color": NEUTRAL, "alpha": 0.6, "linewidths": 0, "rasterized": True}
    ax.scatter(pairs["distance"], pairs["correlation"], label="pairs of cells", **dots)
    if len(pairs):  # a sample may be a single position
        medians = pairs.groupby(pd.cut(np.log(pairs["distance"]), _N_BINS), observed=True).median()
        ax.plot(*medians.to_numpy().T, color=NEGATIVE, linewidth=2, label="median")
        ax.set_xscale("log")
    if decay.kernel is not None:
        ax.plot(*decay.kernel.to_numpy().T, color=POSITIVE, linewidth=1.5, linestyle="--", label="fitted kernel")
    distance = "Distance, adjusted for direction" if decay.is_stretched else "Distance"
    ax.set(xlabel=distance, ylabel="Posterior correlation", title=literal(decay.name))
    open_frame(ax)
