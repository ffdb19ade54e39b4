"""The correction for normalising, on a precision for which it is exact."""

import numpy as np
import pytest

from stmn._network.edges.compositional import Correction, correcting_transform, fit_correction
from stmn._network.edges.edge_tests import direct_edges
from stmn._stats.correlations import partial_correlations, unit_diagonal
from stmn._stats.significance import p_beyond
from tests.tissues import chains


def transformed(covariance, correction):
    left, right = correcting_transform(covariance, correction)
    transform = np.eye(len(covariance)) + left @ right.T
    return transform @ covariance @ transform.T


def test_the_true_partial_correlations_come_back_after_a_total_is_subtracted():
    rng = np.random.default_rng(0)
    truth, sensitivity = chains(30, step=0.4), rng.uniform(0.3, 1, 30)
    shares = rng.uniform(0.5, 2, 30)
    mixing = np.eye(30) - 0.8 * np.outer(sensitivity, shares) / (sensitivity @ shares)
    observed = mixing @ truth @ mixing.T
    units = np.sqrt(np.diag(np.linalg.inv(observed)))
    partial = partial_correlations(observed) - np.eye(30)
    correction, _ = fit_correction(partial, np.full((30, 30), 0.01), sensitivity * units, 1)
    corrected = partial_correlations(transformed(observed * np.outer(units, units), correction))
    assert np.abs(partial + np.eye(30) - partial_correlations(truth)).max() > 0.3
    np.testing.assert_allclose(corrected, partial_correlations(truth), atol=0.03)


def test_the_transform_adds_the_correction_to_the_precision():
    covariance, vectors = chains(10), np.random.default_rng(0).normal(0, 0.1, (10, 2))
    correction = Correction(vectors, np.array([-0.3, 0.8]))
    expected = np.linalg.inv(np.linalg.inv(covariance) + correction.matrix)
    np.testing.assert_allclose(transformed(covariance, correction), expected, atol=1e-10)


def test_too_large_a_correction_is_cut_back():
    covariance = chains(10)
    spectrum = np.linalg.eigvalsh(transformed(covariance, Correction(np.ones((10, 2)), np.array([-1.0, 0.1]))))
    assert 0 < spectrum[0] < spectrum[-1] <= 2 * np.linalg.eigvalsh(covariance)[-1]


def test_a_path_through_a_noisy_gene_is_not_direct():
    truth = chains(5)
    observed = unit_diagonal(truth + np.eye(5))
    partial = partial_correlations(observed) - np.eye(5)
    direct = direct_edges(partial, np.full((5, 5), 0.003), 0.5 * np.diag(np.linalg.inv(observed)))
    assert partial[0, 2] > 0.1
    np.testing.assert_array_equal(direct, np.isclose(truth, 0.7))


@pytest.mark.parametrize("size", [0, 0.01, 0.1])
def test_a_true_value_at_the_least_size_is_rejected_at_the_nominal_rate(size):
    estimates = np.random.default_rng(0).normal(size, 0.02, 50_000)
    assert np.mean(p_beyond(estimates, np.array(0.02), size) < 0.05) == pytest.approx(0.05, abs=0.004)
