"""Why the numbers of components and of domains were chosen."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._docs import doc_params
from stmn._keywords import also_named
from stmn.get._domains import domain_selection as selection_curves
from stmn.pl._common import category_colors, finish, open_frame, panels, side_legend

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._common import Save


@doc_params
@also_named(key="domain_key")
def domain_selection(
    adata: AnnData | SpatialData,
    *,
    key: str = "stmn_domain",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    title: str | None = None,
) -> Axes | list[Axes] | None:
    """Draw the curves from which the numbers of components and of domains are read, with a ring on the number used.

    The first panel has the eigenvalues, and the next has the criterion for the number of domains. Samples that
    were clustered apart have a line each. With `method="programs"`, a number of domains chosen from the data is at
    the peak of its curve. With `"laplacian"`, each number is at the elbow, where its curve is furthest from the dotted
    line between the ends. If the curve bends gently there, the numbers nearby are about as good.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.spectral_domains`.
    $domains_key
    $table_key
    ax
        Axes for each panel, or one subplot to divide among them.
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
    >>> stmn.tl.spectral_domains(adata)
    >>> axes = stmn.pl.domain_selection(adata, show=False)
    """
    table = selection_curves(adata, key=key, table_key=table_key)
    samples = table["sample"].unique()
    colors = dict(zip(samples, category_colors(len(samples)), strict=True))
    curves = table.groupby("curve", sort=False)
    axes = panels(ax, len(curves))
    for panel, (_, curve) in zip(axes, curves, strict=True):
        _draw(panel, curve, colors)
    if len(samples) > 1:
        side_legend(axes, [line for line in axes[0].lines if line.get_marker() == "o"], samples, widen=ax is None)
    return finish(
        axes[0] if len(axes) == 1 else axes, show=show, ax=ax, save=save, name="domain_selection", title=title
    )


def _draw(ax: Axes, curve: pd.DataFrame, colors: dict[str, str]) -> None:
    for sample, points in curve.groupby("sample", sort=False):
        ax.plot(points["number"], points["value"], marker="o", markersize=3.5, linewidth=1.2, color=colors[sample])
        if points["reason"].iloc[0] == "elbow":
            _draw_chord(ax, points, colors[sample])
    chosen = curve[curve["chosen"]]
    rings = [colors[sample] for sample in chosen["sample"]]
    ax.scatter(chosen["number"], chosen["value"], s=130, facecolors="none", edgecolors=rings, linewidths=1.5, zorder=3)

    name, counted = curve.iloc[0][["curve", "counted"]].replace("programs", "patterns")
    fewest, most = chosen["number"].min(), chosen["number"].max()
    used = f"{fewest}" if fewest == most else f"{fewest} to {most}"
    reasons = curve["reason"].unique()
    where = f", at the {reasons[0]}" if len(reasons) == 1 and reasons[0] else ""
    ax.set_title(f"{counted.capitalize()} used: {used}{where}")
    ax.set(xlabel=f"Number of {counted}", ylabel=name[0].upper() + name[1:])
    open_frame(ax, whole_x=True)


def _draw_chord(ax: Axes, points: pd.DataFrame, color: str) -> None:
    """The line between the ends of the curve, and the gap between it and the chosen point."""
    numbers, values, chosen = (points[column].to_numpy() for column in ("number", "value", "chosen"))
    chord = np.linspace(values[0], values[-1], len(values))
    ax.plot(numbers, chord, color=color, linestyle=":", linewidth=0.8)
    ax.plot(numbers[chosen].repeat(2), [*chord[chosen], *values[chosen]], color=color, linestyle=":", linewidth=0.8)
