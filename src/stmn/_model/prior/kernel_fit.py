"""Fitting a kernel by Fisher scoring on the Vecchia likelihood."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from stmn._model.prior.kernel import N_RANGES, krige
from stmn._stats.optimization import Quadratic, newton_maximize

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._model.blocks import Block
    from stmn._model.prior.kernel import Kernel

_SHAPE = 10.0  # each cell's variance may stray from the kernel's, so that odd cells do not steer the fit
# Normal priors on the log of each term's share of the variance, and on the log metric.
_LOG_SHARES = (-2.0, -2.5, -6.0)  # the nugget, an exponential, a Matérn term
_LONGEST_DISCOUNT = 5.0
_LOG_SHARE_SPREAD = 2.5
_STRETCH_SPREAD = 0.5
_N_COLUMNS = 1 + 2 * N_RANGES + 5 + 2  # the weights, a metric in three dimensions, and two for the data


def fit_kernel(
    kernel: Kernel,
    grams: list[tuple[Block, np.ndarray]],
    n_genes: int,
    *,
    has_intercept: bool,
    least_gain: float = 0.0,
    mapper: Callable[..., Iterable] = map,
) -> Kernel:
    """Improve `kernel` on the blocks of one sample, each with its inner products in the metric Λ⁻¹.

    With an intercept the likelihood is the restricted one. The plain one would take the variance that went into the
    estimated mean as a sign that there is no long-range correlation.
    """
    likelihoods = [_BlockLikelihood(block, gram, n_genes) for block, gram in grams]

    def objective(parameters: np.ndarray) -> Quadratic:
        trial = replace(kernel, parameters=parameters)
        parts = mapper(lambda likelihood: likelihood.at(trial), likelihoods)
        value, gradient, curvature, information, by_information = (
            reduce(add, terms) for terms in zip(*parts, strict=True)
        )
        if has_intercept:
            value = value - n_genes / 2 * np.log(information)
            gradient = gradient - n_genes / 2 * by_information / information
        return _log_prior(trial).plus(Quadratic(value, gradient, curvature))

    n_values = n_genes * sum(len(block.ranks) for block, _ in grams)
    tolerance = max(0.01 + 1e-6 * n_values, least_gain)
    parameters, _ = newton_maximize(objective, kernel.parameters, tolerance=tolerance, max_steps=15)
    return replace(kernel, parameters=parameters)


class _BlockLikelihood:
    """The likelihood of one block, with all that does not depend on the kernel worked out."""

    def __init__(self, block: Block, gram: np.ndarray, n_genes: int) -> None:
        self._block, self._n_genes = block, n_genes
        offsets = block.pairs.offsets(block.points)
        self._offset_products = (offsets[:, None] * offsets).reshape(-1, len(gram))
        # By pair: the kernel's derivatives, then the data's inner products, then ones. The last row is for padding.
        self._table = np.zeros((len(gram) + 1, _N_COLUMNS))
        self._table[:-1, -2], self._table[:-1, -1] = gram, 1.0

    def at(self, kernel: Kernel) -> tuple[float, np.ndarray, np.ndarray, float, np.ndarray]:
        """The log likelihood, its gradient and Fisher information; then `1ᵀΣ⁻¹1` and its gradient."""
        block, n_genes, parameters = self._block, self._n_genes, slice(len(kernel.parameters))
        kriging = krige(block, kernel.differentiate(self._offset_products, block.pairs.own, self._table))
        projections = kriging.project(self._table)
        projections[block.is_coincident] = 0  # copies of a cell would drive the nugget to zero
        squares = np.maximum(projections[:, -1, -2], 0)  # each cell's squared error over its kriging variance
        information = projections[:, -1, -1].sum()

        shape, rates = _SHAPE + n_genes / 2, _SHAPE + squares / 2
        value = -n_genes / 2 * np.log(kriging.residuals[~block.is_coincident]).sum() - shape * np.log(rates).sum()
        gradient = -n_genes / 2 * projections[:, -1, parameters].sum(axis=0)

        # One product gives the rest. Halving the last member's square turns each sum into minus half a derivative.
        projections[:, :, -2] *= (shape / rates)[:, None]
        flat = projections.reshape(-1, _N_COLUMNS)
        own = projections[:, -1].T @ projections[:, -1]
        products = flat.T @ flat - own / 2
        curvature = n_genes * (products - own / 2 + own / 2 * _SHAPE / (shape + 1))[parameters, parameters]
        return value, gradient + products[parameters, -2], curvature, information, -2 * products[parameters, -1]


def _log_prior(kernel: Kernel) -> Quadratic:
    """Mild, and blind to the total variance. It decides where the data cannot: at ranges beyond the sample's size."""
    n_weights, n_ranges = kernel.n_weights, len(kernel.ranges)
    shares = kernel.weights / kernel.weights.sum()
    expected = np.repeat(_LOG_SHARES, [1, n_ranges, n_ranges])
    expected[[n_ranges, -1]] -= _LONGEST_DISCOUNT
    deviations = np.append(
        (np.log(shares) - expected) / _LOG_SHARE_SPREAD, kernel.parameters[n_weights:] / _STRETCH_SPREAD
    )
    jacobian = np.eye(len(deviations)) / _STRETCH_SPREAD
    jacobian[:n_weights, :n_weights] = (np.eye(n_weights) - shares) / _LOG_SHARE_SPREAD
    curvature = jacobian.T @ jacobian + 1e-3 * np.eye(len(deviations))
    return Quadratic(-deviations @ deviations / 2, -jacobian.T @ deviations, curvature)
