"""The network and the modules inside each cell type."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from stmn._cell_types.own_genes import Verdict, judge_genes
from stmn._compute import Threads
from stmn._docs import doc_params
from stmn._input.checks.arguments import MAX_GENES, check_count, check_positive
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._kinds import NETWORKS
from stmn._matrix.by_sample import rows_by_sample
from stmn._matrix.sparse_rows import as_sparse_rows
from stmn._network.modules import find_modules, score_cells
from stmn._store.cell_types import TypeNetwork, network_entries
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.segmented import FEWEST_FITTED_GENES, N_FITTED_GENES, Segmented
from stmn._study.spillover import stored_or_new

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._cell_types.spillover import Spillover


@doc_params
@recording_warnings()
def cell_type_networks(
    adata: AnnData | SpatialData,
    cell_type_key: str,
    *,
    min_cells: int = 100,
    n_top_genes: int = N_FITTED_GENES,
    resolution: float = 1.0,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    rng: int | np.random.Generator | None = 0,
    key_added: str = "stmn_cell_type_networks",
    copy: bool = False,
    covariates: str | Sequence[str] | None = None,
    values: Literal["auto", "counts", "log_normalized"] = "auto",
    depth_key: str | None = None,
) -> AnnData | None:
    """Find the genes that vary together inside each cell type, free of the neighbours' molecules.

    Each type is fitted as by :func:`stmn.tl.fit`, on the genes that are mostly its own, and given how much each cell
    holds of every other type. No earlier fit is needed. :func:`stmn.tl.spillover` is run if its result is not stored.

    Read a type's result with `cell_type=` in :func:`stmn.get.edges`, :func:`stmn.get.modules` and their figures.
    :func:`stmn.get.cell_types` says which types have none, and :func:`stmn.get.cell_type_genes` why a gene is missing.

    Parameters
    ----------
    adata
        Counts or log-normalised counts of segmented cells, with positions.
    $cell_type_key
    min_cells
        Smaller types are left out with a warning.
    n_top_genes
        How many of a type's own genes to fit. Those that vary most beyond counting noise are taken.
    resolution
        Larger values give more and smaller modules.
    $library_key
    $layer
    $use_raw
    $spatial_key
    $table_key
    $n_jobs
    $client
    $progress
    rng
        A seed or a generator, for the search for modules.
    key_added
        The key of the result.
    $copy
    $covariates
    values, depth_key
        As in :func:`stmn.tl.fit`.

    Returns
    -------
    The copy if `copy`, and else nothing. `uns["stmn_cell_type_networks"]` holds the networks and the modules. In
    `obsm["stmn_cell_type_networks_scores"]`, column m has each cell's score for module m of its own type.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2)
    >>> stmn.tl.cell_type_networks(adata, "cell_type")
    >>> len(stmn.get.edges(adata, cell_type="type_1")) > 0
    True
    """
    call = Call.open(adata, table_key, NETWORKS, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy)
    check_count("min_cells", min_cells, least=10)
    check_count("n_top_genes", n_top_genes, least=FEWEST_FITTED_GENES, most=MAX_GENES)
    check_positive("resolution", resolution)
    call = call.reading(
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
        covariates=covariates,
    )
    return call.store(run_cell_type_networks(call, cell_type_key, resolution, rng, min_cells, n_top_genes, key_added))


def run_cell_type_networks(
    call: Call,
    cell_type_key: str,
    resolution: float,
    rng: int | np.random.Generator | None,
    min_cells: int = 100,
    n_top_genes: int = N_FITTED_GENES,
    key: str = NETWORKS.key,
) -> list[Result]:
    """`cell_type_networks`, up to storing."""
    study, seed = Segmented.open(call, cell_type_key), int(np.random.default_rng(rng).integers(2**31))
    spillover, earlier = stored_or_new(study)
    fits, reasons = study.fit_types(spillover, min_cells, n_top_genes)
    of_type = partial(_network_and_scores, study, spillover, n_genes=n_top_genes, resolution=resolution, seed=seed)
    results = dict(zip(fits, study.map_types(of_type, list(fits)), strict=True))
    scores = np.full(
        (len(study.types), max(own.shape[1] for _, own in results.values()) or 1), np.nan, dtype=np.float32
    )
    for cell_type, (_, own_scores) in results.items():
        scores[fits[cell_type][0].cells, : own_scores.shape[1]] = own_scores
    sizes, reasons_by_name = np.bincount(study.types + 1)[1:], pd.Series(reasons, study.names)
    if len(small := study.names[sizes < min_cells]):
        warn(f"The cell types {first_few(small, 30)} are too small for a network, with under {min_cells} cells.")
    for name, reason in reasons_by_name[(sizes >= min_cells) & (reasons_by_name != "")].items():
        warn(f"The cell type {name!r} has no network: {reason}.")
    record = {
        "params": study.params | {"min_cells": min_cells, "n_top_genes": n_top_genes, "resolution": float(resolution)},
        "fingerprint": study.fingerprint,
        "genes": study.expression.genes,
        "types": {"names": study.names, "n_cells": sizes, "reasons": reasons},
        "verdicts": np.array([judge_genes(spillover, own, n_top_genes) for own in range(len(study.names))]),
        "counts": spillover.counts,
        "own_counts": spillover.own_counts,
        "networks": {str(cell_type): network_entries(result) for cell_type, (result, _) in results.items()},
    }
    return [*earlier, Result(NETWORKS, key, record, obsm={f"{key}_scores": scores})]


def _network_and_scores(
    study: Segmented, spillover: Spillover, cell_type: int, n_genes: int, resolution: float, seed: int
) -> tuple[TypeNetwork, np.ndarray]:
    own, fitted = study.fit(spillover, cell_type, n_genes)
    modules = find_modules(fitted.network, resolution=resolution, min_genes=3, rng=np.random.default_rng(seed))
    tissue = own.fitted()
    with Threads(study.expression.n_jobs) as threads:
        rows = rows_by_sample(tissue.expression, tissue.samples, threads)
        scores, weights = score_cells(rows.then(as_sparse_rows), tissue.samples, modules)
    genes = study.expression.genes[own.verdicts == Verdict.FITTED]
    return TypeNetwork(genes, fitted.network, modules, weights), scores
