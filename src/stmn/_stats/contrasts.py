"""One question of a study, as a regression in which each replicate counts once.

The measurements are rows, each of one replicate under one condition. A replicate with several rows gives its own
difference or slope, so whatever its rows share cancels. Any other gives its value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Contrast:
    """A regression on units, which are independent."""

    combine: sparse.csr_matrix
    """Units × rows: how each unit is made."""
    terms: np.ndarray
    """Units × terms, of full rank. The last one is tested."""
    classes: np.ndarray
    """For each unit, from 0. Each class has a spread of its own."""
    exposure: np.ndarray
    """For each row, the number whose coefficient is tested."""
    test: str
    """Such as "paired", or "partly paired trend"."""
    reason: str = ""
    """Why the replicates cannot test it, or nothing."""
    is_confounded: bool = False
    """Whether the covariates are that reason."""

    @property
    def rows(self) -> np.ndarray:
        """Those that are used."""
        return np.unique(self.combine.indices)

    @property
    def is_paired(self) -> bool:
        """Whether any replicate is compared with itself."""
        return self.combine.nnz > self.combine.shape[0]

    @cached_property
    def scales(self) -> np.ndarray:
        """Each unit's variance if every row had 1. It is large for a slope over a short span."""
        return np.ravel(self.combine.power(2).sum(axis=1))

    def on_rows(self, rows: np.ndarray) -> Contrast:
        """The same, for arrays that hold only these rows. They must include all that are used."""
        return replace(self, combine=self.combine[:, rows], exposure=self.exposure[rows])

    def is_replicated(self, is_known: np.ndarray) -> np.ndarray:
        """For rows × features: whether no single unit among those that are known decides the estimate."""
        patterns, members = np.unique((abs(self.combine) @ ~is_known == 0).T, axis=0, return_inverse=True)
        most = _n_decisive(self.terms)
        return np.array([own.sum() > 1 and _n_decisive(self.terms[own]) <= most for own in patterns])[members.ravel()]


def mean_contrast(n_replicates: int) -> Contrast:
    """Whether the mean is zero, with a row for each replicate."""
    ones, reason = np.ones(n_replicates, dtype=int), "" if n_replicates > 1 else "there is only one replicate"
    return Contrast(
        sparse.identity(n_replicates, format="csr"), ones[:, None] * 1.0, ones - 1, ones * 1.0, "mean", reason
    )


def plan_contrast(
    replicates: np.ndarray,
    exposure: np.ndarray,
    *,
    covariates: np.ndarray | None = None,
    levels: np.ndarray | None = None,
    trend: bool = False,
) -> Contrast:
    """The change for each unit of `exposure`: 0 or 1 for two conditions, a number for a `trend`, and NaN to leave out.

    All arrays have an entry for each row, and `covariates` is rows × numbers. With `levels`, which are 0, 1 or NaN, it
    is that change in level 1 less that in level 0.
    """
    exposure = np.asarray(exposure, dtype=float)
    side = np.zeros(len(exposure)) if levels is None else np.asarray(levels, dtype=float)
    rows = np.flatnonzero(~np.isnan(exposure + side))
    exposure, side = np.nan_to_num(exposure), np.nan_to_num(side)
    others = np.empty((len(exposure), 0)) if covariates is None else covariates
    base = [np.ones(len(side)), *([] if levels is None else [side, exposure])]
    tested = exposure if levels is None else exposure * side
    cells = (2 * side + (0 if trend else exposure)).astype(int)
    members = [rows[replicates[rows] == own] for own in np.unique(replicates[rows])]
    repeated = [_own_change(own, exposure, side) for own in members if len(own) > 1]
    single = [(own, np.ones(1), cells[own[0]]) for own in members if len(own) == 1]
    kind = " trend" * trend + " interaction" * (levels is not None)

    def attempt(units: list[tuple[np.ndarray, np.ndarray, int]], name: str) -> Contrast:
        return _regression(units, np.column_stack(base), others, tested, name + kind)

    # Taking a replicate's rows as independent only costs power, so it is the last resort.
    unpaired = attempt([(np.array([row]), np.ones(1), cells[row]) for row in rows], "unpaired")
    if repeated:
        paired, rest = attempt(repeated, "paired"), attempt(single, "unpaired")
        if not paired.reason:
            return paired if rest.reason else attempt(repeated + single, "partly paired")
        if levels is not None and not (mixed := attempt(repeated + single, "partly paired")).reason:
            return mixed
        if len(members) < 2 and not unpaired.reason:
            return replace(unpaired, reason="there is only one replicate")
        if paired.is_confounded and not single:
            return paired
    return unpaired


def _own_change(rows: np.ndarray, exposure: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """One replicate's rows, their weights and its class: its slope, or the difference between its two levels."""

    def slope(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        centred = (values - values[among].mean()) * among
        return centred / max(centred @ centred, _TOLERANCE**2)

    sides = [side[rows] == level for level in (0, 1) if (side[rows] == level).any()]
    slopes = [slope(exposure[rows], among) for among in sides if np.ptp(exposure[rows][among]) > 0]
    if len(slopes) == 2:
        weights, kind = slopes[1] - slopes[0], 4
    elif slopes:
        weights, kind = slopes[0], 5 + int(side[rows][slopes[0] != 0][0])
    else:
        weights, kind = slope(side[rows], np.ones(len(rows), dtype=bool)), 7 + int(exposure[rows[0]] == 1)
    return rows, weights, kind


def _regression(
    units: list[tuple[np.ndarray, np.ndarray, int]],
    base: np.ndarray,
    covariates: np.ndarray,
    tested: np.ndarray,
    name: str,
) -> Contrast:
    if not units:
        nothing = sparse.csr_matrix((0, len(base))), np.empty((0, 1)), np.empty(0, dtype=int)
        return Contrast(*nothing, tested, name, "no replicate has enough cells")
    rows, weights, kinds = zip(*units, strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    combine = sparse.csr_matrix((np.concatenate(weights), np.concatenate(rows), starts), (len(units), len(base)))
    spread = covariates.std(axis=0)
    standard = (covariates - covariates.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    plain, last = _basis(combine @ base), combine @ tested
    adjusted = _basis(np.hstack([plain, combine @ standard]))
    classes = np.unique(kinds, return_inverse=True)[1]

    def is_explained(basis: np.ndarray) -> bool:
        return bool(np.linalg.norm(last - basis @ (basis.T @ last)) <= _TOLERANCE * np.linalg.norm(last))

    untestable = Contrast(combine, last[:, None] * 0, classes * 0, tested, name)
    if is_explained(plain):
        return replace(untestable, reason="a condition has no replicate with enough cells")
    if is_explained(adjusted):
        return replace(untestable, reason="the covariates cannot be told from the condition", is_confounded=True)
    terms = np.column_stack([adjusted, last - adjusted @ (adjusted.T @ last)])
    found = replace(untestable, terms=terms)
    if len(units) <= plain.shape[1] + 1 or (_n_decisive(np.column_stack([plain, last])) and "trend" not in name):
        return replace(found, reason="a condition has only one replicate")
    if len(units) == terms.shape[1]:
        return replace(found, reason="there are too few replicates for the covariates", is_confounded=True)
    # A class that the terms fit almost exactly cannot show its own spread.
    return replace(found, classes=classes) if np.bincount(classes, _free(terms)).min() > 0.5 else found


def _n_decisive(terms: np.ndarray) -> int:
    """The units that the terms fit exactly, whatever their values."""
    return int(np.sum(_free(terms) < _TOLERANCE))


def _basis(columns: np.ndarray) -> np.ndarray:
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > _TOLERANCE * max(values.max(initial=0), 1)]


def _free(terms: np.ndarray) -> np.ndarray:
    """Each unit's share of the residual degrees of freedom."""
    return 1 - np.sum(_basis(terms) ** 2, axis=1)
