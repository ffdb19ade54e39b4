"""The genes that differ between conditions."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from stmn._docs import doc_params
from stmn._input.cells.design import read_design, warn_of_few_replicates
from stmn._input.cells.labels import sample_columns
from stmn._input.cells.usual_columns import find_sample_column
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import recording_warnings
from stmn._input.dataset import open_dataset
from stmn._input.source import make_source
from stmn._store.cell_types import stored_own_layer
from stmn._store.domains import DOMAINS
from stmn._store.gene_comparison import GENE_COMPARISON
from stmn._store.records import Result, check_writable, result_keys, write_result
from stmn._store.slides import read_source
from stmn.tl._pseudobulk import compare_strata
from stmn.tl._segmented import open_counts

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
) -> AnnData | None:
    """Test each gene for a difference between conditions, overall or within each domain or cell type.

    Each replicate's counts are summed, and PyDESeq2 fits these sums. So animals or samples are the replicates, never
    cells, and a condition needs two to be tested. Where most replicates occur in both conditions, the test is paired.
    No fit is needed.

    After :func:`stmn.tl.spillover`, cell types are compared in the counts free of it. All cells together, and stmn's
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
    dataset = open_dataset(adata, table_key)
    adata = dataset.adata
    check_count("min_cells", min_cells, least=1)
    check_writable(adata, key_added, GENE_COMPARISON, copy=copy)
    columns = [within] if within is None or isinstance(within, str) else list(dict.fromkeys(within))
    if groupby in columns or not columns:
        msg = f"`within` must name columns of domains or cell types, and not `groupby`, but is {within!r}."
        raise ValueError(msg)
    layout = read_source(adata, "stmn")
    if library_key is None:
        library_key = find_sample_column(adata) if layout.library_key is None else layout.library_key
    is_matrix_given = layer is not None or use_raw
    where: dict[str, Any] = {
        "library_key": library_key,
        "layer": layer if is_matrix_given else layout.layer,
        "use_raw": use_raw,
        "spatial_key": spatial_key or layout.spatial_key,
    }
    expression = open_counts(dataset, make_source(adata, **where), n_jobs=n_jobs)
    chosen = {"replicate_key": replicate_key, "groups": groups, "reference": reference}
    design = read_design(dataset, expression.source, groupby, min_cells=min_cells, **chosen)  # type: ignore[arg-type]
    if replicate_key is not None and not expression.samples.any():  # replicates may differ in their panels too
        by_replicate = dataset.expression(expression.source, design.replicates.clip(0))
        expression = by_replicate.with_normalization(expression.normalization)
    counts, layers = dict.fromkeys(columns, expression), dict.fromkeys(columns, where["layer"])
    for column in [] if is_matrix_given else columns:
        if column not in (None, *result_keys(adata, DOMAINS)) and (own := stored_own_layer(adata, column)):
            counts[column] = open_counts(dataset, replace(expression.source, layer=own), n_jobs=n_jobs)
            layers[column] = own
    comparison = compare_strata(counts, design, design.measured_genes(expression), min_cells, progress)
    warn_of_few_replicates(comparison.groups, comparison.n_replicates.max(axis=0))

    params = {
        "groupby": groupby,
        "within": [name or "" for name in columns],
        "layers": [name or "" for name in layers.values()],
        "replicate_key": replicate_key,
        "min_cells": min_cells,
    }
    record = {"params": params | where | {"library_key": expression.source.library_key}, **vars(comparison)}
    inputs = [f"obs/{name}" for name in (groupby, *columns, *sample_columns(replicate_key or library_key)) if name]
    return write_result(dataset, Result(GENE_COMPARISON, key_added, record, derived_from=inputs), copy=copy)
