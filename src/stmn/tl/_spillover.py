"""The molecules that each cell has from its neighbours."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stmn._cell_types.cells import take_counts
from stmn._cell_types.spillover import estimate_spillover, own_counts
from stmn._compute import Threads, evenly_chosen, progress_bar, slices, split_by_sample
from stmn._compute.block_sizes import TASK_CELLS
from stmn._docs import doc_params
from stmn._input.checks.messages import recording_warnings
from stmn._input.dataset import open_dataset
from stmn._input.expression.matrix import as_dask_array, take_genes
from stmn._input.source import make_source
from stmn._matrix.rows import LogScaling
from stmn._notes import say
from stmn._store.cell_types import SPILLOVER, find_result, own_layer, read_spillover, spillover_entries
from stmn._store.records import Result, check_writable, write_result
from stmn.tl._segmented import Segmented

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._cell_types.spillover import Spillover
    from stmn._input.dataset import Dataset

_LEARNING_CELLS, _FEWEST_OF_A_TYPE = 12_000, 300  # they bound the time and the memory of learning the profiles


@doc_params
@recording_warnings()
def spillover(
    adata: AnnData | SpatialData,
    cell_type_key: str,
    *,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_spillover",
    copy: bool = False,
) -> AnnData | None:
    """Estimate which of each cell's molecules came from cells of other types, and take them out.

    Segmentation gives a cell pieces of its neighbours, and of cells above and below it. So T cells seem to hold
    keratins, and fibroblasts antibodies. Only counts, positions and types are needed to find these.

    What passes between cells of one lineage cannot be seen, and is left in. So types may be as fine as you like. If
    foreign molecules do not follow the neighbours at all, nothing is removed.

    Parameters
    ----------
    adata
        Counts or log-normalised counts of segmented cells, with positions.
    $cell_type_key
    $library_key
    $layer
    $use_raw
    $spatial_key
    $table_key
    $n_jobs
    $client
    $progress
    key_added
        The key of the result. With another key, the layer is `f"{key_added}_own"`.
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. These are set:

    `obs["stmn_spillover"]`
        The share of the cell's molecules that came from other types or from the background. Missing for a cell with no
        label.
    `layers["stmn_own"]`
        The counts without those molecules: whole and sparse, and lazy if the input is. Use them as any counts.
    `obsm["stmn_spillover_sources"]`, `uns["stmn_spillover"]`
        The share of each source in each cell, and the sums that :func:`stmn.get.spillover` reads.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1000)
    >>> stmn.tl.spillover(adata, "cell_type")
    >>> bool(adata.layers["stmn_own"].sum() < 0.9 * adata.X.sum())
    True
    """
    dataset = open_dataset(adata, table_key)
    check_writable(dataset.adata, key_added, SPILLOVER, copy=copy)
    source = make_source(dataset.adata, library_key=library_key, layer=layer, use_raw=use_raw, spatial_key=spatial_key)
    study = Segmented.open(dataset, cell_type_key, source, n_jobs=n_jobs, client=client)
    return write_result(dataset, _estimate(study, key_added, progress)[1], copy=copy)


def stored_or_new(dataset: Dataset, study: Segmented, progress: bool | None) -> tuple[Spillover, list[Result]]:
    """The spill-over of these very cells. If it was not stored, also the result to store before one that uses it."""
    adata = dataset.adata
    if (key := find_result(adata, SPILLOVER, study.fingerprint)) is not None and f"{key}_sources" in adata.obsm:
        return read_spillover(adata.uns[key], np.asarray(adata.obsm[f"{key}_sources"], dtype=np.float32)), []
    key = "stmn_spillover"
    while key in adata.uns and dict(adata.uns[key]).get("params", {}).get("cell_type_key") != study.cell_type_key:
        key += "_"  # that of another column of types stays
    found, result = _estimate(study, key, progress)
    return found, [result]


def _estimate(study: Segmented, key: str, progress: bool | None) -> tuple[Spillover, Result]:
    is_measured = study.expression.is_measured
    with Threads(study.expression.n_jobs) as threads, progress_bar("Spill-over", total=3, show=progress) as bar:
        parts = study.parts(threads)
        bar.update()
        found, shares, has_sign = estimate_spillover(parts, study.samples, _learning_cells(study), is_measured, threads)
        bar.update()
        layer = _own_layer(study, found, threads)
    if not has_sign:
        say("No type's markers turn up in the cells beside it, so no molecule is taken for spill-over.")
    record = {
        "params": study.params,
        "fingerprint": study.fingerprint,
        "genes": study.expression.genes,
        "types": {"names": study.names, "n_cells": np.bincount(study.types + 1)[1:]},
        **spillover_entries(found),
    }
    return found, Result(
        SPILLOVER,
        key,
        record,
        obs={key: shares},
        obsm={f"{key}_sources": found.weights},
        layers={own_layer(key): layer},
        derived_from=[f"obs/{study.cell_type_key}"],
    )


def _learning_cells(study: Segmented) -> np.ndarray:
    """Whether each cell is among an even choice from every type, which does not depend on the order of the rows."""
    order = np.lexsort((*study.coordinates.T, study.samples, study.types))
    is_chosen, count = np.zeros(len(order), dtype=bool), max(_LEARNING_CELLS // len(study.names), _FEWEST_OF_A_TYPE)
    for cells in split_by_sample(study.types + 1, order)[1:]:
        is_chosen[evenly_chosen([cells], count)] = True
    return is_chosen


def _own_layer(study: Segmented, found: Spillover, threads: Threads) -> Any:
    """The counts without spill-over, for the genes of `adata`. A lazy matrix gives a lazy one."""
    expression = study.expression
    columns = expression.genes.get_indexer(expression.adata.var_names) if expression.source.use_raw else slice(None)
    if (lazy := as_dask_array(expression.matrix)) is None:

        def of_cells(run: slice) -> sparse.csr_matrix:
            counts = take_counts(study.counts, np.arange(run.start, run.stop))
            return own_counts(counts, study.types[run], found.weights[run], found.profiles)[:, columns]

        return sparse.vstack(list(threads.map(of_cells, slices(len(study.types), TASK_CELLS // 2))), format="csr")

    import dask.array as da

    lazy, scaling = lazy.rechunk({1: -1}), expression.normalization.count_scaling
    factors = np.ones(len(study.types)) if scaling is None else scaling.factors
    by_cell = [
        da.from_array(v, chunks=(lazy.chunks[0], -1)) for v in (study.types[:, None], factors[:, None], found.weights)
    ]
    of_chunk = partial(
        _own_chunk, profiles=found.profiles, columns=columns, log_scale=None if scaling is None else scaling.log_scale
    )
    chunks, meta = (lazy.chunks[0], (expression.adata.n_vars,)), sparse.csr_matrix((0, 0), dtype=np.float32)
    return da.map_blocks(of_chunk, lazy, *by_cell, chunks=chunks, meta=meta, dtype=np.float32)


def _own_chunk(
    chunk: Any,
    types: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    *,
    profiles: np.ndarray,
    columns: np.ndarray | slice,
    log_scale: float | None,
) -> sparse.csr_matrix:
    scaling = None if log_scale is None else LogScaling(log_scale, factors[:, 0], rounds=True)
    rows = take_genes(chunk, np.arange(chunk.shape[1])).with_scaling(scaling)
    return own_counts(take_counts(rows, np.arange(len(types))), types[:, 0], weights, profiles)[:, columns]
