"""Genes and programs that differ between conditions, from each replicate's summed counts.

A count is set against what it would be if nothing differed: the replicate's size times the gene's usual rate, plus any
spill-over. The log of that ratio goes to the step across replicates, with the variance of counting.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._stats.replicates import across_replicates, contrast_estimates

if TYPE_CHECKING:
    from stmn._genes.spillover import Received
    from stmn._stats.contrasts import Contrast

_FEWEST_COUNTS = 10  # of a gene in all replicates together, as DESeq2's authors advise
_FEWEST_GENES = 10  # from which a typical change can be told
_PRIOR_COUNT = 0.5  # keeps a fold change finite where one group has no counts
_PSEUDOCOUNT = 3.0  # with its correction, the log of a Poisson count is then within 0.01 of that of its mean
_PRIOR_MOLECULES = 2.0  # at the study's rate, in the rate of a replicate that is compared with itself
_USUAL_VARIANCE = 0.02  # between replicates, where only rough weights are needed
# How far the correction for spill-over may be off, as shares of itself and of what more it could be. Known markers
# spill at a third to three times their type's rate in the tissues of docs/benchmarks/comparisons.md.
_DOUBT_OF_CORRECTION, _DOUBT_OF_REST = 1 / 3, 1 / 2


class GeneTests(NamedTuple):
    """For each gene and then each program, with NaN for what could not be estimated or tested."""

    log2_fold_changes: np.ndarray
    p_values: np.ndarray


def size_factors(counts: np.ndarray, foreign: np.ndarray | float = 0) -> np.ndarray:
    """For rows × genes: DESeq2's median of ratios, or the totals if few genes are in every row. NaN is not measured."""
    own = (counts - foreign)[:, ~np.isnan(counts).any(axis=0)]
    is_clear = ((own >= _FEWEST_COUNTS / 2) & (2 * own >= counts[:, ~np.isnan(counts).any(axis=0)])).all(axis=0)
    logs = np.log(
        own[:, is_clear] if is_clear.sum() >= _FEWEST_GENES else np.maximum(own.sum(axis=1, keepdims=True), 1)
    )
    return np.exp(np.median(logs - logs.mean(axis=0), axis=1))


def compare_counts(
    counts: np.ndarray,
    sizes: np.ndarray,
    contrast: Contrast,
    received: Received | None = None,
    programs: np.ndarray | None = None,
) -> GeneTests:
    """Test a contrast in rows × genes, where NaN is not measured. `programs` is programs × genes of weights."""
    programs = np.empty((0, counts.shape[1])) if programs is None else programs
    changes, p_values = np.full((2, counts.shape[1] + len(programs)), np.nan)
    rows, contrast = contrast.rows, contrast.on_rows(contrast.rows)
    genes = np.flatnonzero(np.nansum(counts[rows], axis=0) >= _FEWEST_COUNTS)
    if not contrast.terms.any() or len(genes) < 2:
        return GeneTests(changes, p_values)
    counts, sizes = counts[np.ix_(rows, genes)], sizes[rows, None] / np.exp(np.log(sizes[rows]).mean())
    foreign = np.zeros((len(rows), 1)) if received is None else received.expected[np.ix_(rows, genes)]
    ratios, variances = _log_ratios(counts, sizes, foreign, contrast)
    shifts = np.zeros((2, len(genes)))
    if received is not None:
        corrected, measured, most = (
            contrast_estimates(own, variances + _USUAL_VARIANCE, contrast)
            for own in (
                ratios,
                _log_ratios(counts, sizes, foreign * 0, contrast)[0],
                _log_ratios(counts, sizes, received.most[np.ix_(rows, genes)], contrast)[0],
            )
        )
        shifts = np.nan_to_num([_DOUBT_OF_CORRECTION * (measured - corrected), _DOUBT_OF_REST * (most - corrected)])
    tests = across_replicates(ratios, variances, contrast, doubts=np.abs(shifts).max(axis=0))
    changes[genes], own_shares = _log2_fold_changes(tests.estimates, counts, sizes, foreign, contrast)
    p_values[genes] = np.where(contrast.is_replicated(~np.isnan(counts)), tests.p_values, np.nan)

    # A faint gene is mostly counting noise, and would add only that to its program.
    weights = np.nan_to_num(programs[:, genes] / (1 + variances.mean(axis=0) / (10 * _USUAL_VARIANCE)))
    if len(known := np.flatnonzero(weights.any(axis=1))):
        weights = (weights[known] / weights[known].sum(axis=1, keepdims=True)).T
        tests = across_replicates(
            np.nan_to_num(ratios) @ weights,
            np.nan_to_num(variances) @ weights**2,
            contrast,
            doubts=np.abs(shifts @ weights).max(axis=0),
        )
        known += len(changes) - len(programs)
        changes[known], p_values[known] = tests.estimates / (own_shares @ weights) / np.log(2), tests.p_values
    return GeneTests(changes, np.full(len(p_values), np.nan) if contrast.reason else p_values)


def _log_ratios(
    counts: np.ndarray, sizes: np.ndarray, foreign: np.ndarray, contrast: Contrast
) -> tuple[np.ndarray, np.ndarray]:
    """Each count's log ratio to what is expected, and its variance from counting. Both are rows × genes.

    The pseudocount grows with the size, so that deep and shallow rows are on one scale. Far below it the ratio is
    linear in the count, which keeps it free of bias however few the molecules.
    """
    own, exposed = np.nan_to_num(counts - foreign), sizes * ~np.isnan(counts)
    rates = np.maximum(own.sum(axis=0), _PRIOR_COUNT) / exposed.sum(axis=0)
    if contrast.is_paired:
        units = contrast.combine.copy()
        units.data[:] = np.repeat(np.diff(units.indptr) > 1, np.diff(units.indptr))
        seen, due = (units.T @ (units @ values) for values in (own, exposed * rates))
        rates = rates * (np.maximum(seen, 0) + _PRIOR_MOLECULES) / (due + _PRIOR_MOLECULES)
    expected, pseudocounts = sizes * rates + foreign, _pseudocounts(sizes)
    ratios = (_logs(counts, pseudocounts) - np.log(expected + pseudocounts)) * (1 + pseudocounts / expected)
    variances = np.where(np.isnan(counts), np.nan, 1 / expected)

    # The median of ratios is drawn along by the genes that change, and many replicates would show that in all others.
    if (is_clear := (variances < 2 / _FEWEST_COUNTS).all(axis=0)).sum() >= _FEWEST_GENES:
        ratios -= _typical(ratios[:, is_clear], variances[:, is_clear])[:, None]
    rough = variances + _USUAL_VARIANCE
    changes = contrast_estimates(ratios, rough, contrast)
    if (is_known := ~np.isnan(changes + rough.sum(axis=0))).sum() >= _FEWEST_GENES:
        ratios -= contrast.exposure[:, None] * _typical(changes[None, is_known], variances.mean(axis=0)[None, is_known])
    return ratios, variances


def _pseudocounts(sizes: np.ndarray) -> np.ndarray:
    return np.maximum(_PSEUDOCOUNT * sizes, 1)


def _logs(counts: np.ndarray, pseudocounts: np.ndarray) -> np.ndarray:
    """The second term makes up for what counting noise takes from the mean of a logarithm."""
    return np.log(counts + pseudocounts) + counts / (2 * (counts + pseudocounts) ** 2)


def _typical(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of each row, by Tukey's biweight."""
    precisions, centres = 1 / (variances + _USUAL_VARIANCE), np.median(values, axis=1, keepdims=True)
    for _ in range(10):
        scaled = np.abs(values - centres) * np.sqrt(precisions)
        limits = 5 * np.median(scaled, axis=1, keepdims=True) + 1e-12
        weights = precisions * np.maximum(1 - (scaled / limits) ** 2, 0) ** 2
        centres = np.sum(weights * values, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    return centres[:, 0]


def _log2_fold_changes(
    estimates: np.ndarray, counts: np.ndarray, sizes: np.ndarray, foreign: np.ndarray, contrast: Contrast
) -> tuple[np.ndarray, np.ndarray]:
    """The changes in the cells' own molecules, once the pseudocount is undone; and those molecules' share."""
    pseudocounts, is_known = _pseudocounts(sizes), ~np.isnan(counts)
    weights = np.abs(contrast.combine.T @ contrast.terms[:, -1])[:, None] * is_known + 1e-12
    weights /= weights.sum(axis=0)
    middle = np.exp(np.nansum(weights * (_logs(counts, pseudocounts) - np.log(sizes)), axis=0))
    added, width = np.sum(weights * pseudocounts / sizes, axis=0), np.ptp(contrast.exposure)
    rates = np.nansum(counts, axis=0) / np.sum(sizes * is_known, axis=0)
    half = np.clip(estimates * rates / (rates + added) * width / 2, -30, 30)
    # Where most molecules are the neighbours', a change in the rest is too uncertain to be given at its face value.
    own_shares = np.maximum(1 - np.sum(foreign * is_known, axis=0) / np.nansum(counts, axis=0), 0.5)
    lowest = np.maximum(middle * np.exp(-np.abs(half)) - added, 0)
    base = np.maximum(lowest - np.minimum((1 - own_shares) * rates, lowest / 2), 2 * _PRIOR_COUNT / sizes.sum())
    return np.sign(half) * np.log2(1 + 2 * middle * np.sinh(np.abs(half)) / base) / width, own_shares
