"""From the slopes in parts of a study to tests across its replicates.

A part is the cells of one sample, replicate and group. Every array of `Slopes` here has the parts along its first axis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._effects.slopes import Slopes
from stmn._stats.contrasts import mean_contrast
from stmn._stats.replicates import Tests, across_replicates

if TYPE_CHECKING:
    from stmn._stats.contrasts import Contrast


def mean_slopes(slopes: Slopes, replicates: np.ndarray) -> Tests:
    """Whether each slope is zero on average over the replicates. The sections of a lone replicate must agree."""
    is_alone = len(np.unique(replicates)) == 1
    rows = _pooled(slopes, np.arange(len(replicates)) if is_alone else replicates)
    tests = _test(rows, mean_contrast(len(rows.estimates)), rows.degrees.sum(axis=0))
    return tests._replace(n_units=np.minimum(tests.n_units, 1)) if is_alone else tests


def slope_differences(slopes: Slopes, labels: np.ndarray, contrast: Contrast) -> tuple[Tests, np.ndarray]:
    """The second group's slopes less the first's, and the first group's own.

    The rows of the contrast are the parts' distinct `labels`, in rising order.
    """
    rows = _pooled(slopes, labels)
    tests, is_known = _test(rows, contrast, None), np.isfinite(rows.variances)
    tests.p_values[~contrast.is_replicated(is_known.reshape(len(is_known), -1)).reshape(is_known.shape[1:])] = np.nan
    first = rows.of_parts(contrast.rows[contrast.exposure[contrast.rows] == 0])
    return tests, _test(first, mean_contrast(len(first.estimates)), None).estimates


def _pooled(slopes: Slopes, labels: np.ndarray) -> Slopes:
    """A row for each label, in rising order: the mean of its parts by their precisions."""
    rows = []
    for own in (slopes.of_parts(labels == label) for label in np.unique(labels)):
        precisions = 1 / own.variances
        with np.errstate(divide="ignore"):
            variances = 1 / precisions.sum(axis=0)
        estimates = np.sum(precisions * own.estimates, axis=0) * np.nan_to_num(variances, posinf=0)
        rows.append(Slopes(estimates, variances, own.gains.sum(axis=0), own.degrees.sum(axis=0)))
    return Slopes.stack(rows)


def _test(rows: Slopes, contrast: Contrast, degrees: np.ndarray | None) -> Tests:
    """Each exposure has a spread between replicates of its own."""
    shape = rows.estimates.shape[1:]
    n_kinds = shape[0] if len(rows.estimates) > 1 else 1  # a lone row has no spread, so one call does for all
    estimates, variances = (own.astype(float).reshape(len(own), n_kinds, -1) for own in rows[:2])
    by_kind = [
        across_replicates(
            estimates[:, kind],
            variances[:, kind],
            contrast,
            degrees=None if degrees is None else degrees.reshape(n_kinds, -1)[kind],
        )
        for kind in range(n_kinds)
    ]
    return Tests(*(np.reshape(values, shape) for values in zip(*by_kind, strict=True)))
