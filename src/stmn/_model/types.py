"""What goes into a fit, and what comes out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Callable

    from scipy import sparse

    from stmn._compute.per_sample import WorkerSamples
    from stmn._counts.normalization import Values
    from stmn._matrix import Rows
    from stmn._model.prior.genes import GenePosterior


@dataclass(frozen=True)
class Tissue:
    """Validated input: finite values, at least three cells, and at least two genes, none of them constant."""

    expression: Rows
    """Or `WorkerRows`, for a tissue that workers hold section by section."""
    coordinates: np.ndarray
    """Cells × 1, 2 or 3, float64. Positions may repeat, and axes may be constant."""
    samples: np.ndarray
    """Each cell's sample, from 0, with no number left out."""
    covariates: np.ndarray
    """Cells × covariates, float64, perhaps with no column. Columns may be constant or collinear."""
    size_factors: np.ndarray | None = None
    """Each cell's total count over that of a typical cell, if it is known: 0 for an empty cell."""
    values: Values = "as_is"
    """What the user brought. If `has_counts`, `expression` gives `log1p(counts / size_factors)`."""
    target_sum: float = 1.0
    """What `expm1(expression)` would sum to in each cell, with all the genes that were measured."""
    detection_rate: float | None = None
    """The share of the values that are not zero. If it is set, cells are weighted by their depth."""

    @property
    def has_counts(self) -> bool:
        """Whether the counts behind `expression` are known."""
        return self.values in ("counts", "log_normalized")


@dataclass(frozen=True)
class Settings:
    """The choices of `tl.fit` that change the result."""

    prior: Literal["kernel", "paper"] = "kernel"
    method: Literal["vi", "gibbs", "map"] = "vi"
    center: bool = True
    n_neighbors: int = 10
    n_iter: int | None = None
    """Gibbs sweeps with the burn-in (`None`: 5,000), or else the most rounds (`None`: 50)."""
    n_burnin: int | None = None
    """`None`: half of the sweeps."""
    n_chains: int = 1
    store_obsp: bool = True
    """Whether the factor and the correlations of near cells are wanted."""
    spatial_mean: bool = False
    """Whether the network takes the anatomy out. Releases before 0.3.0 did not, and stored no such entry."""

    @property
    def iterations(self) -> int:
        """`n_iter`, or its default for the method."""
        return self.n_iter or (5000 if self.method == "gibbs" else 50)

    @property
    def burnin(self) -> int:
        """`n_burnin`, or its default for the method."""
        if self.method != "gibbs":
            return 0
        return self.iterations // 2 if self.n_burnin is None else self.n_burnin


@dataclass(frozen=True)
class FittedCells:
    """What a fit gives for each cell of a tissue, or of one section. The fields are described in `Posterior`."""

    order: np.ndarray
    weights: np.ndarray
    factor: sparse.csr_matrix
    correlations: sparse.csr_matrix


@dataclass(frozen=True)
class Posterior:
    """A fitted model, with cells and genes in the order of the input."""

    genes: GenePosterior
    """That of Λ, about the mean and any spatial mean."""
    has_independent_genes: bool
    """Whether Λ was held at the identity, as with `method="map"`."""
    pair_inflation: np.ndarray
    """Genes × genes: the variance of a partial correlation over what independent, equal cells would give."""
    patch_inflation: float
    """The further factor, at least 1, that the differences between patches of tissue show for all pairs together."""
    sample_means: np.ndarray
    """Samples × genes. A cell's mean is its row here plus `covariates @ covariate_effects`."""
    covariate_effects: np.ndarray
    fitted_means: Callable[[np.ndarray], np.ndarray]
    """Gives the mean of these cells, as cells × genes. Unlike the two above, it follows their depth."""
    cell_weights: np.ndarray
    """Each cell's weight in Λ: 0 for a copy."""
    factor: sparse.csr_matrix
    """L with `Σ⁻¹ = L Lᵀ`. Column i holds `E[d_i^(-1/2)]` on the diagonal and cell i's weights on its neighbours."""
    cell_order: np.ndarray
    """Cells by sample, then in maximin order. `factor[cell_order][:, cell_order]` is upper triangular."""
    cell_correlations: sparse.csr_matrix
    """Among each cell's 15 nearest in the sample's metric: symmetric, float32, with no diagonal.

    Without `store_obsp` it has no entries, and neither has `factor` if there are `sections`.
    """
    sections: WorkerSamples[FittedCells] | None
    """Each section's part, if the cells are on the workers of a cluster."""
    metrics: np.ndarray
    """Samples × p × p, symmetric with determinant 1. The model measures distance in `coordinates @ metrics[sample]`."""
    spacings: np.ndarray
    """Each sample's median distance to the nearest other position, in the user's units."""
    kernel_ranges: np.ndarray
    """Samples × ranges, in the user's units. No column with the paper's prior."""
    kernel_weights: np.ndarray
    """Samples × (1 + 2·ranges), each row summing to 1. `kernel_correlation` turns them into a curve."""
    hyperparameters: dict[str, float]
    trace: dict[str, np.ndarray]
    """Chains × iterations, with the burn-in: `log_likelihood` and each hyperparameter. Rounds are one chain."""
    converged: bool
    """Whether the rounds met their tolerance. Always true for Gibbs, whose chains are judged from `trace`."""
    n_copies: int
    """Cells with the position and the expression of another. They are given no say in Λ."""

    @cached_property
    def gene_covariance(self) -> np.ndarray:
        """The posterior mean of Λ."""
        return np.eye(len(self.genes.scatter)) if self.has_independent_genes else self.genes.mean

    @cached_property
    def whitened_covariance(self) -> np.ndarray:
        """`Yᵀ E[Σ⁻¹] Y / degrees_of_freedom` about the mean: the genes' covariance without space, before shrinkage."""
        return self.genes.scatter / self.genes.n_cells

    @property
    def prior_scale(self) -> np.ndarray:
        """The diagonal of Ψ."""
        return self.genes.prior_scale

    @property
    def degrees_of_freedom(self) -> float:
        """Cells, less exact copies and less the parameters of the mean."""
        return float(self.genes.n_cells)
