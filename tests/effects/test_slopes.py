"""The regression on exposures, against plain dense versions."""

import numpy as np
import pytest
from scipy import stats

from stmn._compute import Threads
from stmn._effects.gradients import _Choice, _Smoothness, gradient_slopes
from stmn._effects.shapes import Shapes, _combine
from stmn._effects.slopes import Cells, Patches, Regression, Slopes
from stmn._matrix.rows import Rows
from stmn._stats.residuals import orthonormal, project_out


def test_slopes_and_variances_are_those_of_one_regression_at_a_time():
    rng = np.random.default_rng(0)
    positions, terms, exposures = rng.random((501, 2)), rng.normal(size=(501, 3)), rng.normal(size=(501, 2))
    responses = rng.normal(size=(501, 4)) * (1 + np.abs(exposures[:, :1]) * [0, 0, 1, 1]) + 0.3 * exposures[:, :1]
    basis, patches, found = orthonormal(terms), Patches(positions), Slopes.unknown(2, 4)
    Regression(project_out(exposures, basis), basis, patches).fill(found, np.arange(4), responses)
    assert np.ptp(np.bincount(patches.numbers)) == 1
    for exposure, response in np.ndindex(2, 4):
        design = np.column_stack([terms, exposures[:, exposure]])
        influences = np.linalg.pinv(design)[-1]
        residuals = responses[:, response] - design @ np.linalg.lstsq(design, responses[:, response], rcond=None)[0]
        leverages = np.bincount(patches.numbers, influences**2)
        n_patches = leverages.sum() ** 2 / (leverages @ leverages)
        by_patch = np.sum(np.bincount(patches.numbers, influences * residuals) ** 2) * n_patches / (n_patches - 1)
        plain = influences @ influences * (residuals @ residuals) / (501 - 4)
        variance = max((by_patch + np.sum((influences * residuals) ** 2)) / 2, plain)
        assert found.estimates[exposure, response] == pytest.approx(influences @ responses[:, response], abs=1e-5)
        assert found.variances[exposure, response] == pytest.approx(variance, rel=1e-3)


def test_each_gene_takes_the_covariance_with_the_best_dense_restricted_likelihood():
    rng = np.random.default_rng(1)
    positions = rng.random((200, 2))
    smoothness = _Smoothness(positions, np.ones(200))
    values = rng.normal(size=(200, 4)) + np.sin(7 * positions[:, :1]) * [0, 0.5, 1, 4]
    design = np.column_stack([np.ones(200), positions[:, 1], positions[:, 1] ** 2])
    modes, deviances = smoothness.coordinates(np.eye(200)), []
    for spectrum in smoothness.spectra:
        precision = np.linalg.inv(np.eye(200) + modes.T * spectrum @ modes)
        whitening = smoothness.whiten(np.eye(200), spectrum)
        np.testing.assert_allclose(whitening @ whitening, precision, atol=1e-8)
        gram = design[:, :2].T @ precision @ design[:, :2]
        left = values - design[:, :2] @ np.linalg.solve(gram, design[:, :2].T @ precision @ values)
        penalty = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(precision)[1]
        deviances.append(198 * np.log(np.sum(left * (precision @ left), axis=0)) + penalty)
    chosen = _Choice(smoothness, design, 1, 1)(values)[0]
    np.testing.assert_array_equal(chosen, np.argmin(deviances, axis=0))
    assert len(set(chosen)) > 2


def test_smooth_genes_have_no_gradient_though_they_correlate_with_the_axis():
    rng = np.random.default_rng(2)
    positions = rng.random((1500, 2))
    waves = np.cos(positions @ rng.normal(scale=8, size=(2, 200)) + rng.uniform(0, 7, 200))
    values = waves @ rng.normal(scale=0.1, size=(200, 300)) + rng.normal(size=(1500, 300))
    axis, nothing = positions[:, 0] - 0.5, np.empty((1500, 0))
    cells, shapes = Cells(positions, None, nothing, axis[:, None], nothing), Shapes.at_border(axis, 0.02)
    with Threads(1) as threads:
        found = gradient_slopes(Rows(values, np.arange(300)), cells, np.ones(1500), shapes, threads)[0]
    steps = found.of_parts(~shapes.is_peak)
    p_values = _combine(
        2 * stats.t.sf(np.abs(steps.estimates) / np.sqrt(steps.variances), steps.degrees),
        np.ones((len(steps.gains), 1)),
    )
    assert 0.02 < np.mean(p_values < 0.05) < 0.1 and stats.false_discovery_control(p_values).min() > 0.05
    assert np.mean([stats.pearsonr(axis, gene)[1] < 0.05 for gene in values.T]) > 0.6


def test_the_test_over_shapes_keeps_its_level_while_other_genes_vote():
    p_values = np.random.default_rng(3).random((6, 20_000))
    p_values[0, :2000], p_values[:, -1] = 1e-6, np.inf
    combined = _combine(p_values, np.ones((6, 1)))
    assert np.mean(combined[2000:-1] < 0.05) == pytest.approx(0.05, abs=0.007)
    assert combined[0] < 2e-6 and np.isnan(combined[-1])
