"""The kernel of one sample: a nugget, exponentials and Matérn-3/2 terms at fixed ranges, in a learned metric.

It is fitted by Fisher scoring on the Vecchia likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute.jit import compiled, compiled_inner
from stmn._geometry.frame import distances_to
from stmn._stats.optimization import Quadratic, newton_maximize
from stmn._stats.regressions import Regressions

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._model.blocks import Block

N_RANGES = 8
_LONGEST_RANGE = 2.0  # in diameters of the sample
_PAIRS_AT_ONCE = 128
_JITTER = 1e-9  # the least nugget, as a share of the variance
_SHAPE = 10.0  # each cell's variance may stray from the kernel's, so that odd cells do not steer the fit
# Normal priors on the log of each term's share of the variance, and on the log metric.
_LOG_SHARES = (-2.0, -2.5, -6.0)  # the nugget, an exponential, a Matérn term
_LONGEST_DISCOUNT = 5.0
_LOG_SHARE_SPREAD = 2.5
_STRETCH_SPREAD = 0.5
_N_COLUMNS = 1 + 2 * N_RANGES + 5 + 2  # the weights, a metric in three dimensions, and two for the data


@dataclass(frozen=True)
class Kernel:
    """A covariance function of the offset between two cells, in the sample's standard frame."""

    ranges: np.ndarray
    parameters: np.ndarray
    """The log weights of the nugget, the exponentials and the Matérn terms, then the coordinates of the log metric."""
    n_dimensions: int

    @classmethod
    def initial(cls, points: np.ndarray) -> Kernel:
        """Ranges from half the cells' spacing to beyond the size of the sample, closer together at the long end."""
        # A quantile, so that a few stray positions do not stretch the ladder.
        diameter = max(2 * np.quantile(distances_to(points.mean(axis=0), points), 0.98), 1.0)
        longest = _LONGEST_RANGE * diameter
        rungs = 1 - np.linspace(1, 0, N_RANGES) ** 1.3
        log_weights = np.log(np.repeat([0.5, 0.45 / N_RANGES, 0.05 / N_RANGES], [1, N_RANGES, N_RANGES]))
        stretches = np.zeros(len(_stretch_basis(points.shape[1])))
        return cls(0.5 * (2 * longest) ** rungs, np.append(log_weights, stretches), points.shape[1])

    @property
    def n_weights(self) -> int:
        """How many of `parameters` are log weights."""
        return 1 + 2 * len(self.ranges)

    @cached_property
    def weights(self) -> np.ndarray:
        """The variance of each term."""
        return np.exp(self.parameters[: self.n_weights])

    @cached_property
    def metric(self) -> np.ndarray:
        """Symmetric with determinant 1. The distance of an offset is the length of `offset @ metric`."""
        logs, axes = self._log_metric
        return axes * np.exp(logs) @ axes.T

    def scaled(self, factor: float) -> Kernel:
        """The same correlations with `factor` times the variance."""
        return replace(
            self, parameters=self.parameters + np.log(factor) * (np.arange(len(self.parameters)) < self.n_weights)
        )

    def with_nugget(self, share: float) -> Kernel:
        """The same variance and smooth shape, with this share of the variance in the nugget."""
        smooth = self.weights[1:] / self.weights[1:].sum()
        weights = self.weights.sum() * np.append(share, (1 - share) * smooth)
        return replace(self, parameters=np.append(np.log(weights), self.parameters[self.n_weights :]))

    def covariances(self, block: Block) -> np.ndarray:
        """The kernel at each pair of a block."""
        distances = block.pairs.distances(block.points @ self.metric)
        covariances, _ = _smooth_part(distances, self.ranges, self.weights)
        covariances[block.pairs.own] += self._nugget
        return covariances

    def differentiate(self, offset_products: np.ndarray, own: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """The kernel at some pairs. Its derivatives by `parameters` go to the first columns of `derivatives`.

        `offset_products` has a column for each pair: the flattened outer product of its offset with itself.
        `own` are the pairs of a cell with itself. The first column of `derivatives` is written only there.
        """
        logs, axes = self._log_metric
        stretch = axes * np.exp(logs)
        # The derivative of a matrix exponential, in the basis of its eigenvectors.
        gaps = logs[:, None] - logs
        spread = np.divide(np.sinh(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0)
        forms = np.concatenate([np.eye(len(logs))[None], axes.T @ _stretch_basis(self.n_dimensions) @ axes * spread])
        squares = (stretch @ forms @ stretch.T).reshape(len(forms), -1) @ offset_products
        distances = np.sqrt(np.abs(squares[0]))
        covariances, slopes = _smooth_part(distances, self.ranges, self.weights, derivatives)
        squares[1:] *= slopes / np.maximum(distances, 1e-100)
        for column, by_stretch in enumerate(squares[1:], self.n_weights):
            derivatives[: len(distances), column] = by_stretch
        derivatives[own, 0] = self._nugget
        covariances[own] += self._nugget
        return covariances

    @property
    def _nugget(self) -> float:
        return self.weights[0] + _JITTER * self.weights.sum()

    @cached_property
    def _log_metric(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(_stretch_basis(self.n_dimensions).T @ self.parameters[self.n_weights :])


def kernel_correlation(distances: np.ndarray, ranges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The correlation of two different cells at these distances. The nugget keeps it below 1 at distance 0."""
    distances = np.asarray(distances, dtype=float)
    return _smooth_part(distances.flatten(), ranges, weights)[0].reshape(distances.shape) / weights.sum()


def krige(block: Block, covariances: np.ndarray) -> Regressions:
    """Each cell's best prediction from its neighbours: the sparse factor that is closest to the kernel in KL."""
    is_padding = (block.neighbors < 0).astype(float)
    return Regressions(covariances, block.pairs.slots, np.zeros(is_padding.shape), is_padding)


def _smooth_part(
    distances: np.ndarray, ranges: np.ndarray, weights: np.ndarray, terms: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel without its nugget, and its slope. Column k of `terms` gets term k, from the second on."""
    values, slopes = np.zeros(len(distances)), np.zeros(len(distances))
    terms = np.empty((0, 0)) if terms is None else terms
    _add_terms(distances, 1 / ranges, weights.astype(float), values, slopes, terms, np.empty(_PAIRS_AT_ONCE))
    return values, slopes


@compiled
def _add_terms(
    distances: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    terms: np.ndarray,
    decays: np.ndarray,
) -> None:
    for first in range(0, len(distances), len(decays)):
        start, count = np.uint64(first), np.uint64(min(len(decays), len(distances) - first))
        for term in range(len(rates)):
            rate, exponential, matern = rates[term], weights[1 + term], weights[1 + len(rates) + term]
            for place in range(count):
                scaled = rate * distances[start + place]
                decay = decays[place] = _exp_of_minus(scaled)
                values[start + place] += (exponential + matern * (1 + scaled)) * decay
                slopes[start + place] -= rate * (exponential + matern * scaled) * decay
            for place in range(count if len(terms) else np.uint64(0)):
                pair = start + place
                terms[pair, 1 + term] = exponential * decays[place]
                terms[pair, 1 + len(rates) + term] = matern * (1 + rate * distances[pair]) * decays[place]


@compiled_inner
def _exp_of_minus(x: float) -> float:
    """`exp(−x)` for x ≥ 0 to within 1e-15, by scaling and squaring `expm1`. Unlike the C library's, it vectorises."""
    x = (x if x < 40.0 else 40.0) * (-1 / 256)
    less_one = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        less_one *= 2 + less_one
    return 1 + less_one


@cache
def _stretch_basis(n_dimensions: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices with trace 0, so that no direction is favoured."""
    axes, basis = np.eye(n_dimensions), []
    for axis in range(1, n_dimensions):
        basis.append(np.diag(axes[:axis].sum(axis=0) - axis * axes[axis]))
        basis += [np.outer(axes[axis], other) + np.outer(other, axes[axis]) for other in axes[:axis]]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in basis]).reshape(-1, n_dimensions, n_dimensions)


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
