"""Whether the expression is counts, log-normalised counts or something else, and each cell's depth."""

from __future__ import annotations

import logging
import re
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._compute import Threads, slices, split_by_sample
from stmn._compute.block_sizes import CACHED_VALUES, CHUNK_VALUES
from stmn._counts.normalization import CellTotals, Normalization, normalize, scan_cells, size_factors
from stmn._counts.recognition import LEAST_SHARE, LOGGED, RAW_COUNTS, Form, scale_of
from stmn._input.checks.messages import first_few, warn
from stmn._input.container import read_column
from stmn._input.expression.matrix import is_random_access, map_chunks, take_cells, take_genes
from stmn._notes import log

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from anndata import AnnData
    from distributed import Client

    from stmn._input.source import Source

_TOTAL_NAME = re.compile(r"total|count|umi|depth|transcripts|molecules|size_?factor|lib.*size|^sum$", re.I)
_PROBED_CELLS, _MOST_PROBED_SAMPLES = (30, 128), 64
_LIKE_SIZES = 1.25  # the largest logarithms of two samples differ by less
_TAKE_LOGS = "take logs first, with `sc.pp.log1p(adata)`, or pass the raw counts"
_FOUND = {
    "counts": "Found raw counts. They are log-normalised for the fit, and `adata` keeps them as they are.",
    "log_normalized": "Found log-normalised counts, and recovered each cell's depth.",
    "log_proportions": "Found log-normalised values with no counts behind them. Only their fixed total is corrected.",
    "as_is": "Found values that are neither counts nor log-normalised. They are taken as is, as Gaussian.",
}


def find_normalization(
    adata: AnnData,
    source: Source,
    samples: np.ndarray,
    totals: Callable[[Form | None], CellTotals],
    depth: np.ndarray | None,
    *,
    quiet: bool,
) -> Normalization:
    """What the values are, from the `totals` that they have in each form. A `depth` stands in for `depth_key`."""
    if source.values == "as_is":
        return Normalization()
    if depth is None and source.depth_key is not None:
        depth = _read_depth(adata, source.depth_key)
    found = totals(RAW_COUNTS if source.values == "counts" else None)
    if source.values != "auto":
        found = _as_declared(adata, source, totals, found)
    elif not _holds_everywhere(found):
        found = CellTotals(
            Form(is_unlogged=found.form.is_raw) if found.form.is_known else found.form, *np.empty((2, 0))
        )

    if found.form.is_known:
        if depth is not None and (is_lost := (depth == 0) & (found.totals > 0)).any():
            _refuse_depth(adata, source.depth_key, is_lost, "0, although they have counts,")
        result = normalize(found, samples, depth, _possible_totals(adata))
    else:
        result = Normalization("as_is", None if depth is None else size_factors(depth))
    if not quiet:
        _report(found.form, result)
    return result


def warn_of_mixed_scales(matrix: Any, samples: np.ndarray, cells: pd.Index, client: Client | None = None) -> None:
    """Warn if some samples are log-normalised and others are not. Without samples, runs of cells stand in."""
    groups = samples if samples.any() else 8 * np.arange(len(samples)) // len(samples)
    members = [own for own in split_by_sample(groups) if len(own) >= _PROBED_CELLS[0]]
    n_probed = int(np.clip(CACHED_VALUES // matrix.shape[1], *_PROBED_CELLS))
    members = [own[:: -(-len(own) // n_probed)] for own in members[:: 1 + len(members) // _MOST_PROBED_SAMPLES]]
    if len(members) < 2 or hasattr(matrix, "compute"):  # a Dask array would be computed once more
        return
    probed = np.sort(np.concatenate(members))
    rows = take_cells(matrix, probed, client)
    scales, largest = {}, {}
    for own in members[::-1]:
        scale = scale_of(probe := rows.take(np.searchsorted(probed, own)))
        scales[scale], largest[scale] = cells[own[0]], float(np.nan_to_num(probe).max())
    if None in scales and largest.get(LOGGED, 0) / _LIKE_SIZES < largest[None] < largest.get(LOGGED, 0) * _LIKE_SIZES:
        del scales[None]  # logarithms that were not recognised, as of a few genes
    if LOGGED in scales and (others := [scale for scale in scales if scale != LOGGED]):
        warn(
            f"The expression seems to be on different scales: the cells from {scales[LOGGED]!r} on are log-normalised, "
            f"but those from {scales[others[0]]!r} on have {others[0] or 'other values, such as fractional counts'}. "
            "Give all samples in the same form, best as raw counts."
        )


def scan_matrix(
    matrix: Any, form: Form | None, base: float | None, n_jobs: int | None, client: Client | None
) -> CellTotals:
    """Total every cell in one pass, after recognising the form of the values if it is not given."""
    genes = np.arange(matrix.shape[1])
    if getattr(matrix, "format", None) == "csc":  # every run of cells takes a pass, so the runs are long
        runs = slices(matrix.shape[0], max(64 * CHUNK_VALUES // len(genes), 1))
        parts = ((run.start, take_cells(matrix, np.arange(run.start, run.stop))) for run in runs)
        by_start = {start: scan_cells(part, form, log_base=base) for start, part in parts}
    elif is_random_access(matrix):
        with Threads(n_jobs) as threads:
            return scan_cells(take_genes(matrix, genes), form, log_base=base, mapper=threads.map)
    else:
        by_start = dict(map_chunks(matrix, genes, lambda _, run: scan_cells(run, form, log_base=base), client))
    chunks = [by_start[start] for start in sorted(by_start)]
    votes: Counter[Form] = Counter()
    for chunk in chunks:
        votes[chunk.form] += 1 + len(chunk.totals)
    [(usual, _)] = votes.most_common(1)
    if not usual.is_known:
        return CellTotals(usual, *np.empty((2, 0)))
    if len(votes) > 1:  # a chunk of few cells, or of empty ones, may not show the form
        return scan_matrix(matrix, usual, base, n_jobs, client)
    totals, units = (np.concatenate(parts) for parts in zip(*((c.totals, c.units) for c in chunks), strict=True))
    return CellTotals(usual, totals, units)


def _holds_everywhere(found: CellTotals) -> bool:
    """Whether all cells bear out the form, which a few of them showed."""
    if not found.form.is_known or not np.isfinite(found.totals).all():
        return False
    if found.form.precision is None or found.form.is_fractional:
        return True
    return np.isfinite(found.units[found.totals > 0]).mean() >= LEAST_SHARE


def _as_declared(
    adata: AnnData, source: Source, totals: Callable[[Form | None], CellTotals], found: CellTotals
) -> CellTotals:
    """Take the user's word for the values, unless they cannot be what it says."""
    if source.values == "log_normalized":
        if found.form.is_raw or found.form.is_unlogged or (found.form.is_known and not found.form.log_scale):
            msg = "`values='log_normalized'`, but the expression has not been logged. Use `values='auto'`."
            raise ValueError(msg)
        if not _holds_everywhere(found):
            form = Form(float(np.log(stored_log_base(adata) or np.e)), has_fixed_total=True)
            found = totals(form)
    if (is_negative := np.isnan(found.totals)).any():
        msg = (
            f"`values={source.values!r}`, but the cells {first_few(adata.obs_names[is_negative])} have negative "
            "values, as after scaling. Set `layer` or `use_raw` to the counts, or use `values='auto'`."
        )
        raise ValueError(msg)
    if source.values == "counts" and not _holds_everywhere(found) and not totals(None).form.is_fractional:
        warn("`values='counts'`, but the expression is not whole numbers. If it is normalised, use `values='auto'`.")
    return found


def _report(form: Form, result: Normalization) -> None:
    if form.is_unlogged:
        warn(
            f"Some or all of the expression looks like intensities or other values that were not logged: {_TAKE_LOGS}."
        )
    elif form.has_fixed_length:
        warn(
            "The expression was normalised within each cell, as to roots of proportions, which joins unrelated genes "
            "and cannot be corrected. Give the raw counts, with `layer` or `use_raw`."
        )
    elif form.is_known and not form.is_raw and not form.log_scale:
        warn(f"The expression is normalised but not logged, so its `log1p` is used. To avoid this, {_TAKE_LOGS}.")
    elif form.is_fractional:
        log("Found fractional counts, which are taken as counts. `values` overrides this.", logging.INFO)
    else:
        log(_FOUND[result.values], logging.INFO)


def _read_depth(adata: AnnData, key: str) -> np.ndarray:
    column = read_column(adata, "obs", key, argument="depth_key")
    if not pd.api.types.is_any_real_numeric_dtype(column.dtype):
        msg = f"`depth_key`: `adata.obs[{key!r}]` must hold each cell's total count as a number, not {column.dtype}."
        raise TypeError(msg)
    depth = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if (is_unusable := ~(np.isfinite(depth) & (depth >= 0))).any():
        _refuse_depth(adata, key, is_unusable, "missing (NaN), infinite or negative")
    return depth


def _refuse_depth(adata: AnnData, key: str | None, cells: np.ndarray, fault: str) -> None:
    msg = (
        f"`depth_key`: for the cells {first_few(adata.obs_names[cells])}, `adata.obs[{key!r}]` is {fault} and so "
        "cannot be their total count. Correct it, name another column, or remove these cells."
    )
    raise ValueError(msg)


def _possible_totals(adata: AnnData) -> Iterator[np.ndarray]:
    """The numeric columns whose names suggest a total count."""
    names = list(adata.obs.columns)
    for key in names:
        if isinstance(key, str) and _TOTAL_NAME.search(key) and names.count(key) == 1:
            column = read_column(adata, "obs", key, argument="depth_key")
            if pd.api.types.is_any_real_numeric_dtype(column.dtype):
                values = column.to_numpy(dtype=np.float64, na_value=np.nan)
                if (np.isfinite(values) & (values >= 0)).all():
                    yield values


def stored_log_base(adata: AnnData) -> float | None:
    """The base that Scanpy's `log1p` noted, if it was not e."""
    record = adata.uns.get("log1p")
    return float(base) if isinstance(record, dict) and (base := record.get("base")) else None
