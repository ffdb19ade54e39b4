"""PyDESeq2's estimates for all genes at once. Its own inference calls an optimiser for each gene in turn.

Importing this module imports PyDESeq2, which takes a moment.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.special import gammaln

with warnings.catch_warnings():  # importing PyDESeq2 would hide every FutureWarning from the user
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.default_inference import DefaultInference

__all__ = ["BatchedInference", "DeseqDataSet", "information"]

_RIDGE = 1e-6  # DESeq2's, on the coefficients
_MOST_STEPS, _SETTLED = 100, 1e-6
_LARGEST_STEP = 3.0  # of a coefficient in one round, so that a wild count cannot make the rounds diverge
_N_GRID_POINTS, _N_HALVINGS = 12, 7  # they place a dispersion to within 1%


class BatchedInference(DefaultInference):
    """The three slow steps of a DESeq2 fit, on samples × genes. The arguments and results are PyDESeq2's."""

    def lin_reg_mu(
        self, counts: np.ndarray, size_factors: np.ndarray, design_matrix: np.ndarray, min_mu: float
    ) -> np.ndarray:
        """The means by least squares."""
        sizes = size_factors[:, None]
        return np.maximum(sizes * (design_matrix @ np.linalg.lstsq(design_matrix, counts / sizes)[0]), min_mu)

    def irls(  # type: ignore[override]
        self,
        counts: np.ndarray,
        size_factors: np.ndarray,
        design_matrix: np.ndarray,
        disp: np.ndarray,
        min_mu: float,
        **_: Any,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, means, leverages and convergence of the negative binomial regressions."""
        sizes = size_factors[:, None]
        coefficients = np.linalg.lstsq(design_matrix, np.log(counts / sizes + 0.1))[0].T
        moving = np.arange(counts.shape[1])
        for _step in range(_MOST_STEPS):
            means = np.maximum(sizes * np.exp(design_matrix @ coefficients[moving].T), min_mu)
            working = (np.log(means / sizes) + counts[:, moving] / means - 1) * means / (1 + means * disp[moving])
            curvature = information(design_matrix, means, disp[moving])
            steps = np.linalg.solve(curvature, (working.T @ design_matrix)[..., None])[..., 0] - coefficients[moving]
            coefficients[moving] += np.clip(steps, -_LARGEST_STEP, _LARGEST_STEP)
            if not len(moving := moving[np.abs(steps).max(axis=1) > _SETTLED]):
                break
        means = sizes * np.exp(design_matrix @ coefficients.T)
        floored = np.maximum(means, min_mu)
        spread = design_matrix @ np.linalg.inv(information(design_matrix, floored, disp))
        leverages = np.einsum("gsp,sp->sg", spread, design_matrix) * floored / (1 + floored * disp)
        return coefficients, means, leverages, ~np.isin(np.arange(counts.shape[1]), moving)

    def alpha_mle(  # type: ignore[override]
        self,
        counts: np.ndarray,
        design_matrix: np.ndarray,
        mu: np.ndarray,
        alpha_hat: np.ndarray,
        min_disp: float,
        max_disp: float,
        prior_disp_var: float = np.inf,
        **_: Any,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The dispersions that maximise the Cox-Reid likelihood, under any log-normal prior about `alpha_hat`."""

        def loss(logs: np.ndarray) -> np.ndarray:
            shapes = np.exp(-logs)
            likelihood = gammaln(counts + shapes) - gammaln(shapes) + counts * logs
            likelihood -= (counts + shapes) * np.log1p(mu / shapes)
            adjustment = np.linalg.slogdet(information(design_matrix, mu, 1 / shapes))[1]
            return (adjustment + (logs - np.log(alpha_hat)) ** 2 / prior_disp_var) / 2 - likelihood.sum(axis=0)

        grid, step = np.linspace(np.log(min_disp), np.log(max_disp), _N_GRID_POINTS, retstep=True)
        losses = np.array([loss(np.full(counts.shape[1], point)) for point in grid])
        best, least = grid[losses.argmin(axis=0)], losses.min(axis=0)
        for _halving in range(_N_HALVINGS):
            step /= 2
            for trial in np.clip([best - step, best + step], grid[0], grid[-1]):
                losses = loss(trial)
                best, least = np.where(losses < least, trial, best), np.minimum(losses, least)
        return np.exp(best), np.ones(len(best), dtype=bool)


def information(design: np.ndarray, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """Genes × terms × terms: the Fisher information of each gene's coefficients."""
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    weights = means / (1 + means * dispersions)
    return (weights.T @ products).reshape(-1, design.shape[1], design.shape[1]) + _RIDGE * np.eye(design.shape[1])
