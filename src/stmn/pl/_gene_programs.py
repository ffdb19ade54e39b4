"""Gene programs, one to a row."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, Unpack

import numpy as np

from stmn._docs import doc_params
from stmn.get._gene_programs import SUPPORTED, ShownProgram, shown_programs
from stmn.get._sections import sections
from stmn.pl._common import SIGNED_COLORMAP, finish, literal
from stmn.pl._score_rows import draw_score_rows

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from spatialdata import SpatialData

    from stmn.pl._common import Save
    from stmn.pl._maps import MapStyle

_N_PROGRAMS, _N_SAMPLES = 6, 4
_MOST_NAMED_REPLICATES = 12
_CAUTION_COLOR, _NOTE_WIDTH = "#9a5b00", 44


@doc_params
def gene_programs(
    adata: AnnData | SpatialData,
    programs: str | Iterable[str] | None = None,
    *,
    cell_type: str | None = None,
    n_genes: int = 10,
    gene_symbols: str | None = None,
    samples: str | Iterable[str] | None = None,
    size: float = 1.0,
    title: str | Sequence[str] | None = None,
    cmap: str | Colormap = SIGNED_COLORMAP,
    vmax: float | None = None,
    key: str = "stmn_gene_programs",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    **style: Unpack[MapStyle],
) -> list[Axes] | None:
    """Draw gene programs, one to a row: the leading genes, then the score's map in each sample.

    Under the genes stand the replicates that support the program (●) and those that do not (○), and any caution. Cells
    of other types are grey.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.gene_programs`.
    programs
        Names from :func:`stmn.get.gene_programs`. By default six: the surest of each type in turn, with those that
        carry a caution last.
    cell_type
        Choose among the programs of this type.
    n_genes
        How many genes to name for each program.
    $gene_symbols
    samples
        The samples to map. By default, the first four.
    $size
    title
        One title, or one for each program.
    $score_colors
    key
        The `key_added` of the programs.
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
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2)
    >>> stmn.tl.gene_programs(adata, "cell_type")
    >>> axes = stmn.pl.gene_programs(adata, show=False)
    """
    chosen, n_programs = shown_programs(
        adata, programs, _N_PROGRAMS, cell_type=cell_type, gene_symbols=gene_symbols, key=key, table_key=table_key
    )
    available = sections(adata, key, samples=samples, img_key=None, table_key=table_key)
    drawn = available[:_N_SAMPLES] if samples is None else available
    axes = draw_score_rows(
        [(own.weights, own.scores) for own in chosen],
        drawn,
        label="Weight",
        n_genes=n_genes,
        size=size,
        title=title,
        cmap=cmap,
        vmax=vmax,
        ax=ax,
        style=style,
    )
    for bars, own in zip(axes[:: 1 + len(drawn)], chosen, strict=True):
        _annotate(bars, own)
    shares = [f"{len(chosen)} of {n_programs:,} programs"] if programs is None and len(chosen) < n_programs else []
    shares += [f"{len(drawn)} of {len(available):,} samples"] if len(drawn) < len(available) else []
    if shares and ax is None:
        axes[0].figure.supxlabel(f"{' and '.join(shares)} shown", fontsize="small", color="0.35")
    return finish(axes, show=show, ax=ax, save=save, name="gene_programs")


def _annotate(ax: Axes, program: ShownProgram) -> None:
    ax.set_title(fill(ax.get_title(), 30), fontsize="medium")
    lines, is_supported = [], program.support <= SUPPORTED
    if len(is_supported) > 1:
        marks = np.where(is_supported, "●", "○")
        named = "  ".join(f"{mark}\xa0{name}" for mark, name in zip(marks, is_supported.index, strict=True))
        lines.append(f"Supported in {is_supported.sum()} of {len(is_supported)} replicates")
        lines.append(named if len(marks) <= _MOST_NAMED_REPLICATES else "".join(marks))
    lines += [f"Caution: {program.caution}"] if program.caution else []
    if lines:
        ax.annotate(
            literal("\n".join(fill(line, _NOTE_WIDTH) for line in lines)),
            (0.5, 0),
            (0, -4),
            xycoords=ax.xaxis.label,
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize="x-small",
            color=_CAUTION_COLOR if program.caution else "0.25",
        )
