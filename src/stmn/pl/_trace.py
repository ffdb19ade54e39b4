"""The course of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._docs import doc_params
from stmn.get._fit import Trace, traces
from stmn.pl._common import NEUTRAL, category_colors, finish, literal, open_frame, panels

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save


@doc_params
def trace(
    adata: AnnData | SpatialData,
    quantities: str | Iterable[str] | None = "log_likelihood",
    *,
    burnin: bool = False,
    fit_key: str = "stmn",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    title: str | None = None,
) -> Axes | list[Axes] | None:
    """Draw how a fit went, with one row for each quantity.

    For `method="gibbs"`, each chain's draws stand beside their autocorrelation: the chains should overlap with no
    trend, and the autocorrelation should soon fall to zero. For the other methods the value after each round should
    level off. :func:`stmn.get.diagnostics` gives the figures.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.fit`.
    quantities
        `"log_likelihood"`, names of hyperparameters, or `None` for all.
    burnin
        Whether to draw the burn-in too, shaded. The autocorrelation never includes it.
    $fit_key
    $table_key
    $panel_axes
    $show
    $save
    $title

    Returns
    -------
    If the figure is not shown, its Axes, or a list of them for several panels.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> ax = stmn.pl.trace(adata, show=False)
    """
    rows = traces(adata, quantities, fit_key=fit_key, table_key=table_key)
    n_columns = 1 if rows[0].autocorrelation is None else 2
    axes = panels(ax, n_columns * len(rows), size=(4.4, 2.8 if len(rows) == 1 else 1.9), n_columns=n_columns)
    for row, quantity in enumerate(rows):
        if quantity.autocorrelation is None:
            _draw_rounds(axes[row], quantity)
        else:
            _draw_chains(axes[2 * row], quantity, burnin)
            _draw_autocorrelation(axes[2 * row + 1], quantity.autocorrelation)
    if len(rows[0].values) > 1:
        axes[1].legend(frameon=False, fontsize="small")
    for panel in axes:
        open_frame(panel, whole_x=True)
    return finish(axes[0] if len(axes) == 1 else axes, show=show, ax=ax, save=save, name="trace", title=title)


def _draw_rounds(ax: Axes, quantity: Trace) -> None:
    values = quantity.values[0]
    ax.plot(np.arange(len(values)) + 1, values, marker="o", markersize=4, color=category_colors(1)[0])
    ax.set(xlabel="Round", ylabel=_label(quantity))


def _draw_chains(ax: Axes, quantity: Trace, burnin: bool) -> None:
    n_chains, n_sweeps = quantity.values.shape
    sweeps = np.arange(0 if burnin else quantity.n_burnin, n_sweeps)
    for chain, color in zip(quantity.values, category_colors(n_chains), strict=True):
        ax.plot(sweeps + 1, chain[sweeps], linewidth=0.7, color=color, alpha=1 if n_chains == 1 else 0.8)
    if burnin and quantity.n_burnin:
        ax.axvspan(0, quantity.n_burnin, color=NEUTRAL, alpha=0.3, linewidth=0)
    ax.set(xlabel="Sweep", ylabel=_label(quantity))


def _draw_autocorrelation(ax: Axes, autocorrelation: np.ndarray) -> None:
    ax.axhline(0, color=NEUTRAL, linewidth=0.8)
    for chain, color in enumerate(category_colors(len(autocorrelation))):
        ax.plot(
            autocorrelation[chain], marker="o", markersize=2.5, linewidth=1, color=color, label=f"chain {chain + 1}"
        )
    ax.set(xlabel="Lag", ylabel="Autocorrelation", ylim=(min(autocorrelation.min(), 0) - 0.05, 1.05))


def _label(quantity: Trace) -> str:
    return "Log likelihood" if quantity.name == "log_likelihood" else literal(quantity.name)
