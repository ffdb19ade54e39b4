"""One network for each group of cells, and the edges that differ."""

from __future__ import annotations

from dataclasses import asdict, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from stmn._compute import progress_bar
from stmn._counts.thinning import matching_shares, thin
from stmn._docs import doc_params
from stmn._input.cells.groups import choose_groups, read_group
from stmn._input.cells.labels import read_labels
from stmn._input.checks.arguments import check_count
from stmn._input.checks.limits import check_fits_in_memory
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.dataset import open_dataset
from stmn._input.genes.choice import AUTO
from stmn._input.source import Source, make_source
from stmn._input.tissue import read_tissue
from stmn._model.types import Settings
from stmn._network.comparison.differences import difference_p_values
from stmn._network.comparison.groups import group_estimate
from stmn._store.comparison import COMPARISON, Comparison, write_comparison
from stmn._store.fit import read_gene_fit
from stmn._store.records import check_writable
from stmn.tl._fitting import fit_group, fit_network

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.cells.groups import Group
    from stmn._input.dataset import Dataset
    from stmn._input.genes.choice import GeneChoice
    from stmn._network.comparison.differences import GroupEstimate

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
) -> AnnData | None:
    """Fit one network for each condition, cell type or domain, and test every edge for a difference.

    Each group gets its own spatial covariance, by variational inference. The test compares partial correlations that
    are corrected for shrinkage, so groups may differ in size.

    Counting noise weakens every edge of a shallow group. So for each comparison, the counts of the deeper group are
    thinned to the depth of the other, at random, and it is fitted again. Its own network keeps all its counts.

    Cells of one mouse are not replicates. Where a group has several replicates, each has a random effect on each edge,
    whose variance is learned from all edges together. A replicate with cells in both groups is compared with itself.
    With one replicate in each group, a difference is one between these two tissues, whatever its cause.

    An earlier :func:`stmn.tl.fit` is not needed. If there is one, it gives the prior, `center`, `n_neighbors`,
    `spatial_mean`, and whichever of `library_key`, `layer`, `mask_var`, `spatial_key`, `covariates`, `values`,
    `depth_key` and `use_raw` are left out here.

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
        By default, each slide is a replicate.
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
    dataset = open_dataset(adata, table_key)
    adata = dataset.adata
    check_count("min_cells", min_cells, least=10)
    if n_jobs is not None:
        check_count("n_jobs", n_jobs, least=-1)
    check_writable(adata, key_added, COMPARISON, copy=copy)
    source, settings, fitted_genes = _inherit(dataset, fit_key)
    given: dict[str, Any] = {
        "layer": layer,
        "spatial_key": spatial_key,
        "library_key": library_key,
        "covariates": covariates,
    }
    given |= {"values": None if values == "auto" else values, "depth_key": depth_key, "use_raw": use_raw or None}
    given = {name: value for name, value in given.items() if value is not None}
    if given.keys() & {"layer", "use_raw"}:  # another matrix, of which the fit knows nothing
        source = replace(source, layer=None, use_raw=False, values="as_is" if settings.prior == "paper" else "auto")
    if values == "as_is":
        source, settings = replace(source, depth_key=None), replace(settings, spatial_mean=False)
    source = make_source(adata, **(asdict(source) | given))

    members = choose_groups(adata, groupby, groups, reference, min_cells=min_cells)
    mask_var = dataset.expression(source).resolve_mask(mask_var, gene_symbols)
    mask_var = fitted_genes if mask_var is AUTO else mask_var
    data = read_tissue(dataset, source, mask_var=mask_var, fitted_apart=groupby, n_jobs=n_jobs)
    replicates = data.tissue.samples
    if replicate_key is not None:
        replicates, _ = read_labels(adata, replicate_key, argument="replicate_key")
    contrasts = [pair for pair in combinations(range(len(members)), 2) if reference is None or pair[0] == 0]
    n_replicates = [len(np.unique(replicates[cells])) for cells in members.values()]
    check_fits_in_memory(
        (2 * len(contrasts) + 5 * len(members) + 2 * max(n_replicates) + sum(n_replicates) // 4, len(data.genes) ** 2),
        what="The networks and their tests",
        remedy="Choose fewer genes with `mask_var` or fewer `groups`, or set a `reference`.",
    )
    chosen = [read_group(data.tissue, data.genes, name, cells, n_jobs=n_jobs) for name, cells in members.items()]
    _warn_of_no_replication(chosen, contrasts, replicates)

    generator = np.random.default_rng(rng)
    shares = [[_matching_shares(chosen[a], chosen[b]) for a, b in (pair, pair[::-1])] for pair in contrasts]
    n_fits = len(chosen) + sum(share is not None for pair in shares for share in pair)
    networks, estimates, p_values, matched = [], [], [], {}
    with progress_bar("Fitting groups", total=n_fits, show=progress) as bar:
        for group in chosen:
            posterior, network, *_ = fit_group(group, settings, rng=generator, n_jobs=n_jobs)
            networks.append(network)
            estimates.append(group_estimate(group.tissue, posterior, network, replicates[group.cells], group.varies))
            bar.update()
        for contrast, (pair, pair_shares) in enumerate(zip(contrasts, shares, strict=True)):
            sides = [
                estimates[side]
                if share is None
                else _thinned_estimate(chosen[side], share, replicates, settings, generator, n_jobs)
                for side, share in zip(pair, pair_shares, strict=True)
            ]
            bar.update(sum(share is not None for share in pair_shares))
            p_values.append(difference_p_values(*sides))
            if any(share is not None for share in pair_shares):
                matched[contrast] = np.array([side.fisher_z for side in sides], dtype=np.float32)

    comparison = Comparison(
        genes=data.genes,
        groups=pd.Index(list(members)),
        varies=np.array([group.varies for group in chosen]),
        networks=networks,
        contrasts=np.array(contrasts),
        p_values=np.array(p_values),
        matched=matched,
    )
    params = {"groupby": groupby, "replicate_key": replicate_key, **asdict(source), **asdict(settings)}
    n_cells = [len(group.cells) for group in chosen]
    return write_comparison(
        dataset, key_added, comparison, n_cells=n_cells, n_replicates=n_replicates, params=params, copy=copy
    )


def _inherit(dataset: Dataset, fit_key: str | None) -> tuple[Source, Settings, GeneChoice]:
    """The input, the settings and the remaining genes of the fit, or else the defaults."""
    if fit_key is None or (fit_key == "stmn" and fit_key not in dataset.adata.uns):
        return Source(), Settings(spatial_mean=True), AUTO
    fit = read_gene_fit(dataset.adata, fit_key)
    settings = Settings(**{name: getattr(fit.settings, name) for name in _INHERITED})
    names = dataset.expression(fit.source).genes
    return fit.source, settings, names[names.isin(fit.genes)]


def _matching_shares(group: Group, other: Group) -> np.ndarray | None:
    """How far to thin each cell of `group` for its comparison with `other`, if at all."""
    own, others = group.tissue.size_factors, other.tissue.size_factors
    return matching_shares(own, others) if group.tissue.has_counts and own is not None and others is not None else None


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


def _warn_of_no_replication(groups: list[Group], contrasts: list[tuple[int, int]], replicates: np.ndarray) -> None:
    own = [set(np.unique(replicates[group.cells])) for group in groups]
    alone = {group for a, b in contrasts if len(own[a]) == len(own[b]) == 1 and own[a] != own[b] for group in (a, b)}
    if alone:
        warn(
            f"The groups {first_few([groups[group].name for group in sorted(alone)])} have one replicate each, so a "
            "difference between them cannot be told from one between their samples."
        )
