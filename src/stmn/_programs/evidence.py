"""The tests of candidates, of their genes, and of their support in each replicate.

A candidate comes from the very cells that test it. So its p-value is multiplied by the number of all sets of genes of
its size, and then holds however the set was found.

There are two tests. That on whitened genes has the most power if a program also varies from cell to cell. That on the
genes as they are counts patches of tissue, and finds a program that is wholly smooth.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr

from stmn._programs.candidates import FEWEST_GENES
from stmn._programs.pair_sums import PairSums
from stmn._stats.gene_pairs import SHIFT_ERROR, compositional_shifts, draw_pairs
from stmn._stats.residuals import inverse_root
from stmn._stats.significance import q_values

if TYPE_CHECKING:
    from stmn._programs.candidates import Candidate
    from stmn._programs.sections import GeneSums

# Ten neighbours leave a trace of a smooth pattern, and smooth patterns are correlated by chance. So two genes must
# exceed this times the geometric mean of their autocorrelations. Simulated independent genes need 0.03.
_LEAK = 0.04
# Anatomy alone gives weak correlations to most genes of a real tissue, so a pattern must be clearly shared.
_LEAST_PLAIN_CORRELATION = 0.1
_CLEAR_LOG_P = -7.0
_SHARES_OF_ERROR = 0.9, 0.1  # of the whitened test, and of the plain one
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


def weigh_evidence(layout: PairLayout, by_replicate: list[PairSums], genes: GeneSums, ties: np.ndarray) -> Evidence:
    """From the sums of each replicate. `ties` are from `ties_to_total`."""
    total, own = PairSums(*(reduce(np.add, sums) for sums in zip(*by_replicate, strict=True))), np.s_[: layout.n_own]
    pairs, n_genes, scales = layout.pairs[:, own], int(np.count_nonzero(total.squares[1])), inverse_root(total.squares)
    units = scales[:, layout.pairs].prod(axis=1)
    correlations, variances = total.products * units, (total.variances * units**2)[:, own]

    autocorrelations = np.maximum(total.lagged * scales[1] ** 2, 0)
    allowances = _LEAK * np.sqrt(autocorrelations[pairs].prod(axis=0)), np.full(layout.n_own, _LEAST_PLAIN_CORRELATION)
    are_leading = layout.is_leading[:, :, None] & layout.is_leading[:, None]
    log_p_values, gene_p_values, support = [], [], []
    for view, (allowed, share) in enumerate(zip(allowances, _SHARES_OF_ERROR, strict=True)):
        if genes.sensitivities.any():
            responses, abundances = genes.sensitivities * scales[view], genes.abundances / genes.abundances.sum()
            tested = pairs, correlations[view, own], np.sqrt(variances[view])
            drawn = layout.pairs[:, layout.n_own :], correlations[view, layout.n_own :]
            allowed += (1 + SHIFT_ERROR) * compositional_shifts(responses, abundances, *tested, *drawn, ties)
        excesses, spreads = layout.spread(correlations[view, own] - allowed), layout.spread(variances[view])
        best, in_core = _best_subsets(excesses * are_leading, spreads * are_leading, n_genes)
        log_p_values.append(best - np.log(share))
        gene_p_values.append(_gene_p_values(excesses, spreads, in_core))
        support.append(_support(by_replicate, view, pairs, allowed, layout.slots, in_core))
    # The plain test cannot tell a program from the anatomy under it, so it serves only where the other falls short.
    views = (log_p_values[0] > _CLEAR_LOG_P) & (log_p_values[1] < log_p_values[0])
    chosen = views.astype(int), np.arange(len(views))
    gene_q_values = np.array([q_values(row, n_tests=n_genes) for row in np.array(gene_p_values)[chosen]])
    return Evidence(np.array(log_p_values)[chosen], gene_q_values, np.array(support)[chosen])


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
    by_replicate: list[PairSums],
    view: int,
    pairs: np.ndarray,
    expected: np.ndarray,
    slots: np.ndarray,
    in_core: np.ndarray,
) -> np.ndarray:
    """Candidates × replicates: the p-value of the core, or 1 where it is far weaker than in another replicate."""
    core_pairs, totals = np.where(in_core[:, :, None] & in_core[:, None], slots, -1), []
    for sums in by_replicate:
        units = inverse_root(sums.squares[view])[pairs].prod(axis=0)
        products, squares = sums.products[view, : len(units)], sums.variances[view, : len(units)]
        by_pair = products * units - expected * (units > 0), squares * units**2
        totals.append([np.append(values, 0)[core_pairs].sum(axis=(1, 2)) / 2 for values in by_pair])
    total, variance = np.transpose(totals, (1, 2, 0))
    p_values = np.exp(_log_tail(total, variance, in_core.sum(axis=1, keepdims=True)))
    strongest = np.max(total - _SURE_Z * np.sqrt(variance), axis=1, keepdims=True)
    return np.where(variance > 0, np.where(total >= _LEAST_SUPPORT * strongest, p_values, 1), np.nan)
