"""How the domains differ between conditions."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._domains.differences import compare_measurements, measure_replicates
from stmn._input.cells.design import Grouping, read_categories, read_design, refuse_inestimable, warn_of_untested
from stmn._input.cells.labels import sample_columns
from stmn._input.checks.arguments import check_count, check_fits_in_memory
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._keywords import also_named
from stmn._kinds import DOMAIN_COMPARISON, DOMAINS
from stmn._notes import Refusal
from stmn._store.design import MadeTests
from stmn._store.domain_comparison import (
    SHARE,
    DomainComparison,
    domain_comparison_result,
    read_module_scores,
)
from stmn._study.call import Call
from stmn._study.compared_modules import ComparedModules

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._domains.differences import Measurements
    from stmn._input.cells.design import StudyDesign
    from stmn._store.records import Result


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
    rng: int | np.random.Generator | None = 0,
    covariates: str | Sequence[str] | None = None,
    trend: bool = False,
    interaction: str | None = None,
) -> AnnData | None:
    """Test how each domain's share of the tissue, and each module's score in it, differ between conditions.

    Samples are the replicates, never cells. Each replicate gives one share for each domain or cell type, and one mean
    score for each module in it, and these are tested with the designs of :func:`stmn.tl.compare_genes`. Shares get the
    arcsine square root transformation first, as in propeller (Phipson et al. 2022).

    A condition needs two replicates to be tested at all, and three or more to find any but a very large difference.
    A warning says when there are fewer. The modules are those of :func:`stmn.tl.gene_modules`, if it has been run.

    If the conditions differ in depth, the scores are made anew from counts thinned to one depth. A module's genes are
    also tested one by one, as in :func:`stmn.tl.compare_genes`, since those that rise and fall cancel in its score.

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
        The column of `obs` with the domains or cell types. Shares are of the cells with a label.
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
    rng
        A seed or a generator, for bringing the conditions to one depth.
    covariates, trend, interaction
        As in :func:`stmn.tl.compare_genes`.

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
    call = Call.open(adata, table_key, DOMAIN_COMPARISON, key_added, copy=copy)
    check_count("min_cells", min_cells, least=2)
    call, grouping = (
        call.reading(str(labels), library_key=library_key),
        Grouping(groupby, replicate_key, reference, groups, covariates, trend, interaction),
    )
    return call.store(run_compare_domains(call, grouping, rng, labels, module_key, min_cells, key_added))


def run_compare_domains(
    call: Call,
    grouping: Grouping,
    rng: int | np.random.Generator | None,
    labels: str = DOMAINS.key,
    module_key: str | None = None,
    min_cells: int = 10,
    key: str = DOMAIN_COMPARISON.key,
) -> list[Result]:
    """`compare_domains`, up to storing."""
    adata, dataset, source = call.adata, call.dataset, call.source
    domains, domain_names = _read_domains(adata, labels, grouping.groupby, grouping.replicate_key)
    if grouping.replicate_key is not None and not set(sample_columns(source.library_key)) <= set(adata.obs.columns):
        source = replace(source, library_key=None)
    design = read_design(dataset, source, grouping, min_cells)
    labelled = {group: cells[domains[cells] >= 0] for group, cells in design.groups.items()}
    _check_replicate_sizes(design, labelled, labels, min_cells)
    refuse_inestimable(design)
    module_key, stored = read_module_scores(adata, module_key)
    shape = len(design.replicate_names), len(domain_names)
    check_fits_in_memory(
        (2 * len(labelled) * shape[0] + 6 * len(design.contrasts), shape[1] * (1 + len(stored))),
        what="The replicates' values and their tests",
        remedy="Choose fewer `groups`, or set a `reference`.",
    )
    scores = {number: column.to_numpy(dtype=np.float64, na_value=np.nan) for number, column in stored.items()}
    changed = None
    if module_key is not None and scores and (modules := ComparedModules.open(dataset, module_key, design)) is not None:
        scores = modules.comparable(scores, np.random.default_rng(rng))
        changed = modules.changed_genes(labels, list(scores), min_cells)

    cells = np.concatenate(list(labelled.values()))

    def measure(rows: np.ndarray, n_rows: int) -> Measurements:
        own = [score[cells] for score in scores.values()]
        return measure_replicates(rows[cells], domains[cells], own, (n_rows, shape[1]), min_cells=min_cells)

    measured, (groups, replicates, _) = measure(design.cell_rows, len(design.rows)), design.rows.T
    shown = measure((groups * shape[0] + replicates)[design.cell_rows], len(labelled) * shape[0]).values
    plans = design.plans(rows := np.flatnonzero(np.isfinite(measured.values[:, 0, 0])))
    comparison = DomainComparison(
        groups=pd.Index(list(labelled)),
        replicates=design.replicate_names,
        domains=domain_names,
        measures=pd.Index([SHARE, *(f"module_{number}" for number in scores)]),
        values=shown.reshape(len(labelled), *shape, -1),
        contrasts=np.array(design.contrasts),
        tests=compare_measurements(measured, design.plans, design.sides(), replicates, design.sides(whole_trend=True)),
        changed_genes=changed,
        design=MadeTests.of(design, [(rows, plans)]),
        level_values=measured.values[rows] if design.level_pairs else None,
    )
    warn_of_untested(design, {"": plans}, rows)
    params = grouping.params(design) | {
        "labels": labels,
        "library_key": source.library_key,
        "min_cells": int(min_cells),
    }
    names = [str(column.name) for column in stored.values()]
    return [domain_comparison_result(key, comparison, params, names)]


def _read_domains(adata: AnnData, labels: str, groupby: str, replicate_key: str | None) -> tuple[np.ndarray, pd.Index]:
    if isinstance(labels, str) and labels == "stmn_domain" and labels not in adata.obs.columns:
        msg = (
            "There is no `adata.obs['stmn_domain']`. Run `stmn.tl.spectral_domains` or `stmn.tl.transfer_domains` "
            "first, or set `labels` to a column of labels."
        )
        raise KeyError(msg)
    domains = read_categories(adata, labels, argument="labels")
    if labels in [key for key in (groupby, replicate_key) if isinstance(key, str)]:
        argument, holds = ("groupby", "conditions") if groupby == labels else ("replicate_key", "samples or donors")
        msg = f"`{argument}` and `labels` are both {labels!r}. Set `{argument}` to the column of {holds}."
        raise ValueError(msg)
    return domains


def _check_replicate_sizes(design: StudyDesign, labelled: dict[str, np.ndarray], labels: str, min_cells: int) -> None:
    small: list[str] = []
    for group, cells in design.groups.items():
        sizes = np.bincount(design.replicates[labelled[group]], minlength=len(design.replicate_names))
        if sizes.max() < min_cells:
            msg = (
                f"No replicate of the group {group!r} has {min_cells} cells with a label in `adata.obs[{labels!r}]`. "
                "Check `labels`, and that `replicate_key` names samples or donors and not cells, or lower `min_cells`."
            )
            raise Refusal(msg)
        present = np.unique(design.replicates[cells])
        small.extend(f"{name} in {group}" for name in design.replicate_names[present[sizes[present] < min_cells]])
    if small:
        warn(f"Left out replicates that have under {min_cells} labelled cells: {first_few(small, 10)}.")
