import numpy as np
import pytest
from scipy.stats import false_discovery_control

from stmn._stats.correlations import pair_genes, pair_values
from stmn._stats.significance import q_values


@pytest.mark.parametrize("n_genes", [2, 3, 17])
def test_pairs_follow_the_upper_triangle(n_genes):
    matrix = np.arange(n_genes**2, dtype=float).reshape(n_genes, n_genes)
    rows, columns = np.triu_indices(n_genes, 1)
    np.testing.assert_array_equal(pair_values(matrix), matrix[rows, columns])
    np.testing.assert_array_equal(pair_genes(np.arange(len(rows)), n_genes), [rows, columns])


@pytest.mark.parametrize("exact_up_to", [0.01, 0.2, 1.0])
def test_q_values_are_scipys_as_far_as_they_are_exact(exact_up_to):
    p = np.random.default_rng(0).random(500).round(2) ** 4
    expected, q = false_discovery_control(p), q_values(p, exact_up_to=exact_up_to)
    kept = expected <= exact_up_to
    assert kept.sum() > 20
    np.testing.assert_allclose(q[kept], expected[kept])
    assert (q[~kept] > exact_up_to).all()


def test_tests_that_were_not_made_do_not_count():
    np.testing.assert_allclose(q_values(np.array([0.01, np.nan, 0.5])), [0.02, np.nan, 0.5])
