"""The simulations of the paper."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import linalg, special
from scipy.spatial.distance import pdist, squareform

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_choice
from stmn._stats.correlations import partial_correlations, unit_diagonal
from stmn.datasets._simulation import cell_table, check_sizes, numbered

_SCALE_CORRELATION = 0.5
_MAX_CELLS = 10_000
# Smooth kernels are singular to machine precision at close positions.
_JITTER = 1e-10


@doc_params
def matrix_normal(
    n_cells: int = 200,
    n_genes: int = 20,
    *,
    n_samples: int = 1,
    spatial_range: float = 1.0,
    smoothness: float = 0.25,
    variance: float | Sequence[float] = 1.0,
    scale_matrix: Literal["ar", "equi", "banded"] = "ar",
    rng: int | np.random.Generator | None = 0,
) -> AnnData:
    """Draw expression from a matrix-normal distribution, as the paper's simulations do.

    Cells are uniform on the unit square, with the Matérn correlation `2^(1−ν)/Γ(ν) · x^ν K_ν(x)` at
    `x = distance / spatial_range`. The gene covariance is inverse Wishart with `n_genes` degrees of freedom.
    The defaults are one setting of the paper's single-sample table. Its multi-sample table has `n_samples=3`,
    `smoothness=0.5` and `variance=[1, 1.5, 2]`.

    Parameters
    ----------
    n_cells
        Cells in all samples together: at most 10,000, since the true cell correlation is dense.
    n_genes
        Genes.
    n_samples
        Independent samples that share the gene covariance.
    spatial_range
        The range of the kernel. A longer one correlates more distant cells.
    smoothness
        The kernel's ν. A larger one gives smoother expression; 0.5 is the exponential kernel.
    variance
        The cells' variance: one number, or one for each sample.
    scale_matrix
        The inverse Wishart's scale. Off its diagonal, `"ar"` has `0.5^|i−j|`, `"equi"` has 0.5 everywhere, and
        `"banded"` has 0.5 beside the diagonal only.
    $rng

    Returns
    -------
    Dense expression with mean zero, `obsm["spatial"]` and `obs["sample"]`. `uns["truth"]` holds the arrays
    `gene_covariance`, `gene_correlation`, `partial_correlation` and `cell_correlation` (zero across samples).

    Examples
    --------
    >>> import stmn
    >>> stmn.datasets.matrix_normal(n_cells=100, n_genes=20).uns["truth"]["cell_correlation"].shape
    (100, 100)
    """
    from scipy.stats import invwishart

    check_sizes(n_cells, n_genes, n_samples)
    if n_cells > _MAX_CELLS:
        msg = f"The dense truth allows {_MAX_CELLS:,} cells, not {n_cells:,}. Use `layered_tissue` for more."
        raise ValueError(msg)
    for name, value in {"spatial_range": spatial_range, "smoothness": smoothness, "variance": variance}.items():
        if not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
            msg = f"`{name}` must be positive and finite, not {value!r}."
            raise ValueError(msg)
    if np.size(variance) not in {1, n_samples}:
        msg = f"`variance` has {np.size(variance)} values. Give one, or one for each of the {n_samples} samples."
        raise ValueError(msg)

    rng = np.random.default_rng(rng)
    gene_covariance = np.atleast_2d(invwishart.rvs(n_genes, _wishart_scale(scale_matrix, n_genes), random_state=rng))
    obs = cell_table(n_cells, n_samples)
    positions = rng.random((n_cells, 2))
    expression = rng.standard_normal((n_cells, n_genes)) @ linalg.cholesky(gene_covariance)
    cell_correlation = np.zeros((n_cells, n_cells))
    for sample, sample_variance in enumerate(np.broadcast_to(variance, n_samples)):
        cells = np.flatnonzero(obs["sample"].cat.codes == sample)
        correlation = _matern(positions[cells] / spatial_range, smoothness)
        cell_correlation[np.ix_(cells, cells)] = correlation
        expression[cells] = linalg.cholesky(sample_variance * correlation, lower=True) @ expression[cells]

    truth = {
        "gene_covariance": gene_covariance,
        "gene_correlation": unit_diagonal(gene_covariance),
        "partial_correlation": partial_correlations(gene_covariance),
        "cell_correlation": cell_correlation,
    }
    var = pd.DataFrame(index=numbered("gene", n_genes))
    return AnnData(expression, obs=obs, var=var, obsm={"spatial": positions}, uns={"truth": truth})


def _wishart_scale(kind: str, n_genes: int) -> np.ndarray:
    lags = np.arange(n_genes)
    first_rows = {
        "ar": _SCALE_CORRELATION**lags,
        "equi": _SCALE_CORRELATION ** np.minimum(lags, 1),
        "banded": _SCALE_CORRELATION**lags * (lags <= 1),
    }
    check_choice("scale_matrix", kind, first_rows)
    return linalg.toeplitz(first_rows[kind])


def _matern(positions: np.ndarray, smoothness: float) -> np.ndarray:
    """The correlation among positions that are in units of the range."""
    distances = pdist(positions)
    pairs = (
        2 ** (1 - smoothness) / special.gamma(smoothness) * distances**smoothness * special.kv(smoothness, distances)
    )
    return squareform(pairs * (1 - _JITTER)) + np.eye(len(positions))
