"""The genes that differ between conditions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._cell_types.cells import sums_by_type, take_counts
from stmn._compute import Threads, progress_bar, slices, split_by_sample
from stmn._compute.block_sizes import TASK_CELLS
from stmn._docs import doc_params
from stmn._genes.differences import compare_counts, size_factors
from stmn._input.cells.design import read_categories, read_design, warn_of_few_replicates
from stmn._input.cells.labels import sample_columns
from stmn._input.cells.usual_columns import find_sample_column
from stmn._input.checks.arguments import check_count
from stmn._input.checks.limits import check_fits_in_memory
from stmn._input.checks.messages import recording_warnings
from stmn._input.dataset import open_dataset
from stmn._matrix.by_sample import rows_by_sample
from stmn._store.cell_types import stored_own_layer
from stmn._store.gene_comparison import EVERY_CELL, GENE_COMPARISON, GeneComparison
from stmn._store.records import Result, check_writable, write_result
from stmn._store.slides import read_source
from stmn.tl._segmented import open_counts

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.cells.design import StudyDesign
    from stmn._input.expression.expression import Expression
    from stmn._matrix import Rows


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
    After :func:`stmn.tl.spillover`, the counts free of spill-over are used. No fit is needed.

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
    if layer is None and not use_raw:
        layer = stored_own_layer(adata, columns[-1]) or layout.layer
    where = {
        "library_key": library_key,
        "layer": layer,
        "use_raw": use_raw,
        "spatial_key": spatial_key or layout.spatial_key,
    }
    expression = open_counts(dataset, n_jobs=n_jobs, client=None, **where)
    chosen = {"replicate_key": replicate_key, "groups": groups, "reference": reference}
    design = read_design(dataset, expression.source, groupby, min_cells=min_cells, **chosen)  # type: ignore[arg-type]
    if replicate_key is not None and not expression.samples.any():  # replicates may differ in their panels too
        expression = dataset.expression(expression.source, design.replicates.clip(0)).with_normalization(
            expression.normalization
        )
    comparison = compare_strata(expression, design, columns, design.measured_genes(expression), min_cells, progress)
    warn_of_few_replicates(comparison.groups, comparison.n_replicates.max(axis=0))

    params = {
        "groupby": groupby,
        "within": [name or "" for name in columns],
        "replicate_key": replicate_key,
        "min_cells": min_cells,
    }
    record = {"params": params | where | {"library_key": expression.source.library_key}, **vars(comparison)}
    inputs = [f"obs/{name}" for name in (groupby, *columns, *sample_columns(replicate_key or library_key)) if name]
    return write_result(dataset, Result(GENE_COMPARISON, key_added, record, derived_from=inputs), copy=copy)


def compare_strata(
    expression: Expression,
    design: StudyDesign,
    columns: Sequence[str | None],
    is_measured: np.ndarray,
    min_cells: int,
    progress: bool | None,
    is_tested: np.ndarray | slice = np.s_[:],
) -> GeneComparison:
    """Sum and test the cells of each label of each column. All measured genes give the depth, whichever are tested."""
    adata, genes = expression.adata, np.flatnonzero(is_measured)
    tested = is_tested if isinstance(is_tested, slice) else is_tested[genes]
    counts = expression.normalization.counts(expression.stored(genes))
    strata: list[str] = []
    keys, rows, sums, n_cells = [], [], [], []
    for column in columns:
        labels, names = (
            (np.zeros(adata.n_obs, dtype=int), [EVERY_CELL])
            if column is None
            else read_categories(adata, column, argument="within")
        )
        own_rows, own_sums, sizes = _summed(counts, expression, design, labels, min_cells)
        rows.append(own_rows + np.array([len(strata), 0, 0]))
        sums.append(own_sums)
        n_cells.append(sizes)
        strata += list(names)
        keys += [column or ""] * len(names)
    all_rows, values, sizes = np.concatenate(rows), np.rint(np.concatenate(sums)), np.concatenate(n_cells)
    if not len(all_rows):
        msg = (
            f"No replicate has {min_cells} cells. Check that `replicate_key` names samples or donors, or lower "
            "`min_cells`."
        )
        raise ValueError(msg)

    names = expression.genes[genes][tested]
    changes, p_values = np.full((2, len(strata), len(design.contrasts), len(names)), np.nan)
    per_cell = np.zeros((len(values), len(names)), dtype=np.float32)
    with Threads(1), progress_bar("Testing genes", total=len(strata), show=progress) as bar:
        for stratum in np.unique(all_rows[:, 0]):
            own = all_rows[:, 0] == stratum
            depths, own_counts = size_factors(values[own]), values[own][:, tested]
            per_cell[own] = own_counts / depths[:, None] * depths.sum() / sizes[own].sum()
            changes[stratum], p_values[stratum] = compare_counts(
                own_counts, depths, all_rows[own, 1], all_rows[own, 2], design.contrasts
            )
            bar.update()
    labels_of = map(pd.Index, (list(design.groups), design.replicate_names, strata, keys))
    return GeneComparison(names, *labels_of, np.array(design.contrasts), all_rows, per_cell, changes, p_values)  # type: ignore[call-arg]


def _summed(
    counts: Rows, expression: Expression, design: StudyDesign, labels: np.ndarray, min_cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each label, group and replicate with enough cells: those three numbers, the summed counts, and the cells."""
    shape, codes = (labels.max() + 1, len(design.groups), len(design.replicate_names)), np.full(len(labels), -1)
    for group, cells in enumerate(design.groups.values()):
        cells = cells[labels[cells] >= 0]
        codes[cells] = np.ravel_multi_index((labels[cells], group, design.replicates[cells]), shape)
    found, sizes = np.unique(codes, return_counts=True)
    found, sizes = (values[(found >= 0) & (sizes >= min_cells)] for values in (found, sizes))
    check_fits_in_memory(
        (len(found), counts.shape[1]), what="The summed counts", remedy="Use coarser labels in `within`."
    )
    rows, sums = pd.Index(found).get_indexer(codes), np.zeros((len(found), counts.shape[1]))
    with Threads(expression.n_jobs) as threads:
        own_rows = (rows[cells] for cells in split_by_sample(expression.samples))
        for present, own in rows_by_sample(counts, expression.samples, threads).gather(_sample_sums, own_rows):
            sums[present] += own
    return np.column_stack(np.unravel_index(found, shape)), sums, sizes


def _sample_sums(counts: Rows, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = np.unique(rows[rows >= 0])
    own, cells = pd.Index(present).get_indexer(rows), np.arange(len(rows))
    parts = (
        sums_by_type(take_counts(counts, cells[run]), own[run], len(present)) for run in slices(len(rows), TASK_CELLS)
    )
    return present, sum(parts, np.zeros((len(present), counts.shape[1])))
