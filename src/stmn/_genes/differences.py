"""Genes that differ between groups, from each replicate's summed counts."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

if TYPE_CHECKING:
    from collections.abc import Sequence

_FEWEST_COUNTS = 10  # of a gene in all replicates together, as DESeq2's authors advise
_PRIOR_COUNT = 0.5  # keeps a fold change finite where one group has no counts


class GeneTests(NamedTuple):
    """Contrasts × genes, with NaN for what could not be estimated or tested."""

    log2_fold_changes: np.ndarray
    p_values: np.ndarray


def size_factors(counts: np.ndarray) -> np.ndarray:
    """For replicates × genes: DESeq2's median of ratios, or the totals if few genes are in every replicate."""
    is_everywhere = (counts >= _FEWEST_COUNTS / 2).all(axis=0)
    logs = np.log(
        counts[:, is_everywhere] if is_everywhere.sum() >= 10 else np.maximum(counts.sum(axis=1, keepdims=True), 1)
    )
    return np.exp(np.median(logs - logs.mean(axis=0), axis=1))


def compare_counts(
    counts: np.ndarray,
    sizes: np.ndarray,
    groups: np.ndarray,
    replicates: np.ndarray,
    contrasts: Sequence[tuple[int, int]],
) -> GeneTests:
    """Compare the rows of `counts`, each of one group and one replicate. If most replicates recur, they are paired."""
    changes, p_values = np.full((2, len(contrasts), counts.shape[1]), np.nan)
    genes = np.flatnonzero(counts.sum(axis=0) >= _FEWEST_COUNTS)
    present, members = np.unique(groups, return_inverse=True)
    design = np.eye(len(present))[members]
    means = (design.T @ counts[:, genes] + _PRIOR_COUNT) / (design.T @ sizes)[:, None]
    _, members, n_groups = np.unique(replicates, return_inverse=True, return_counts=True)
    if np.mean(n_groups > 1) > 0.5:
        paired = np.hstack([design, np.eye(len(n_groups))[members][:, 1:]])
        design = paired if len(paired) > np.linalg.matrix_rank(paired) == paired.shape[1] else design
    fit = _fit(counts[:, genes], sizes, design) if len(design) > design.shape[1] and len(genes) > 1 else None
    for row, pair in enumerate(contrasts):
        if not np.isin(pair, present).all():
            continue
        first, second = np.searchsorted(present, pair)
        changes[row, genes] = np.log2(means[second] / means[first])
        if fit is not None and min(design[:, first].sum(), design[:, second].sum()) > 1:
            coefficients, covariances, degrees = fit
            difference = coefficients[:, second] - coefficients[:, first]
            variance = covariances[:, first, first] + covariances[:, second, second] - 2 * covariances[:, first, second]
            p_values[row, genes] = 2 * special.stdtr(degrees, -np.abs(difference) / np.sqrt(variance))
            is_finite = (design[:, [first, second]].T @ counts[:, genes] > 0).all(axis=0)
            changes[row, genes[is_finite]] = difference[is_finite] / np.log(2)
    return GeneTests(changes, p_values)


def _fit(counts: np.ndarray, sizes: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """PyDESeq2's coefficients, their covariances, and the degrees of freedom of a dispersion together with its prior.

    DESeq2 refers its statistic to the normal, which gives false differences among a few real animals.
    """
    from stmn._genes.deseq import BatchedInference, DeseqDataSet, information

    rows, columns = (pd.RangeIndex(size).astype(str) for size in counts.shape)
    with (
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):  # of few replicates, which we say ourselves
        study = DeseqDataSet(
            counts=pd.DataFrame(counts.astype(np.int64), rows, columns),
            metadata=pd.DataFrame(index=rows),
            design=pd.DataFrame(design, rows).rename(columns=str),
            inference=BatchedInference(n_cpus=1),
            refit_cooks=False,
            quiet=True,
        )
        study.obs["size_factors"], study.layers["normed_counts"] = sizes, counts / sizes[:, None]
        study.var["_normed_means"] = study.layers["normed_counts"].mean(axis=0)
        study.fit_genewise_dispersions()
        study.fit_dispersion_trend()
        study.fit_dispersion_prior()
        study.fit_MAP_dispersions()
        study.fit_LFC()
    coefficients, dispersions = study.varm["LFC"].to_numpy(), study.var["dispersions"].to_numpy()
    means = np.maximum(sizes[:, None] * np.exp(design @ coefficients.T), _PRIOR_COUNT)
    spread = float(np.clip(np.nan_to_num(study.uns["prior_disp_var"], nan=1), 0.01, 100))
    prior_degrees = 2 * optimize.brentq(lambda half: special.polygamma(1, half) - spread, 0.01, 1e4)
    return (
        coefficients,
        np.linalg.inv(information(design, means, dispersions)),
        len(design) - design.shape[1] + prior_degrees,
    )
