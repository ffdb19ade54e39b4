"""Leading components: of a dense matrix, and as a factor model of residuals that are never formed whole."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize_scalar

from stmn._compute import begin_stage, evenly_chosen, slices
from stmn._stats.residuals import inverse_root, orthonormal

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._stats.residuals import Residuals

_FIRST_RANK, MAX_RANK = 96, 256
_KRYLOV_WIDTH = 32  # columns to a product, which fill the lanes of a sparse one
# Dimensions of the Krylov space. On the public whole transcriptomes, 1,400 find at most one more factor.
_ROUGH_DIMENSIONS, _SPARE_DIMENSIONS, _DIMENSIONS_PER_FACTOR, _MOST_DIMENSIONS = 128, 192, 3, 768
_MOST_GENES_FOR_EXACT_FACTORS = 500
_WORTH_MORE = 1.1  # the last eigenvalue at hand, over the noise edge, beyond which more are computed
_MOST_ROTATIONS, _ROTATION_TOLERANCE = 200, 1e-6
_LEAST_UNIQUENESS = 0.05
_USUAL_PRODUCTS = 14  # with the correlation matrix, for the progress bar
_MOST_ROWS_FOR_EXACT_AXES = 1200
_SPARE_COMPONENTS, _POWER_ITERATIONS = 10, 3
_CELLS_PER_TASK, _GENES_PER_TASK = 1600, 4096
_FEW_EIGENPAIRS = 0.05  # a share of all. So few take less time to find alone.


@dataclass(frozen=True)
class Factors:
    """The leading eigenpairs of the correlation matrix, scaled to unit uniquenesses as in factor analysis."""

    eigenvalues: np.ndarray
    """Falling. Those after the first `rank` are no larger than noise."""
    vectors: np.ndarray
    """Genes × eigenvalues."""
    scales: np.ndarray
    """What each standardised gene was multiplied by: the root of its weight over its uniqueness."""
    rank: int
    shrinkage: float
    """The ridge that is added to the eigenvalues."""

    @property
    def loadings(self) -> np.ndarray:
        """Genes × `rank`: the correlation of each gene with each factor."""
        strengths = np.sqrt(np.maximum(self.eigenvalues[: self.rank] - 1, 0))
        return self.vectors[:, : self.rank] * strengths * inverse_root(self.scales**2)[:, None]

    @property
    def partial_roots(self) -> np.ndarray:
        """Genes × `rank`. The product of two genes' rows is their partial correlation under the shrunken model."""
        eigenvalues = self.eigenvalues[: self.rank]
        roots = self.vectors[:, : self.rank] * np.sqrt(eigenvalues / (eigenvalues + self.shrinkage))
        return roots / np.sqrt(1 - np.sum(roots**2, axis=1, keepdims=True))


def residual_factors(
    residuals: Residuals,
    scales: np.ndarray,
    weights: np.ndarray,
    name_order: np.ndarray,
    rng: np.random.Generator,
    threads: Threads,
    bar: tqdm,
) -> Factors:
    """The factor model of the residuals' correlations, with its rank and shrinkage from random matrix theory.

    `scales` bring each gene's sum of squares to 1, and are 0 where it does not vary. Random numbers go to the genes in
    `name_order`, so that the order of the genes does not matter.
    """
    column, n_products = scales[:, None].astype(np.float32), itertools.count()

    def correlation_times(right: np.ndarray) -> np.ndarray:
        bar.update(next(n_products) < _USUAL_PRODUCTS)
        return column * residuals.gram_times(column * right, threads)

    def draw(count: int) -> np.ndarray:
        return rng.standard_normal((len(scales), count), dtype=np.float32)[np.argsort(name_order)]

    begin_stage(bar, "Finding factors", _USUAL_PRODUCTS, share=0.4)
    return fit_factors(
        correlation_times, weights * (scales > 0), max(residuals.degrees_of_freedom, 1), draw, threads.map
    )


def fit_factors(
    correlation_times: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    n_cells: int,
    draw: Callable[[int], np.ndarray],
    mapper: Callable[..., Iterable] = map,
) -> Factors:
    """One step of maximum-likelihood factor analysis, from principal components.

    `correlation_times` multiplies by the correlation matrix. Each gene enters with its weight, from 0 to 1, in place
    of a variance of 1. `draw` gives a number of random columns to start from.
    """
    edge = noise_edge(weights, n_cells)
    ratio = (np.sqrt(max(edge / weights.max(), 1)) - 1) ** 2  # genes over cells, for equal weights
    weights, edge = weights / weights.max(), edge / weights.max()

    def eigenpairs(scales: np.ndarray, start: np.ndarray, n_wanted: Callable[[np.ndarray], int]) -> _Eigenpairs:
        column = scales[:, None].astype(np.float32)
        return _ritz_pairs(
            lambda right: column * correlation_times(column * right), weights > 0, start, n_wanted, mapper
        )

    def n_dimensions(eigenvalues: np.ndarray) -> int:
        return min(_SPARE_DIMENSIONS + _DIMENSIONS_PER_FACTOR * int(np.sum(eigenvalues > edge)), _MOST_DIMENSIONS)

    start = draw(_KRYLOV_WIDTH) * weights[:, None]
    eigenvalues, basis, rotation = eigenpairs(np.sqrt(weights), start, lambda _: _ROUGH_DIMENSIONS)
    vectors = basis @ rotation[:, : len(eigenvalues) if len(eigenvalues) > _ROUGH_DIMENSIONS else _KRYLOV_WIDTH]
    eigenvalues = eigenvalues[: vectors.shape[1]]
    signals = np.where(eigenvalues > edge, eigenvalues - 1 - ratio, 0)  # noise adds `ratio` to each eigenvalue
    uniquenesses = np.clip(1 - vectors**2 @ signals * inverse_root(weights) ** 2, _LEAST_UNIQUENESS, 1)

    scales = np.sqrt(weights / uniquenesses)
    eigenvalues, basis, rotation = eigenpairs(scales, vectors[:, :_KRYLOV_WIDTH], n_dimensions)
    if len(eigenvalues) < np.count_nonzero(weights):
        eigenvalues = eigenvalues[: _FIRST_RANK if eigenvalues[:_FIRST_RANK][-1] < _WORTH_MORE * edge else MAX_RANK]
    rank, vectors = min(int(np.count_nonzero(eigenvalues > edge)), MAX_RANK), basis @ rotation[:, : len(eigenvalues)]
    skews = np.einsum("gk,gk,gk->k", vectors, vectors, vectors)
    vectors *= np.where(skews < 0, -1, 1)  # the genes that stand out go up with their factor
    return Factors(eigenvalues, vectors, scales, rank, learn_shrinkage(eigenvalues[:rank], ratio))


def noise_edge(variances: np.ndarray, n_cells: int) -> float:
    """The largest eigenvalue that independent genes of these variances reach (Silverstein and Choi 1995).

    For variances of 1, it is the Marchenko-Pastur edge, `(1 + sqrt(genes / cells))²`.
    """

    def eigenvalue(spike: float) -> float:
        return spike * (1 + np.sum(variances / (spike - variances)) / n_cells)

    top = variances.max()
    return float(minimize_scalar(eigenvalue, bounds=(top, top * (2 + np.sqrt(len(variances) / n_cells)))).fun)


def learn_shrinkage(eigenvalues: np.ndarray, ratio: float) -> float:
    """The ridge with the highest expected likelihood in new cells, for eigenvalues above the noise edge.

    `ratio` is genes over cells. The spiked covariance model gives the variance of new cells along each eigenvector
    (Donoho, Gavish and Johnstone 2018), so no cells need be held out.
    """
    if not len(eigenvalues):
        return 1 + ratio  # the limit for strong factors
    half = (eigenvalues + 1 - ratio) / 2
    excess = half + np.sqrt(np.maximum(half**2 - eigenvalues, 0)) - 1  # of the true eigenvalue over the noise
    squared_cosines = (1 - ratio / excess**2) / (1 + ratio / excess)
    new_variances = 1 + excess * squared_cosines

    def deviance(log_ridge: float) -> float:
        variances = 1 + eigenvalues / np.exp(log_ridge)
        return np.sum(new_variances / variances + np.log(variances))

    return float(np.exp(minimize_scalar(deviance, bounds=(0, np.log(1000 * (1 + ratio)))).x))


class _Eigenpairs(NamedTuple):
    """Largest first. The vectors are `basis @ rotation`, of which few are needed."""

    eigenvalues: np.ndarray
    basis: np.ndarray
    rotation: np.ndarray


def _ritz_pairs(
    times: Callable[[np.ndarray], np.ndarray],
    varies: np.ndarray,
    start: np.ndarray,
    n_wanted: Callable[[np.ndarray], int],
    mapper: Callable[..., Iterable],
) -> _Eigenpairs:
    """Block Lanczos, until the space has `n_wanted(eigenvalues)` dimensions. With few genes, all pairs exactly.

    SciPy's LOBPCG forgets all but its last step, and needs three times the products for the same eigenvalues.
    """
    if (n_varying := int(varies.sum())) <= _MOST_GENES_FOR_EXACT_FACTORS:
        basis = np.zeros((len(varies), n_varying), dtype=np.float32)
        basis[varies] = np.eye(n_varying)
        # Each product holds cells × columns, so all columns at once would make the residuals dense.
        reduced = np.hstack([times(basis[:, run]) for run in slices(n_varying, _KRYLOV_WIDTH)])[varies].astype(float)
        eigenvalues, rotation = leading_eigenpairs((reduced + reduced.T) / 2, n_varying)
        return _Eigenpairs(np.maximum(eigenvalues, 0), basis, rotation)
    most, runs = min(_MOST_DIMENSIONS, n_varying - 2 * _KRYLOV_WIDTH), slices(len(varies), _GENES_PER_TASK)
    basis = np.empty((len(varies), most + _KRYLOV_WIDTH), dtype=np.float32, order="F")
    reduced, size, wanted = np.zeros((basis.shape[1],) * 2), 0, n_wanted(np.zeros(0))

    def overlaps(block: np.ndarray) -> np.ndarray:
        return reduce(np.add, mapper(lambda genes: basis[genes, :size].T @ block[genes], runs))

    def orthonormal_rest(block: np.ndarray, shared: np.ndarray) -> np.ndarray:
        parts = mapper(lambda genes: block[genes] - basis[genes, :size] @ shared, runs)
        return orthonormal(np.concatenate(list(parts), dtype=float)).astype(np.float32)

    block, shared = start.astype(np.float32), np.zeros((0, start.shape[1]), dtype=np.float32)
    while size < min(wanted, most):
        block = orthonormal_rest(block, shared)
        block = orthonormal_rest(block, overlaps(block))  # once leaves too much in single precision
        if not block.shape[1]:  # the space holds all that there is
            break
        new = slice(size, size := size + block.shape[1])
        basis[:, new], block = block, times(block).astype(np.float32, copy=False)
        reduced[new, :size] = (shared := overlaps(block)).T
        if wanted <= size < most:
            wanted = n_wanted(np.linalg.eigvalsh(reduced[:size, :size]))
    eigenvalues, rotation = leading_eigenpairs(reduced[:size, :size], size)
    return _Eigenpairs(np.maximum(eigenvalues, 0), basis[:, :size], rotation.astype(np.float32))


def leading_eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest `count` eigenvalues of a dense symmetric matrix, falling, and their vectors."""
    size = len(matrix)
    if count < _FEW_EIGENPAIRS * size:
        eigenvalues, vectors = linalg.eigh(matrix, check_finite=False, subset_by_index=(size - count, size - 1))
    else:
        eigenvalues, vectors = np.linalg.eigh(matrix)  # unlike SciPy's, it lets other threads run
    return eigenvalues[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count])


def varimax(loadings: np.ndarray) -> np.ndarray:
    """Genes × factors, rotated so that each factor has few large loadings (Kaiser 1958)."""
    rotated, reached = loadings, 0.0
    for _ in range(_MOST_ROTATIONS):
        squares = rotated**2
        left, sizes, right = np.linalg.svd(loadings.T @ (rotated * (squares - squares.mean(axis=0))))
        rotated = loadings @ (left @ right)
        if sizes.sum() <= reached * (1 + _ROTATION_TOLERANCE):
            break
        reached = sizes.sum()
    return rotated


def principal_axes(
    values: np.ndarray, scales: np.ndarray, count: int, threads: Threads, *, starts: np.ndarray | None = None
) -> np.ndarray:
    """Genes × at most `count`: what turns `values` into the leading principal components of `values * scales`.

    They are exact if the genes or the cells are few. Otherwise subspace iteration starts from the first cells of
    `starts`, or from evenly chosen ones, so that it needs no random numbers.
    """
    n_cells, n_genes = values.shape
    if n_genes <= count:
        return np.diag(scales)
    scales = scales[:, None]
    if n_genes <= min(n_cells, _MOST_ROWS_FOR_EXACT_AXES):
        return scales * leading_eigenpairs(scales * _scatter(values, None, threads) * scales.T, count)[1]
    if n_cells <= _MOST_ROWS_FOR_EXACT_AXES:
        weighted = values * scales.T
        return scales * _orthonormal(weighted.T @ leading_eigenpairs(weighted @ weighted.T, count)[1])
    width = count + _SPARE_COMPONENTS
    axes = values[evenly_chosen([np.arange(n_cells)], width) if starts is None else starts[:width]].T * scales
    for _ in range(_POWER_ITERATIONS):
        axes = _orthonormal(scales * _scatter(values, scales * axes, threads))
    components = project(values, scales * axes, threads)
    return scales * (axes @ leading_eigenpairs(components.T @ components, count)[1])


def project(values: np.ndarray, axes: np.ndarray, threads: Threads) -> np.ndarray:
    """`values @ axes`, with the cells shared between threads."""
    return np.concatenate(list(threads.map(lambda cells: values[cells] @ axes, slices(len(values), _CELLS_PER_TASK))))


def _scatter(values: np.ndarray, axes: np.ndarray | None, threads: Threads) -> np.ndarray:
    """`valuesᵀ values axes`, or `valuesᵀ values` without any."""

    def of_cells(cells: slice) -> np.ndarray:
        block = values[cells]
        return block.T @ (block if axes is None else block @ axes)

    return reduce(np.add, threads.map(of_cells, slices(len(values), _CELLS_PER_TASK)))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return linalg.qr(columns, mode="economic", check_finite=False)[0]
