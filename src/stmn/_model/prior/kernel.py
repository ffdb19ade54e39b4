"""The kernel of one sample: a nugget, exponentials and Matérn-3/2 terms at fixed ranges, in a learned metric."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute.jit import compiled, compiled_inner
from stmn._geometry.frame import distances_to
from stmn._stats.regressions import Regressions

if TYPE_CHECKING:
    from stmn._model.blocks import Block


N_RANGES = 8
_LONGEST_RANGE = 2.0  # in diameters of the sample
_PAIRS_AT_ONCE = 128
_JITTER = 1e-9  # the least nugget, as a share of the variance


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
