"""Each cell's score for each program, and what the scores say about the program."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from stmn._geometry.kdtree import nearest_neighbors
from stmn._programs.sections import nuisance_terms
from stmn._stats.residuals import column_squares, inverse_root

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._programs.sections import Section

_N_NEIGHBORS = 6
_LOCAL_SHARE = 0.9  # of the neighbours' mean. Below 1, a covariate that is wholly smooth can still be fitted.


class SectionScores(NamedTuple):
    """The scores of one section, and sums over its cells."""

    scores: np.ndarray
    """Cells × programs: without the effects of depth and the covariates, but with the mean of each part."""
    moments: np.ndarray
    """5 × programs, weighted: the sums of the squared residuals and of their products with the neighbours' mean; then
    the three sums of the correlation between the plain score and log depth."""
    carrying: list[tuple[np.ndarray]]
    """For each part, 2 × programs: the sums of each cell's products of different genes, and of their squares."""


def score_section(section: Section, *, slopes: np.ndarray, threads: Threads) -> SectionScores:
    """For these genes × programs."""
    cells, moments = section.cells, np.zeros((5, slopes.shape[1]))
    scores, terms, weights = section.expression.times(slopes, threads.map), nuisance_terms(cells), cells.weights
    for ordering in section.orderings:
        own, near = ordering.sample.cells, _neighbor_means(ordering.sample.points, threads)
        shares, roots = weights[own] / weights[own].sum(), section.roots[own, None].astype(np.float32)
        plain, design = ((values[own] - shares @ values[own]).astype(np.float32) for values in (scores, terms))
        design *= inverse_root(column_squares(design) * (np.ptp(terms[own], axis=0) > 0))
        # Depth and spill-over follow the anatomy too, so their effects are taken from differences between neighbours.
        local_design, local = (roots * (values - _LOCAL_SHARE * (near @ values)) for values in (design, plain))
        fitted = design @ np.linalg.lstsq(local_design, local, rcond=1e-5)[0]
        scores[own] -= fitted
        residuals = plain - fitted
        moments[:2] += weights[own] @ residuals**2, weights[own] @ (residuals * (near @ residuals))
        if cells.size_factors is not None:
            depths = np.log(cells.size_factors[own])
            depths -= shares @ depths
            moments[2:4] += weights[own] * depths @ plain, weights[own] @ plain**2
            moments[4] += weights[own] @ depths**2
    return SectionScores(scores, moments, _carrying_sums(section, slopes, threads))


def _neighbor_means(points: np.ndarray, threads: Threads) -> sparse.csr_array:
    nearest = nearest_neighbors(points, _N_NEIGHBORS, threads)[0]
    entries, starts = np.full(nearest.size, 1 / _N_NEIGHBORS, np.float32), np.arange(len(points) + 1) * _N_NEIGHBORS
    return sparse.csr_array((entries, nearest.ravel(), starts), shape=(len(points),) * 2)


def _carrying_sums(section: Section, slopes: np.ndarray, threads: Threads) -> list[tuple[np.ndarray]]:
    def of_block(_: np.ndarray, values: np.ndarray) -> np.ndarray:
        products = ((values @ slopes) ** 2 - values**2 @ slopes**2).astype(np.float64)
        return np.array([products.sum(axis=0), np.sum(products**2, axis=0)])

    sums = np.zeros((len(section.orderings), 2, slopes.shape[1]))
    for part, _, block_sums in section.residuals.map_blocks(of_block, threads):
        sums[part] += block_sums
    return [(own,) for own in sums]


def effective_cells(sums: np.ndarray) -> np.ndarray:
    """How many equal cells would give these sums. One doublet has many genes high together, and is no program."""
    return (np.maximum(sums[0], 0) * inverse_root(np.asarray(sums[1]))) ** 2


def reliabilities(weights: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The share of each score's variance that its genes have in common, as in Cronbach's alpha."""
    variances = np.einsum("gp,gp->p", weights, correlations @ weights)
    return np.maximum((1 - 1 / variances) / (1 - np.sum(weights**4, axis=0)), 1e-3)
