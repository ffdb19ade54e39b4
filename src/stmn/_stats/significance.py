"""P-values of normal estimates, and false discovery rates."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr


def two_sided_p(statistics: np.ndarray) -> np.ndarray:
    """P-values of standard normal statistics."""
    return 2 * ndtr(-np.abs(statistics))


def p_beyond(estimates: np.ndarray, errors: np.ndarray, size: float) -> np.ndarray:
    """P-values of normal estimates against true values within ± `size` (TREAT: McCarthy and Smyth 2009)."""
    if size == 0:
        return two_sided_p(estimates / errors)
    return ndtr((size - np.abs(estimates)) / errors) + ndtr((-size - np.abs(estimates)) / errors)


def q_values(p_values: np.ndarray, *, n_tests: int | None = None, exact_up_to: float = 1.0) -> np.ndarray:
    """Benjamini-Hochberg q-values, where a NaN is a test that was not made.

    If these are only some of `n_tests` tests, the others are taken to have a p-value of 1.
    Only p-values up to `exact_up_to` are sorted, which spares most of the work on millions of pairs.
    Larger q-values may then be overstated.
    """
    tested = ~np.isnan(p_values)
    small = np.flatnonzero(p_values <= exact_up_to)
    small = small[np.argsort(p_values[small])]
    scaled = p_values[small] * (n_tests or np.count_nonzero(tested)) / np.arange(1, len(small) + 1)
    result = np.where(tested, 1.0, np.nan)
    result[small] = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1.0)
    return result
