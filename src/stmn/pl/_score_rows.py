"""Modules and programs, one to a row: the leading genes, and then the score's map in each sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count, check_positive
from stmn._keywords import NETWORKS_KEY, also_named
from stmn.get._appearance import shown_genes
from stmn.get._domains import pattern_scores
from stmn.get._domains import programs as pattern_loadings
from stmn.get._modules import module_scores
from stmn.get._modules import modules as module_genes
from stmn.get._sections import choose, sections, spread_over_cohort
from stmn.pl._common import NEGATIVE, POSITIVE, SIGNED_COLORMAP, finish, literal, open_frame, panels
from stmn.pl._maps import OTHER_CELLS, MapStyle, as_3d_if_needed, check_style, draw_cells, map_size, set_titles

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from spatialdata import SpatialData

    from stmn.get._sections import Section
    from stmn.pl._common import Save

_COLORED_QUANTILE = 0.98
_BARS_WIDTH, _MARGINS_WIDTH = 1.8, 2.2
_N_MODULES, _N_SAMPLES = 6, 4
_N_PROGRAMS = 4


def draw_score_rows(
    rows: Sequence[tuple[pd.Series, np.ndarray]],
    drawn: list[Section],
    *,
    label: str,
    n_genes: int,
    size: float,
    title: str | Sequence[str] | None,
    cmap: str | Colormap,
    vmax: float | None,
    ax: Axes | Sequence[Axes] | None,
    style: MapStyle,
) -> list[Axes]:
    """Each row is given as the genes' values, named by the row's title, and the cells' scores."""
    from matplotlib import colormaps

    check_count("n_genes", n_genes, least=1)
    check_style(size, style)
    if vmax is not None:
        check_positive("vmax", vmax)
    colormap = colormaps.get_cmap(cmap).with_extremes(bad=OTHER_CELLS)
    axes = _grid(ax, len(rows), drawn, min(n_genes, max(len(genes) for genes, _ in rows)), style)
    n_columns = 1 + len(drawn)
    for start, (genes, scores) in zip(range(0, len(axes), n_columns), rows, strict=True):
        maps = slice(start + 1, start + n_columns)
        if ax is None:
            axes[maps] = map(as_3d_if_needed, axes[maps], drawn)
        _draw_genes(axes[start], genes, n_genes, label)
        _draw_scores(axes[maps], drawn, scores, colormap, vmax, size, style)
    if isinstance(title, str) and ax is None:
        axes[0].figure.suptitle(literal(title))
    else:
        set_titles(axes[::n_columns], title, own_figure=False)
    return axes


def _grid(
    ax: Axes | Sequence[Axes] | None, n_rows: int, drawn: list[Section], n_bars: int, style: MapStyle
) -> list[Axes]:
    """Rows of one panel for the bars and one for each map. In a new figure, maps get the width of their shape."""
    width, height = map_size(drawn)
    row_height = max(2.6, 0.8 + 0.16 * n_bars)
    widths = [_BARS_WIDTH] + [np.clip((row_height - 0.7) * width / height, 1.3, 3.6)] * len(drawn)
    size = style.get("figsize") or ((sum(widths) + _MARGINS_WIDTH) / len(widths), row_height)
    axes = panels(ax, n_rows * len(widths), size=size, n_columns=len(widths))
    if ax is None:
        axes[0].get_gridspec().set_width_ratios(widths)  # type: ignore[union-attr]
    return axes


def _draw_genes(ax: Axes, loadings: pd.Series, n_genes: int, label: str) -> None:
    top = loadings.iloc[np.argsort(-loadings.abs().to_numpy())[:n_genes]].sort_values()
    ax.barh(range(len(top)), top, color=np.where(top > 0, POSITIVE, NEGATIVE), height=0.7)
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.set_yticks(range(len(top)), map(literal, top.index), fontsize="small", fontstyle="italic")
    ax.set(xlabel=label, title=literal(loadings.name))
    open_frame(ax)


def _draw_scores(
    axes: list[Axes],
    drawn: list[Section],
    scores: np.ndarray,
    colormap: Colormap,
    vmax: float | None,
    size: float,
    style: MapStyle,
) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import CenteredNorm

    colors = ScalarMappable(CenteredNorm(halfrange=vmax or np.nanquantile(np.abs(scores), _COLORED_QUANTILE)), colormap)
    for panel, section in zip(axes, drawn, strict=True):
        draw_cells(
            panel,
            section,
            colors.to_rgba(scores[section.cells]),
            style,
            scale=1.2 * size,
            on_top=np.isfinite(scores[section.cells]),
        )
    axes[-1].figure.colorbar(colors, ax=axes, label="Score", shrink=0.8, aspect=15, pad=0.02)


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
        The samples to map. By default, four from all through the study, of different patients if `obs` names them.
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
    drawn = spread_over_cohort(adata, available, _N_SAMPLES, table_key) if samples is None else available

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
    """Draw the patterns behind the domains, one to a row: the leading genes, then the map in each sample.

    A gene with a red bar is high where the map is red, and one with a blue bar is high where it is blue.

    Parameters
    ----------
    adata
        The result of :func:`stmn.tl.spectral_domains` with `method="programs"`.
    programs
        Numbers from 1, or columns of :func:`stmn.get.programs`. By default, the four strongest.
    n_genes
        How many genes to name for each pattern.
    $gene_symbols
    samples
        The samples to map. By default, all.
    $size
    title
        One title, or one for each pattern.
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
    >>> stmn.tl.spectral_domains(adata, n_domains=4)
    >>> axes = stmn.pl.programs(adata, [1, 2], show=False)
    """
    loadings = pattern_loadings(adata, key=key, table_key=table_key)
    loadings = loadings.rename(
        shown_genes(adata, loadings.index, gene_symbols=gene_symbols, table_key=table_key).symbols
    )
    scores = pattern_scores(adata, key=key, table_key=table_key)
    names = _chosen(loadings.columns, programs)
    drawn = sections(adata, key, samples=samples, img_key=None, table_key=table_key)

    rows = [(loadings[name].rename(name.replace("program_", "Pattern ")), scores[name].to_numpy()) for name in names]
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
