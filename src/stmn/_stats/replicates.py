"""The step across replicates, which every comparison shares.

A replicate's estimate of a feature strays by its own sampling variance, and by a variance between replicates. The usual
size of the second is learned from all features, for each class of replicates, and sets the weights. A few replicates
say little about one feature's multiple of it, so the p-value is averaged over the multiples that its residuals allow.
Their prior is free in form (Ignatiadis and Sen 2025), as replicates often differ in only a few features.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import optimize, special

from stmn._compute import slices
from stmn._stats.significance import two_sided_p

if TYPE_CHECKING:
    from stmn._stats.contrasts import Contrast

_FEWEST_FEATURES = 20  # fewer teach too little about one another, and each gets a plain t-test
_MOST_LEARNING_FEATURES, _BLOCK_VALUES = 4000, 2**18
_LEAST_SPREAD = 0.05  # between replicates, over the sampling variance. It gives the multiples something to multiply.
_N_SPREAD_ROUNDS, _N_PRIOR_ROUNDS = 4, 100
_POOLED_DEGREES = 2  # the weight of the classes' mean spread in that of each. With it, 2 + 2 keep their level.
_GRID_STEP = 1.5


class Tests(NamedTuple):
    """For each feature, with NaN for what could not be estimated or tested."""

    estimates: np.ndarray
    errors: np.ndarray
    degrees: np.ndarray
    """Of the t distribution that gives an interval."""
    p_values: np.ndarray
    n_units: np.ndarray
    """The replicates that measured it."""

    @property
    def reach(self) -> np.ndarray:
        """Half the width of a 95% interval."""
        return special.stdtrit(self.degrees, 0.975) * self.errors


class _Fit(NamedTuple):
    """Weighted regressions. A pair of rows holds a sampling part, and a part that grows with the multiple."""

    estimates: np.ndarray
    variances: np.ndarray
    scatter: np.ndarray
    """The classes' mean squared residuals, each by its share of the estimate's variance, as in Welch's test."""
    expected: np.ndarray
    """Of `scatter`."""
    degrees: np.ndarray

    def take(self, features: np.ndarray) -> _Fit:
        return _Fit(*(values[..., features] for values in self))


def across_replicates(
    estimates: np.ndarray,
    variances: np.ndarray,
    contrast: Contrast,
    *,
    degrees: np.ndarray | float | None = None,
    doubts: np.ndarray | None = None,
) -> Tests:
    """Test a contrast in rows × features. A NaN, or an infinite variance, is a value that was not measured.

    Features teach one another, so those of one call should be of one kind. A feature with no replicate to spare is not
    tested, unless `degrees` gives the degrees of freedom of its `variances`: then they stand alone. `doubts` are, for
    each feature, the size of an error that all replicates may share.
    """
    n_features = estimates.shape[1]
    errors, freedom, p_values, found = np.full((4, n_features), np.nan)
    if not contrast.terms.any() or not n_features:
        return Tests(found, errors, freedom, p_values, np.zeros(n_features, dtype=int))
    fit, n_units = _fit_all(estimates, variances, contrast)
    if doubts is not None:
        fit.variances[0] += doubts**2
    is_estimated = ~np.isnan(fit.estimates)
    alone, tested = (np.flatnonzero(is_estimated & own) for own in (fit.degrees == 0, fit.degrees > 0))
    if degrees is not None:
        errors[alone], freedom[alone] = np.sqrt(fit.variances[0, alone]), np.broadcast_to(degrees, n_features)[alone]
        p_values[alone] = 2 * special.stdtr(freedom[alone], -np.abs(fit.estimates[alone]) / errors[alone])
    if len(tested):
        test = _t_tests if len(tested) < _FEWEST_FEATURES else _moderated_tests
        errors[tested], freedom[tested], p_values[tested] = test(fit.take(tested))
    return Tests(fit.estimates, errors, freedom, p_values, n_units)


def contrast_estimates(estimates: np.ndarray, variances: np.ndarray, contrast: Contrast) -> np.ndarray:
    """The contrast in each feature, with the inverses of `variances` as weights."""
    values, sampling, _ = _units(estimates, variances, contrast)
    return np.sum(_solve(contrast.terms, 1 / sampling)[1] * values, axis=1)


def _units(
    estimates: np.ndarray, variances: np.ndarray, contrast: Contrast
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features × units: the values and their variances. Then each feature's typical variance in a row."""
    is_known = np.isfinite(estimates) & np.isfinite(variances)
    values = (contrast.combine @ np.where(is_known, estimates, 0)).T
    sampling = (contrast.combine.power(2) @ np.where(is_known, variances, 0)).T + 1e-30
    sampling[(abs(contrast.combine) @ ~is_known).T > 0] = np.inf
    is_known = np.isfinite(sampling)
    typical = np.exp(
        np.sum(np.log(sampling / contrast.scales), axis=1, where=is_known) / np.maximum(is_known.sum(axis=1), 1)
    )
    return values, sampling, typical


def _solve(terms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Features × units × terms: an orthonormal basis of the weighted terms. Then each unit's part in the estimate.

    That is NaN where the units that are left do not determine the last term.
    """
    roots, basis = np.sqrt(weights), np.zeros((terms.shape[1], *weights.shape)).transpose(1, 2, 0)
    for number, term in enumerate(terms.T):
        column = _residuals(basis[..., :number], roots * term) if number else roots * term
        length = np.linalg.norm(column, axis=1, keepdims=True)
        length[length <= 1e-7 * np.linalg.norm(roots * term, axis=1, keepdims=True)] = np.inf
        basis[..., number] = column / length
    return basis, np.where(np.isinf(length), np.nan, roots * basis[..., -1] / length)


def _residuals(basis: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    return weighted - (basis @ (weighted[:, None] @ basis).swapaxes(1, 2))[..., 0]


def _fit_all(estimates: np.ndarray, variances: np.ndarray, contrast: Contrast) -> tuple[_Fit, np.ndarray]:
    n_features = estimates.shape[1]
    some = np.s_[:, :: n_features // _MOST_LEARNING_FEATURES + 1]
    spreads = _usual_spreads(*_units(estimates[some], variances[some], contrast), contrast)
    fits, n_units = [], []
    for block in slices(n_features, _BLOCK_VALUES // contrast.terms.size + 1):
        values, sampling, typical = _units(estimates[:, block], variances[:, block], contrast)
        fits.append(_fit(values, sampling, _between(spreads, typical, contrast), contrast))
        n_units.append(np.isfinite(sampling).sum(axis=1))
    return _Fit(*(np.concatenate(parts, axis=-1) for parts in zip(*fits, strict=True))), np.concatenate(n_units)


def _between(spreads: np.ndarray, typical: np.ndarray, contrast: Contrast) -> np.ndarray:
    constants, factors = spreads[contrast.classes].T
    return (constants + np.outer(typical, factors + _LEAST_SPREAD)) * contrast.scales


def _usual_spreads(values: np.ndarray, sampling: np.ndarray, typical: np.ndarray, contrast: Contrast) -> np.ndarray:
    """Classes × 2: the variance between replicates, as a constant plus a multiple of the typical sampling variance.

    For counts, this is the trend of DESeq2's dispersions.
    """
    members = np.eye(contrast.classes.max() + 1)[contrast.classes]
    spreads, predictors = np.zeros((members.shape[1], 2)), np.column_stack([np.ones(len(typical)), typical])
    evidence = np.zeros((len(spreads), 1))
    for number in range(_N_SPREAD_ROUNDS if len(members) > 1 else 0):
        weights = 1 / (sampling + _between(spreads, typical, contrast))
        basis = _solve(contrast.terms, weights)[0]
        free = (1 - np.sum(basis**2, axis=2)) * (weights > 0)
        squares = _residuals(basis, np.sqrt(weights) * values) ** 2
        parts = squares, free, free * weights * contrast.scales, free * weights * np.where(weights > 0, sampling, 0)
        for own, (seen, degrees, precision, sampled) in enumerate(
            np.transpose([p @ members for p in parts], (2, 0, 1))
        ):
            if not (known := degrees > 0.01).any():
                continue
            ratios = seen[known] / degrees[known]
            # The few features that stray far beyond the rest are left to their own multiples.
            limit = (10 if number else 100) * max(np.median(ratios), 1)
            excess = np.minimum(ratios, limit) - sampled[known] / degrees[known]
            scaled = predictors[known] * (precision[known] / degrees[known])[:, None]
            lengths = np.linalg.norm(scaled, axis=0)
            spreads[own], evidence[own] = optimize.nnls(scaled / lengths, excess)[0] / lengths, degrees.sum()
    # Classes differ by chance where the features are few, and that would cost degrees of freedom.
    return (evidence * spreads + _POOLED_DEGREES * spreads.mean(axis=0)) / (evidence + _POOLED_DEGREES)


def _fit(values: np.ndarray, sampling: np.ndarray, between: np.ndarray, contrast: Contrast) -> _Fit:
    weights, members = 1 / (sampling + between), np.eye(contrast.classes.max() + 1)[contrast.classes]
    basis, parts = _solve(contrast.terms, weights)
    leverages, shares = np.sum(basis**2, axis=2), basis[..., -1] ** 2
    free = (1 - leverages) * (weights > 0)
    # A class with nothing to spare is judged by the others.
    by_class = free @ members
    loads = (np.where(by_class > 0.01, shares @ members + 1e-9, 0) / np.maximum(by_class, 0.01)) @ members.T
    loads *= weights > 0
    total, grown = np.sum(loads * free, axis=1), between * weights
    loads /= np.maximum(total, 1e-300)[:, None]

    def projected(diagonal: np.ndarray) -> np.ndarray:
        return (basis * diagonal[..., None]).swapaxes(1, 2) @ basis

    def trace(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of `F M S M`, for these diagonals and the matrix `M` that makes residuals."""
        mixed = np.sum(projected(first) * projected(second), axis=(1, 2))
        return np.sum(first * second * (1 - 2 * leverages), axis=1) + mixed

    growth, variance = np.clip(trace(loads, grown), 1e-9, 1 - 1e-9), np.sum(parts**2 * between, axis=1)
    return _Fit(
        np.sum(parts * values, axis=1),
        np.array([np.sum(parts**2 * np.where(weights > 0, sampling, 0), axis=1), variance]),
        np.sum(loads * _residuals(basis, np.sqrt(weights) * values) ** 2, axis=1),
        np.array([1 - growth, growth]),
        np.where(total > 0, 1 / np.maximum(trace(loads, loads), 1e-9), 0),  # Satterthwaite's
    )


def _multiples(fit: _Fit) -> np.ndarray:
    """Each feature's own estimate."""
    return np.maximum(fit.scatter - fit.expected[0], 0) / fit.expected[1]


def _t_tests(fit: _Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    multiples = np.array([np.ones(len(fit.scatter)), _multiples(fit)])
    variances = np.sum(fit.variances * multiples, axis=0)
    seen = variances * np.maximum(fit.scatter, 1e-30) / np.sum(fit.expected * multiples, axis=0)
    p_values = 2 * special.stdtr(fit.degrees, -np.abs(fit.estimates) / np.sqrt(seen))
    # A few replicates can agree by luck, even exactly. They never say more than their cells could.
    floors = two_sided_p(fit.estimates / np.sqrt(fit.variances[0]))
    is_floor = floors > p_values
    errors = np.sqrt(np.where(is_floor, fit.variances[0], seen))
    return errors, np.where(is_floor, np.inf, fit.degrees), np.maximum(p_values, floors)


def _moderated_tests(fit: _Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    step = min(np.log(_GRID_STEP), 1.5 * np.sqrt(2 / fit.degrees.max()))
    least, most = 0.1, 100 * np.clip(_multiples(fit).max(), 1, 1e8)
    grid = np.exp(np.arange(np.log(least), np.log(most), step)) - least

    def likelihood(own: _Fit) -> np.ndarray:
        expected = own.expected[0, :, None] + own.expected[1, :, None] * grid
        return special.softmax(-own.degrees[:, None] / 2 * (np.log(expected) + own.scatter[:, None] / expected), axis=1)

    features = np.arange(len(fit.scatter))
    learned = likelihood(fit.take(features[:: len(features) // (4 * _MOST_LEARNING_FEATURES) + 1]))
    # One imagined feature, spread over the grid, keeps a handful of real ones from seeming to settle the matter.
    counts, imagined = np.ones(len(grid)), 1 / len(grid)
    for _ in range(_N_PRIOR_ROUNDS):
        counts = counts * ((1 / (learned @ counts)) @ learned) + imagined

    results = []
    for block in slices(len(features), _BLOCK_VALUES // len(grid)):
        own = fit.take(features[block])
        chances = likelihood(own)
        # A feature's prior comes from the others, or an outlier would vouch for itself.
        chances *= np.maximum(counts - counts * chances / (chances @ counts)[:, None], imagined)
        chances /= chances.sum(axis=1, keepdims=True)
        precisions = 1 / (own.variances[0, :, None] + own.variances[1, :, None] * grid)
        mean = np.sum(chances * precisions, axis=1)
        degrees = 2 / np.maximum(np.sum(chances * (precisions / mean[:, None] - 1) ** 2, axis=1), 1e-6)
        p_values = np.sum(chances * two_sided_p(own.estimates[:, None] * np.sqrt(precisions)), axis=1)
        results.append([mean**-0.5, np.maximum(degrees, own.degrees), np.minimum(p_values, 1)])
    errors, degrees, p_values = np.concatenate(results, axis=1)
    return errors, degrees, p_values
