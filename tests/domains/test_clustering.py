import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score

from stmn._compute import Threads, evenly_chosen
from stmn._domains.clustering.merging import BALANCE, _consensus, cluster, information, merged
from stmn._domains.clustering.mixture import Points, bisect, one_hot
from stmn._domains.clustering.search import _split, best_division
from stmn._domains.patterns.alignment import Alignment, _mutual_offsets, offset_from_reference, sample_offsets
from stmn._domains.spatial_expression import cell_draws, lowest_drawn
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
def test_the_merge_is_the_best_of_all_merges(seed):
    values, labels = blobs([5, 200, 40, 90, 12, 60], spread=0.7, seed=seed)
    points = as_points(values)

    def merit_after(pair):
        joined = one_hot(np.unique(np.where(labels == pair[1], pair[0], labels), return_inverse=True)[1])
        return information(points, joined) + BALANCE * np.log(joined.mean(axis=1)).sum()

    first, second = max(zip(*np.triu_indices(6, 1), strict=True), key=merit_after)
    found = merged(points, one_hot(labels)).argmax(axis=0)
    assert adjusted_rand_score(found, np.where(labels == second, first, labels)) == 1


def test_the_split_parts_two_groups_and_not_a_wider_cluster_that_says_nothing_of_its_cells():
    values, labels = blobs([200, 100, 100])
    smoothed = values.copy()
    smoothed[labels == 0, 0] += 50 * np.random.default_rng(1).normal(size=200)
    found = _split(as_points(smoothed), as_points(values), one_hot(np.minimum(labels, 1)))
    assert adjusted_rand_score(labels, found.argmax(axis=0)) == 1


def test_bisection_does_not_depend_on_the_order_of_the_points():
    values, _ = blobs([60, 60, 60], spread=1)
    order = np.random.default_rng(1).permutation(len(values))
    assert adjusted_rand_score(bisect(values, 9)[-1][order], bisect(values[order], 9)[-1]) == 1


def test_merging_keeps_a_small_group_and_leaves_a_long_one_whole():
    values, labels = blobs([600, 300, 40])
    values[:, 0] += 8 * np.random.default_rng(1).normal(size=len(values))
    with Threads(1) as threads:
        found = cluster(as_points(values), as_points(values), 3, threads).labels
    assert adjusted_rand_score(labels, found) > 0.98


def test_the_search_finds_the_number_of_groups_and_no_close_rival():
    labels = np.repeat(np.arange(7), 100)
    own = 4 * np.eye(7)[labels] + np.random.default_rng(0).normal(size=(700, 7))
    found, worths = best_division(as_points((own + 16 * np.eye(7)[labels]) / 5), as_points(own))
    assert adjusted_rand_score(labels, found.labels) == 1
    assert worths.argmax() + 1 == 7
    assert sum(odds for odds, _ in found.rivals) < 0.5


@pytest.mark.parametrize(("shift", "n_missing"), [(0, 300), (30, 150)])
def test_offsets_find_the_shift_of_a_sample_that_lacks_part_of_a_group(shift, n_missing):
    whole, _ = blobs([300, 300, 300], spread=1.5)
    partial = whole[: 900 - n_missing] + np.random.default_rng(1).normal(shift, 0.3, (900 - n_missing, 4))
    offsets = _mutual_offsets([whole, partial], 4)
    error_of_centring = np.linalg.norm(partial.mean(axis=0) - whole.mean(axis=0) - shift)
    assert np.linalg.norm(offsets[1] - offsets[0] - shift) < error_of_centring / 2


@pytest.mark.parametrize(("shift", "n_missing"), [(0, 600), (30, 0)])
def test_a_sample_is_laid_over_a_reference(shift, n_missing):
    whole, _ = blobs([300, 300, 300], spread=3)
    partial = whole[: 900 - n_missing] + np.random.default_rng(1).normal(shift, 0.3, (900 - n_missing, 4))
    np.testing.assert_allclose(offset_from_reference(partial, whole, 4), shift, atol=0.3)


def test_two_batches_of_two_sections_are_laid_over_each_other():
    """Each section's nearest points are all in its twin."""
    values, _ = blobs([100, 100, 100], spread=3)
    shifts = np.repeat([0.0, 1.0], 2)
    points = np.vstack([values + shift for shift in shifts]) + np.random.default_rng(1).normal(0, 0.05, (1200, 4))
    offsets = sample_offsets(points, np.repeat(np.arange(4), 300), 4)
    np.testing.assert_allclose(offsets - offsets[0], np.tile(shifts[:, None], 4), atol=0.1)


def test_two_alignments_in_turn_are_one():
    rng = np.random.default_rng(0)
    first, second = (Alignment(rng.normal(size=(3, 3)), rng.normal(size=(2, 5))) for _ in range(2))
    points, samples = rng.normal(size=(10, 5)), np.arange(10) % 2
    expected = second.apply(first.apply(points.copy(), samples), samples)
    np.testing.assert_allclose(first.then(second).apply(points, samples), expected, atol=1e-5)


@pytest.mark.parametrize("is_grid", [False, True])
def test_the_drawn_cells_are_spread_and_stay_when_the_slide_turns_and_loses_cells(is_grid):
    rng = np.random.default_rng(0)
    positions = (
        np.indices((200, 100)).reshape(2, -1).T.astype(float) if is_grid else rng.random((20_000, 2)) * [200, 100]
    )

    def drawn(positions):
        draws = cell_draws(positions, np.zeros(len(positions), dtype=int))
        return lowest_drawn([np.arange(len(positions))], draws, 2000)

    chosen, kept = drawn(positions), rng.permutation(20_000)[:19_800]
    counts = np.histogram2d(*positions[chosen].T, bins=3)[0]
    np.testing.assert_allclose(counts, 2000 / 9, rtol=0.25)
    assert np.isin(kept[drawn(7 * positions[kept] @ [[0.6, 0.8], [0.8, -0.6]] + 1e4)], chosen).mean() > 0.97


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
