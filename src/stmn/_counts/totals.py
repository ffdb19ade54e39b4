"""One pass over all genes of some cells, for each cell's total and the value of one count in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import slices
from stmn._compute.block_sizes import CACHED_VALUES, TASK_VALUES
from stmn._counts.recognition import Form, find_units, recognize, smallest_distinct, undo_log

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._matrix import Rows

_N_PROBED_CELLS = (32, 128)
_SHORTEST_RUN = 32


@dataclass(frozen=True)
class CellTotals:
    """For each cell, with any logarithm undone. The arrays are empty if the form is not known."""

    form: Form
    totals: np.ndarray
    """NaN for a cell with a negative value."""
    units: np.ndarray
    """The value of one count: NaN for an empty cell, and for one whose values are not multiples of anything."""


def scan_cells(
    expression: Rows,
    form: Form | None = None,
    *,
    log_base: float | None = None,
    mapper: Callable[..., Iterable] = map,
) -> CellTotals:
    """Total these cells, after recognising their form if it is not given. Values that are not finite count as zero."""
    n_cells = expression.shape[0]
    n_probed = int(np.clip(TASK_VALUES // expression.shape[1], *_N_PROBED_CELLS))
    probe = expression.take(np.unique(np.linspace(0, n_cells - 1, n_probed).astype(int)))
    probe[~(np.abs(probe) < np.finfo(np.float32).max)] = 0
    is_constant = _set_to_constants(probe)
    probe[:, is_constant] = 0
    known = form or recognize(probe, log_base)
    if not known.is_known:
        return CellTotals(known, np.empty(0), np.empty(0))

    width = int(np.count_nonzero(probe)) // len(probe) if sparse.issparse(expression.matrix) else probe.shape[1]
    parts = slices(
        n_cells, max((TASK_VALUES if sparse.issparse(expression.matrix) else CACHED_VALUES) // (width + 1), 1)
    )
    found = mapper(lambda cells: _totals_and_units(*expression.nonzero_values(cells, ~is_constant), known), parts)
    return CellTotals(known, *np.concatenate(list(found), axis=1))


def _set_to_constants(probe: np.ndarray) -> np.ndarray:
    """Genes that keep one value over long runs of cells. They are no counts, and would hide that the others are."""
    if len(probe) <= 2 or (probe == np.rint(probe)).all():
        return np.zeros(probe.shape[1], dtype=bool)
    n_changes = np.count_nonzero(np.diff(probe, axis=0), axis=0)
    return (n_changes <= len(probe) // _SHORTEST_RUN) & (np.count_nonzero(probe, axis=0) >= len(probe) / 4)


def _totals_and_units(values: np.ndarray, lengths: np.ndarray, form: Form) -> np.ndarray:
    result = np.array([np.zeros(len(lengths)), np.full(len(lengths), np.nan)])
    cells = np.flatnonzero(lengths)
    if not len(cells):
        return result
    lengths = lengths[cells]
    starts = np.cumsum(lengths) - lengths
    values = undo_log(values, form.log_scale)
    smallest, totals = np.minimum.reduceat(values, starts), np.add.reduceat(values, starts, dtype=np.float64)
    result[0, cells] = np.where(smallest < 0, np.nan, totals)
    if form.is_raw:
        result[1, cells] = np.where(np.logical_and.reduceat(values == np.rint(values), starts), 1, np.nan)
    elif form.precision is not None:
        with np.errstate(invalid="ignore", over="ignore"):
            units = smallest.astype(np.float64)  # nearly always one count
            counts = values / np.repeat(smallest, lengths)
            if (is_deep := ~np.logical_and.reduceat(form.precision.is_whole(counts), starts)).any():
                entries = np.repeat(is_deep, lengths)
                units[is_deep] = find_units(smallest_distinct(values[entries], lengths[is_deep]), form.precision)
                counts[entries] = values[entries] / np.repeat(units[is_deep], lengths[is_deep])
            result[1, cells] = totals / np.add.reduceat(np.rint(counts), starts, dtype=np.float64)
    return result
