"""The spill-over of a study, stored or new, and the input of a tool that is run within one type."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._cell_types.cells import take_counts
from stmn._cell_types.own_genes import Verdict
from stmn._cell_types.spillover import are_distinct, estimate_spillover, own_counts
from stmn._compute import Threads, progress_bar, slices
from stmn._compute.block_sizes import TASK_CELLS
from stmn._input.cells.segmentation import is_placeholder
from stmn._input.checks.messages import first_few, warn
from stmn._input.expression.matrix import as_dask_array, take_genes
from stmn._input.genes.choice import AUTO, masked_genes
from stmn._kinds import NETWORKS, SPILLOVER
from stmn._matrix.rows import LogScaling
from stmn._notes import Refusal, say
from stmn._store.cell_types import (
    find_result,
    find_type,
    own_layer,
    read_spillover,
    results_of_types,
    spillover_entries,
    type_names,
)
from stmn._store.records import Result
from stmn._study.segmented import FEWEST_FITTED_GENES, Segmented

if TYPE_CHECKING:
    from stmn._cell_types.spillover import Spillover
    from stmn._input.genes.choice import GeneChoice
    from stmn._study.call import Call
    from stmn._study.segmented import TypeTissue

_MOST_GONE = 0.1  # of the cells may go with their types before their neighbours' molecules are a worry


def stored_or_new(study: Segmented) -> tuple[Spillover, list[Result]]:
    """The spill-over of these very cells. If it was not stored, also the result to store before one that uses it."""
    adata = study.call.adata
    if (key := find_result(adata, SPILLOVER, study.fingerprint)) is not None and f"{key}_sources" in adata.obsm:
        return read_spillover(adata.uns[key], np.asarray(adata.obsm[f"{key}_sources"], dtype=np.float32)), []
    key, own = SPILLOVER.key, results_of_types(adata, SPILLOVER, study.cell_type_key)
    while key in adata.uns and key not in own:
        key += "_"  # that of another column of types stays
    found, result = estimate(study, key)
    return found, [result]


def basis_in_types(call: Call, cell_type_key: str | None) -> str | None:
    """The key of the furthest result within these types, or within any, for `Call.reading`."""
    keys = (key for kind in (NETWORKS, SPILLOVER) for key in results_of_types(call.adata, kind, cell_type_key))
    return next(keys, None)


def within_type(
    call: Call, cell_type: str, cell_type_key: str | None, mask_var: GeneChoice, gene_symbols: str | None, **given: Any
) -> tuple[Segmented, TypeTissue]:
    """The study, read as `given` or else as an earlier result read it, and the type's cells.

    A `mask_var` chooses among the type's own genes.
    """
    if (basis := basis_in_types(call, cell_type_key)) is not None:
        cell_type_key = call.adata.uns[basis]["params"]["cell_type_key"]
    if cell_type_key is None:
        msg = "`cell_type` needs the cells' types. Run `stmn.tl.cell_type_networks` first, or set `cell_type_key`."
        raise KeyError(msg)
    study = Segmented.open(call.reading(basis, finds_samples=basis is None, **given), cell_type_key)
    own = study.within(stored_or_new(study)[0], find_type(study.names, cell_type))
    verdicts, expression = own.verdicts.copy(), study.expression
    if mask_var is not AUTO and mask_var is not None:
        wanted = masked_genes(expression.table, expression.resolve_mask(mask_var, gene_symbols))
        if len(foreign := expression.genes[np.setdiff1d(wanted, own.own_genes)]):
            warn(f"Left out {first_few(foreign)}, which are rare in {str(cell_type)!r} or mostly from other cells.")
        verdicts[own.own_genes] = np.where(np.isin(own.own_genes, wanted), Verdict.FITTED, Verdict.NOT_CHOSEN)
    if own.tissue is None or np.count_nonzero(verdicts == Verdict.FITTED) < 2:
        msg = (
            f"The cell type {str(cell_type)!r} has under {FEWEST_FITTED_GENES} genes of its own. Choose a larger type."
        )
        raise Refusal(msg)
    return study, replace(own, verdicts=verdicts)


def estimate(study: Segmented, key: str) -> tuple[Spillover, Result]:
    """The spill-over of these cells, and what to store of it under `key`."""
    with (
        Threads(study.expression.n_jobs) as threads,
        progress_bar("Spill-over", total=3, show=study.call.progress) as bar,
    ):
        parts = study.parts(threads)
        bar.update()
        found, shares, has_sign = estimate_spillover(
            parts, study.samples, study.coordinates, study.types, study.expression.unmeasured(), threads
        )
        bar.update()
        layer = _own_layer(study, found, threads)
    _warn_of_labels(study, found)
    if not has_sign:
        say("No type's markers turn up in the cells beside it, so no molecule is taken for spill-over.")
    record = {
        "params": study.params | {"covariates": None},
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
    )


def _warn_of_labels(study: Segmented, found: Spillover) -> None:
    """Say where the labels keep spill-over from being seen."""
    adata = study.call.adata
    if len(mixtures := study.names[found.is_mixture]):
        warn(
            f"The cells labelled {first_few(mixtures, 20)} are a mixture of the other types, as doublets or leftovers "
            "are. They are treated as having no type."
        )
    remedy = "Their molecules stay in the cells that were beside them, and look like those cells' own programs."
    remedy += " Run this on the whole tissue, and choose a type afterwards with `cell_type=`."
    sizes = pd.Series(np.bincount(study.types + 1)[1:], study.names)
    for key in results_of_types(adata, SPILLOVER, study.cell_type_key)[:1]:
        before = pd.Series(adata.uns[key]["types"]["n_cells"], type_names(adata, adata.uns[key]))
        gone = before[~before.index.isin(study.names) & ~is_placeholder(before.index)]
        # Types that were merged leave the others larger, and a part of the tissue leaves them smaller.
        is_whole = np.allclose(before.groupby(level=0).sum().reindex(sizes.index), sizes, rtol=0.1)
        if is_whole and gone.sum() > _MOST_GONE * before.sum():
            warn(f"The types {first_few(gone.index, 20)} were cut out, so their spill-over cannot be seen. {remedy}")
            return
    if not are_distinct(found.counts[~found.is_mixture]).any():
        warn(
            f"The types {first_few(study.names)} are of one lineage, so no spill-over from neighbours can be seen. "
            f"Were other types cut out? {remedy}"
        )


def _own_layer(study: Segmented, found: Spillover, threads: Threads) -> Any:
    """The counts without spill-over, for the genes of `adata`. A lazy matrix gives a lazy one."""
    expression, homes = study.expression, found.homes
    assert homes is not None
    columns = expression.genes.get_indexer(expression.adata.var_names) if expression.source.use_raw else slice(None)
    if (lazy := as_dask_array(expression.matrix)) is None:

        def of_cells(run: slice) -> sparse.csr_matrix:
            counts = take_counts(study.counts, np.arange(run.start, run.stop))
            return own_counts(counts, study.types[run], found.weights[run], found.profiles, homes)[:, columns]

        return sparse.vstack(list(threads.map(of_cells, slices(len(study.types), TASK_CELLS // 2))), format="csr")

    import dask.array as da

    lazy, scaling = lazy.rechunk({1: -1}), expression.normalization.count_scaling
    factors = np.ones(len(study.types)) if scaling is None else scaling.factors
    by_cell = [
        da.from_array(v, chunks=(lazy.chunks[0], -1)) for v in (study.types[:, None], factors[:, None], found.weights)
    ]
    of_chunk = partial(
        _own_chunk,
        profiles=found.profiles,
        homes=homes,
        columns=columns,
        log_scale=None if scaling is None else scaling.log_scale,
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
    homes: np.ndarray,
    columns: np.ndarray | slice,
    log_scale: float | None,
) -> sparse.csr_matrix:
    scaling = None if log_scale is None else LogScaling(log_scale, factors[:, 0], rounds=True)
    rows = take_genes(chunk, np.arange(chunk.shape[1])).with_scaling(scaling)
    return own_counts(take_counts(rows, np.arange(len(types))), types[:, 0], weights, profiles, homes)[:, columns]
