"""How a cell changes beside another type."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from stmn._compute import Threads, in_cell_order, progress_bar, split_by_sample
from stmn._docs import doc_params
from stmn._domains.anatomy import N_SURROUNDINGS
from stmn._effects.neighbors import FEWEST_EXPOSED_CELLS, describe, neighbor_slopes
from stmn._effects.slopes import Cells, Slopes
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import recording_warnings
from stmn._kinds import EFFECTS, NETWORKS
from stmn._matrix.by_sample import rows_by_sample
from stmn._model.posterior.assembly import fitted_samples
from stmn._notes import Refusal
from stmn._store.cell_types import find_result, read_type_network
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.effects import LEAST_DETECTED_SHARE, Features, Programs, Replicated
from stmn._study.segmented import N_FITTED_GENES, Segmented
from stmn._study.spillover import basis_in_types, stored_or_new

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._cell_types.cells import TypedCells
    from stmn._matrix import Rows
    from stmn._model.types import FittedCells
    from stmn._study.fitting import Fitted
    from stmn._study.segmented import TypeTissue


@doc_params
@recording_warnings()
def neighbor_effects(
    adata: AnnData | SpatialData,
    cell_type_key: str,
    *,
    min_cells: int = 100,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_neighbor_effects",
    copy: bool = False,
    covariates: str | Sequence[str] | None = None,
    values: Literal["auto", "counts", "log_normalized"] = "auto",
    depth_key: str | None = None,
    replicate_key: str | None = None,
    groupby: str | None = None,
) -> AnnData | None:
    """Test how each gene of each cell type changes with each other type among a cell's 15 nearest neighbours.

    Only a type's own genes are tested, given what each cell holds of other types, so the neighbour's markers are not
    mistaken for a response. Regions are taken out, and so an effect is a difference between cells that lie near each
    other. With several replicates it must hold across them. An effect is an association: the neighbour need not cause
    it. A warning names the types that could not be tested.

    No earlier fit is needed. :func:`stmn.tl.spillover` is run if its result is not stored, and any modules of
    :func:`stmn.tl.cell_type_networks` and programs of :func:`stmn.tl.gene_programs` are tested beside the genes.

    Parameters
    ----------
    adata
        Counts or log-normalised counts of segmented cells, with positions.
    $cell_type_key
    min_cells
        Smaller types count as neighbours, but their own genes are not tested.
    $library_key
    $layer
    $use_raw
    $spatial_key
    $table_key
    $n_jobs
    $client
    $progress
    key_added
        The key of the result in `uns`.
    $copy
    $covariates
    values, depth_key
        As in :func:`stmn.tl.fit`.
    replicate_key
        The column of `obs` that names each cell's patient or animal. By default, each sample is a replicate.
    groupby
        A column of `obs` with conditions. Each pair of them is also tested for a difference in each effect, within
        the replicates that have both.

    Returns
    -------
    The copy if `copy`, and else nothing. Read the result with :func:`stmn.get.neighbor_effects`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2)
    >>> stmn.tl.neighbor_effects(adata, "cell_type")
    >>> list(stmn.get.neighbor_effects(adata))[:4]
    ['cell_type', 'neighbor', 'gene', 'effect']
    """
    call = Call.open(adata, table_key, EFFECTS, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy)
    check_count("min_cells", min_cells, least=10)
    call = call.reading(
        basis_in_types(call, cell_type_key),
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
        covariates=covariates,
    )
    results = run_neighbor_effects(
        call, cell_type_key, min_cells, key_added, replicate_key=replicate_key, groupby=groupby
    )
    return call.store(results)


def run_neighbor_effects(
    call: Call,
    cell_type_key: str,
    min_cells: int = 100,
    key: str = EFFECTS.key,
    *,
    replicate_key: str | None = None,
    groupby: str | None = None,
) -> list[Result]:
    """`neighbor_effects`, up to storing."""
    adata, study = call.adata, Segmented.open(call, cell_type_key)
    if len(study.names) < 2:
        msg = (
            f"`cell_type_key`: every cell is of the type {study.names[0]!r}. Effects of neighbours need two types or "
            "more."
        )
        raise Refusal(msg)
    design, programs = Replicated.read(call, replicate_key, groupby), Programs.read(call, cell_type_key)
    spillover, earlier = stored_or_new(study)
    networks_key = find_result(adata, NETWORKS, study.fingerprint)
    if f"{networks_key}_scores" not in adata.obsm:
        networks_key = None
    fits, reasons = study.fit_types(spillover, min_cells, N_FITTED_GENES)

    genes = study.expression.genes
    with (
        Threads(call.n_jobs) as threads,
        progress_bar("Testing neighbours", total=len(fits), show=call.progress) as bar,
    ):

        def of_type(cell_type: int) -> tuple[Features, np.ndarray, Slopes, np.ndarray]:
            own, fitted = fits[cell_type]
            name, modules = study.names[cell_type], np.empty((len(own.cells), 0))
            if networks_key is not None and str(cell_type) in adata.uns[networks_key]["networks"]:
                n_modules = read_type_network(adata, networks_key, name).score_weights.shape[1]
                modules = np.asarray(adata.obsm[f"{networks_key}_scores"])[own.cells, :n_modules]
            n_detected = spillover.n_detected[cell_type, own.own_genes]
            tested = np.flatnonzero(n_detected >= min(LEAST_DETECTED_SHARE * len(own.cells), n_detected.max()))
            numbers, scores = programs.among(own.cells)
            features = Features.of(np.append(own.own_genes[tested], len(genes) + np.arange(modules.shape[1])), numbers)
            parts, slopes = _slopes_in_type(study, design, own, fitted, tested, np.hstack([modules, scores]), threads)
            bar.update()
            return features, parts, slopes, np.arange(len(features.numbers)) < len(tested)

        for cell_type, (features, parts, slopes, is_gene) in zip(
            fits, study.map_types(of_type, list(fits)), strict=True
        ):
            columns = partial(describe, is_gene=is_gene)
            if not design.test(cell_type, study.names[cell_type], features, parts, slopes, columns):
                reasons[cell_type] = f"no sample has {FEWEST_EXPOSED_CELLS} of its cells beside another type"
    remedy = "Use broader types in `cell_type_key`, or larger samples."
    params = {"min_cells": min_cells, "networks_key": networks_key, "programs_key": programs.key}
    record = {
        "params": study.params | design.params | params,
        "genes": genes,
        **design.entries("effects of neighbours", study.names, reasons, remedy),
    }
    parents = programs.slots + ([] if networks_key is None else [f"obsm/{networks_key}_scores"])
    return [*earlier, Result(EFFECTS, key, record, derived_from=parents)]


def _slopes_in_type(
    study: Segmented,
    design: Replicated,
    own: TypeTissue,
    fitted: Fitted,
    genes: np.ndarray,
    scores: np.ndarray,
    threads: Threads,
) -> tuple[np.ndarray, Slopes]:
    """The parts of the study that have the type, and their slopes of these of its own genes and then of `scores`."""
    tissue = own.tissue
    assert tissue is not None
    is_own = np.isin(np.arange(len(study.types)), own.cells)
    rows_in_sample = (np.flatnonzero(is_own[cells]) for cells in split_by_sample(study.samples))
    by_sample = [found for found in study.parts(threads).gather(_shares, rows_in_sample) if len(found)]
    shares = in_cell_order(by_sample, tissue.samples)
    shares[:, study.types[own.cells[0]]] = 0
    cells = Cells(tissue.coordinates, tissue.size_factors, tissue.covariates, shares, scores)
    parts, members = design.split(own.cells, tissue.samples)

    models = fitted_samples(fitted.posterior, tissue.samples, threads)
    regions = models.then(_no_terms) if fitted.anatomy is None else models.paired_with(fitted.anatomy).then(_regions)
    rows = rows_by_sample(tissue.expression.subset(genes=genes), tissue.samples, threads)
    sections = models.paired_with(rows).paired_with(regions)
    exposed = map(cells.subset, split_by_sample(tissue.samples))
    found = sections.gather(_slopes_in_sample, exposed, members, threads=sections.threads)
    return parts, Slopes.stack([slopes for own_parts in found for slopes in own_parts])


def _slopes_in_sample(
    section: tuple[tuple[FittedCells, Rows], np.ndarray], cells: Cells, members: list[np.ndarray], *, threads: Threads
) -> list[Slopes]:
    (fitted, genes), regions = section
    whitening = sparse.csr_matrix(sparse.diags(np.sqrt(fitted.weights)) @ fitted.factor.T)
    return [
        neighbor_slopes(genes.subset(cells=own), cells.subset(own), whitening[own][:, own], regions[own], threads)
        for own in members
    ]


def _shares(sample: TypedCells, cells: np.ndarray) -> np.ndarray:
    return sample.neighbor_shares(cells)


def _regions(sample: tuple[Any, np.ndarray]) -> np.ndarray:
    return sample[1][:, N_SURROUNDINGS:]


def _no_terms(cells: Any) -> np.ndarray:
    return np.empty((len(cells.weights), 0))
