"""The mean, by generalised least squares: an intercept and a cubic in log depth per sample, and the covariates."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import in_cell_order, split_by_sample
from stmn._counts.depth import depth_terms, scales_and_weights

if TYPE_CHECKING:
    from collections.abc import Iterable

    from stmn._model.types import Tissue

_COLLINEAR = 1e-10
_COLLINEAR_IN_SINGLE = 1e-6  # above the rounding errors of products in single precision


class Design:
    """The terms of the mean: each sample's own (any intercept, and any of depth), then a basis of the covariates."""

    def __init__(self, tissue: Tissue, *, center: bool) -> None:
        self._covariates, self._samples = tissue.covariates, tissue.samples
        n_cells, sizes = len(tissue.samples), np.bincount(tissue.samples)
        self.n_intercepts = len(sizes) if center else 0
        self._depth = np.empty((n_cells, 0))
        if tissue.size_factors is not None:
            self._depth = depth_terms(tissue.size_factors, tissue.samples)
        self.anatomy = np.empty((n_cells, 0), dtype=np.float32)
        """Further terms, which only the network takes out. They come after the `n_terms` others."""
        self.has_unequal_cells = tissue.values != "as_is"
        self.scales, self.weights = np.ones((2, n_cells))
        """The model is fitted to each cell's residuals times its scale, and weighs its part in Λ and in the mean."""
        if tissue.size_factors is not None and tissue.detection_rate is not None:
            self.scales, self.weights = scales_and_weights(tissue.size_factors, tissue.detection_rate)
        self._first_shared = self.n_intercepts + len(sizes) * self._depth.shape[1]
        self._offsets = np.zeros((len(sizes), tissue.covariates.shape[1]))
        if center and tissue.covariates.size:
            averaging = sparse.csr_array((1 / sizes[tissue.samples], (tissue.samples, np.arange(n_cells))))
            self._offsets = averaging @ tissue.covariates
        centered = tissue.covariates - self._offsets[tissue.samples]
        norms = np.linalg.norm(centered, axis=0)
        varies = norms > _COLLINEAR * np.linalg.norm(tissue.covariates, axis=0)
        scales = np.divide(1, norms, out=np.zeros_like(norms), where=varies)
        eigenvalues, vectors = np.linalg.eigh(centered.T @ centered * np.outer(scales, scales))
        kept = eigenvalues > _COLLINEAR
        self._basis = scales[:, None] * vectors[:, kept] * np.sqrt(n_cells / eigenvalues[kept])
        self.n_terms = self._first_shared + int(kept.sum())

    def of_section(self, cells: np.ndarray) -> Design:
        """The same terms for a tissue of only these cells, to send to another process."""
        part = copy(self)
        part._covariates, part._samples, part._depth = self._covariates[cells], self._samples[cells], self._depth[cells]
        part.scales, part.weights, part.anatomy = self.scales[cells], self.weights[cells], self.anatomy[cells]
        return part

    def with_anatomy(self, by_sample: Iterable[np.ndarray]) -> Design:
        """The same, with each sample's cells × terms as `anatomy`."""
        whole = copy(self)
        whole.anatomy = in_cell_order(by_sample, self._samples)
        return whole

    def of_cells(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms that apply to these cells of one sample, and their values as cells × terms."""
        sample, degree = self._samples[cells[0]], self._depth.shape[1]
        depth = self.n_intercepts + sample * degree + np.arange(degree)
        terms = np.append(depth, np.arange(self._first_shared, self.n_terms))
        values = np.hstack([self._depth[cells], (self._covariates[cells] - self._offsets[sample]) @ self._basis])
        if not self.n_intercepts:
            return terms, values
        return np.append(sample, terms), np.column_stack([np.ones(len(cells)), values])

    def means(self, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Cells × genes, for cells of any samples."""
        means = np.empty((len(cells), coefficients.shape[1]))
        for members in split_by_sample(self._samples[cells]):
            if len(members):
                terms, values = self.of_cells(cells[members])
                means[members] = values @ coefficients[terms]
        if len(coefficients) > self.n_terms:
            means += self.anatomy[cells] @ coefficients[self.n_terms :]
        return means

    def sample_means_and_effects(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Terms × genes in the user's terms: samples × genes, and covariates × genes.

        Depth is averaged out, and whatever it shares with the covariates goes to them.
        """
        shared = coefficients[self._first_shared :].copy()
        for cells in split_by_sample(self._samples) if shared.size and self._depth.size else []:
            terms, values = self.of_cells(cells)
            is_depth = (terms >= self.n_intercepts) & (terms < self._first_shared)
            overlap = values[:, terms >= self._first_shared].T @ values[:, is_depth] / len(self._samples)
            shared += overlap @ coefficients[terms[is_depth]]
        effects = self._basis @ shared
        intercepts = coefficients[: self.n_intercepts] if self.n_intercepts else 0.0
        return intercepts - self._offsets @ effects, effects


class Moments:
    """`[Y X]ᵀ Σ⁻¹ [Y X]` summed over blocks, for expression Y about the current mean and the terms X.

    `dtype` is the precision in which the blocks' products were formed.
    """

    def __init__(self, n_genes: int, n_terms: int, dtype: type = np.float64) -> None:
        self._genes = np.zeros((n_genes, n_genes))
        self._cross = np.zeros((n_terms, n_genes))
        self._products: dict[tuple[int, ...], np.ndarray] = {}
        """Of the terms with each other, for the terms of each sample. Those of different samples never meet."""
        self._least_eigenvalue = _COLLINEAR_IN_SINGLE if dtype is np.float32 else _COLLINEAR

    def add(self, terms: np.ndarray, moments: np.ndarray) -> None:
        """Add the moments of a block to which these terms apply."""
        n_genes, key = len(self._genes), tuple(terms.tolist())
        self._genes += moments[:n_genes, :n_genes]
        self._cross[terms] += moments[n_genes:, :n_genes]
        self._products[key] = self._products.get(key, 0) + moments[n_genes:, n_genes:].astype(np.float64)

    def of_first_terms(self, n_terms: int) -> Moments:
        """The same sums without the later terms."""
        part = copy(self)
        part._cross, part._products = self._cross[:n_terms], {}
        for terms, products in self._products.items():
            n_kept = sum(term < n_terms for term in terms)
            part._products[terms[:n_kept]] = products[:n_kept, :n_kept]
        return part

    def regress(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The change in the coefficients, a root R of their covariance `R Rᵀ ⊗ Λ`, and the scatter that is left.

        Each sample's own terms are eliminated first, so the cost is linear in samples.
        """
        terms, products = np.array(list(self._products), dtype=np.int64), np.array(list(self._products.values()))
        n_own = int((terms != terms[0]).any(axis=0).sum())  # they come before the terms that all samples share
        own, shared = slice(n_own), slice(n_own, None)
        squares = np.einsum("sii->si", products)
        roots = _inverse_roots(products[:, own, own], squares[:, own], self._least_eigenvalue)
        overlaps = roots.mT @ products[:, own, shared]
        remainder = (products[:, shared, shared] - overlaps.mT @ overlaps).sum(axis=0)
        shared_root = _inverse_roots(remainder, squares[:, shared].sum(axis=0), self._least_eigenvalue)

        rest = np.zeros((len(self._cross), len(shared_root)))
        rest[terms[:, own]], rest[terms[0, shared]] = -roots @ overlaps @ shared_root, shared_root
        sample, row, column = np.nonzero(roots)
        rest_row, rest_column = np.nonzero(rest)
        values = np.append(roots[sample, row, column], rest[rest_row, rest_column])
        rows = np.append(terms[sample, row], rest_row)
        columns = np.append(n_own * sample + column, n_own * len(terms) + rest_column)
        kept, columns = np.unique(columns, return_inverse=True)
        root = sparse.csr_array((values, (rows, columns)), shape=(len(rest), len(kept)))
        explained = root.T @ self._cross
        return root @ explained, root, self._genes - explained.T @ explained


def _inverse_roots(products: np.ndarray, squares: np.ndarray, least_eigenvalue: float) -> np.ndarray:
    """For each matrix of products of terms, an R with `R Rᵀ` its inverse. `squares` give each term's scale.

    Some cells alone may not tell all terms apart. R has a column of zeros for each direction that is lost.
    """
    scales = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))  # a term that is zero throughout gets no coefficient
    eigenvalues, vectors = np.linalg.eigh(products * scales[..., None] * scales[..., None, :])
    roots = np.sqrt(np.where(eigenvalues > least_eigenvalue, eigenvalues, np.inf))
    return scales[..., None] * vectors / roots[..., None, :]
