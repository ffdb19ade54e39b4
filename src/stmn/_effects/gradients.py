"""How each gene changes along an axis in one sample, beyond what its own smoothness would give by chance.

A gradient is a broad pattern, and genes differ most in how much broad pattern they have. So the cell covariance keeps
the model's weights and metric, and each gene chooses how much of its variance is smooth, and how smooth. The smooth
part is constant within a few hundred patches, which keeps the time linear in the cells.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from stmn._effects.slopes import (
    CELLS_PER_TERM,
    Patches,
    Regression,
    Responses,
    Slopes,
)
from stmn._stats.residuals import inverse_factor, orthonormal, project_out

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._effects.shapes import Shapes
    from stmn._effects.slopes import Cells
    from stmn._matrix import Rows

FEWEST_CELLS = 30
# Chosen on the tissues that docs/benchmarks/gradients.md names for that, and on simulations.
_MOST_PATCHES, _FEWEST_ERROR_CELLS = 512, 32
_RANGE = 0.3  # of the exponential kernel, in diameters of the sample
_FIELDS = (1, 0.7), (2, 1.4), (24, 2.5)  # rough to smooth: how many eigenvalues are level, and the power of the rest
_AMOUNT_STEP = 4.0
_BANDS = (0, 12, 40, 128)  # of eigenvectors, from the broadest


class _Smoothness:
    """Covariances `I + Φ diag(spectrum) Φᵀ` of weighted cells, where Φ are the eigenvectors of a kernel on patches."""

    def __init__(self, positions: np.ndarray, weights: np.ndarray) -> None:
        n_cells = len(positions)
        patches = Patches(positions, max(n_cells / _MOST_PATCHES, np.sqrt(2))).numbers
        totals = np.bincount(patches, weights)
        self._pooling = sparse.csr_matrix((np.sqrt(weights / totals[patches]), (patches, np.arange(n_cells))))
        centers = np.column_stack([np.bincount(patches, weights * axis) for axis in positions.T]) / totals[:, None]
        distances = cdist(centers, centers)
        kernel = np.exp(-distances / (_RANGE * distances.max() or 1))
        kernel += kernel.mean() - kernel.mean(axis=0) - kernel.mean(axis=1)[:, None]
        eigenvalues, vectors = np.linalg.eigh(kernel * np.sqrt(np.outer(totals, totals)))
        eigenvalues, self._vectors = np.maximum(eigenvalues[::-1], 0), vectors[:, ::-1].copy()
        amounts = _AMOUNT_STEP ** np.arange(np.log(16 * n_cells) // np.log(_AMOUNT_STEP) + 1)
        fields = [
            np.minimum(eigenvalues / (eigenvalues[:n_level][-1] + 1e-9), 1) ** power for n_level, power in _FIELDS
        ]
        self.spectra = [0 * eigenvalues, *(amount * field for field in fields for amount in amounts)]

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """`Φᵀ values`."""
        return self._vectors.T @ (self._pooling @ values)

    def whiten(self, values: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """By the symmetric root, which keeps each value in its place."""
        removed = self._vectors @ ((1 - (1 + spectrum) ** -0.5)[:, None] * self.coordinates(values))
        return values - self._pooling.T.astype(values.dtype) @ removed.astype(values.dtype)


def gradient_slopes(
    genes: Rows, cells: Cells, weights: np.ndarray, shapes: Shapes, threads: Threads
) -> tuple[Slopes, np.ndarray]:
    """The slopes on each shape of the axis, which is the one exposure; and each counted gene's mean over its unit.

    The positions are in the model's metric, and the weights are positive.
    """
    n_cells, n_shapes, axis = len(weights), len(shapes.scales), cells.exposures[:, 0]
    slopes = Slopes.unknown(n_shapes, genes.shape[1] + cells.scores.shape[1])
    levels = np.full(slopes.estimates.shape[1], np.nan)
    if n_cells < FEWEST_CELLS or not np.ptp(axis):
        return slopes, levels
    weights = weights / weights.mean()
    roots = np.sqrt(weights, dtype=np.float32)[:, None]
    basis = orthonormal(roots * cells.terms())
    if n_cells < CELLS_PER_TERM * basis.shape[1]:
        return slopes, levels
    responses, smoothness = Responses(genes, cells, weights), _Smoothness(cells.positions, weights)
    curves = project_out(roots * np.hstack([shapes.at(axis), shapes.broken_lines(axis)]), basis)
    choice = _Choice(smoothness, np.hstack([basis, curves]), basis.shape[1], n_shapes)
    chosen, misfits = np.full(len(levels), -1), np.ones(len(levels))

    def choose(columns: np.ndarray) -> None:
        chosen[columns], misfits[columns] = choice(roots * responses.take(columns))

    list(threads.map(choose, responses.blocks(responses.tested)))
    patches = Patches(cells.positions, max(n_cells / _MOST_PATCHES, _FEWEST_ERROR_CELLS))

    def fit(columns: np.ndarray, regression: _SmoothRegression) -> None:
        regression.fill(slopes, columns, roots * responses.take(columns))

    for number in np.unique(chosen[responses.tested]):
        regression = _SmoothRegression(smoothness, number, curves[:, :n_shapes], basis, patches)
        list(threads.map(partial(fit, regression=regression), responses.blocks(np.flatnonzero(chosen == number))))
    slopes.variances[:] *= misfits
    is_half_seen = shapes.is_peak & ~shapes.are_seen(axis)  # half a peak is a step
    slopes.variances[is_half_seen], slopes.gains[is_half_seen] = np.inf, 0
    if cells.size_factors is not None:
        counted = responses.tested[responses.tested < genes.shape[1]]
        levels[counted] = responses.means[counted] / responses.units[counted]
    return slopes, levels


def subtract_spillover(slopes: Slopes, columns: np.ndarray, source: Slopes, shares: np.ndarray) -> None:
    """Take out of some columns the same genes' slopes in another type, which gives `shares` of their molecules.

    The source's slopes are shrunk under a standard normal prior, since a shape may be barely seen in its cells.
    """
    trust = 1 / (1 + source.variances)
    slopes.estimates[..., columns] -= shares * trust * source.estimates
    slopes.variances[..., columns] += shares**2 * trust * (1 - trust)


class _Choice:
    """Chooses each response's spectrum by restricted likelihood, given the shape that fits it best.

    The `design` has the terms of the mean, then the shapes, and then the broken lines.
    """

    def __init__(self, smoothness: _Smoothness, design: np.ndarray, n_terms: int, n_shapes: int) -> None:
        self._smoothness, self._design, self._coordinates = smoothness, design, smoothness.coordinates(design)
        self._n_terms, self._n_shapes, self._maps = n_terms, n_shapes, []
        plain = design.T @ design
        for spectrum in smoothness.spectra:
            shrinkage = spectrum / (1 + spectrum)
            gram = plain - (self._coordinates.T * shrinkage) @ self._coordinates
            terms = np.linalg.inv(np.linalg.cholesky(gram[:n_terms, :n_terms]))
            terms = np.pad(terms, ((0, 0), (0, len(gram) - n_terms)))
            others = np.eye(len(gram))[n_terms:] - gram[n_terms:] @ terms.T @ terms
            shapes, lines = others[:n_shapes], others[n_shapes:]
            squares = np.maximum(np.sum(shapes @ gram * shapes, axis=1), 1e-6)
            lines = inverse_factor(lines @ gram @ lines.T).T @ lines
            # From a response's products with the design to its coordinates on orthonormal terms, shapes and lines.
            mapping = np.vstack([terms, shapes / np.sqrt(squares)[:, None], lines])
            penalty = np.log1p(spectrum).sum() - 2 * np.log(np.diag(terms)).sum() + np.log(squares)
            self._maps.append((shrinkage, mapping, penalty[:, None]))

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's spectrum, and its misfit: how much more it varies along the axis than its shape explains.

        In layered tissue, a gene that follows some other border has the same slope in every patch along this one. Only
        the misfit shows that, and it widens the errors.
        """
        values = values.astype(float)
        products, coordinates = self._design.T @ values, self._smoothness.coordinates(values)
        totals, squared = np.einsum("cr,cr->r", values, values), coordinates**2
        degrees, deviances, misfits = len(values) - self._n_terms - 1, [], []
        for shrinkage, mapping, penalty in self._maps:
            explained = (mapping @ (products - (self._coordinates.T * shrinkage) @ coordinates)) ** 2
            terms, shapes, lines = np.split(explained, [self._n_terms, self._n_terms + self._n_shapes])
            left = np.maximum(totals - shrinkage @ squared - terms.sum(axis=0) - shapes, 1e-12)
            deviances.append(np.min(degrees * np.log(left) + penalty, axis=0))
            excess = (lines.sum(axis=0) - shapes.max(axis=0)) / max(len(lines) - 1, 1)
            misfits.append(excess * degrees / left.min(axis=0))
        best = np.argmin(deviances, axis=0)
        return best, np.maximum(np.array(misfits)[best, np.arange(len(best))], 1)


class _SmoothRegression:
    """The regression of the responses that chose one spectrum."""

    def __init__(
        self, smoothness: _Smoothness, number: int, shapes: np.ndarray, terms: np.ndarray, patches: Patches
    ) -> None:
        self._smoothness, self._spectrum = smoothness, smoothness.spectra[number]
        self._basis = orthonormal(smoothness.whiten(terms, self._spectrum))
        exposures = project_out(smoothness.whiten(shapes, self._spectrum), self._basis)
        self._regression, self._coordinates = (
            Regression(exposures, self._basis, patches),
            smoothness.coordinates(exposures),
        )
        self._squares = np.einsum("ce,ce->e", exposures, exposures)[:, None] + 1e-12

    def fill(self, slopes: Slopes, columns: np.ndarray, values: np.ndarray) -> None:
        """As `Regression.fill`, but a variance is at least what the residuals of the shape's own breadth give.

        A broad shape is like only a few eigenvectors. Any error of the spectrum there is shared by all patches.
        """
        whitened = self._smoothness.whiten(values, self._spectrum)
        spreads = self._regression.fill(slopes, columns, whitened)
        coordinates = self._smoothness.coordinates(project_out(whitened, self._basis))
        estimates, variances, unsteadiness = slopes.estimates[:, columns], spreads.copy(), 1e-12
        for start, stop in pairwise(np.unique(np.minimum(_BANDS, len(coordinates) // 2))):
            x, y = self._coordinates[start:stop], coordinates[start:stop]
            squares = np.sum(x**2, axis=0)[:, None]
            shares = squares / self._squares
            left = np.sum(y**2, axis=0) - 2 * estimates * (x.T @ y) + estimates**2 * squares
            variances += shares * (left / (len(x) - shares + 1e-9) - spreads)
            unsteadiness += shares**2 / (len(x) - shares + 1e-9)
        slopes.variances[:, columns] = np.maximum(slopes.variances[:, columns], variances / self._squares)
        slopes.degrees[:, columns] = np.minimum(slopes.degrees[:, columns], 1 / unsteadiness)
