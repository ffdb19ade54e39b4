"""From a fitted model to the network that every table, module and figure is read from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import split_by_sample
from stmn._counts.noise import (
    CountSums,
    column_squares,
    count_sums,
    joint_detections,
    least_error,
    noise_gains,
    supporting_cells,
)
from stmn._matrix.by_sample import rows_by_sample
from stmn._model.posterior.assembly import fitted_samples
from stmn._network.edges.compositional import correcting_transform, fit_correction, with_free_total
from stmn._network.edges.edge_tests import debias, direct_edges, edge_statistics
from stmn._stats.correlations import partial_correlations, unit_diagonal

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._matrix import Rows
    from stmn._model.types import FittedCells, Posterior, Tissue
    from stmn._network.edges.edge_tests import Debiased

_LEAST_RELIABILITY = 0.05
_RELIABILITY_ERROR = 3.0  # over the root of the cells with the gene: a lower reliability cannot be told from 0
_COPY_CORRELATION = 0.98
_UNSHRUNK_FROM = (2.0, 3.0)  # standard errors. Few pairs pass the first by chance, and few edges lie below the second.


@dataclass(frozen=True)
class Network:
    """Matrices are genes × genes. If the values were normalised, all are corrected for that."""

    gene_correlation: np.ndarray
    partial_correlation: np.ndarray
    """Of the posterior mean, so shrunk, with ones on the diagonal."""
    whitened_covariance: np.ndarray
    """Before shrinkage."""
    fisher_z: np.ndarray
    """Of the partial correlations with the shrinkage undone."""
    standard_error: np.ndarray
    """With no edge, `fisher_z / standard_error` is standard normal."""
    direct: np.ndarray | None
    """`None` in a result of release 0.1.0, as is `reliability`."""
    reliability: np.ndarray | None
    """The share of each gene's variance that is not counting noise: 1 if the counts are not known."""
    n_cells: np.ndarray | None
    """The cells in which both genes are detected. `None` in a result of a release before 0.3.0."""
    size: np.ndarray | None
    """`partial_correlation` with the shrinkage of clear edges undone. `None` for the plain Gaussian test."""

    @property
    def shown_size(self) -> np.ndarray:
        """The partial correlations that tables and figures give."""
        return self.partial_correlation if self.size is None else self.size


def estimate_network(
    posterior: Posterior, tissue: Tissue, threads: Threads, *, has_spatial_mean: bool
) -> tuple[Network, np.ndarray]:
    """Test every pair, after whatever correction is valid for the values. Also gives the corrected covariance.

    Values taken as is, with no spatial mean, get the plain Gaussian test and the posterior's own sizes.
    """
    sums = None if tissue.values == "as_is" else _count_sums(posterior, tissue, threads)
    detections = _joint_detections(tissue, threads)
    with threads.lend_to_blas(tissue.expression.shape[1]):
        return _network(posterior, sums, detections, tissue, is_plain=sums is None and not has_spatial_mean)


def independent_network(posterior: Posterior, tissue: Tissue, threads: Threads) -> Network:
    """The network of a fit that took the genes to be independent."""
    identity, detections = posterior.gene_covariance, _joint_detections(tissue, threads)
    zeros, ones = np.zeros_like(identity), np.ones_like(identity)
    whitened = posterior.whitened_covariance
    return Network(identity.copy(), identity.copy(), whitened, zeros, ones, zeros > 0, ones[0].copy(), detections, None)


def latent_correlation(network: Network) -> np.ndarray:
    """Spearman's correction for attenuation. Shrinkage grows with the noise, so it is undone along with it."""
    assert network.reliability is not None
    if (network.reliability == 1).all():
        return network.gene_correlation
    reliabilities = np.outer(network.reliability, network.reliability)
    return np.clip(unit_diagonal(network.whitened_covariance) / np.sqrt(reliabilities), -1, 1)


def _joint_detections(tissue: Tissue, threads: Threads) -> np.ndarray:
    rows = rows_by_sample(tissue.expression, tissue.samples, threads)
    return reduce(np.add, rows.gather(joint_detections, threads=rows.threads))


def _count_sums(posterior: Posterior, tissue: Tissue, threads: Threads) -> CountSums:
    """One pass over the cells, wherever they are."""
    fitted = fitted_samples(posterior, tissue.samples, threads)
    sizes = tissue.size_factors if tissue.has_counts else None
    median = float(np.median(np.concatenate(list(fitted.gather(_column_squares)))))
    own_sizes = (None if sizes is None else sizes[cells] for cells in split_by_sample(tissue.samples))
    parts = fitted.paired_with(rows_by_sample(tissue.expression, tissue.samples, threads))
    return reduce(CountSums.plus, parts.gather(_sums_of_sample, own_sizes, median=median, threads=parts.threads))


def _column_squares(cells: FittedCells) -> np.ndarray:
    return column_squares(cells.factor)


def _sums_of_sample(
    sample: tuple[FittedCells, Rows], size_factors: np.ndarray | None, *, median: float, threads: Threads
) -> CountSums:
    cells, expression = sample
    return count_sums(expression, size_factors, noise_gains(cells.factor, cells.weights, median), threads.map)


def _network(
    posterior: Posterior, sums: CountSums | None, detections: np.ndarray, tissue: Tissue, *, is_plain: bool
) -> tuple[Network, np.ndarray]:
    reliability, noise_shares = np.ones(len(detections)), np.zeros(len(detections))
    if sums is None:
        covariance, whitened, debiased = posterior.gene_covariance, posterior.whitened_covariance, debias(posterior)
    else:
        posterior = with_free_total(posterior, sums, tissue.target_sum)
        covariance, whitened, debiased = _corrected(posterior, debias(posterior), sums, tissue.target_sum)
        noise = np.clip(sums.noise / posterior.degrees_of_freedom / np.maximum(np.diag(whitened), 1e-300), 0, 1)
        least = np.clip(_RELIABILITY_ERROR / np.sqrt(np.maximum(np.diag(detections), 1)), _LEAST_RELIABILITY, 1)
        reliability = np.maximum(1 - noise, least)
        noise_shares = noise * np.diag(np.linalg.inv(unit_diagonal(covariance)))
    fisher_z, error = edge_statistics(debiased, posterior.patch_inflation, is_corrected=sums is not None)
    partial, size = partial_correlations(covariance), None
    if not is_plain:
        error = np.maximum(error, least_error(fisher_z, supporting_cells(fisher_z, detections, len(tissue.samples))))
        size = _unshrunk_if_clear(partial, fisher_z, error)
    direct = direct_edges(fisher_z, error, noise_shares)
    correlation = unit_diagonal(covariance)
    return Network(correlation, partial, whitened, fisher_z, error, direct, reliability, detections, size), covariance


def _unshrunk_if_clear(shrunk: np.ndarray, fisher_z: np.ndarray, error: np.ndarray) -> np.ndarray:
    """One size for each pair. A prior that suits the many pairs with no edge shrinks the few with one far too much."""
    share = np.interp(np.abs(fisher_z) / error, _UNSHRUNK_FROM, (0, 1))
    return (1 - share) * shrunk + share * np.tanh(fisher_z)


def _corrected(
    posterior: Posterior, debiased: Debiased, sums: CountSums, target_sum: float
) -> tuple[np.ndarray, np.ndarray, Debiased]:
    """The posterior covariance, the whitened one and the debiased estimates, without the effects of normalising."""
    deviations = np.sqrt(np.diag(posterior.gene_covariance))
    precision = np.linalg.inv(unit_diagonal(posterior.gene_covariance))
    units = np.sqrt(np.diag(precision)) / deviations  # in these, the precision has a unit diagonal
    scales = np.outer(units, units)
    error = debiased.error * np.sqrt(posterior.patch_inflation)
    count_share = min(sums.unlogged.sum() / (sums.total_gain * target_sum), 1)
    # A gene that is entered twice has no variance given its copy, so in these units it would outweigh all others.
    has_copy = (unit_diagonal(posterior.whitened_covariance) > _COPY_CORRELATION).sum(axis=0) > 1
    sensitivity = sums.sensitivity / sums.total_gain * np.where(has_copy, 0, units)
    correction, added_error = fit_correction(debiased.estimates, error, sensitivity, count_share)

    # The posterior holds only what survives shrinkage of the false pattern, so it needs coefficients of its own.
    shrunk, kept = np.eye(len(precision)) - unit_diagonal(precision), np.sqrt(np.outer(debiased.kept, debiased.kept))
    own_correction, _ = fit_correction(shrunk, error * kept, sensitivity, count_share)
    left, right = correcting_transform(posterior.gene_covariance * scales, own_correction)
    left, right = left / units[:, None], right * units[:, None]

    def transformed(matrix: np.ndarray) -> np.ndarray:
        matrix = matrix + left @ (right.T @ matrix)
        matrix += matrix @ right @ left.T
        return (matrix + matrix.T) / 2

    covariance = transformed(posterior.gene_covariance)
    roots = np.sqrt(np.diag(np.linalg.inv(covariance * scales)))
    rescaling = 1 / np.outer(roots, roots)  # to the unit diagonal of the corrected precision
    estimates = (debiased.estimates - correction.matrix) * rescaling
    np.fill_diagonal(estimates, 0)
    error = np.hypot(debiased.error, added_error / np.sqrt(posterior.patch_inflation)) * rescaling
    corrected = replace(debiased, estimates=estimates, error=error, shrunk=np.abs(partial_correlations(covariance)))
    return covariance, transformed(posterior.whitened_covariance), corrected
