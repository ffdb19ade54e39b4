"""Choose genes by their spatial patterns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from stmn._docs import doc_params
from stmn._genes.patterns import (
    choose_at_fdr,
    combine_by_rank,
    in_every_top,
    mean_score,
    pattern_probabilities,
    spatial_z_scores,
)
from stmn._input.checks.arguments import check_choice, check_count, check_fraction
from stmn._input.checks.messages import warn
from stmn._input.dataset import open_dataset
from stmn._input.genes.choice import SPATIALLY_VARIABLE, gene_names, refuse_repeated
from stmn._input.genes.ranking import score_genes
from stmn._input.tissue import read_layout
from stmn._store.records import check_key
from stmn._store.slots import check_not_backed_view, write_slots
from stmn._study.call import Call

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.cells.labels import LibraryKey


@doc_params
def spatially_variable_genes(
    adata: AnnData | SpatialData,
    *,
    n_top_genes: int = 300,
    fdr: float | None = None,
    library_key: LibraryKey = None,
    combine: Literal["rank", "intersect"] = "rank",
    layer: str | None = None,
    use_raw: bool = False,
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    spatial_key: str = "spatial",
    n_jobs: int | None = None,
    progress: bool | None = None,
    table_key: str | None = None,
    key_added: str = "spatially_variable",
    copy: bool = False,
) -> AnnData | None:
    """Give each gene a probability of having a spatial pattern, and mark the genes for :func:`stmn.tl.fit`.

    The probability says how sure it is that there is a pattern beyond what depth explains. It comes from score tests
    at four scales, from about 10 to about 600 cells, with a prior that is learned from all genes. Moran's I among
    each cell's six nearest neighbours says how strong the pattern is, and ranks the genes. Beyond 20,000 cells, it is
    estimated from that many neighbourhoods.

    Parameters
    ----------
    adata
        Raw or log-normalised counts, with positions in `obsm`. Each sample is scored on its own.
    n_top_genes
        How many of the best-ranked genes to mark, at most. Not used with `fdr`.
    fdr
        Mark the most probable genes instead, as many as keep the expected share of false ones at this rate.
        There is no cap, so there may be more than :func:`stmn.tl.fit` takes.
    $library_key
    combine
        `"rank"` takes the genes of best mean rank, with samples weighted by their cells. `"intersect"` takes those
        that are among the top `n_top_genes` of every sample, as the paper does, and so gives fewer.
    $layer
    $use_raw
    $values
    $depth_key
    $spatial_key
    $n_jobs
    $progress
    $table_key
    key_added
        The name of the column, and the start of the names of the other three.
    $copy

    Returns
    -------
    The copy if `copy=True`. With the default `key_added`:

    `var["spatially_variable"]`
        Whether the gene was chosen.
    `var["spatially_variable_probability"]`
        The posterior probability of a spatial pattern, with the samples' evidence added up. 0 for a constant gene.
    `var["spatially_variable_score"]`
        Moran's I, averaged over the samples by their cells. A constant gene scores 0 and is never chosen.
    `var["spatially_variable_rank"]`
        0 for the gene of best mean rank by Moran's I.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=40)
    >>> stmn.pp.spatially_variable_genes(adata, fdr=0.05)
    >>> chosen = adata.var.query("spatially_variable")
    >>> bool(chosen["spatially_variable_probability"].mean() >= 0.95)
    True
    """
    call = Call(open_dataset(adata, table_key), n_jobs=n_jobs, progress=progress, copy=copy)
    check_key(key_added)
    check_not_backed_view(call.adata, copy=copy)
    _check_arguments(n_top_genes, fdr, combine)
    call = call.afresh(
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
    )
    return mark_variable_genes(call, n_top_genes, fdr, combine, key_added)


def mark_variable_genes(
    call: Call, n_top_genes: int, fdr: float | None = None, combine: str = "rank", key: str = SPATIALLY_VARIABLE
) -> AnnData | None:
    """`spatially_variable_genes`, once its arguments are checked."""
    adata, dataset, source, n_jobs, progress = call.adata, call.dataset, call.source, call.n_jobs, call.progress
    coordinates, samples, _ = read_layout(dataset, source.spatial_key, source.library_key)
    expression = dataset.expression(source, samples, n_jobs=n_jobs)
    names, rows = expression.genes, _rows_in(expression.genes, gene_names(adata))

    scores = score_genes(expression, coordinates)
    is_kept = np.isin(np.arange(len(names)), rows)
    scores[:, ~is_kept] = np.nan  # a gene that is in `raw` alone cannot be marked
    sizes = np.bincount(samples)
    ranks = combine_by_rank(scores, sizes, names)
    entries = expression.sparse(np.arange(len(names)))
    z_scores = spatial_z_scores(
        entries, coordinates, samples, expression.normalization.size_factors, n_jobs=n_jobs, progress=progress
    )
    probabilities = pattern_probabilities(z_scores, entries.count_detections()) * is_kept

    if fdr is not None:
        chosen, remedy = choose_at_fdr(probabilities, fdr), "or raise `fdr`"
    else:
        chosen = ranks < n_top_genes if combine == "rank" else in_every_top(scores, n_top_genes, names)
        remedy = "raise `n_top_genes`, or use `combine='rank'`"
    if not chosen.any():
        warn(f"No gene was chosen. Check that the expression varies, {remedy}.")
    columns = {  # the row -1 picks what is appended, so genes with no rank come last
        f"var/{key}": np.append(chosen, False)[rows],
        f"var/{key}_score": np.append(mean_score(scores, sizes), 0)[rows],
        f"var/{key}_rank": np.argsort(np.argsort(np.append(ranks, np.inf)[rows], kind="stable")),
        f"var/{key}_probability": np.append(probabilities, 0)[rows],
    }
    return write_slots(dataset, columns, copy=call.copy)


def _check_arguments(n_top_genes: int, fdr: float | None, combine: str) -> None:
    check_count("n_top_genes", n_top_genes, least=1)
    check_choice("combine", combine, ("rank", "intersect"))
    if fdr is not None:
        check_fraction("fdr", fdr)
        if combine == "intersect":
            msg = "`fdr` adds up the samples' evidence, so it does not go with `combine='intersect'`. Leave one out."
            raise ValueError(msg)


def _rows_in(names: pd.Index, own: pd.Index) -> np.ndarray:
    """Where each of the AnnData's `own` genes is among the `names` that were read, which may be of its `raw`; or -1."""
    if names.equals(own):
        return np.arange(len(own))
    refuse_repeated(names, own, kind="var")
    distinct = np.flatnonzero(~names.duplicated())
    return np.append(distinct, -1)[names[distinct].get_indexer(own)]
