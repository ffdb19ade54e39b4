"""The genes and the map of each program."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np

from stmn._docs import doc_params
from stmn._keywords import also_named
from stmn.get._appearance import shown_genes
from stmn.get._domains import program_scores
from stmn.get._domains import programs as program_loadings
from stmn.get._sections import choose, sections
from stmn.pl._common import SIGNED_COLORMAP, finish
from stmn.pl._maps import MapStyle
from stmn.pl._score_rows import draw_score_rows

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from spatialdata import SpatialData

    from stmn.pl._save import Save

_N_PROGRAMS = 4


@doc_params
@also_named(key="domain_key")
def programs(
    adata: AnnData | SpatialData,
    programs: int | str | Iterable[int | str] | None = None,
    *,
    n_genes: int = 10,
    gene_symbols: str | None = None,
    samples: str | Iterable[str] | None = None,
    size: float = 1.0,
    title: str | Sequence[str] | None = None,
    cmap: str | Colormap = SIGNED_COLORMAP,
    vmax: float | None = None,
    key: str = "stmn_domain",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    **style: Unpack[MapStyle],
) -> list[Axes] | None:
    """Draw gene programs, one to a row: the genes with the largest loadings, then the program's map in each sample.

    A gene with a red bar is high where the map is red, and one with a blue bar is high where it is blue.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.spectral_domains` with `method="programs"`.
    programs
        Numbers from 1, or columns of :func:`stmn.get.programs`. By default, the four strongest.
    n_genes
        How many genes to name for each program.
    $gene_symbols
    samples
        The samples to map. By default, all.
    $size
    title
        One title, or one for each program.
    $score_colors
    $domains_key
    $table_key
    $panel_axes
    $show
    $save
    $style

    Returns
    -------
    If the figure is not shown, a list of its Axes, row by row.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.spectral_domains(adata, n_domains=4)
    >>> axes = stmn.pl.programs(adata, [1, 2], show=False)
    """
    loadings = program_loadings(adata, key=key, table_key=table_key)
    loadings = loadings.rename(
        shown_genes(adata, loadings.index, gene_symbols=gene_symbols, table_key=table_key).symbols
    )
    scores = program_scores(adata, key=key, table_key=table_key)
    names = _chosen(loadings.columns, programs)
    drawn = sections(adata, key, samples=samples, img_key=None, table_key=table_key)

    rows = [(loadings[name].rename(name.replace("_", " ").capitalize()), scores[name].to_numpy()) for name in names]
    axes = draw_score_rows(
        rows,
        drawn,
        label="Correlation with the score",
        n_genes=n_genes,
        size=size,
        title=title,
        cmap=cmap,
        vmax=vmax,
        ax=ax,
        style=style,
    )
    return finish(axes, show=show, ax=ax, save=save, name="programs")


def _chosen(names: pd.Index, wanted: int | str | Iterable[int | str] | None) -> pd.Index:
    if wanted is None:
        return names[:_N_PROGRAMS]
    listed = [wanted] if isinstance(wanted, int | np.integer | str) else wanted
    as_names = [program if isinstance(program, str) else f"program_{program}" for program in listed]
    return names[choose(names, as_names, argument="programs")]
