"""How the domains differ between conditions."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._domains.differences import compare_groups, measure_replicates
from stmn._input.cells.design import read_design
from stmn._input.cells.labels import resolve_library_key, sample_columns
from stmn._input.checks.arguments import check_count
from stmn._input.checks.limits import check_fits_in_memory
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.dataset import open_dataset
from stmn._keywords import also_named
from stmn._store.domain_comparison import (
    DOMAIN_COMPARISON,
    SHARE,
    DomainComparison,
    library_key_of_labels,
    read_module_scores,
    write_domain_comparison,
)
from stmn._store.records import check_writable

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
@recording_warnings()
@also_named(labels="domain_key")
def compare_domains(
    adata: AnnData | SpatialData,
    groupby: str,
    *,
    replicate_key: str | None = None,
    labels: str = "stmn_domain",
    groups: Collection[str] | None = None,
    reference: str | None = None,
    library_key: str | Sequence[str] | None = None,
    module_key: str | None = None,
    min_cells: int = 10,
    key_added: str = "stmn_domain_comparison",
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test how each domain's share of the tissue, and each module's score in it, differ between conditions.

    Samples are the replicates, never cells. Each replicate gives one share for each domain, and one mean score for
    each module in each domain, and these go into t-tests. Shares get the arcsine square root transformation first, as
    in propeller (Phipson et al. 2022). Where most replicates occur in both conditions, the test is paired.

    A condition needs two replicates to be tested at all, and three or more to find any but a very large difference.
    A warning says when there are fewer. The modules are those of :func:`stmn.tl.gene_modules`, if it has been run.

    Parameters
    ----------
    adata
        Cells with labels. No fit is needed.
    groupby
        The column of `obs` with each cell's condition. Cells with none are left out.
    replicate_key
        The column of `obs` with each cell's animal or donor. Set it if one of these gave several sections, whose
        cells are then pooled, or if one is in several conditions. By default, each sample is a replicate.
    domain_key, labels
        The column of `obs` with the domains: found, transferred or annotated. Shares are of the cells with a label.
    groups
        The conditions to compare, in this order. By default, all of them.
    reference
        Compare each condition with this one only. By default, every two are compared.
    library_key
        The column of `obs` that names each cell's sample, or a list of columns whose combinations do. By default,
        the one with which the domains were found or transferred.
    module_key
        The `key_added` of the modules, if there are several sets.
    min_cells
        The fewest cells from which a replicate gives its shares, or its mean score in one domain.
    key_added
        The key of the result in `uns`.
    $table_key
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. `uns["stmn_domain_comparison"]` holds the replicates' values and the tests.
    Read it with :func:`stmn.get.domain_difference`, and draw it with :func:`stmn.pl.domain_difference`.

    Examples
    --------
    Three of six sections have lost most of a layer.

    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=6000, n_genes=10, n_samples=6)
    >>> adata.obs["treated"] = adata.obs["sample"].cat.codes >= 3
    >>> lost = adata.obs["treated"] & (adata.obs["domain"] == "layer_2") & (adata.obsm["spatial"][:, 0] > 200)
    >>> adata = adata[~lost].copy()
    >>> stmn.tl.compare_domains(adata, "treated", labels="domain", replicate_key="sample")
    >>> stmn.get.domain_difference(adata).loc[0, "domain"]
    'layer_2'
    """
    dataset = open_dataset(adata, table_key)
    adata = dataset.adata
    check_count("min_cells", min_cells, least=2)
    check_writable(adata, key_added, DOMAIN_COMPARISON, copy=copy)
    if library_key is None and replicate_key is None:
        library_key = library_key_of_labels(adata, labels)
        if len(columns := sample_columns(library_key)) > 1 and groupby not in columns:
            warn(
                f"Each combination of {first_few(columns)} is taken as a replicate. Fields of view of one section are "
                "not replicates: set `replicate_key` to the column of sections or donors."
            )
    design = {"labels": labels, "replicate_key": replicate_key, "library_key": resolve_library_key(adata, library_key)}
    study = read_design(adata, groupby, groups=groups, reference=reference, min_cells=min_cells, **design)  # type: ignore[arg-type]
    modules = read_module_scores(adata, module_key)
    scores = [column.to_numpy(dtype=np.float64, na_value=np.nan) for column in modules.values()]

    contrasts = [pair for pair in combinations(range(len(study.groups)), 2) if reference is None or pair[0] == 0]
    shape = len(study.replicate_names), len(study.domain_names)
    check_fits_in_memory(
        (2 * len(study.groups) * shape[0] + 6 * len(contrasts), shape[1] * (1 + len(scores))),
        what="The replicates' values and their tests",
        remedy="Choose fewer `groups`, or set a `reference`.",
    )
    measured = [
        measure_replicates(
            study.replicates[cells], study.domains[cells], [s[cells] for s in scores], shape, min_cells=min_cells
        )
        for cells in study.groups.values()
    ]
    comparison = DomainComparison(
        groups=pd.Index(list(study.groups)),
        replicates=study.replicate_names,
        domains=study.domain_names,
        measures=pd.Index([SHARE, *modules]),
        values=np.stack([group.values for group in measured]),
        contrasts=np.array(contrasts),
        tests=[compare_groups(measured[first], measured[second]) for first, second in contrasts],
    )
    _warn_of_few_replicates(comparison)
    params = {"groupby": groupby, **design, "min_cells": int(min_cells)}
    names = [str(column.name) for column in modules.values()]
    return write_domain_comparison(dataset, key_added, comparison, params=params, scores=names, copy=copy)


def _warn_of_few_replicates(comparison: DomainComparison) -> None:
    counts = np.isfinite(comparison.values[:, :, 0, 0]).sum(axis=1)
    if len(single := comparison.groups[counts == 1]):
        warn(
            f"Too few replicates: there is only one in {first_few(single)}, so a difference between conditions cannot "
            "be told from one between samples. These comparisons are described but not tested, and their p-values are "
            "NaN. If there are more samples or donors, set `replicate_key` to their column."
        )
    if len(double := comparison.groups[counts == 2]):
        warn(
            f"Few replicates: there are only two in {first_few(double)}. The tests hold, but can find only very large "
            "differences, so finding none says little."
        )
