"""How a cell changes beside another type."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from stmn._cell_types.effects import HALF_OF_NEIGHBORS, Exposed, across_samples, sample_slopes
from stmn._compute import Threads, progress_bar, split_by_sample
from stmn._docs import doc_params
from stmn._domains.anatomy import N_SURROUNDINGS
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import recording_warnings
from stmn._kinds import EFFECTS, NETWORKS
from stmn._matrix.by_sample import rows_by_sample
from stmn._model.sections import fitted_samples
from stmn._notes import Refusal
from stmn._stats.significance import q_values
from stmn._store.cell_types import find_result, read_type_network
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.segmented import N_FITTED_GENES, Segmented
from stmn._study.spillover import basis_in_types, stored_or_new

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._cell_types.cells import TypedCells
    from stmn._study.fitting import Fitted
    from stmn._study.segmented import TypeTissue

_LEAST_DETECTED_SHARE = 0.03  # of a type's cells. The change in a rarer gene is too rough to report.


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
) -> AnnData | None:
    """Test how each gene of each cell type changes with each other type among a cell's 15 nearest neighbours.

    Only a type's own genes are tested, given what each cell holds of other types, so the neighbour's markers are not
    mistaken for a response. Regions are taken out, and so an effect is a difference between cells that lie near each
    other. With several samples it must hold across them. An effect is an association: the neighbour need not cause it.

    No earlier fit is needed. :func:`stmn.tl.spillover` is run if its result is not stored, and any modules of
    :func:`stmn.tl.cell_type_networks` are tested beside the genes.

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
    return call.store(run_neighbor_effects(call, cell_type_key, min_cells, key_added))


def run_neighbor_effects(call: Call, cell_type_key: str, min_cells: int = 100, key: str = EFFECTS.key) -> list[Result]:
    """`neighbor_effects`, up to storing."""
    adata, study = call.adata, Segmented.open(call, cell_type_key)
    if len(study.names) < 2:
        msg = (
            f"`cell_type_key`: every cell is of the type {study.names[0]!r}. Effects of neighbours need two types or "
            "more."
        )
        raise Refusal(msg)
    spillover, earlier = stored_or_new(study)
    networks_key = find_result(adata, NETWORKS, study.fingerprint)
    fits, _ = study.fit_types(spillover, min_cells, N_FITTED_GENES)

    tables, genes = [], study.expression.genes
    with (
        Threads(call.n_jobs) as threads,
        progress_bar("Testing neighbours", total=len(fits), show=call.progress) as bar,
    ):
        for cell_type, (own, fitted) in fits.items():
            is_tested = spillover.n_detected[cell_type, own.own_genes] >= _LEAST_DETECTED_SHARE * len(own.cells)
            scores = np.zeros((len(genes), 0))
            if networks_key is not None and str(cell_type) in adata.uns[networks_key]["networks"]:
                stored = read_type_network(adata, networks_key, study.names[cell_type])
                scores = pd.DataFrame(stored.score_weights, stored.genes).reindex(genes, fill_value=0).to_numpy()
            table = _effects_in_type(study, own, fitted, scores[own.own_genes], threads)
            responses = np.append(own.own_genes, len(genes) + np.arange(scores.shape[1]))
            is_wanted = np.append(is_tested, np.ones(scores.shape[1], dtype=bool))[table["response"]]
            table = table[is_wanted & (table["neighbor"] != cell_type)]
            tables.append(table.assign(cell_type=cell_type, response=responses[table["response"]]))
            bar.update()
    table = pd.concat(tables)
    table["q_value"] = q_values(table["p_value"].to_numpy())
    record = {
        "params": study.params | {"min_cells": min_cells, "networks_key": networks_key},
        "genes": genes,
        "types": {"names": study.names},
        "tests": {name: column.to_numpy() for name, column in table.items()},
    }
    parents = [] if networks_key is None else [f"obsm/{networks_key}_scores"]
    return [*earlier, Result(EFFECTS, key, record, derived_from=parents)]


def _effects_in_type(
    study: Segmented, own: TypeTissue, fitted: Fitted, scores: np.ndarray, threads: Threads
) -> pd.DataFrame:
    """A row for each neighbouring type and response that can be tested. Responses are the own genes, then `scores`."""
    tissue = own.tissue
    assert tissue is not None and tissue.size_factors is not None
    is_own = np.isin(np.arange(len(study.types)), own.cells)
    rows_in_sample = (np.flatnonzero(is_own[cells]) for cells in split_by_sample(study.samples))
    shares = [found for found in study.parts(threads).gather(_shares, rows_in_sample) if len(found)]
    exposed = (
        Exposed(tissue.coordinates[cells], tissue.size_factors[cells], tissue.covariates[cells], own_shares)
        for cells, own_shares in zip(split_by_sample(tissue.samples), shares, strict=True)
    )
    cells = fitted_samples(fitted.posterior, tissue.samples, threads)
    regions = cells.then(_no_terms) if fitted.anatomy is None else cells.paired_with(fitted.anatomy).then(_regions)
    parts = cells.paired_with(rows_by_sample(tissue.expression, tissue.samples, threads)).paired_with(regions)
    by_sample = list(parts.gather(sample_slopes, exposed, scores=scores, threads=parts.threads))

    slopes, reach, p_values, n_samples = across_samples(by_sample)
    per_doubling = np.log(2) * sum(found.sensitivities for found in by_sample) / len(own.cells)
    units = HALF_OF_NEIGHBORS / np.append(per_doubling, np.ones(scores.shape[1]))
    neighbors, responses = entries = np.nonzero(n_samples)
    columns = {"effect": slopes * units, "reach": reach * units, "p_value": p_values, "n_samples": n_samples}
    return pd.DataFrame({"neighbor": neighbors, "response": responses, **{k: v[entries] for k, v in columns.items()}})


def _shares(sample: TypedCells, cells: np.ndarray) -> np.ndarray:
    return sample.neighbor_shares(cells)


def _regions(sample: tuple[Any, np.ndarray]) -> np.ndarray:
    return sample[1][:, N_SURROUNDINGS:]


def _no_terms(cells: Any) -> np.ndarray:
    return np.empty((len(cells.weights), 0))
