import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.domain_differences import compare_two
from stmn._domains.differences import measure_replicates


def test_replicates_are_summarised_as_pandas_would():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"replicate": rng.integers(3, size=300), "domain": rng.choice(3, 300, p=[0.6, 0.36, 0.04])})
    cells["score"] = np.where(rng.random(300) < 0.1, np.nan, rng.normal(size=300))
    replicates, domains, score = (cells[column].to_numpy() for column in cells)
    found = measure_replicates(replicates, domains, [score], (4, 3), min_cells=10)

    scores = cells.groupby(["replicate", "domain"])["score"]
    enough = scores.count() >= 10
    assert not enough.all()
    np.testing.assert_allclose(found.values[:3, :, 0], pd.crosstab(cells.replicate, cells.domain, normalize="index"))
    np.testing.assert_allclose(found.values[:3, :, 1], scores.mean().where(enough).unstack())
    np.testing.assert_allclose(found.variances[:3, :, 1], scores.sem().where(enough).unstack() ** 2)
    assert np.isnan(found.values[3]).all()


def test_pairs_get_the_paired_test_of_the_transformed_shares():
    sizes = np.random.default_rng(0).integers(1000, 9000, (9, 2))
    rows, domains = np.repeat(np.indices(sizes.shape).reshape(2, -1), sizes.ravel(), axis=1)
    measured = measure_replicates(rows, domains, [], sizes.shape, min_cells=10)
    found, shares = compare_two(measured, np.r_[0:5, 0:4], np.arange(9) >= 5), sizes[:, 0] / sizes.sum(axis=1)
    expected = stats.ttest_rel(*np.arcsin(np.sqrt([shares[:4], shares[5:]])))
    np.testing.assert_allclose(found.p_values, expected.pvalue, rtol=0.05)
    np.testing.assert_allclose(found.means[:, 0, 0], [shares[:4].mean(), shares[5:].mean()])
    np.testing.assert_allclose(found.changes, np.diff(found.means, axis=0)[0])
    assert found.paired.all()
    assert (found.n_replicates == 4).all()


def test_replicates_that_agree_exactly_say_no_more_than_their_cells():
    domains = (np.arange(50) >= np.c_[[25, 25, 25, 26, 26, 26]]).ravel().astype(int)
    measured = measure_replicates(np.arange(6).repeat(50), domains, [np.ones(300)], (6, 3), min_cells=10)
    p = compare_two(measured, np.arange(6), np.arange(6) >= 3).p_values
    assert p[0, 0] == pytest.approx(stats.chi2_contingency([[75, 75], [78, 72]], correction=False).pvalue, abs=0.01)
    assert p[0, 1] == pytest.approx(1)  # a constant score
    assert np.isnan(p[2]).all()  # a domain that neither group has
