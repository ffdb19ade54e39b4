"""One scale for counts in any form: `log1p` of the counts over the size factor, as with Scanpy's defaults.

One pass over all genes of some cells gives each cell's total and the value of one count in it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from scipy import sparse

from stmn._compute import slices, split_by_sample
from stmn._compute.block_sizes import CACHED_VALUES, TASK_VALUES
from stmn._counts.recognition import LEAST_SHARE, Form, find_units, recognize, smallest_distinct, undo_log
from stmn._matrix.rows import LogScaling

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._matrix import Rows

Values: TypeAlias = Literal["counts", "log_normalized", "log_proportions", "as_is"]
"""What the user brought. `"log_proportions"` are normalised and logged, with no counts to be found behind them."""

WITH_COUNTS = ("counts", "log_normalized")
_SAME_TOTAL = 3e-3
_N_PROBED_CELLS = (32, 128)
_SHORTEST_RUN = 32


@dataclass(frozen=True)
class Normalization:
    """What is known about the values, and how to bring them to the scale of the fit."""

    values: Values = "as_is"
    size_factors: np.ndarray | None = None
    """Each cell's total count over that of a typical cell: 0 for an empty cell."""
    scaling: LogScaling | None = None
    """`None` if the values are on that scale already."""
    target_sum: float = 1.0
    """The total that each cell is normalised to, or a lower bound if genes were dropped. It is not stored."""

    @property
    def has_counts(self) -> bool:
        """Whether the counts behind the values are known."""
        return self.values in WITH_COUNTS

    def apply(self, expression: Rows, cells: np.ndarray | None = None) -> Rows:
        """`expression` on the scale of the fit. It holds these cells, or else every cell."""
        return expression.with_scaling(self.scaling if cells is None else self.scaling_of(cells))

    def scaling_of(self, cells: np.ndarray) -> LogScaling | None:
        """`scaling` for only these cells."""
        return self.scaling and replace(self.scaling, factors=self.scaling.factors[cells])

    @property
    def count_scaling(self) -> LogScaling | None:
        """What turns the stored values back into counts, which must be known. Raw counts need nothing."""
        assert self.size_factors is not None
        if self.values == "counts":
            return None
        log_scale, factors = (1.0, 1.0) if self.scaling is None else (self.scaling.log_scale, self.scaling.factors)
        return LogScaling(log_scale, factors * self.size_factors, rounds=True)

    def scaling_to(self, sizes: np.ndarray, cells: np.ndarray | slice = np.s_[:]) -> LogScaling:
        """What turns the stored values of these cells into log-normalised counts under other size factors."""
        to_counts = self.count_scaling
        if to_counts is None:
            return LogScaling(0.0, _inverse(sizes))
        return LogScaling(to_counts.log_scale, to_counts.factors[cells] * _inverse(sizes))

    def counts(self, expression: Rows) -> Rows:
        """`expression` of every cell as counts, which must be known."""
        return expression.with_scaling(self.count_scaling)


def size_factors(depth: np.ndarray) -> np.ndarray:
    """Totals over a typical one: the median of those that are not zero, unless most cells are very shallow.

    It is then half that of the median molecule's cell, or the logarithm would do nothing in the cells that matter.
    """
    totals = np.sort(depth[depth > 0])
    if not len(totals):
        return depth
    cumulative = np.cumsum(totals)
    return depth / max(np.median(totals), totals[np.searchsorted(cumulative, cumulative[-1] / 2)] / 2)


def normalize(
    found: CellTotals, samples: np.ndarray, depth: np.ndarray | None, hints: Iterable[np.ndarray] = ()
) -> Normalization:
    """The normalisation of values of a known form.

    `depth` holds each cell's total count, if the user gave it. `hints` are columns that may hold it.
    """
    form, totals = found.form, found.totals
    if form.is_raw:
        sizes = size_factors(totals if depth is None else depth)
        factors = _inverse(sizes)
        return Normalization("counts", sizes, LogScaling(0.0, factors), _target_sum(totals * factors, depth, sizes))
    if form.precision is None:
        scaling = None if form.log_scale == 1 else LogScaling(form.log_scale, np.ones(len(samples)))
        return Normalization(
            "log_proportions", None if depth is None else size_factors(depth), scaling, float(totals.max())
        )

    units, depth = _units_and_depth(found, samples, depth, hints)
    sizes = size_factors(depth)
    factors = _inverse(np.where(np.isnan(units), 1, units * sizes))
    is_standard = form.log_scale == 1 and np.allclose(factors[totals > 0], 1, rtol=1e-5, atol=0)
    scaling = None if is_standard else LogScaling(form.log_scale, factors)
    return Normalization("log_normalized", sizes, scaling, _target_sum(totals * factors, depth, sizes))


def _units_and_depth(
    found: CellTotals, samples: np.ndarray, depth: np.ndarray | None, hints: Iterable[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For normalised counts: the value of one count in each cell, and the cell's total count before normalising.

    Normalising multiplies a cell's counts by `target / depth`, which is the unit. So the depth comes from the first of
    these that holds:

    1. A column times the units is the same target in most cells of a sample. It is then the depth, and also corrects
       the unit of a cell whose few values happen to be multiples of two counts or more.
    2. The user gave a depth that is not the one that was divided by. It is used all the same.
    3. The totals differ although the cells were normalised, so genes were dropped since. Depth goes as 1 / unit.
    4. Every gene is there, and the depth is the total in units.
    """
    units, totals = found.units, found.totals
    has_all_genes = _is_even(np.where(totals > 0, totals, np.nan), samples, LEAST_SHARE)
    columns = [depth] if depth is not None else [] if has_all_genes else hints
    for column in columns:
        targets = units * np.where(column > 0, column, np.nan)
        if _is_even(targets, samples, 0.5):
            return _medians(targets, samples) * _inverse(column), column
    if depth is not None:
        return units, depth
    was_normalized = not _is_even(units, np.zeros_like(samples), 0.5)
    if was_normalized and not has_all_genes:
        units = np.where(np.isnan(units), np.nanquantile(units, 0.9), units)  # a cell with none of the genes is shallow
        return units, 1 / units
    units = np.where(np.isnan(units) | (not was_normalized), np.nanmedian(units), units)
    return units, np.rint(totals / units)


def _target_sum(normalized_totals: np.ndarray, depth: np.ndarray | None, sizes: np.ndarray) -> float:
    """No cell's normalised total is above the target, whatever the unit of `depth`."""
    return float(max(normalized_totals.max(), 0 if depth is None or not sizes.any() else depth.sum() / sizes.sum()))


def _is_even(values: np.ndarray, samples: np.ndarray, least_share: float) -> bool:
    """Whether this share of the values that are not NaN equal the median of their sample."""
    is_close = np.isclose(values, _medians(values, samples), rtol=_SAME_TOTAL, atol=0)
    return bool(is_close.any() and is_close.sum() >= least_share * np.isfinite(values).sum())


def _medians(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each cell, the median of its sample."""
    known = [values[cells][np.isfinite(values[cells])] for cells in split_by_sample(samples)]
    return np.array([np.median(own) if len(own) else 1.0 for own in known])[samples]


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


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
