"""Domains that differ between conditions: each replicate gives one share of each, and one mean of each score in it.

Shares are tested after the arcsine square root transformation, as in propeller (Phipson et al. 2022).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._stats.replicates import across_replicates, contrast_estimates

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from stmn._stats.contrasts import Contrast


@dataclass(frozen=True)
class Measurements:
    """Rows × domains × measures: the share, then each module's mean score. NaN is no value."""

    values: np.ndarray
    variances: np.ndarray
    """What each value would have on the tested scale if cells were independent and all replicates alike."""


@dataclass(frozen=True)
class Differences:
    """Domains × measures, after a first axis for the two groups in `means` and `n_replicates`."""

    means: np.ndarray
    n_replicates: np.ndarray
    paired: np.ndarray
    p_values: np.ndarray
    """NaN where the replicates are too few, or neither group has the domain."""
    changes: np.ndarray
    """The contrast, on the scale of `means`."""

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> Differences:
        """To be filled in."""
        means, (p_values, changes) = np.full((2, *shape), np.nan), np.full((2, *shape), np.nan)
        return cls(means, np.zeros((2, *shape), dtype=np.int64), np.zeros(shape, dtype=bool), p_values, changes)


def measure_replicates(
    rows: np.ndarray, domains: np.ndarray, scores: list[np.ndarray], shape: tuple[int, int], *, min_cells: int
) -> Measurements:
    """Summarise the cells of each row. `shape` is rows × domains, and a mean needs `min_cells` cells."""
    bins = np.ravel_multi_index((rows, domains), shape)

    def sums(weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(bins, weights, minlength=shape[0] * shape[1]).reshape(shape)

    def at_least_min_cells(counts: np.ndarray) -> np.ndarray:
        return np.where(counts >= min_cells, counts, np.nan)

    counts = sums()
    totals = at_least_min_cells(counts.sum(axis=1, keepdims=True))
    values, variances = [counts / totals], [np.broadcast_to(0.25 / totals, shape)]
    for score in scores:
        known = np.isfinite(score)
        sizes = at_least_min_cells(sums(known))
        means = sums(np.where(known, score, 0)) / sizes
        values.append(means)
        variances.append(sums(np.where(known, score - means.ravel()[bins], 0) ** 2) / (sizes * (sizes - 1)))
    return Measurements(np.stack(values, axis=-1), np.stack(variances, axis=-1))


def compare_measurements(
    measured: Measurements,
    plans: Callable[[np.ndarray], Sequence[Contrast]],
    sides: np.ndarray,
    replicates: np.ndarray,
    counted: np.ndarray,
) -> list[Differences]:
    """Each contrast, as `plans` makes it from the rows that have a value.

    `sides` and `counted` are contrasts × 2 × rows: those behind each group's mean, and those among its replicates.
    """
    shape = measured.values.shape[1:]
    found = [Differences.unknown(shape) for _ in sides]
    parts: list[Any] = [np.s_[:, 0], *(np.s_[domain, 1:] for domain in range(shape[0] * (shape[1] > 1)))]
    for part in parts:
        rows = np.flatnonzero(~np.isnan(measured.values[:, *part]).all(axis=1))
        values, variances = measured.values[:, *part][rows], measured.variances[:, *part][rows]
        for own, plan, side, among in zip(found, plans(rows), sides[..., rows], counted[..., rows], strict=True):
            is_used = ~np.isnan(values) & np.isin(np.arange(len(rows)), plan.rows)[:, None]
            with np.errstate(invalid="ignore"):
                own.means[:, *part] = side @ np.where(is_used, values, 0) / (side @ is_used.astype(int))
            owners = replicates[rows] == np.unique(replicates[rows])[:, None]
            own.n_replicates[:, *part] = [(owners @ (is_used & members[:, None])).sum(axis=0) for members in among]
            own.paired[part] = plan.is_paired
            if plan.terms.any():
                own.changes[part] = contrast_estimates(values, np.ones(values.shape), plan)
            if not plan.reason:
                tested = values
                if part is parts[0]:
                    tested = np.where(values[plan.rows].any(axis=0), np.arcsin(np.sqrt(values)), np.nan)
                tests = across_replicates(tested, variances + 1e-12, plan)
                own.p_values[part] = np.where(plan.is_replicated(is_used), tests.p_values, np.nan)
    return found
