"""From the slopes in parts of a study to tests across its replicates.

A part is the cells of one sample, replicate and group. Every array of `Slopes` here has the parts along its first axis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._effects.slopes import Slopes
from stmn._stats.contrasts import mean_contrast, plan_contrast
from stmn._stats.replicates import Tests, across_replicates

if TYPE_CHECKING:
    from stmn._stats.contrasts import Contrast


def mean_slopes(slopes: Slopes, replicates: np.ndarray) -> Tests:
    """Whether each slope is zero on average over the replicates. The sections of a lone replicate must agree."""
    is_alone = len(np.unique(replicates)) == 1
    rows = _pooled(slopes, np.arange(len(replicates)) if is_alone else replicates)
    tests = _test(rows, mean_contrast(len(rows.estimates)), rows.degrees.sum(axis=0))
    return tests._replace(n_units=np.minimum(tests.n_units, 1)) if is_alone else tests


def slope_differences(
    slopes: Slopes, replicates: np.ndarray, is_second: np.ndarray
) -> tuple[Tests, np.ndarray, Contrast]:
    """The second group's slopes less the first's; the first group's own; and the test that was made."""
    labels = 2 * replicates + is_second
    rows, (row_replicates, row_groups) = _pooled(slopes, labels), np.divmod(np.unique(labels), 2)
    contrast = plan_contrast(row_replicates, row_groups)
    tests = _test(rows, contrast, None)
    if contrast.reason:
        return tests._replace(p_values=tests.p_values * np.nan), tests.estimates * np.nan, contrast
    first = rows.of_parts(np.intersect1d(np.flatnonzero(row_groups == 0), contrast.rows))
    return tests, _test(first, mean_contrast(len(first.estimates)), None).estimates, contrast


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
    by_exposure = [
        across_replicates(
            rows.estimates[:, exposure].astype(float),
            rows.variances[:, exposure].astype(float),
            contrast,
            degrees=None if degrees is None else degrees[exposure],
        )
        for exposure in range(rows.estimates.shape[1])
    ]
    return Tests(*map(np.array, zip(*by_exposure, strict=True)))
