"""The genes that differ between conditions."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Literal

from stmn._docs import doc_params
from stmn._input.cells.design import Grouping, read_design, warn_of_few_replicates
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import recording_warnings
from stmn._kinds import GENE_COMPARISON, SPILLOVER
from stmn._notes import Refusal
from stmn._store.cell_types import find_result, own_layer, results_of_types
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.pseudobulk import compare_strata
from stmn._study.segmented import Segmented

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
@recording_warnings()
def compare_genes(
    adata: AnnData | SpatialData,
    groupby: str,
    *,
    within: str | Sequence[str | None] | None = None,
    replicate_key: str | None = None,
    reference: str | None = None,
    groups: Collection[str] | None = None,
    min_cells: int = 10,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_gene_comparison",
    copy: bool = False,
    values: Literal["auto", "counts", "log_normalized"] = "auto",
    depth_key: str | None = None,
) -> AnnData | None:
    """Test each gene for a difference between conditions, overall or within each domain or cell type.

    Each replicate's counts are summed, and PyDESeq2 fits these sums. So animals or samples are the replicates, never
    cells, and a condition needs two to be tested. Where most replicates occur in both conditions, the test is paired.
    No fit is needed.

    After :func:`stmn.tl.spillover`, cell types are compared in the counts free of it. All cells together, and any
    domains, keep the measured counts: a molecule that passes to a neighbour stays in their sums, and taking it out
    would exaggerate the change in a faint gene.

    Parameters
    ----------
    adata
        Counts or log-normalised counts.
    groupby
        The column of `obs` with each cell's condition. Cells with none are left out.
    within
        A column of `obs` with domains or cell types, each of which is tested alone. In a list of columns, `None` stands
        for all cells together.
    replicate_key
        The column of `obs` with each cell's animal or donor. By default, each sample is a replicate, or each separate
        piece of a sample that holds several conditions.
    reference
        Compare each condition with this one only. By default, every two are compared, with the earlier as reference.
    groups
        The conditions to compare, in this order. By default, all of them.
    min_cells
        The fewest cells from which a replicate gives a sum.
    library_key
        The column of `obs` that names each cell's sample. By default, that of any fit, or one with a usual name.
    $layer
    $use_raw
    spatial_key
        The positions in `obsm`, in which pieces of tissue are looked for. By default, those of any fit.
    $table_key
    $n_jobs
    $progress
    key_added
        The key of the result in `uns`.
    $copy
    values, depth_key
        As in :func:`stmn.tl.fit`.

    Returns
    -------
    The copy if `copy`, and else nothing. Read the result with :func:`stmn.get.gene_difference`, and draw each replicate
    with :func:`stmn.pl.gene_difference`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1200, n_genes=30, n_samples=6)
    >>> adata.obs["treated"] = adata.obs["sample"].cat.codes >= 3
    >>> stmn.tl.compare_genes(adata, "treated", replicate_key="sample")
    >>> len(stmn.get.gene_difference(adata, fdr=1))
    30
    """
    call = Call.open(adata, table_key, GENE_COMPARISON, key_added, n_jobs=n_jobs, progress=progress, copy=copy)
    check_count("min_cells", min_cells, least=1)
    columns = [within] if within is None or isinstance(within, str) else list(dict.fromkeys(within))
    if groupby in columns or not columns:
        msg = f"`within` must name columns of domains or cell types, and not `groupby`, but is {within!r}."
        raise ValueError(msg)
    call = call.reading(
        finds_samples=True,
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
    )
    return call.store(
        run_compare_genes(call, Grouping(groupby, replicate_key, reference, groups), columns, min_cells, key_added)
    )


def run_compare_genes(
    call: Call, grouping: Grouping, columns: Sequence[str | None], min_cells: int = 10, key: str = GENE_COMPARISON.key
) -> list[Result]:
    """`compare_genes`, up to storing."""
    call, dataset, replicate_key = replace(call, client=None), call.dataset, grouping.replicate_key
    expression, design = call.counts(), read_design(dataset, call.source, grouping, min_cells)
    if replicate_key is not None and not expression.samples.any():  # replicates may differ in their panels too
        by_replicate = dataset.expression(expression.source, design.replicates.clip(0))
        expression = by_replicate.with_normalization(expression.normalization)
    counts = dict.fromkeys(columns, expression)
    for column in filter(None, columns):
        if results_of_types(call.adata, SPILLOVER, column):
            counts[column] = replace(
                call, source=replace(call.source, layer=_own_layer(call, column), use_raw=False)
            ).counts()
    comparison = compare_strata(counts, design, design.measured_genes(expression), min_cells, call.progress)
    warn_of_few_replicates(comparison.groups, comparison.n_replicates.max(axis=0))

    params = {
        "groupby": grouping.groupby,
        "within": [name or "" for name in columns],
        "layers": [own.source.layer or "" for own in counts.values()],
        "replicate_key": replicate_key,
        "min_cells": min_cells,
    }
    return [
        Result(
            GENE_COMPARISON, key, {"params": params | asdict(call.source) | {"covariates": None}, **vars(comparison)}
        )
    ]


def _own_layer(call: Call, cell_type_key: str) -> str | None:
    """The layer of counts free of spill-over, once it is known to come from the present cells and counts."""
    if call.source.layer in [own_layer(key) for key in results_of_types(call.adata, SPILLOVER, cell_type_key)]:
        return call.source.layer
    key = find_result(call.adata, SPILLOVER, Segmented.open(call, cell_type_key).fingerprint)
    if key is None or own_layer(key) not in call.adata.layers:
        msg = "The cells, types or counts have changed since spill-over was estimated. Run `stmn.tl.spillover` again."
        raise Refusal(msg)
    return own_layer(key)
