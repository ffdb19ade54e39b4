"""One scale for counts in any form: `log1p` of the counts over the size factor, as with Scanpy's defaults."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from stmn._compute import split_by_sample
from stmn._counts.recognition import LEAST_SHARE
from stmn._matrix.rows import LogScaling

if TYPE_CHECKING:
    from collections.abc import Iterable

    from stmn._counts.totals import CellTotals
    from stmn._matrix import Rows

Values: TypeAlias = Literal["counts", "log_normalized", "log_proportions", "as_is"]
"""What the user brought. `"log_proportions"` are normalised and logged, with no counts to be found behind them."""

WITH_COUNTS = ("counts", "log_normalized")
_SAME_TOTAL = 3e-3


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
