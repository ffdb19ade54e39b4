"""The genes that differ between conditions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.cells.design import Grouping, read_design, refuse_inestimable, warn_of_untested
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._kinds import DOMAINS, GENE_COMPARISON, PROGRAMS, SPILLOVER
from stmn._store.cell_types import own_layer, results_of_types
from stmn._store.history import read_input
from stmn._store.programs import read_programs, read_scores, scores_slot
from stmn._store.records import Result, as_strings, result_keys
from stmn._study.call import Call
from stmn._study.pseudobulk import compare_strata, sum_strata

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._store.programs import StoredPrograms
    from stmn._study.pseudobulk import Stratum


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
    covariates: str | Sequence[str] | None = None,
    trend: bool = False,
    interaction: str | None = None,
) -> AnnData | None:
    """Test each gene for a difference between conditions, overall or within each domain or cell type.

    Each replicate's counts are summed. So animals or samples are the replicates, never cells, and a condition needs two
    to be tested. A replicate that occurs in both conditions is compared with itself, even if others do not, and each
    condition has a spread of its own. A design that cannot be estimated is refused. No fit is needed.

    Within cell types, the test allows for the molecules that spill over from the neighbours. It works that out from the
    measured counts and the positions, and needs no :func:`stmn.tl.spillover`.

    The programs of :func:`stmn.tl.gene_programs` are tested too, each in the cells of its type, if it has been run.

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
        The positions in `obsm`, of the neighbours and the pieces of tissue. By default, those of any fit.
    $table_key
    $n_jobs
    $progress
    key_added
        The key of the result in `uns`.
    $copy
    values, depth_key
        As in :func:`stmn.tl.fit`.
    covariates
        Columns of `obs` that describe the samples, such as the batch, sex or age, to adjust for.
    trend
        Test one slope over the numbers in `groupby`, such as ages or hours, and not each two conditions.
    interaction
        A column of `obs`, such as the response. What is tested is then how the difference, or the slope, differs
        between each two of its levels.

    Returns
    -------
    The copy if `copy`, and else nothing. Read the result with :func:`stmn.get.gene_difference`, and draw each replicate
    with :func:`stmn.pl.gene_difference`. :func:`stmn.get.comparison_design` says which tests were made.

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
    grouping = Grouping(groupby, replicate_key, reference, groups, covariates, trend, interaction)
    return call.store(run_compare_genes(call, grouping, columns, min_cells, key_added))


def run_compare_genes(
    call: Call, grouping: Grouping, columns: Sequence[str | None], min_cells: int = 10, key: str = GENE_COMPARISON.key
) -> list[Result]:
    """`compare_genes`, up to storing."""
    call, dataset = _with_measured_counts(replace(call, client=None)), call.dataset
    expression, design = call.counts(), read_design(dataset, call.source, grouping, min_cells)
    refuse_inestimable(design)
    if grouping.replicate_key is not None and not expression.samples.any():  # replicates may differ in their panels too
        by_replicate = dataset.expression(expression.source, design.replicates.clip(0))
        expression = by_replicate.with_normalization(expression.normalization)
    program_key, programs = _programs(call.adata, columns)
    asked, type_key = columns, None if programs is None else programs.cell_type_key
    columns = asked if type_key is None or type_key in asked else [*asked, type_key]
    mingled = [column for column in columns if column is not None and column not in result_keys(call.adata, DOMAINS)]
    strata = sum_strata(
        expression,
        design,
        columns,
        design.missing_genes(expression),
        min_cells,
        coordinates=_coordinates(call, mingled),
        mingled=mingled,
    )
    weights = {} if programs is None else _program_weights(programs, strata, expression.genes)
    comparison = compare_strata(strata, design, expression.genes, call.progress, weights)
    is_for_programs = ~comparison.stratum_keys.isin([name or "" for name in asked])
    for values in (comparison.log2_fold_changes, comparison.p_values):
        values[is_for_programs, :, : len(expression.genes)] = np.nan
    has_two = len({*columns} - {None}) > 1
    plans = {own.key and f"{own.key} " * has_two + own.name: own.plans for own in strata}
    warn_of_untested(design, plans, np.concatenate([stratum.rows for stratum in strata]))

    params = grouping.params(design) | {
        "within": [name or "" for name in asked],
        "layers": [call.source.layer or "" for _ in asked],
        "min_cells": min_cells,
        "program_type_key": type_key,
    }
    record = {"params": params | asdict(call.source) | {"covariates": None}, **comparison.record}
    if not comparison.n_programs:
        return [Result(GENE_COMPARISON, key, record)]
    record["programs"]["key"] = program_key
    return [Result(GENE_COMPARISON, key, record, derived_from=[scores_slot(program_key)])]


def _programs(adata: AnnData, columns: Sequence[str | None]) -> tuple[str, StoredPrograms | None]:
    """Any stored programs that still fit the cells, and their key. Those of a compared column come first."""
    keys = [key for column in (*filter(None, columns), None) for key in results_of_types(adata, PROGRAMS, column)]
    if not keys or (found := read_programs(adata, keys[0])).cell_type_key not in (None, *adata.obs.columns):
        return "", None
    try:
        read_scores(adata, keys[0], [])
    except (KeyError, ValueError) as error:
        warn(f"The programs are not compared. {error.args[0]}")
        return "", None
    return keys[0], found if len(found.members) else None


def _program_weights(programs: StoredPrograms, strata: Sequence[Stratum], genes: pd.Index) -> dict[int, pd.DataFrame]:
    """For each stratum, its programs by their numbers × genes. Those of no type are tested in every stratum."""
    members, column = programs.record["members"], programs.cell_type_key
    names = as_strings(np.asarray(programs.record["genes"])[members["gene"]])
    weights = pd.Series(np.asarray(members["weight"], dtype=float), [np.asarray(members["program"]), names]).unstack()
    weights = weights.reindex(columns=genes).fillna(0).rename(index=str)
    return {
        number: weights if column is None else weights[programs.types == own.name]
        for number, own in enumerate(strata)
        if column in (None, own.key)
    }


def _with_measured_counts(call: Call) -> Call:
    """A layer that spill-over was subtracted from may be out of date, and what it lost depends on the depth."""
    keys = {own_layer(key): key for key in (SPILLOVER.key, *result_keys(call.adata, SPILLOVER))}
    if (layer := call.source.layer) not in keys:
        return call
    warn(f"The measured counts are compared in place of the layer {layer!r}. The test itself allows for spill-over.")
    measured = read_input(call.adata, keys[layer]).source
    return replace(call, source=replace(call.source, layer=measured.layer, use_raw=measured.use_raw, values="auto"))


def _coordinates(call: Call, mingled: list[str]) -> np.ndarray | None:
    if not mingled:
        return None
    with suppress(KeyError, ValueError):  # nothing else here needs positions, so missing ones are no error
        return call.dataset.coordinates(call.source.spatial_key)
    warn(
        f"Without a position for every cell, spill-over cannot be allowed for. If {first_few(mingled)} holds the types "
        "of segmented cells, their neighbours' genes may seem to differ."
    )
    return None
