"""Which edges are real: partial correlations corrected for shrinkage, with their standard errors.

A posterior partial correlation is a ridge regression of one gene on all others. Shrinkage makes it smaller and steadier
than the posterior's own spread suggests, and lets an edge leak into the pairs around it. All three effects follow from
the hat matrix of that regression, so no permutations are needed.

Direct edges are those that are left once the counting noise of a gene's partners is undone.

A gene's counts are a noisy stand-in for its expression, so conditioning on them does not close a path through it. Each
gene is therefore regressed on its partners as errors-in-variables. This may only remove edges, as undoing the noise is
unstable for rare genes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import erf, ndtri

from stmn._compute import slices
from stmn._stats.correlations import pair_values
from stmn._stats.significance import q_values, two_sided_p

if TYPE_CHECKING:
    from stmn._model.types import Posterior

_CLEAR_EDGE = 3.5  # standard errors
_UNSHRINKING_STEPS = 3
_LEAST_SEEN_BY_PATCHES = 0.25
_MISSED_BY_CORRECTION = 1.05
_CENTRAL = 2.0  # standard errors
_FDR = 0.05  # of the edges that count as partners
_MOST_PARTNERS, _GENES_AT_ONCE = 100, 32  # limits on time and memory
_LARGEST_NOISE_SHARE = 0.9  # undoing a larger share would magnify a slope's error more than tenfold
# Standard errors, to stay in a regression and to count as direct. Chosen on the planted counts of the benchmarks.
_LEAST_PARTNER, _LEAST_DIRECT = 3.0, 3.5


@dataclass(frozen=True)
class Debiased:
    """Partial correlations with the shrinkage undone. Matrices are genes × genes."""

    estimates: np.ndarray
    error: np.ndarray
    """Before the inflation that all pairs share."""
    shrunk: np.ndarray
    """The size of the posterior's own estimate."""
    kept: np.ndarray
    """For each gene, the share of a slope on it that survives shrinkage."""


def debias(posterior: Posterior) -> Debiased:
    """From the covariance left after spatial whitening, and the diagonal of Ψ that shrinks it."""
    prior_scale, degrees_of_freedom = posterior.prior_scale, posterior.degrees_of_freedom
    n_genes = len(prior_scale)
    # In units in which Ψ = I, the hat matrix is I − precision.
    scale = degrees_of_freedom * posterior.whitened_covariance / np.sqrt(np.outer(prior_scale, prior_scale))
    np.fill_diagonal(scale, np.diag(scale) * (1 + 1e-12) + 1)
    precision = np.linalg.inv(scale)
    diagonal, squares = np.diag(precision), np.einsum("ij,ij->i", precision, precision)
    coefficients = -precision / diagonal[:, None]  # row a: the regression of gene a on the others
    np.fill_diagonal(coefficients, 0)
    kept = np.maximum(1 - diagonal - coefficients * precision, 1e-12)  # the share of each that survives shrinkage

    residual_shares = np.maximum(1 - squares / diagonal, 1e-12)
    residual_degrees = max(degrees_of_freedom - (n_genes - squares.sum()) * (1 - 1 / n_genes) - 2, 1e-6)
    noise = np.sqrt(np.outer(residual_shares, residual_shares) * posterior.pair_inflation / residual_degrees)
    to_correlation = np.sqrt(diagonal[:, None] / diagonal)
    shrunk = np.abs(coefficients * to_correlation)

    is_clear = shrunk > _CLEAR_EDGE * np.sqrt(posterior.patch_inflation) * noise
    corrected = (coefficients - _leaks(coefficients, precision, kept, is_clear)) * to_correlation
    slopes = np.sqrt(kept * kept.T)
    estimates = (corrected + corrected.T) / (2 * slopes)
    np.fill_diagonal(estimates, 0)
    return Debiased(estimates, noise / slopes, shrunk, np.diag(kept).copy())


def edge_statistics(debiased: Debiased, patch_inflation: float, *, is_corrected: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fisher's z of each pair and its standard error, whose ratio is standard normal if there is no edge."""
    statistics = pair_values(debiased.estimates / debiased.error)
    error = debiased.error * np.sqrt(_null_variance(statistics, patch_inflation, is_corrected=is_corrected))
    limits = np.minimum(np.maximum(debiased.shrunk, 1 - error), 1 - 1e-9)  # noise must not reach atanh's pole
    fisher_z = np.arctanh(np.clip(debiased.estimates, -limits, limits))
    return (fisher_z + fisher_z.T) / 2, error


def _null_variance(statistics: np.ndarray, patch_inflation: float, *, is_corrected: bool) -> float:
    """The variance of the statistics of pairs with no edge.

    Patches miss the dependence that crosses their borders, so their estimate is a lower bound. The bulk of the
    statistics (Efron's empirical null) misses nothing, but would take a dense network for noise. It is therefore
    believed only as far as the patches bear it out, or as far as the correction for normalising may have missed.
    """
    most = 1 + (patch_inflation - 1) / _LEAST_SEEN_BY_PATCHES
    if is_corrected:
        return _central_variance(statistics, patch_inflation, max(most, _MISSED_BY_CORRECTION))
    return float(np.clip((np.quantile(np.abs(statistics), 0.75) / ndtri(0.875)) ** 2, patch_inflation, most))


def _central_variance(statistics: np.ndarray, least: float, most: float) -> float:
    """The variance, within these limits, of the truncated normal that fits the central statistics best.

    Counting noise makes many faint edges, which would move a quantile far more than they move this.
    """
    central = statistics[np.abs(statistics) < _CENTRAL]
    variances = np.linspace(least, most, 301)
    costs = central @ central / variances + len(central) * np.log(
        variances * erf(_CENTRAL / np.sqrt(2 * variances)) ** 2
    )
    return float(variances[np.argmin(costs)])


def _leaks(coefficients: np.ndarray, precision: np.ndarray, kept: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """What the clear edges of each gene add to its coefficients on the other genes."""
    unshrunk, expected = np.zeros_like(coefficients), np.zeros_like(coefficients)
    # Small steps are stable among collinear genes, where dividing by `kept` would count their leaks many times over.
    for _ in range(_UNSHRINKING_STEPS):
        unshrunk += np.where(is_clear, coefficients - expected, 0)
        lost = unshrunk @ precision
        expected = unshrunk - lost - np.diag(lost)[:, None] * coefficients
    return expected - kept * unshrunk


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
