"""Distances from a border."""

import numpy as np
import pytest

from stmn._geometry.borders import count_structures, signed_distances


@pytest.mark.parametrize("n_dimensions", [2, 3])
def test_the_border_is_midway_between_the_sides_and_the_edge_is_none(n_dimensions):
    positions = np.indices([8] * n_dimensions).reshape(n_dimensions, -1).T * 10.0
    np.testing.assert_allclose(signed_distances(positions, positions[:, -1] < 25), positions[:, -1] - 25)


def test_scattered_cells_get_their_distance_from_a_circle_with_its_sign():
    positions = np.random.default_rng(0).uniform(-1, 1, (5000, 2))
    true = np.linalg.norm(positions, axis=1) - 0.5
    found = signed_distances(positions, true < 0)
    np.testing.assert_array_equal(found < 0, true < 0)
    assert abs(np.mean(np.abs(found) - np.abs(true))) < 0.01
    assert np.isnan(signed_distances(positions, true < 9)).all()


def test_structures_are_counted_on_the_side_that_has_more():
    positions = np.indices([40, 40]).reshape(2, -1).T * 1.0
    are_vessels = ((positions % 10 > 2) & (positions % 10 < 7)).all(axis=1)
    assert count_structures(positions, are_vessels) == count_structures(positions, ~are_vessels) == 16
    assert count_structures(positions, positions[:, 0] < 9) == 1
