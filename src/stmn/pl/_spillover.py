"""Which cell type spills into which."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn import get
from stmn._docs import doc_params
from stmn.pl._common import finish
from stmn.pl._pair_table import draw_pair_table

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from spatialdata import SpatialData

    from stmn.pl._save import Save


@doc_params
def spillover(
    adata: AnnData | SpatialData,
    *,
    key: str = "stmn_spillover",
    table_key: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the share of each type's molecules that came from each other type.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.spillover`.
    key
        Its `key_added`.
    $table_key
    $title
    $ax
    $show
    $save

    Returns
    -------
    The Axes, if the figure is not shown.
    """
    shares = get.spillover(adata, key=key, table_key=table_key)
    foreign = 100 * shares.mask(np.eye(len(shares), shares.shape[1]) > 0)
    drawn = draw_pair_table(
        ax, foreign, least=0.5, bar="% of molecules", x="came from", y="Molecules in", cmap="Oranges"
    )
    drawn.set_title("Spill-over")
    return finish(drawn, show=show, ax=ax, save=save, name="spillover", title=title)
