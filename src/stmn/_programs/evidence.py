"""The tests of candidates, of their genes, and of their support in each replicate.

A candidate comes from the very cells that test it. So its p-value is multiplied by the number of all sets of genes of
its size, and then holds however the set was found.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr

from stmn._programs.candidates import FEWEST_GENES
from stmn._stats.gene_pairs import SHIFT_ERROR, compositional_shifts, draw_pairs
from stmn._stats.residuals import inverse_root
from stmn._stats.significance import q_values

if TYPE_CHECKING:
    from stmn._programs.candidates import Candidate
    from stmn._programs.sections import GeneSums
    from stmn._programs.whitening import WhitenedSums

# Ten neighbours leave a trace of a smooth pattern, and smooth patterns are correlated by chance. So two genes must
# exceed this times the geometric mean of their autocorrelations. The simulated nulls of the benchmark need 0.03.
_SMOOTH_ALLOWANCE = 0.04
# The genes of one patient's tumour are weakly correlated in any other, by the share of tumour in a spot. So a replicate
# needs this share of the correlation that the strongest one surely has.
_LEAST_SUPPORT, _SURE_Z = 0.25, 3.0
_N_REFERENCE_GENES = 200
_LEAST_LEAD_Z = 1.0


@dataclass(frozen=True)
class PairLayout:
    """The pairs of genes that the tests need."""

    pairs: np.ndarray
    """2 × distinct pairs: those within any candidate, and then random ones."""
    slots: np.ndarray
    """Candidates × genes × genes: positions in `pairs`, with -1 for the diagonal and for padding."""
    n_own: int
    """How many of the pairs are the candidates'."""
    is_leading: np.ndarray
    """Candidates × genes."""

    @classmethod
    def of(cls, candidates: list[Candidate], detections: np.ndarray) -> PairLayout:
        """`detections` are 0 for genes that do not vary."""
        genes = np.full((len(candidates), max(len(own.genes) for own in candidates)), -1)
        for row, own in zip(genes, candidates, strict=True):
            row[: len(own.genes)] = own.genes
        low, high = np.minimum(genes[:, :, None], genes[:, None]), np.maximum(genes[:, :, None], genes[:, None])
        exists, slots = (low >= 0) & (low < high), np.full(low.shape, -1)
        codes, slots[exists] = np.unique((low * len(detections) + high)[exists], return_inverse=True)
        drawn = draw_pairs(np.flatnonzero(detections), detections, np.random.default_rng(0))
        is_leading = np.arange(genes.shape[1]) < np.array([own.n_leading for own in candidates])[:, None]
        return cls(np.hstack([np.divmod(codes, len(detections)), drawn]), slots, len(codes), is_leading)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Candidates × genes × genes, from a value for each of their pairs."""
        return np.append(values, 0)[self.slots]


@dataclass(frozen=True)
class Evidence:
    """The first axis is that of the candidates."""

    log_p_values: np.ndarray
    """Of the number of sets that independent genes would give with such evidence, so they can exceed 0."""
    gene_q_values: np.ndarray
    """Candidates × their genes, padded."""
    support: np.ndarray
    """Candidates × replicates: p-values, or NaN where the genes do not vary."""


def weigh_evidence(layout: PairLayout, by_replicate: list[WhitenedSums], genes: GeneSums, ties: np.ndarray) -> Evidence:
    """From the whitened sums of each replicate. `ties` are from `ties_to_total`."""
    products, (squares, raw_squares, lagged) = (reduce(np.add, sums) for sums in zip(*by_replicate, strict=True))
    n_genes = int(np.count_nonzero(squares))
    scales, own = inverse_root(squares), np.s_[: layout.n_own]
    pairs, units = layout.pairs[:, own], scales[layout.pairs].prod(axis=0)
    correlations, variances = products[0] * units, products[1] * units**2

    autocorrelations = np.maximum(lagged * inverse_root(raw_squares) ** 2, 0)
    expected = _SMOOTH_ALLOWANCE * np.sqrt(autocorrelations[pairs].prod(axis=0))
    if genes.sensitivities.any():
        drawn = layout.pairs[:, layout.n_own :], correlations[layout.n_own :]
        responses, abundances = genes.sensitivities * scales, genes.abundances / genes.abundances.sum()
        shifts = compositional_shifts(
            responses, abundances, pairs, correlations[own], np.sqrt(variances[own]), *drawn, ties
        )
        expected += (1 + SHIFT_ERROR) * shifts
    excesses, variances = layout.spread(correlations[own] - expected), layout.spread(variances[own])
    are_leading = layout.is_leading[:, :, None] & layout.is_leading[:, None]
    log_p_values, in_core = _best_subsets(excesses * are_leading, variances * are_leading, n_genes)

    gene_q_values = [q_values(row, n_tests=n_genes) for row in _gene_p_values(excesses, variances, in_core)]
    support = _support(by_replicate, pairs, expected, layout.slots, in_core)
    return Evidence(log_p_values, np.array(gene_q_values), support)


def _gene_p_values(excesses: np.ndarray, variances: np.ndarray, in_core: np.ndarray) -> np.ndarray:
    """Of each gene against the sum of the others in the core, whose variance grows with their correlation.

    A factor can join two programs that are unrelated, so a gene must also go with the three that lead.
    """
    with_core, spreads = (np.einsum("cgh,ch->cg", values, in_core) for values in (excesses, variances))
    growth = 1 + np.maximum((with_core * in_core).sum(axis=1) / in_core.sum(axis=1), 0)
    leads = in_core & (np.cumsum(in_core, axis=1) <= FEWEST_GENES)
    with_lead, lead_spreads = (np.einsum("cgh,ch->cg", values, leads) for values in (excesses, variances))
    p_values = ndtr(-with_core * inverse_root(spreads * growth[:, None]))
    return np.where(with_lead > _LEAST_LEAD_Z * np.sqrt(lead_spreads), p_values, 1)


def ties_to_total(correlations: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Each gene's median covariance with the genes that respond most to their abundance, in log abundances.

    Most genes are unrelated, so it shows how the gene goes with the total that all were divided by.
    """
    others = np.argsort(-responses, kind="stable")[: min(_N_REFERENCE_GENES, np.count_nonzero(responses))]
    inverses = inverse_root(responses**2)
    return np.median(correlations[:, others] * inverses[others], axis=1) * inverses if len(others) else responses


def _log_tail(total: np.ndarray, variance: np.ndarray, n_genes: np.ndarray) -> np.ndarray:
    """The log p-value of a sum of correlations over all pairs of some genes.

    That sum is the variance of the genes' total, up to constants. So its tail is a chi-squared's, and not a normal's.
    """
    excess = np.maximum(2 * total / np.maximum(n_genes, 1), 1e-6)
    return log_ndtr(-total * inverse_root(np.maximum(variance, 0)) * np.sqrt(2 * (excess - np.log1p(excess))) / excess)


def _best_subsets(excesses: np.ndarray, variances: np.ndarray, n_genes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's least adjusted log p-value as its weakest genes are dropped in turn, and the genes then left."""
    is_left, rows = variances.sum(axis=2) > 0, np.arange(len(excesses))
    gene_totals, gene_variances = excesses.sum(axis=2), variances.sum(axis=2)
    best, in_core = np.full(len(rows), np.inf), np.ones_like(is_left)
    while (is_open := (sizes := is_left.sum(axis=1)) >= FEWEST_GENES).any():
        total, variance = ((values * is_left).sum(axis=1) / 2 for values in (gene_totals, gene_variances))
        sizes = np.maximum(sizes, FEWEST_GENES)
        n_sets = gammaln(n_genes + 1) - gammaln(sizes + 1) - gammaln(n_genes - sizes + 1)
        adjusted = _log_tail(total, variance, sizes) + n_sets + np.log((sizes - 1) * (sizes - 2))  # the sizes share 1
        is_better = is_open & (adjusted < best)
        best[is_better], in_core[is_better] = adjusted[is_better], is_left[is_better]
        without = _log_tail(total[:, None] - gene_totals, variance[:, None] - gene_variances, sizes[:, None] - 1)
        weakest = np.where(is_left, without, np.inf).argmin(axis=1)
        is_left[rows, weakest] = False
        gene_totals, gene_variances = gene_totals - excesses[rows, weakest], gene_variances - variances[rows, weakest]
    return best, in_core


def _support(
    by_replicate: list[WhitenedSums], pairs: np.ndarray, expected: np.ndarray, slots: np.ndarray, in_core: np.ndarray
) -> np.ndarray:
    """Candidates × replicates: the p-value of the core, or 1 where it is far weaker than in another replicate."""
    core_pairs, totals = np.where(in_core[:, :, None] & in_core[:, None], slots, -1), []
    for sums in by_replicate:
        units = inverse_root(sums.genes[0])[pairs].prod(axis=0)
        products, squares = sums.products[:, : len(units)]
        by_pair = products * units - expected * (units > 0), squares * units**2
        totals.append([np.append(values, 0)[core_pairs].sum(axis=(1, 2)) / 2 for values in by_pair])
    total, variance = np.transpose(totals, (1, 2, 0))
    p_values = np.exp(_log_tail(total, variance, in_core.sum(axis=1, keepdims=True)))
    strongest = np.max(total - _SURE_Z * np.sqrt(variance), axis=1, keepdims=True)
    return np.where(variance > 0, np.where(total >= _LEAST_SUPPORT * strongest, p_values, 1), np.nan)
