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
