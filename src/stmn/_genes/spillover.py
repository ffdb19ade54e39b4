"""What one type's summed counts hold of its neighbours' molecules.

It is a rate times the counts that were measured in the neighbours of other types. So it follows whatever a condition
does to those cells, and it scales with depth exactly as the counts do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

N_TOUCHING = 6
"""The cells that touch one in a plane."""

_N_LOWEST = 3  # one or two genes may spill less than any other by chance
# From the known markers of other lineages in the three tissues of docs/benchmarks/comparisons.md: the lowest rates
# are at most 1, and the others up to about four times the typical rate of those within twice the lowest.
_MOST_RATE, _MARKER_RANGE, _WIDEST_RANGE = 1.5, 2.0, 4.0
_PRIOR_MOLECULES, _DISPERSION, _N_ROUNDS = 5.0, 0.1, 6  # of the rows' own rates


class Received(NamedTuple):
    """Rows × genes."""

    expected: np.ndarray
    most: np.ndarray
    """If every gene that is mainly the neighbours' were wholly theirs."""


def neighbor_weights(neighbors: np.ndarray, labels: np.ndarray, rows: np.ndarray, n_rows: int) -> sparse.csc_matrix:
    """Rows × cells: how much each cell touches those of each row. Cells of one label do not count for each other."""
    cells, places = np.nonzero((neighbors >= 0) & (labels[neighbors] != labels[:, None]) & (rows >= 0)[:, None])
    entries = np.full(len(cells), 1 / N_TOUCHING), (rows[cells], neighbors[cells, places])
    return sparse.csc_matrix(entries, shape=(n_rows, len(rows)))


def received_molecules(counts: np.ndarray, nearby: np.ndarray) -> Received | None:
    """From rows × genes of one type, and of its neighbours. `None` if they have no markers by which to tell the rate.

    The markers are the genes of which the type has least for what its neighbours have. Each row has its own rate, as
    segmentation goes better in some samples than in others.
    """
    counts = np.nan_to_num(counts)
    totals, around = counts.sum(axis=0), nearby.sum(axis=0) + 1e-9
    ceilings, overall = (totals + 2 * np.sqrt(totals) + 2) / around, totals.sum() / around.sum()
    if len(totals) <= _N_LOWEST or (lowest := np.sort(ceilings)[_N_LOWEST - 1]) > min(_MOST_RATE, overall / 2):
        return None
    markers = ceilings <= min(_MARKER_RANGE * lowest, overall / 2)
    nearby = nearby * _row_factors(counts[:, markers], nearby[:, markers])
    rates = totals / (nearby.sum(axis=0) + 1e-9)
    rate = np.median(rates[markers])
    most = np.where(totals / around < overall / 2, _WIDEST_RANGE * rate, rate)
    return Received(nearby * np.minimum(rates, rate), nearby * np.minimum(rates, most))


def _row_factors(counts: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """A gene that does not follow the others, as one that the type itself turns on, gets little say."""
    factors, dispersions = np.ones((len(counts), 1)), np.full(counts.shape[1], _DISPERSION)
    for _ in range(_N_ROUNDS):
        due = nearby * counts.sum(axis=0) / (factors * nearby).sum(axis=0)
        weights = 1 / (1 + dispersions * factors * due)
        seen, wanted = ((weights * values).sum(axis=1, keepdims=True) for values in (counts, due))
        prior = _PRIOR_MOLECULES * weights.mean(axis=1, keepdims=True)
        factors = (seen + prior) / (wanted + prior)
        fitted = factors * due
        say = (1 + _DISPERSION * fitted) ** -2  # so that a misfit in the rows with few molecules counts too
        excess = np.sum(say * ((counts - fitted) ** 2 - fitted), axis=0) / (np.sum(say * fitted**2, axis=0) + 1e-9)
        dispersions = np.maximum(excess, _DISPERSION / 10)
    return factors
