import numpy as np

from stmn._network.edges.edge_tests import _LEAST_PARTNER, _eliminate


def by_refitting(slopes, covariance):
    information = np.linalg.inv(covariance)
    statistics, kept = np.zeros(len(slopes)), list(range(len(slopes)))
    while kept:
        own = np.linalg.inv(information[np.ix_(kept, kept)])
        statistics[kept] = own @ (information @ slopes)[kept] / np.sqrt(np.diag(own))
        if np.abs(statistics[kept]).min() > _LEAST_PARTNER:
            break
        kept.pop(np.abs(statistics[kept]).argmin())
    return statistics


def test_regressions_eliminated_together_match_refitting_each_one():
    rng, regressions = np.random.default_rng(0), []
    for size, spread in [(1, 1), (2, 50), (6, 0.1), (12, 4), (25, 4)]:
        root = rng.normal(size=(size, 2 * size)) / np.sqrt(2 * size)
        regressions.append((rng.normal(0, spread, size), root @ root.T))
    for found, (slopes, covariance) in zip(_eliminate(regressions), regressions, strict=True):
        np.testing.assert_allclose(found[: len(slopes)], by_refitting(slopes, covariance), atol=1e-8)
