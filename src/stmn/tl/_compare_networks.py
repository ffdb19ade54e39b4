"""One network for each group of cells, and the edges that differ."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from stmn._cell_types.own_genes import Verdict
from stmn._compute import progress_bar
from stmn._counts.depth import common_depth_shares, thin
from stmn._docs import doc_params
from stmn._input.cells.design import Grouping, read_design, read_group
from stmn._input.checks.arguments import check_count, check_fits_in_memory
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.genes.choice import AUTO
from stmn._input.tissue import read_tissue
from stmn._kinds import COMPARISON, FIT
from stmn._model.types import Settings
from stmn._network.differences import difference_p_values, group_estimate
from stmn._notes import Refusal, say
from stmn._store.cell_types import key_for_type
from stmn._store.comparison import Comparison, comparison_result
from stmn._store.design import MadeTests
from stmn._store.fit import read_gene_fit
from stmn._study.call import Call
from stmn._study.fitting import fit_group, fit_network
from stmn._study.spillover import within_type

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.cells.design import Group, StudyDesign
    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression
    from stmn._input.genes.choice import GeneChoice
    from stmn._input.source import Source
    from stmn._model.types import Tissue
    from stmn._network.differences import GroupEstimate
    from stmn._stats.contrasts import Contrast
    from stmn._store.records import Result

_INHERITED = ("prior", "center", "n_neighbors", "spatial_mean")


@doc_params
@recording_warnings()
def compare_networks(
    adata: AnnData | SpatialData,
    groupby: str,
    *,
    groups: Collection[str] | None = None,
    reference: str | None = None,
    library_key: str | Sequence[str] | None = None,
    replicate_key: str | None = None,
    layer: str | None = None,
    mask_var: GeneChoice = AUTO,
    gene_symbols: str | None = None,
    spatial_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    min_cells: int = 50,
    fit_key: str | None = "stmn",
    key_added: str = "stmn_comparison",
    table_key: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: int | np.random.Generator | None = 0,
    copy: bool = False,
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    use_raw: bool = False,
    cell_type: str | None = None,
    cell_type_key: str | None = None,
) -> AnnData | None:
    """Fit one network for each condition, cell type or domain, and test every edge for a difference.

    Each group gets its own spatial covariance, by variational inference. The test compares partial correlations that
    are corrected for shrinkage, so groups may differ in size.

    Counting noise weakens every edge of a shallow group. So the counts of each deeper group are thinned at random to
    the depth of the shallowest, and it is fitted once more for the tests. Its own network keeps all its counts.

    Cells of one mouse are not replicates. Where a group has several replicates, they are compared as in
    :func:`stmn.tl.compare_genes`: in pairs where there are any, and adjusted for those `covariates` that are constant
    within samples. With one replicate in each group, a difference is one between these two tissues, whatever its cause.

    An earlier :func:`stmn.tl.fit` is not needed. If there is one, it gives the prior, `center`, `n_neighbors`,
    `spatial_mean`, and whichever of `library_key`, `layer`, `mask_var`, `spatial_key`, `covariates`, `values`,
    `depth_key` and `use_raw` are left out here. With `cell_type`, those come from the types' networks instead.

    Parameters
    ----------
    adata
        Counts or log-normalised expression, with positions.
    groupby
        The column of `obs` with each cell's group. Cells with no label are left out.
    groups
        The groups to compare, in this order. By default, all of them.
    reference
        Compare each group with this one only. By default, every two groups are compared.
    $library_key
    replicate_key
        The column of `obs` with each cell's animal or donor, if one of these gave several slides.
        By default, each slide is a replicate, or each separate piece of a slide that holds several groups.
    layer, mask_var, gene_symbols, spatial_key, covariates
        As in :func:`stmn.tl.fit`.
    min_cells
        Smaller groups are left out with a warning.
    fit_key
        The fit to take genes and settings from, if there is one. `None` takes nothing from a fit.
    key_added
        The key of the result in `uns`.
    $table_key
    n_jobs, progress, rng
        As in :func:`stmn.tl.fit`.
    $copy
    $values
    $depth_key
    $use_raw
    $within_type

    Returns
    -------
    The copy if `copy`, and else nothing. `uns["stmn_comparison"]` holds the networks and the tests. Read the tests with
    :func:`stmn.get.network_difference`, and one group's network with `stmn.get.edges(adata, group=...)`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=600, n_genes=20, n_samples=2)
    >>> adata.obs["deep"] = adata.obs["domain"].cat.codes > 2
    >>> stmn.tl.compare_networks(adata, "deep", library_key="sample")
    >>> table = stmn.get.network_difference(adata, groups=("False", "True"))
    """
    key = key_for_type(key_added, cell_type) if key_added == COMPARISON.key else key_added
    call = Call.open(adata, table_key, COMPARISON, key, n_jobs=n_jobs, progress=progress, copy=copy)
    check_count("min_cells", min_cells, least=10)
    given: dict[str, Any] = {"layer": layer, "use_raw": use_raw, "values": values, "depth_key": depth_key}
    given |= {"spatial_key": spatial_key, "library_key": library_key, "covariates": covariates}
    grouping = Grouping(groupby, replicate_key, reference, groups)
    return call.store(
        run_compare_networks(
            call, grouping, rng, given, mask_var, gene_symbols, min_cells, fit_key, cell_type, cell_type_key, key
        )
    )


def run_compare_networks(
    call: Call,
    grouping: Grouping,
    rng: int | np.random.Generator | None,
    given: dict[str, Any],
    mask_var: GeneChoice = AUTO,
    gene_symbols: str | None = None,
    min_cells: int = 50,
    fit_key: str | None = FIT.key,
    cell_type: str | None = None,
    cell_type_key: str | None = None,
    key: str = COMPARISON.key,
) -> list[Result]:
    """`compare_networks`, up to storing. `given` are the arguments that say where the input is."""
    dataset, n_jobs, groupby = call.dataset, call.n_jobs, grouping.groupby
    if grouping.trend or grouping.interaction is not None:
        msg = "Networks are compared between groups, and not for a trend or an interaction."
        raise Refusal(msg)
    fit_key = None if fit_key == FIT.key and fit_key not in call.adata.uns else fit_key
    settings, fitted_genes = _inherit(dataset, fit_key)
    if given.get("values") == "as_is":
        settings = replace(settings, spatial_mean=False)
    elif settings.prior == "paper" and given.get("values") == "auto" and (given["layer"] or given["use_raw"]):
        given = given | {"values": "as_is"}
    params: dict[str, Any] = asdict(settings)
    if cell_type is None:
        source = (call.reading(fit_key, **given) if fit_key else call.afresh(**given)).source
        design = _read_design(dataset, source, grouping, min_cells)
        mask_var = dataset.expression(source).resolve_mask(mask_var, gene_symbols)
        data = read_tissue(
            dataset,
            source,
            mask_var=fitted_genes if mask_var is AUTO else mask_var,
            fitted_apart=groupby,
            n_jobs=n_jobs,
        )
        tissue, genes = _with_measured_genes(data.tissue, data.genes, data.expression, design)
        cells = np.arange(call.adata.n_obs)
    else:
        study, own = within_type(call, cell_type, cell_type_key, mask_var, gene_symbols, **given)
        source, cells = study.call.source, own.cells
        params |= {"cell_type": str(cell_type), "cell_type_key": study.cell_type_key}
        design = _read_design(dataset, source, grouping, min_cells, among=cells)
        tissue, genes = own.fitted(), study.expression.genes[own.verdicts == Verdict.FITTED]
    n_replicates, contrasts, replicates = design.n_replicates, design.contrasts, design.replicates[cells]
    check_fits_in_memory(
        (2 * len(contrasts) + 6 * len(design.groups) + 3 * max(n_replicates) + sum(n_replicates) // 4, len(genes) ** 2),
        what="The networks and their tests",
        remedy="Choose fewer genes with `mask_var` or fewer `groups`, or set a `reference`.",
    )
    chosen = [
        read_group(tissue, genes, name, np.searchsorted(cells, members), n_jobs=n_jobs)
        for name, members in design.groups.items()
    ]
    _tell_of_no_replication(chosen, contrasts, replicates)
    plans = _plans(design)

    generator, shares = np.random.default_rng(rng), _thinning_shares(chosen)
    networks, estimates = [], []
    with progress_bar("Fitting groups", total=len(chosen), show=call.progress) as bar:
        for group, own_shares in zip(chosen, shares, strict=True):
            posterior, network, *_ = fit_group(group, settings, rng=generator, n_jobs=n_jobs)
            networks.append(network)
            if own_shares is None:
                estimates.append(
                    group_estimate(group.tissue, posterior, network, replicates[group.cells], group.varies)
                )
            else:
                estimates.append(_thinned_estimate(group, own_shares, replicates, settings, generator, n_jobs))
            bar.update()

    comparison = Comparison(
        genes=genes,
        groups=pd.Index(list(design.groups)),
        varies=np.array([group.varies for group in chosen]),
        networks=networks,
        contrasts=np.array(contrasts),
        p_values=np.array(
            [
                difference_p_values(
                    [estimates[group] for group in pair], plan.on_rows(np.isin(design.rows[:, 0], pair))
                )
                for pair, plan in zip(contrasts, plans, strict=True)
            ]
        ),
        matched={
            contrast: np.array([estimates[group].fisher_z for group in pair], dtype=np.float32)
            for contrast, pair in enumerate(contrasts)
            if any(shares[group] is not None for group in pair)
        },
        n_replicates=n_replicates,
        design=MadeTests.of(design, [(np.arange(len(design.rows)), plans)]),
    )
    params |= grouping.params(design)
    return [comparison_result(key, comparison, [len(group.cells) for group in chosen], params | asdict(source))]


def _read_design(
    dataset: Dataset, source: Source, grouping: Grouping, min_cells: int, among: np.ndarray | None = None
) -> StudyDesign:
    """The fits take out the covariates of cells, and the test those of samples."""
    grouping = replace(grouping, covariates=source.covariates, skips_cell_covariates=True)
    design = read_design(dataset, source, grouping, min_cells, among)
    if any(plan.is_confounded for plan in design.plans()):
        warn(
            f"The covariates {first_few(design.covariate_keys)} are confounded with the groups, so what they do to an "
            "edge counts as a difference."
        )
        return replace(design, covariates=design.covariates[:, :0], covariate_keys=[])
    return design


def _plans(design: StudyDesign) -> list[Contrast]:
    """Networks are tested even without replicates: on the spread of the other group, or on that of the cells."""
    return [
        replace(plan, reason="", test="cells as replicates" if len(plan.rows) == 2 else plan.test)
        for plan in design.plans()
    ]


def _inherit(dataset: Dataset, fit_key: str | None) -> tuple[Settings, GeneChoice]:
    """The settings and the remaining genes of the fit, or else the defaults."""
    if fit_key is None:
        return Settings(spatial_mean=True), AUTO
    fit = read_gene_fit(dataset.adata, fit_key)
    settings = Settings(**{name: getattr(fit.settings, name) for name in _INHERITED})
    names = dataset.expression(fit.source).genes
    return settings, names[names.isin(fit.genes)]


def _with_measured_genes(
    tissue: Tissue, genes: pd.Index, expression: Expression, design: StudyDesign
) -> tuple[Tissue, pd.Index]:
    """The tissue and its genes, without those that a compared sample did not measure."""
    is_fitted = expression.genes.isin(genes)
    if (is_measured := design.measured_genes(expression, is_fitted)).all():
        return tissue, genes
    is_kept = is_measured[is_fitted]
    rows, sizes = tissue.expression.subset(genes=np.flatnonzero(is_kept)), tissue.size_factors
    if tissue.has_counts:  # a depth that counted other genes in each sample would make differences of its own
        sizes = expression.sizes_among(is_measured)
        rows = rows.with_scaling(expression.normalization.scaling_to(sizes))
    return replace(tissue, expression=rows, size_factors=sizes), genes[is_kept]


def _thinning_shares(groups: list[Group]) -> list[np.ndarray | None]:
    """How far to thin each cell of each group, if at all, so that all groups have one depth."""
    sizes = [
        group.tissue.size_factors
        for group in groups
        if group.tissue.has_counts and group.tissue.size_factors is not None
    ]
    return common_depth_shares(sizes) if sizes else [None] * len(groups)


def _thinned_estimate(
    group: Group,
    shares: np.ndarray,
    replicates: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> GroupEstimate:
    """The edges of a group whose cells keep only these shares of their counts."""
    tissue = group.tissue
    assert tissue.size_factors is not None
    order = np.lexsort((*tissue.coordinates.T, tissue.samples))  # so that the order of the rows does not matter
    expression, size_factors = thin(tissue.expression, tissue.size_factors, tissue.target_sum, shares, order, rng)
    tissue = replace(tissue, expression=expression, size_factors=size_factors)
    posterior, network, *_ = fit_network(tissue, settings, rng=rng, n_jobs=n_jobs, progress=False, group=group.name)
    return group_estimate(tissue, posterior, network, replicates[group.cells], group.varies)


def _tell_of_no_replication(groups: list[Group], contrasts: list[tuple[int, int]], replicates: np.ndarray) -> None:
    own = [set(np.unique(replicates[group.cells])) for group in groups]
    single = [(a, b) for a, b in contrasts if len(own[a]) == len(own[b]) == 1]
    if alone := {group for a, b in single if own[a] != own[b] for group in (a, b)}:
        warn(
            f"The groups {first_few([groups[group].name for group in sorted(alone)])} have one replicate each, so a "
            "difference between them cannot be told from one between their samples."
        )
    elif single:
        say(
            "The groups share one piece of tissue, so their cells are the replicates, and a difference holds for it "
            "alone."
        )
