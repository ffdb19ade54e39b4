import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score

from stmn._compute import Threads, evenly_chosen
from stmn._domains.clustering.merging import _BALANCE, _cheapest_pair, _consensus, cluster, information
from stmn._domains.clustering.mixture import Points, bisect, one_hot
from stmn._domains.programs.embedding import offset_from_reference, sample_offsets
from stmn._domains.types import ordered_by_size, with_every_domain


def blobs(sizes, *, spread=6.0, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return spread * rng.normal(size=(len(sizes), 4))[labels] + rng.normal(size=(len(labels), 4)), labels


def as_points(values):
    return Points(values, ridge=1e-9)


def test_classifier_is_linear_discriminant_analysis():
    values, labels = blobs([50, 80, 30], spread=1)
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(values, labels).predict_proba(values)
    classifier = as_points(values).classifier(one_hot(labels), size_weight=1)
    np.testing.assert_allclose(classifier.memberships(values).T, expected, atol=1e-6)


def test_information_of_two_groups_on_a_line():
    values = np.array([[-3.0], [-1], [1], [3]])  # variance 5 in all, and 1 within the groups
    assert information(as_points(values), one_hot(np.array([0, 0, 1, 1]))) == pytest.approx(np.log(5) / 2)


@pytest.mark.parametrize("seed", range(4))
def test_cheapest_pair_is_the_best_of_all_merges(seed):
    values, labels = blobs([5, 200, 40, 90, 12, 60], spread=0.7, seed=seed)
    points = as_points(values)

    def merit_after(pair):
        merged = one_hot(np.unique(np.where(labels == pair[1], pair[0], labels), return_inverse=True)[1])
        return information(points, merged) + _BALANCE * np.log(merged.mean(axis=1)).sum()

    assert _cheapest_pair(points, one_hot(labels)) == max(zip(*np.triu_indices(6, 1), strict=True), key=merit_after)


def test_bisection_does_not_depend_on_the_order_of_the_points():
    values, _ = blobs([60, 60, 60], spread=1)
    order = np.random.default_rng(1).permutation(len(values))
    assert adjusted_rand_score(bisect(values, 9)[-1][order], bisect(values[order], 9)[-1]) == 1


def test_merging_keeps_a_small_group_and_leaves_a_long_one_whole():
    values, labels = blobs([600, 300, 40])
    values[:, 0] += 8 * np.random.default_rng(1).normal(size=len(values))
    with Threads(1) as threads:
        found = cluster(as_points(values), as_points(values), 3, threads)
    assert adjusted_rand_score(labels, found) > 0.98


@pytest.mark.parametrize(("shift", "n_missing"), [(0, 300), (30, 150)])
def test_offsets_find_the_shift_of_a_sample_that_lacks_part_of_a_group(shift, n_missing):
    whole, _ = blobs([300, 300, 300], spread=1.5)
    partial = whole[: 900 - n_missing] + np.random.default_rng(1).normal(shift, 0.3, (900 - n_missing, 4))
    offsets = sample_offsets(np.vstack([whole, partial]), np.repeat([0, 1], [900, len(partial)]), 4)
    error_of_centring = np.linalg.norm(partial.mean(axis=0) - whole.mean(axis=0) - shift)
    assert np.linalg.norm(offsets[1] - offsets[0] - shift) < error_of_centring / 2


@pytest.mark.parametrize(("shift", "n_missing"), [(0, 600), (30, 0)])
def test_a_sample_is_laid_over_a_reference(shift, n_missing):
    whole, _ = blobs([300, 300, 300], spread=3)
    partial = whole[: 900 - n_missing] + np.random.default_rng(1).normal(shift, 0.3, (900 - n_missing, 4))
    np.testing.assert_allclose(offset_from_reference(partial, whole, 4), shift, atol=0.3)


def test_the_consensus_outvotes_an_odd_solution_however_domains_are_numbered():
    labels = np.repeat([0, 1, 2], 10)
    solutions = [one_hot(np.roll(labels, 5)), one_hot(labels), one_hot((labels + 1) % 3), one_hot(2 - labels)]
    assert adjusted_rand_score(labels, _consensus(solutions).argmax(axis=0)) == 1


def test_every_sample_has_its_share_of_the_chosen_cells():
    chosen = evenly_chosen([np.arange(900), np.arange(900, 999), np.array([999])], 100)
    assert np.histogram(np.unique(chosen), [0, 900, 999, 1000])[0].tolist() == [90, 10, 1]


def test_domains_are_numbered_by_size_then_by_the_order_of_the_cells():
    labels = np.array([7, 2, 2, 2, 4])
    assert ordered_by_size(labels, np.arange(5)).tolist() == [1, 0, 0, 0, 2]
    assert ordered_by_size(labels, np.arange(5)[::-1]).tolist() == [2, 0, 0, 0, 1]


def test_restoring_one_domain_does_not_lose_another():
    restored = with_every_domain(np.array([0, 0, 1, 0]), np.arange(3), np.array([0, 1, 2]))
    assert restored.tolist() == [0, 1, 2, 0]
