"""Which edges are direct: those that are left once the counting noise of a gene's partners is undone.

A gene's counts are a noisy stand-in for its expression, so conditioning on them does not close a path through it. Each
gene is therefore regressed on its partners as errors-in-variables. This may only remove edges, as undoing the noise is
unstable for rare genes.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import squareform

from stmn._compute import slices
from stmn._network.pairs import pair_values
from stmn._stats.significance import q_values, two_sided_p

_FDR = 0.05  # of the edges that count as partners
_MOST_PARTNERS, _GENES_AT_ONCE = 100, 32  # limits on time and memory
_LARGEST_NOISE_SHARE = 0.9  # undoing a larger share would magnify a slope's error more than tenfold
# Standard errors, to stay in a regression and to count as direct. Chosen on the planted counts of the benchmarks.
_LEAST_PARTNER, _LEAST_DIRECT = 3.0, 3.5


def direct_edges(partial: np.ndarray, error: np.ndarray, noise_shares: np.ndarray) -> np.ndarray:
    """Genes × genes. `noise_shares` is counting noise as a share of each gene's variance given the others."""
    statistics = partial / error
    is_edge = squareform(q_values(two_sided_p(pair_values(statistics)), exact_up_to=_FDR) <= _FDR)
    if not noise_shares.any():
        return is_edge
    noise_shares = np.minimum(noise_shares, _LARGEST_NOISE_SHARE)
    latent, counts = np.zeros_like(partial), is_edge.sum(axis=1)
    genes = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
    for batch in slices(len(genes), _GENES_AT_ONCE):
        own = genes[batch]
        partners = [_strongest(statistics[gene], is_edge[gene]) for gene in own]
        regressions = [
            _without_noise(partial, error, noise_shares, gene, others)
            for gene, others in zip(own, partners, strict=True)
        ]
        for gene, others, found in zip(own, partners, _eliminate(regressions), strict=True):
            latent[gene, others] = found[: len(others)]
    return is_edge & ((latent + latent.T) / 2 * np.sign(partial) > _LEAST_DIRECT)


def _strongest(statistics: np.ndarray, is_edge: np.ndarray) -> np.ndarray:
    partners = np.flatnonzero(is_edge)
    return partners[np.argsort(-np.abs(statistics[partners]))[:_MOST_PARTNERS]]


def _without_noise(
    partial: np.ndarray, error: np.ndarray, noise_shares: np.ndarray, gene: int, partners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of a gene on its partners' noise-free values, and their covariance."""
    slopes, errors, identity = partial[gene, partners], error[gene, partners], np.eye(len(partners))
    precision = identity - partial[partners][:, partners] - np.outer(slopes, slopes)  # given all genes but this one
    undo = np.linalg.inv(identity - precision * noise_shares[partners])
    scaled = undo * errors
    return undo @ slopes, scaled @ precision @ scaled.T


def _eliminate(regressions: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The z of each slope, with backward elimination of the weak ones. The regressions take their steps together.

    A step needs only the diagonal and one row of the covariance, so the rest of it is never updated.
    """
    rows, width = np.arange(len(regressions)), max(len(slopes) for slopes, _ in regressions)
    slopes, statistics = np.zeros((2, len(rows), width))
    covariances, removed = np.zeros((2, len(rows), width, width))
    is_open = np.zeros(slopes.shape, dtype=bool)
    for row, (own, covariance) in enumerate(regressions):
        slopes[row, : len(own)] = own
        covariances[row, : len(own), : len(own)] = covariance
        is_open[row, : len(own)] = True
    variances = np.einsum("ijj->ij", covariances).copy()
    for step in range(width):
        np.divide(slopes, np.sqrt(np.abs(variances) + 1e-300), out=statistics, where=is_open)
        sizes = np.where(is_open, np.abs(statistics), np.inf)
        weakest = sizes.argmin(axis=1)
        goes_on = (sizes[rows, weakest] <= _LEAST_PARTNER) & (variances[rows, weakest] > 0)
        if not goes_on.any():
            break
        is_open[~goes_on], is_open[rows, weakest] = False, False
        scales = goes_on / np.sqrt(np.where(goes_on, variances[rows, weakest], 1))
        earlier = removed[rows, :step, weakest][:, None] @ removed[:, :step]
        removed[:, step] = column = (covariances[rows, weakest] - earlier[:, 0]) * scales[:, None]
        slopes -= column * (slopes[rows, weakest] * scales)[:, None]
        variances -= column**2
    return statistics
