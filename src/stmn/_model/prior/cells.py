"""The two priors of the cells' regressions. Each turns a few hyperparameters θ into a `CellPrior` for a block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from stmn._model.prior.kernel import krige
from stmn._stats.optimization import Quadratic

if TYPE_CHECKING:
    from stmn._model.blocks import Block
    from stmn._model.prior.kernel import Kernel

# The evidence alone asks for a small α, as expression has heavy tails. Cells of a rare type would then pass for noisy
# ones and be weighted away, with the correlations of their genes.
_LEAST_SHAPE = 50.0
_LARGEST_LOG_PRECISION = 100.0  # a weight is as good as fixed long before exp() overflows


@dataclass(frozen=True)
class CellPrior:
    """The normal-inverse-gamma prior of each cell in a block."""

    mean: np.ndarray
    """b0, cells × neighbours."""
    precision: np.ndarray
    """The diagonal of V⁻¹, cells × neighbours."""
    shape: float
    """α."""
    rate: np.ndarray
    """β, per cell."""


class EvidenceGradients(NamedTuple):
    """The derivatives of each cell's log evidence by the parameters of its `CellPrior`."""

    by_log_precision: np.ndarray
    by_log_rate: np.ndarray
    by_shape: np.ndarray


class BlockPrior(ABC):
    """A prior on one block, with all that does not depend on θ worked out. Its fields have a row per cell."""

    @staticmethod
    def stack(priors: list[BlockPrior]) -> BlockPrior:
        """The prior of the cells of several blocks, one after the other."""
        return type(priors[0])(*map(np.concatenate, zip(*(vars(prior).values() for prior in priors), strict=True)))

    @abstractmethod
    def at(self, theta: np.ndarray) -> CellPrior:
        """The prior of each cell."""

    @abstractmethod
    def scores(self, theta: np.ndarray, gradients: EvidenceGradients) -> np.ndarray:
        """Cells × θ: the gradient of each cell's log evidence."""


class Prior(ABC):
    """A family of priors. θ has a wide normal prior, and its first entry is log θ1, the scale of Σ."""

    center: ClassVar[np.ndarray]
    spread: ClassVar[np.ndarray]

    @abstractmethod
    def on(self, block: Block) -> BlockPrior:
        """Prepare for one block."""

    @abstractmethod
    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The hyperparameters on their natural scales, from θ along the first axis."""

    def hyperprior(self, theta: np.ndarray) -> Quadratic:
        """The log density of θ, up to a constant."""
        deviations = (theta - self.center) / self.spread
        return Quadratic(-deviations @ deviations / 2, -deviations / self.spread, np.diag(self.spread**-2.0))


class PaperPrior(Prior):
    """Shrinks the weights toward zero, and the variances toward a curve that falls along the maximin order."""

    center = np.array([1.0, -1.0, 0.0])
    spread = np.array([10.0, 3.0, 3.0])

    def on(self, block: Block) -> BlockPrior:
        with np.errstate(divide="ignore"):
            gaps = block.ranks ** (-1 / block.points.shape[1])
        return _PaperBlockPrior(np.minimum(gaps, 1e100), np.zeros(block.neighbors.shape))

    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("theta1", "theta2", "theta3"), np.exp(theta), strict=True))


@dataclass(frozen=True)
class KernelPrior(Prior):
    """Shrinks the weights and the variances toward those of kriging with each sample's kernel."""

    kernels: list[Kernel]

    center = np.array([0.0, -6.0, 0.2, 3.0])
    spread = np.array([10.0, 3.0, 0.5, 2.0])

    def on(self, block: Block) -> BlockPrior:
        kriging = krige(block, self.kernels[block.sample].covariances(block))
        return _KernelBlockPrior(kriging.shifts(), kriging.residuals)

    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "theta1": np.exp(theta[0]),
            "theta_v": theta[1],
            "theta3": theta[2],
            "alpha": _LEAST_SHAPE + np.exp(theta[3]),
        }


@dataclass(frozen=True)
class _PaperBlockPrior(BlockPrior):
    """`E[d_i] = θ1·(1 − exp(−θ2·i^(−1/p)))` and `v_ij = exp(−θ3·j) / E[d_i]`, with α = 6."""

    gaps: np.ndarray
    zeros: np.ndarray

    def at(self, theta: np.ndarray) -> CellPrior:
        theta1, theta2, theta3 = np.exp(theta)
        variances = -theta1 * np.expm1(-theta2 * self.gaps)
        return _cell_prior(self.zeros, variances, theta3 * _neighbor_ranks(self.zeros), shape=6.0)

    def scores(self, theta: np.ndarray, gradients: EvidenceGradients) -> np.ndarray:
        by_log_precision, by_log_rate, _ = gradients
        _, theta2, theta3 = np.exp(theta)
        by_log_variance = by_log_rate + by_log_precision.sum(axis=1)
        exponents = np.minimum(theta2 * self.gaps, 500)
        by_log_theta2 = by_log_variance * exponents / np.expm1(exponents)
        return np.column_stack(
            [by_log_variance, by_log_theta2, theta3 * by_log_precision @ _neighbor_ranks(self.zeros)]
        )


@dataclass(frozen=True)
class _KernelBlockPrior(BlockPrior):
    """`E[d_i] = θ1·d0_i` and `v_ij = exp(θv − θ3·j) / E[d_i]`, about the kriging weights b0 and variances d0."""

    weights: np.ndarray
    variances: np.ndarray

    def at(self, theta: np.ndarray) -> CellPrior:
        log_precisions = theta[2] * _neighbor_ranks(self.weights) - theta[1]
        return _cell_prior(
            self.weights, np.exp(theta[0]) * self.variances, log_precisions, shape=_LEAST_SHAPE + np.exp(theta[3])
        )

    def scores(self, theta: np.ndarray, gradients: EvidenceGradients) -> np.ndarray:
        by_log_precision, by_log_rate, by_shape = gradients
        by_all, by_theta3 = (by_log_precision @ np.vander(_neighbor_ranks(self.weights), 2, increasing=True)).T
        by_theta_shape = np.exp(theta[3]) * (by_shape + by_log_rate / (_LEAST_SHAPE + np.exp(theta[3]) - 1))
        return np.column_stack([by_log_rate + by_all, -by_all, by_theta3, by_theta_shape])


def rescale_theta(theta: np.ndarray, scale: float) -> np.ndarray:
    """The θ that leaves the likelihood as it is when Λ is multiplied by `scale`."""
    return np.append(theta[0] - np.log(scale), theta[1:])


def _cell_prior(weights: np.ndarray, variances: np.ndarray, log_precisions: np.ndarray, *, shape: float) -> CellPrior:
    """The prior with these means, in which the weight of neighbour j has the variance `exp(−log_precisions[j])`."""
    precision = np.dot(variances[:, None], np.exp(np.minimum(log_precisions, _LARGEST_LOG_PRECISION))[None])
    return CellPrior(weights, precision, shape, (shape - 1) * variances)


def _neighbor_ranks(weights: np.ndarray) -> np.ndarray:
    return np.arange(1.0, weights.shape[1] + 1)
