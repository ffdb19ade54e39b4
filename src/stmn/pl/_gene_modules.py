"""The leading genes and the map of each module."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

from stmn._docs import doc_params
from stmn._keywords import NETWORKS_KEY, also_named
from stmn.get._modules import module_scores
from stmn.get._modules import modules as module_genes
from stmn.get._sections import choose, sections
from stmn.pl._common import SIGNED_COLORMAP, finish
from stmn.pl._score_rows import draw_score_rows

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from spatialdata import SpatialData

    from stmn.pl._maps import MapStyle
    from stmn.pl._save import Save

_N_MODULES, _N_SAMPLES = 6, 4


@doc_params
@also_named(key="module_key")
def gene_modules(
    adata: AnnData | SpatialData,
    modules: int | str | Iterable[int | str] | None = None,
    *,
    n_genes: int = 10,
    gene_symbols: str | None = None,
    samples: str | Iterable[str] | None = None,
    size: float = 1.0,
    title: str | Sequence[str] | None = None,
    cmap: str | Colormap = SIGNED_COLORMAP,
    vmax: float | None = None,
    key: str = "stmn_module",
    table_key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: Save = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
    **style: Unpack[MapStyle],
) -> list[Axes] | None:
    """Draw gene modules, one to a row: the genes of strongest membership, then the module's score in each sample.

    The figure is the same size whether a module has ten genes or thousands.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.gene_modules`.
    modules
        Their names or numbers. By default, the six largest.
    n_genes
        How many genes to name for each module.
    $gene_symbols
    samples
        The samples to map. By default, the first four.
    $size
    title
        One title, or one for each module.
    $score_colors
    $modules_key
    $table_key
    $panel_axes
    $show
    $save
    $cell_type
    $networks_key
    $style

    Returns
    -------
    If the figure is not shown, a list of its Axes, row by row.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1000, n_genes=40)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.gene_modules(adata)
    >>> axes = stmn.pl.gene_modules(adata, show=False)
    """
    genes = module_genes(
        adata, gene_symbols=gene_symbols, key=key, table_key=table_key, cell_type=cell_type, networks_key=networks_key
    )
    names = genes["module"].cat.categories
    if names.empty:
        msg = "There is no module to draw. Run `stmn.tl.gene_modules` with a lower `min_genes`, or on more cells."
        raise ValueError(msg)
    chosen = names[:_N_MODULES] if modules is None else names[choose(names, modules, argument="modules")]
    available = sections(
        adata, key if cell_type is None else networks_key, samples=samples, img_key=None, table_key=table_key
    )
    drawn = available[:_N_SAMPLES] if samples is None else available

    rows = [
        (_memberships(genes, name), module_scores(adata, names.get_loc(name), key, cell_type, networks_key, table_key))
        for name in chosen
    ]
    axes = draw_score_rows(
        rows,
        drawn,
        label="Membership",
        n_genes=n_genes,
        size=size,
        title=title,
        cmap=cmap,
        vmax=vmax,
        ax=ax,
        style=style,
    )
    shares = [f"{len(chosen)} of {len(names):,} modules"] if modules is None and len(chosen) < len(names) else []
    shares += [f"{len(drawn)} of {len(available):,} samples"] if len(drawn) < len(available) else []
    if shares and ax is None:
        axes[0].figure.supxlabel(f"{' and '.join(shares)} shown", fontsize="small", color="0.35")
    return finish(axes, show=show, ax=ax, save=save, name="gene_modules")


def _memberships(genes: pd.DataFrame, module: str) -> pd.Series:
    own = genes[genes["module"] == module]
    return own.set_index("gene")["membership"].rename(f"{'Module ' * module.isdigit()}{module}: {len(own):,} genes")
