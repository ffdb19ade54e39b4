"""The one conjugate update, shared by both priors and all three methods.

Cell i follows `y_i ~ N(Σ_j b_ij y_g(i)j, d_i Λ)`, with `b_i | d_i ~ N(b0_i, d_i V_i)` and `d_i ~ IG(α, β_i)`.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import digamma, gammaln

from stmn._compute import compiled
from stmn._matrix.sparse_product import sparse_product
from stmn._model.prior.cells import EvidenceGradients
from stmn._stats.regressions import Regressions

if TYPE_CHECKING:
    from stmn._geometry.pairs import Pairs
    from stmn._model.prior.cells import CellPrior


class CellPosterior:
    """Each cell's weights b and variance d, given `gram`: the inner products of the pairs in the metric Λ⁻¹."""

    def __init__(self, prior: CellPrior, pairs: Pairs, gram: np.ndarray, n_genes: int) -> None:
        self.prior, self._pairs = prior, pairs
        self._regressions = Regressions(gram, pairs.slots, prior.mean, prior.precision)
        self.shape = prior.shape + n_genes / 2
        self.rate = prior.rate + self._regressions.residuals / 2

    @cached_property
    def weights(self) -> np.ndarray:
        """E[b]."""
        return self.prior.mean + self._regressions.shifts()

    @property
    def inverse_deviations(self) -> np.ndarray:
        """E[d^(-1/2)], the diagonal of the factor of Σ⁻¹."""
        return np.exp(gammaln(self.shape + 0.5) - gammaln(self.shape)) / np.sqrt(self.rate)

    @cached_property
    def log_evidence(self) -> np.ndarray:
        """Per cell, with b and d integrated out, and without the terms in 2π and |Λ|."""
        return (
            self.prior.shape * np.log(self.prior.rate)
            - self.shape * np.log(self.rate)
            - self._regressions.log_determinants / 2
            + (gammaln(self.shape) - gammaln(self.prior.shape))
        )

    def evidence_gradients(self) -> EvidenceGradients:
        """The derivatives of `log_evidence` by the prior's log precision, its log rate and its shape."""
        variances = self._regressions.inverse_diagonals()
        squared_shifts = (self.shape / self.rate)[:, None] * (self.weights - self.prior.mean) ** 2 + variances
        return EvidenceGradients(
            (1 - squared_shifts * self.prior.precision) / 2,
            self.prior.shape - self.shape * self.prior.rate / self.rate,
            np.log(self.prior.rate / self.rate) + digamma(self.shape) - digamma(self.prior.shape),
        )

    def expected_precision(self, cell_weights: np.ndarray) -> np.ndarray:
        """E[Σ⁻¹] at the pairs, with each cell's regression counted by its weight."""
        entries = np.zeros(len(self._pairs) + 1)
        moments = (self.weights, self.shape / self.rate, self._regressions.inverses())
        _add_precision(self._pairs.slots, np.asarray(cell_weights, dtype=float), *moments, entries)
        return entries[:-1]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Weights b and variances d."""
        variances = self.rate / rng.standard_gamma(self.shape, len(self.rate))
        noise = rng.standard_normal(self.prior.mean.shape) * np.sqrt(variances)[:, None]
        return self.prior.mean + self._regressions.shifts(noise), variances


def innovations(
    values: np.ndarray, neighbors: np.ndarray, weights: np.ndarray, scales: np.ndarray, dtype: type = float
) -> np.ndarray:
    """What the neighbours leave unexplained in each of the first rows of `values`, times `scales`."""
    entries = weights * -scales[:, None]
    entries[neighbors < 0] = 0
    own = values[: len(scales)] * scales[:, None].astype(values.dtype)
    indptr = np.arange(0, neighbors.size + 1, neighbors.shape[1])
    return sparse_product(indptr, neighbors.ravel(), entries.ravel(), values, add_to=own).astype(dtype, copy=False)


@compiled
def _add_precision(
    slots: np.ndarray,
    cell_weights: np.ndarray,
    weights: np.ndarray,
    precisions: np.ndarray,
    inverses: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Each cell adds `E[1/d]·ccᵀ` with `c = (−b, 1)`, and G⁻¹ on its neighbours."""
    n_cells, m = weights.shape
    for cell in range(n_cells):
        if cell_weights[cell] == 0:
            continue
        entry, precision = 0, cell_weights[cell] * precisions[cell]
        for row in range(m):
            for column in range(row + 1):
                entries[slots[cell, entry]] += (
                    precision * weights[cell, row] * weights[cell, column] + cell_weights[cell] * inverses[cell, entry]
                )
                entry += 1
        for column in range(m):
            entries[slots[cell, entry + column]] -= precision * weights[cell, column]
        entries[slots[cell, entry + m]] += precision
