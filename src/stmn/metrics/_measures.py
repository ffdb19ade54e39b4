"""How far an estimated matrix is from the truth, and how alike the cells of each cluster are."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse


def kl_divergence(
    truth: ArrayLike,
    estimate: ArrayLike,
    *,
    gene_truth: ArrayLike | None = None,
    gene_estimate: ArrayLike | None = None,
) -> float:
    """The Kullback–Leibler divergence KL(truth ‖ estimate) of two centred normal or matrix-normal distributions.

    The paper's tables print its natural logarithm, computed from correlation matrices.

    Parameters
    ----------
    truth, estimate
        Positive-definite covariances of the cells, in the same order.
    gene_truth, gene_estimate
        Positive-definite covariances of the genes. With both, the distributions are matrix normal.

    Returns
    -------
    The divergence in nats: zero if the distributions are equal, and else positive.

    Examples
    --------
    >>> import stmn
    >>> round(stmn.metrics.kl_divergence([[1.0]], [[2.0]]), 4)
    0.0966
    """
    if (gene_truth is None) != (gene_estimate is None):
        msg = "Give both `gene_truth` and `gene_estimate` for a matrix normal, or neither for a normal."
        raise ValueError(msg)
    n_cells, cell_trace, cell_log_ratio = _ratio_trace_and_log_det(truth, estimate)
    n_genes, gene_trace, gene_log_ratio = (
        (1, 1.0, 0.0)
        if gene_truth is None or gene_estimate is None
        else _ratio_trace_and_log_det(gene_truth, gene_estimate)
    )
    return (cell_trace * gene_trace - n_genes * cell_log_ratio - n_cells * gene_log_ratio - n_cells * n_genes) / 2


def relative_error(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The relative Frobenius error `‖estimate − truth‖ / ‖truth‖`.

    Parameters
    ----------
    truth, estimate
        Arrays of the same shape, in the same order.

    Examples
    --------
    >>> import stmn
    >>> stmn.metrics.relative_error([[3.0, 4.0]], [[3.0, 3.0]])
    0.2
    """
    truth, estimate = _finite_pair(truth, estimate)
    if not truth.any():
        msg = "The truth is all zero, so no error can be relative to it. Pass the truth first."
        raise ValueError(msg)
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def _finite_pair(truth: ArrayLike, estimate: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    truth, estimate = np.asarray(truth, dtype=np.float64), np.asarray(estimate, dtype=np.float64)
    if truth.shape != estimate.shape:
        msg = f"The truth has shape {truth.shape} and the estimate {estimate.shape}. Pass the same cells or genes."
        raise ValueError(msg)
    if not (np.isfinite(truth).all() and np.isfinite(estimate).all()):
        msg = "The truth or the estimate holds NaN or infinite values. Leave those cells or genes out of both."
        raise ValueError(msg)
    return truth, estimate


def _ratio_trace_and_log_det(truth: ArrayLike, estimate: ArrayLike) -> tuple[int, float, float]:
    """The size, trace and log determinant of `estimate⁻¹ truth`."""
    truth, estimate = _finite_pair(truth, estimate)
    ratio = linalg.solve_triangular(_cholesky(estimate, "estimate"), _cholesky(truth, "truth"), lower=True)
    return len(ratio), float(np.sum(ratio**2)), float(2 * np.log(np.diag(ratio)).sum())


def _cholesky(covariance: np.ndarray, name: str) -> np.ndarray:
    msg = f"The {name} is not a symmetric positive-definite matrix. Pass a covariance or a correlation of full rank."
    if covariance.ndim != 2 or covariance.shape != covariance.T.shape or not np.allclose(covariance, covariance.T):
        raise ValueError(msg)
    try:
        return linalg.cholesky(covariance, lower=True)
    except linalg.LinAlgError:
        raise ValueError(msg) from None


def within_cluster_ss(values: ArrayLike | sparse.spmatrix | sparse.sparray, labels: ArrayLike) -> float:
    """The summed squared distance from each cell to the mean of its cluster.

    Parameters
    ----------
    values
        Cells × features, dense or sparse, such as `adata.X` or an embedding.
    labels
        Each cell's cluster, in the same order.

    Examples
    --------
    >>> import stmn
    >>> stmn.metrics.within_cluster_ss([[0.0], [2.0], [5.0]], ["a", "a", "b"])
    2.0
    """
    matrix = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
    clusters, names = pd.factorize(pd.Series(labels))
    if matrix.ndim != 2 or matrix.shape[0] != len(clusters):
        msg = f"`values` has shape {matrix.shape}, but must have one row for each of the {len(clusters)} labels."
        raise ValueError(msg)
    if (clusters < 0).any():
        msg = f"{np.sum(clusters < 0)} cells have no label. Leave them out of `values` and `labels`."
        raise ValueError(msg)
    total = sum(_sum_of_squares(matrix[clusters == cluster].astype(np.float64)) for cluster in range(len(names)))
    if not np.isfinite(total):
        msg = "`values` holds NaN or infinite values. Leave those cells or features out."
        raise ValueError(msg)
    return float(total)


def _sum_of_squares(rows: np.ndarray | sparse.csr_array) -> float:
    mean = rows.mean(axis=0)
    if isinstance(rows, np.ndarray):
        return np.sum((rows - mean) ** 2)
    return rows.multiply(rows).sum() - rows.shape[0] * mean @ mean  # centring would fill the matrix
