"""The gene covariance Λ: its inverse-Wishart prior and posterior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.special import gammaln

_LOG_STRENGTHS = (np.log(1e-8), np.log(1e3))  # of the prior, relative to the number of cells
_LEAST_VARIANCE = 0.5


@dataclass(frozen=True)
class GenePosterior:
    """`Λ ~ IW(prior_degrees + n_cells, diag(prior_scale) + scatter)`."""

    scatter: np.ndarray
    n_cells: float
    prior_scale: np.ndarray
    prior_degrees: float
    least_variance: float = 1.0
    """Of any combination of the standardised genes. It is known only with the learned prior."""

    @classmethod
    def with_unit_prior(cls, scatter: np.ndarray, n_cells: float) -> GenePosterior:
        """The paper's choice: Ψ = I and ν = N."""
        return cls(scatter, n_cells, np.ones(len(scatter)), len(scatter))

    @classmethod
    def with_learned_prior(cls, scatter: np.ndarray, n_cells: float, plain_squares: np.ndarray) -> GenePosterior:
        """Shrink toward independent genes, as hard as the evidence says: `Ψ = c·diag(variances)`, `ν = N + 1 + c`.

        The variances are those left after spatial whitening. They are kept above a share of `plain_squares`, the
        genes' plain sums of squares, or else the few cells that express a rare gene could be weighted away as outliers.
        """
        floors = _LEAST_VARIANCE * np.median(np.diag(scatter) / plain_squares) * plain_squares
        variances = np.maximum(np.diag(scatter), floors) / n_cells
        eigenvalues = linalg.eigvalsh(scatter / np.sqrt(np.outer(variances, variances)))
        # Collinear genes drive the strength toward zero, but it has to outweigh the rounding errors.
        strength = max(_best_strength(np.maximum(eigenvalues, 0), n_cells), -100 * float(eigenvalues[0]))
        return cls(scatter, n_cells, strength * variances, len(scatter) + 1 + strength, eigenvalues[0] / n_cells)

    def with_scatter(self, scatter: np.ndarray, n_cells: float) -> GenePosterior:
        """The posterior under the same kind of prior, for another scatter of the same genes."""
        if self.prior_degrees == len(scatter):
            return self.with_unit_prior(scatter, n_cells)
        return self.with_learned_prior(scatter, n_cells, self.prior_scale)

    def shrunk_by(self, least: float) -> GenePosterior:
        """The same, if the learned prior is worth `least` cells or more, and else with the prior made that strong."""
        strength = self.prior_degrees - len(self.scatter) - 1
        if least <= strength:
            return self
        return GenePosterior(
            self.scatter, self.n_cells, self.prior_scale * least / strength, len(self.scatter) + 1 + least
        )

    @property
    def degrees(self) -> float:
        """The posterior degrees of freedom."""
        return self.prior_degrees + self.n_cells

    @property
    def scale(self) -> np.ndarray:
        """The posterior scale matrix."""
        return self.scatter + np.diag(self.prior_scale)

    @property
    def mean(self) -> np.ndarray:
        """E[Λ]."""
        return self.scale / max(self.degrees - len(self.scatter) - 1, 1)

    @cached_property
    def whitener(self) -> np.ndarray:
        """Upper triangular W with `W Wᵀ = E[Λ⁻¹]`."""
        inverse_root, _ = linalg.lapack.dtrtri(_cholesky(self.scale))
        return np.sqrt(self.degrees) * inverse_root

    def draw_whitener(self, rng: np.random.Generator) -> np.ndarray:
        """Upper triangular W with `W Wᵀ` a draw of Λ⁻¹, by Bartlett's decomposition."""
        n_genes = len(self.scatter)
        bartlett = np.triu(rng.standard_normal((n_genes, n_genes)), 1)
        np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(self.degrees - np.arange(n_genes)[::-1])))
        return self.whitener @ bartlett / np.sqrt(self.degrees)


def log_normalizer(whitener: np.ndarray) -> float:
    """The terms in 2π and |Λ| of one cell's log density, from a triangular root of Λ⁻¹."""
    diagonal = np.abs(np.diag(whitener))
    return float(np.log(diagonal[diagonal > 0] / np.sqrt(2 * np.pi)).sum())


def _best_strength(eigenvalues: np.ndarray, n_cells: float) -> float:
    """The c of highest evidence, from the eigenvalues of the standardised scatter."""
    halves = (len(eigenvalues) + 1 - np.arange(len(eigenvalues))) / 2

    def cost(log_ratio: float | np.ndarray) -> np.ndarray:
        strength = n_cells * np.exp(log_ratio)
        degrees = len(eigenvalues) + 1 + strength
        normalizers = gammaln(halves + (strength + n_cells) / 2) - gammaln(halves + strength / 2)
        return np.sum(
            degrees * np.log1p(eigenvalues / strength) + n_cells * np.log(strength + eigenvalues) - 2 * normalizers,
            axis=-1,
        )

    grid = np.linspace(*_LOG_STRENGTHS, 15)
    best = int(np.argmin(cost(grid[:, None])))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(n_cells * np.exp(optimize.minimize_scalar(cost, bounds=bounds, method="bounded").x))


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The upper factor. Large values can drown a unit prior in rounding error, so the diagonal is raised a little."""
    return linalg.cholesky(matrix + np.diag(1e-12 * np.diag(matrix)), check_finite=False)
