"""The mean and the variance of the correlation between independent genes, learned from random pairs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._stats.residuals import inverse_root

if TYPE_CHECKING:
    from collections.abc import Sequence

N_PATCHES = 12
"""Of each sample."""
_FEWEST_PATCH_CELLS = 4
_SMOOTHEST_GENES, _PAIRS_PER_CLASS = 16, 600
_LARGEST_NULL_Z, _WIDEST_EMPIRICAL_NULL = 3.5, 1.4
_WIDEST_NULL = 3.0  # no class of unlinked pairs in the benchmarks' tissues has more than twice the variance
_ROBUST_ROUNDS = 30


@dataclass(frozen=True)
class GeneSummaries:
    """What the tests need to know of each gene. The last axis is that of the genes."""

    squares: np.ndarray
    """Of the residuals in each sample, with 0 where the gene does not vary."""
    smoothness: np.ndarray
    """The variance within samples before whitening, over that after."""
    detections: np.ndarray
    name_order: np.ndarray
    sensitivities: np.ndarray | None
    """The mean slope of the log-normalised values on log abundance. `None` if they have no fixed total."""
    abundances: np.ndarray | None


def smoothness_classes(genes: GeneSummaries) -> list[np.ndarray]:
    """The genes that vary, smoothest first, in classes that double in size. Each lists its genes by name."""
    by_name = genes.name_order[genes.squares.sum(axis=0)[genes.name_order] > 0]
    places = np.argsort(-genes.smoothness[by_name].round(4), kind="stable")
    bounds = _SMOOTHEST_GENES * 2 ** np.arange(int(np.log2(max(len(places) / _SMOOTHEST_GENES, 1))))
    return [by_name[np.sort(members)] for members in np.split(places, bounds)]


def random_pairs(classes: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """2 × classes × pairs of different genes of one class."""
    pairs = []
    for members in classes:
        first, step = (rng.integers(start, len(members), size=_PAIRS_PER_CLASS) for start in (0, 1))
        pairs.append(members[[first, (first + step) % len(members)]])
    return np.stack(pairs, axis=1)


def variance_between_patches(patch_sums: np.ndarray, patch_sizes: np.ndarray) -> np.ndarray:
    """The variance of each pair's sum of products in one sample, from those sums in its patches (patches × pairs)."""
    shares = patch_sizes / patch_sizes.sum()
    deviations = patch_sums - np.outer(shares, patch_sums.sum(axis=0))
    return np.sum(deviations**2, axis=0) / (1 - shares @ shares)


def has_patches(n_cells: int) -> bool:
    """Whether a sample is large enough to be cut into patches."""
    return n_cells >= N_PATCHES * _FEWEST_PATCH_CELLS


def excess_variances(classes: Sequence[np.ndarray], by_patch: np.ndarray, sums: np.ndarray, n_genes: int) -> np.ndarray:
    """For each gene, by what share its pairs' variance exceeds that of independent cells.

    One cell covariance cannot whiten all genes: the smoothest keep some of their pattern, and the roughest gain one.
    Both arrays are 2 × classes × random pairs. `by_patch` has the variances from patches and from single cells, and
    `sums` the correlations and their variances. The spread of the latter also shows patterns that span the tissue
    (Efron's empirical null), but as it includes real co-expression it is trusted only so far.
    """
    z_scores = sums[0] * inverse_root(sums[1])
    # A real link differs from patch to patch too, and the smoothest genes are often all of one program.
    is_weak = np.abs(z_scores) <= np.maximum(np.quantile(np.abs(z_scores), 0.25, axis=1)[:, None], _LARGEST_NULL_Z)
    between, within = (by_patch * is_weak).sum(axis=2)
    spreads = np.minimum(np.clip(z_scores, -_LARGEST_NULL_Z, _LARGEST_NULL_Z).var(axis=1), _WIDEST_EMPIRICAL_NULL)
    ratios = np.clip(between * inverse_root(within) ** 2, spreads, _WIDEST_NULL)
    excess = np.zeros(n_genes)
    for members, ratio in zip(classes, ratios, strict=True):
        excess[members] = max(ratio - 1, 0)
    return excess


def compositional_shifts(
    genes: GeneSummaries,
    pairs: np.ndarray,
    correlations: np.ndarray,
    errors: np.ndarray,
    drawn: np.ndarray,
    drawn_correlations: np.ndarray,
) -> np.ndarray:
    """The positive correlation that a fixed total gives to each of these pairs (2 × pairs), were it unrelated.

    When an abundant gene or module rises in a cell, the shares of all other genes fall together. A gene falls less
    if it rises with the total, through its own abundance or that of its partners. The sizes of these effects are
    fitted to the random pairs `drawn`: once without the partners, to find the clear ones, and then with them.
    """
    abundances = genes.abundances
    if genes.sensitivities is None or abundances is None:
        return np.zeros(pairs.shape[1])
    responses = genes.sensitivities * inverse_root(genes.squares.sum(axis=0))

    def fitted(*ties_to_total: np.ndarray) -> np.ndarray:
        def patterns(pairs: np.ndarray) -> np.ndarray:
            shared = responses[pairs].prod(axis=0)
            return np.column_stack([shared, *(shared * ties[pairs].sum(axis=0) for ties in ties_to_total)])

        return patterns(pairs) @ _least_absolute_deviations(patterns(drawn), drawn_correlations)

    excesses = correlations - fitted(abundances)
    is_clear = excesses > _LARGEST_NULL_Z * errors
    clear = pairs[:, is_clear]
    covariances = excesses[is_clear] * inverse_root(responses[clear].prod(axis=0)) ** 2  # of the log abundances
    through_partners = np.bincount(clear.ravel(), (covariances * abundances[clear[::-1]]).ravel(), len(abundances))
    return np.maximum(fitted(abundances, through_partners), 0)


def _least_absolute_deviations(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Coefficients by reweighted least squares."""
    norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    design, weights = design / norms, np.ones(len(values))
    for _ in range(_ROBUST_ROUNDS):
        sizes = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-6)[0]
        misfits = np.abs(values - design @ sizes)
        weights = (misfits + 0.1 * np.median(misfits) + 1e-12) ** -0.5
    return sizes / norms
