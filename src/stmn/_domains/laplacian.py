"""The paper's domains: spectral clustering of each sample's posterior cell correlations, with no dense matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from stmn._compute import evenly_chosen, split_by_sample
from stmn._domains.types import Curve, Domains, ordered_by_size
from stmn._model.posterior.cell_covariance import CellCovariance

if TYPE_CHECKING:
    from scipy import sparse
    from tqdm import tqdm

_CURVE_LENGTH = 10  # the paper looks for each elbow among ten values
_LEARNING_CELLS = 20_000


def domains_by_laplacian(
    factor: sparse.csr_matrix,
    cell_order: np.ndarray,
    samples: np.ndarray,
    *,
    n_domains: int | None,
    n_components: int | None,
    rng: np.random.Generator,
    bar: tqdm,
) -> Domains:
    """Cluster each sample on its own, so a label need not mean the same in two of them."""
    seed = int(rng.integers(2**31))
    orders = split_by_sample(samples, cell_order)
    labels, confidence = np.zeros(len(samples), dtype=np.int64), np.ones(len(samples))
    embedding = np.zeros((len(samples), n_components or _CURVE_LENGTH), dtype=np.float32)
    curves, width = [], 1
    for sample, cells in enumerate(orders):
        if len(cells) == 1:
            continue
        covariance = CellCovariance(factor[cells][:, cells], np.arange(len(cells)))
        eigenvalues, vectors = laplacian_spectrum(covariance, max(n_components or 0, _CURVE_LENGTH))
        count = min(n_components or elbow(eigenvalues), len(eigenvalues))
        bar.update()
        curves.append(Curve("eigenvalue", "eigenvectors", eigenvalues, count, sample, "" if n_components else "elbow"))
        points = vectors[:, :count]
        embedding[cells, :count], width = points, max(width, count)

        learning = points[evenly_chosen([np.arange(len(cells))], _LEARNING_CELLS)]
        n_distinct = len(np.unique(learning.round(6), axis=0))
        tried = range(1, min(max(n_domains or 0, _CURVE_LENGTH), n_distinct) + 1)
        centers, sums = zip(*(_k_means(learning, size, seed) for size in tried), strict=True)
        squares = np.pad(sums, (0, max(_CURVE_LENGTH - len(sums), 0)))  # zero once each distinct point is a cluster
        chosen = min(n_domains or elbow(squares), n_distinct)
        reason = "elbow" if n_domains is None and chosen == elbow(squares) else ""
        curves.append(Curve("within-cluster sum of squares", "domains", squares, chosen, sample, reason))
        labels[cells], confidence[cells] = _nearest_center(points, centers[chosen - 1])
    return Domains(labels, confidence, embedding[:, :width].copy(), curves)


def laplacian_spectrum(covariance: CellCovariance, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The smallest eigenvalues of the random-walk Laplacian after the trivial one, and their eigenvectors.

    The similarity of two cells is `(correlation + 1) / 2`. The eigenvectors have a mean square of 1.
    """
    scales = 1 / np.sqrt(covariance.variances())[:, None]
    n_cells = len(scales)
    count = min(count, n_cells - 1)

    def similarity(vectors: np.ndarray) -> np.ndarray:
        return (scales * covariance.matmul(scales * vectors) + vectors.sum(axis=0)) / 2

    root_degrees = np.sqrt(similarity(np.ones((n_cells, 1))))

    def normalized(vectors: np.ndarray) -> np.ndarray:
        return similarity(vectors.reshape(n_cells, -1) / root_degrees) / root_degrees

    if n_cells <= 4 * count:  # too few for Lanczos iterations
        values, vectors = np.linalg.eigh(normalized(np.eye(n_cells)))
    else:
        operator = LinearOperator((n_cells, n_cells), matvec=normalized, dtype=float)
        values, vectors = eigsh(operator, count + 1, which="LA", v0=np.cos(np.arange(n_cells)), tol=1e-9)
    leading = np.argsort(-values)[1 : count + 1]
    vectors = vectors[:, leading] / root_degrees
    vectors *= np.where((vectors**3).sum(axis=0) < 0, -1, 1) / np.sqrt((vectors**2).mean(axis=0))
    return 1 - values[leading], vectors


def elbow(values: np.ndarray) -> int:
    """The place, from 1, at which a curve that levels off is furthest from the line between its ends."""
    above_chord = values - np.linspace(values[0], values[-1], len(values))
    return int(np.argmax(above_chord * np.sign(values[-1] - values[0]))) + 1


def _k_means(points: np.ndarray, n_clusters: int, seed: int) -> tuple[np.ndarray, float]:
    from sklearn.cluster import KMeans

    with threadpool_limits(1):  # its sums depend on the number of threads
        model = KMeans(n_clusters, n_init=10, random_state=seed).fit(points)
    return model.cluster_centers_, model.inertia_


def _nearest_center(points: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's label, and a confidence that falls from 1 at its centre to 0 halfway to the next."""
    distances = cdist(points, centers)
    labels = ordered_by_size(distances.argmin(axis=1), np.arange(len(points)))
    if len(centers) == 1:
        return labels, np.ones(len(points))
    distances.partition(1, axis=1)
    return labels, 1 - distances[:, 0] / distances[:, 1]
