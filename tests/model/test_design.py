import numpy as np
import pytest

from stmn._model.design import Moments


@pytest.mark.parametrize(("n_samples", "n_own", "n_shared"), [(1, 2, 2), (5, 3, 2), (5, 3, 0), (4, 0, 2), (3, 0, 0)])
def test_eliminating_each_samples_terms_is_plain_least_squares(n_samples, n_own, n_shared):
    rng, n_terms = np.random.default_rng(0), n_samples * n_own + n_shared
    moments, values, design = Moments(4, n_terms), rng.normal(size=(n_samples, 30, 4)), []
    for sample in range(n_samples):
        terms = np.append(sample + n_samples * np.arange(n_own), np.arange(n_terms - n_shared, n_terms))
        columns = rng.normal(size=(30, len(terms)))
        if sample == 1 and n_own:
            columns[:, 1] = columns[:, 0]
        for half in np.split(np.hstack([values[sample], columns]), 2):
            moments.add(terms, half.T @ half)
        design.append(np.zeros((30, n_terms)))
        design[-1][:, terms] = columns
    design, values = np.concatenate(design), np.concatenate(values)

    shift, root, scatter = moments.regress()
    projection = design @ np.linalg.pinv(design)
    np.testing.assert_allclose(design @ shift, projection @ values, atol=1e-10)
    np.testing.assert_allclose((design @ root) @ (design @ root).T, projection, atol=1e-10)
    np.testing.assert_allclose(scatter, values.T @ (values - projection @ values), atol=1e-10)
    assert root.shape[1] == round(np.trace(projection))


@pytest.mark.parametrize("seed", range(10))
def test_empty_and_collinear_terms_cost_nothing_in_single_precision(seed):
    """As the regions of the spatial mean are: they add up to the intercept, and one may have lost all its cells."""
    rng = np.random.default_rng(seed)
    regions = np.eye(6)[rng.choice([0, 1, 3, 4, 5], 500)]
    columns = np.column_stack([rng.normal(size=(500, 4)), np.ones(500), regions - regions.mean(axis=0)])
    columns = (columns * rng.uniform(0.5, 2, (500, 1))).astype(np.float32)
    moments = Moments(4, 7, np.float32)
    moments.add(np.arange(7), columns.T @ columns)

    shift, root, _ = moments.regress()
    assert root.shape[1] == 5
    assert np.abs(shift).max() < 1
