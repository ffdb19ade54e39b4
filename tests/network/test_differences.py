import numpy as np
import pytest
from scipy import stats

from stmn._network import differences
from stmn._network.differences import GroupEstimate, _influences
from stmn._stats.contrasts import plan_contrast
from stmn._stats.significance import q_values

N_PAIRS = 20_000
ERROR = 0.03


def group(values, replicates, shares, rng):
    """The estimate from replicates whose true Fisher's z are the rows of `values`."""
    shares = np.array(shares) / np.sum(shares)
    seen = values + ERROR / np.sqrt(shares[:, None]) * rng.standard_normal(values.shape)
    mean = shares @ seen
    influences = shares[:, None] * (seen - mean)
    return GroupEstimate(mean, np.full(len(mean), ERROR**2), shares, influences), replicates


def difference_p_values(first, second):
    sides = np.repeat([0, 1], [len(first[1]), len(second[1])])
    return differences.difference_p_values([first[0], second[0]], plan_contrast(np.r_[first[1], second[1]], sides))


def test_single_replicates_give_the_z_test():
    rng = np.random.default_rng(0)
    first, second = (group(np.zeros((1, 50)), [replicate], [1], rng) for replicate in range(2))
    expected = 2 * stats.norm.sf(np.abs(first[0].fisher_z - second[0].fisher_z), scale=ERROR * np.sqrt(2))
    np.testing.assert_allclose(difference_p_values(first, second), expected, rtol=1e-5)


@pytest.mark.parametrize(("spread", "share_of_edges"), [(0, 1), (0.1, 1), (0.3, 0.03)])
@pytest.mark.parametrize(
    ("replicates", "shares"),
    [
        (([0, 1], [2, 3]), ([1, 1], [1, 1])),
        (([0, 1, 2], [3]), ([1, 1, 1], [1])),
        (([0, 1, 2], [3, 4, 5]), ([10, 2, 1], [1, 1, 4])),
        (([0, 1, 2], [0, 1, 2]), ([1, 1, 1], [1, 1, 1])),
        (([0, 1, 2, 3], [1, 2, 3, 4]), ([3, 1, 1, 2], [1, 2, 2, 1])),
    ],
)
def test_replicates_that_differ_give_no_false_difference(replicates, shares, spread, share_of_edges):
    rng = np.random.default_rng(0)
    spreads = spread * (rng.random(N_PAIRS) < share_of_edges)
    groups = [
        group(spreads * rng.standard_normal((len(numbers), N_PAIRS)), numbers, sizes, rng)
        for numbers, sizes in zip(replicates, shares, strict=True)
    ]
    p = difference_p_values(*groups)
    assert 0.03 < np.mean(p < 0.05) < 0.062
    assert np.mean(p < 0.001) < 0.002
    assert np.sum(q_values(p) <= 0.05) <= 2


def test_pairing_cancels_what_the_groups_of_one_mouse_share():
    rng = np.random.default_rng(0)
    mice = 0.3 * rng.standard_normal((3, 2000))
    shift = 0.25 * (np.arange(2000) < 100)
    first = group(mice, [0, 1, 2], [1, 1, 1], rng)

    def power(replicates):
        return np.mean(
            q_values(difference_p_values(first, group(mice + shift, replicates, [1, 1, 1], rng)))[:100] < 0.05
        )

    assert power([0, 1, 2]) > 0.95
    assert power([3, 4, 5]) < 0.05


def test_a_lone_edge_cannot_vouch_for_its_own_variance():
    rng = np.random.default_rng(0)
    draws = (
        [group(rng.standard_normal((2, 1)) / 3, pair, [1, 1], rng) for pair in ([0, 1], [2, 3])] for _ in range(200)
    )
    assert np.mean([difference_p_values(*groups)[0] < 0.05 for groups in draws]) < 0.1


def test_influences_are_derivatives_of_the_partial_correlation():
    rng = np.random.default_rng(0)
    cells = rng.standard_t(5, (60, 4)) @ rng.standard_normal((4, 4))

    def fisher_z(weights):
        precision = np.linalg.inv((cells.T * weights) @ cells)
        return np.arctanh(-precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]))

    slopes = np.array([fisher_z(1 + step) - fisher_z(1 - step) for step in 1e-5 * np.eye(60)]) / 2e-5
    residuals = cells @ np.linalg.inv(cells.T @ cells)
    products = np.array([part.T @ part for part in (residuals[:25], residuals[25:])])
    influences, variance = _influences(products, residuals.T**2 @ residuals**2, residuals.T**3 @ residuals)
    np.testing.assert_allclose(influences[:, 0, 1], [slopes[:25].sum(), slopes[25:].sum()], atol=1e-6)
    assert variance[0, 1] == pytest.approx(slopes @ slopes, rel=1e-4)
