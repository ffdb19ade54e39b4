"""How the cells' correlation falls with distance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn.get._cell_correlation import Decay, decays
from stmn.pl._common import NEGATIVE, NEUTRAL, POSITIVE, finish, literal, open_frame, panels

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._save import Save

_N_BINS = 20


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
        _draw(panel, decay)
    limits = np.array([panel.get_ylim() for panel in axes])
    for panel in axes:
        panel.set_ylim(limits.min(), limits.max())
    axes[0].legend(frameon=False, fontsize="small", loc="upper right", markerscale=3)
    return finish(
        axes[0] if len(axes) == 1 else axes, show=show, ax=ax, save=save, name="correlation_by_distance", title=title
    )


def _draw(ax: Axes, decay: Decay) -> None:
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
