"""The design and the step across replicates, against SciPy's tests and against known truth."""

import numpy as np
import pytest
from scipy import stats

from stmn._stats.contrasts import mean_contrast, plan_contrast
from stmn._stats.replicates import across_replicates
from stmn._stats.significance import q_values


def plan(replicates, exposure, **options):
    return plan_contrast(np.array(list(replicates)), np.array(exposure, dtype=float), **options)


def noiseless(values, contrast):
    return across_replicates(values, np.full(values.shape, 1e-12), contrast)


@pytest.fixture
def values():
    return np.random.default_rng(0).normal(size=(9, 1))


def test_a_lone_feature_gets_the_textbook_tests(values):
    x = np.arange(9.0) ** 2
    expected = [
        (mean_contrast(9), stats.ttest_1samp(values, 0)),
        (plan("abcdabcde", np.arange(9) >= 4), stats.ttest_rel(values[:4], values[4:8])),
        (plan("abcdefghi", x, trend=True), stats.linregress(x, values[:, 0])),
    ]
    for contrast, test in expected:
        np.testing.assert_allclose(noiseless(values, contrast).p_values, test.pvalue, rtol=1e-3)


def test_two_classes_get_welchs_error(values):
    changes = np.split(values[1::2] - values[:8:2], 2)
    for contrast, groups in [
        (plan("abcdefghi", np.arange(9) >= 3), np.split(values, [3])),
        (plan("aabbccdde", [0, 1] * 4 + [np.nan], levels=np.arange(9) >= 4), changes),
    ]:
        found, sizes = noiseless(values, contrast), [len(group) for group in groups]
        np.testing.assert_allclose(
            -found.estimates / found.errors, stats.ttest_ind(*groups, equal_var=False).statistic, rtol=1e-4
        )
        assert min(sizes) - 1 < found.degrees[0] <= sum(sizes) - 2


def test_slopes_within_replicates_count_by_their_span():
    x, values = np.array([0, 0.01, 0, 2, 1, 5]), np.random.default_rng(0).normal(size=(6, 1))
    expected = np.linalg.lstsq(np.column_stack([np.eye(3).repeat(2, axis=0), x]), values)[0][-1]
    np.testing.assert_allclose(noiseless(values, plan("aabbcc", x, trend=True)).estimates, expected)


def test_covariates_give_the_least_squares_estimate(values):
    x, age = np.arange(9.0), np.random.default_rng(1).normal(60, 10, (9, 1))
    terms = np.column_stack([np.ones(9), age, x])
    coefficients, squares, *_ = np.linalg.lstsq(terms, values)
    found = noiseless(values, plan("abcdefghi", x, covariates=np.hstack([age, 2 * age, age * 0]), trend=True))
    np.testing.assert_allclose(found.estimates, coefficients[-1])
    np.testing.assert_allclose(found.errors**2, squares / 6 * np.linalg.inv(terms.T @ terms)[-1, -1], rtol=1e-4)


@pytest.mark.parametrize(
    ("replicates", "exposure", "options", "test", "reason"),
    [
        ("aabbcc", [0, 1] * 3, {}, "paired", ""),
        ("aabbccde", [0, 1] * 3 + [0, 0], {}, "paired", ""),
        ("aabbccdefg", [0, 1] * 5, {}, "partly paired", ""),
        ("aabcde", [0, 1] * 3, {}, "unpaired", ""),
        ("aabbcc", [0, 1] * 3, {"covariates": np.c_[[1, 1, 5, 5, 2, 2]]}, "paired", ""),
        ("aaabbb", [0, 1, 5] * 2, {"trend": True}, "paired trend", ""),
        ("aaaabbbb", [0, 1] * 4, {"levels": [0, 0, 1, 1] * 2}, "paired interaction", ""),
        ("abcd", [0, 1, 1, 1], {}, "unpaired", "only one replicate"),
        ("aaaa", [0, 1, 2, 3], {"trend": True}, "unpaired trend", "only one replicate"),
        ("abcd", [1, 1, 1, 1], {}, "unpaired", "no replicate"),
        ("abcd", [0, 0, 1, 1], {"covariates": np.c_[[3, 3, 4, 4]]}, "unpaired", "cannot be told"),
        ("aabbcc", [0, 1] * 3, {"covariates": np.c_[[0, 1] * 3]}, "paired", "cannot be told"),
        ("abcd", [0, 0, 1, 1], {"covariates": np.eye(4)[:, ::2]}, "unpaired", "too few replicates"),
    ],
)
def test_the_design_decides_the_test(replicates, exposure, options, test, reason):
    contrast = plan(replicates, exposure, **options)
    assert (contrast.test, bool(contrast.reason)) == (test, bool(reason))
    assert reason in contrast.reason


@pytest.mark.parametrize("outlying", [0, 0.05])
@pytest.mark.parametrize(
    ("replicates", "exposure", "spread"),
    [
        *(("abcdef"[:n], None, 0.4) for n in (2, 3, 6)),
        ("abcd", [0, 1] * 2, 0.4),
        ("abcdefghijklm", [0] * 3 + [1] * 10, [0.8] * 3 + [0.1] * 10),
        ("aabbccdefghi", [0, 1] * 6, 0.3),
    ],
)
def test_replicates_that_disagree_keep_the_level(replicates, exposure, spread, outlying):
    rng, shape = np.random.default_rng(0), (len(replicates), 3000)
    variances = rng.lognormal(-3, 1, shape[1]) * rng.lognormal(0, 0.5, (shape[0], 1))
    between = np.reshape(spread, (-1, 1)) * np.where(rng.random(shape[1]) < outlying, 5, 1)
    values = rng.normal(size=shape) * np.sqrt(variances + between**2)
    if len(set(replicates)) < len(replicates):
        values += rng.normal(size=shape)[[replicates.index(own) for own in replicates]]
    values[0, ::10] = np.nan
    found = across_replicates(
        values, variances, mean_contrast(shape[0]) if exposure is None else plan(replicates, exposure)
    )
    is_tested = ~np.isnan(found.p_values)
    assert is_tested.mean() >= 0.9
    assert 0.03 < np.mean(found.p_values[is_tested] < 0.05) < 0.07
    assert np.sum(q_values(found.p_values) <= 0.05) <= 2
    assert 0.92 < np.mean((np.abs(found.estimates) < found.reach)[is_tested]) < 0.98


def test_features_teach_one_another_but_one_replicate_makes_no_finding():
    values = np.random.default_rng(0).normal(0, 0.1, (3, 1000))
    values[:, :20] += 0.5
    values[0, 20:25] += 3
    is_found = q_values(across_replicates(values, np.full(values.shape, 0.005), mean_contrast(3)).p_values) <= 0.05
    assert is_found[:20].all()
    assert not is_found[20:25].any()


def test_one_replicate_is_tested_only_if_its_variance_may_stand_alone():
    arguments = np.array([[3.0]]), np.array([[4.0]]), mean_contrast(1)
    assert np.isnan(across_replicates(*arguments).p_values).all()
    assert across_replicates(*arguments, degrees=7).p_values == pytest.approx(2 * stats.t.sf(1.5, 7))
