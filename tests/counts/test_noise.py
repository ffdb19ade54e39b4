"""Counting noise and thinning, against what Poisson sampling gives."""

import numpy as np
import pytest
from scipy import stats

from stmn._counts.depth import depth_terms, matching_shares, thin
from stmn._counts.noise import count_sums
from stmn._matrix import Rows


@pytest.mark.parametrize("size", [0.3, 1, 4])
def test_noise_and_sensitivity_are_unbiased_at_every_rate(size):
    counts = np.arange(300)
    values = np.log1p(counts / size)
    for rate in (0.05, 1, 4, 60):
        chances = stats.poisson.pmf(counts, rate)
        sums = count_sums(Rows(values[:, None], np.arange(1)), np.full(len(counts), size), chances)
        mean = chances @ values
        assert sums.noise[0] == pytest.approx(chances @ (values - mean) ** 2, rel=0.03)
        assert sums.sensitivity[0] == pytest.approx(chances @ (values * (counts - rate)), rel=1e-4)


def test_depth_terms_span_a_cubic_in_each_sample_that_has_enough_cells():
    sizes, samples = np.random.default_rng(0).lognormal(size=205), np.repeat([0, 1, 2], [100, 100, 5])
    sizes[samples == 1] = 1
    terms = depth_terms(sizes, samples)
    design, cubic = np.column_stack([np.ones(100), terms[:100]]), np.log(sizes[:100]) ** 3
    np.testing.assert_allclose(design.T @ design / 100, np.eye(4), atol=1e-10)
    np.testing.assert_allclose(design @ (design.T @ cubic) / 100, cubic, atol=1e-9)
    assert not terms[100:].any()


def test_only_the_deeper_group_is_thinned_and_to_the_others_depth():
    rng = np.random.default_rng(0)
    deep, again = rng.lognormal(0, 0.5, (2, 3000))
    shallow = rng.lognormal(-1.5, 0.3, 2000)
    assert matching_shares(shallow, deep) is None
    assert matching_shares(deep, again) is None

    counts = rng.multinomial(np.rint(500 * deep).astype(int), [0.1, 0.2, 0.7])[:, :2]
    expression = Rows(np.log1p(counts / deep[:, None]), np.arange(2))
    shares = matching_shares(deep, shallow)
    values, sizes = thin(expression, deep, 500, shares, rng.permutation(3000), rng)
    kept = np.expm1(values.take(slice(None))) * sizes[:, None]
    np.testing.assert_allclose(np.quantile(sizes, [0.1, 0.5, 0.9]), np.quantile(shallow, [0.1, 0.5, 0.9]), rtol=0.04)
    np.testing.assert_allclose(kept.sum(axis=0), shares @ counts, rtol=0.02)
    assert (kept <= counts + 1e-6).all()
