from itertools import combinations
from math import comb

import numpy as np
import pytest
from scipy import sparse, stats

from stmn._compute import Threads
from stmn._matrix import Rows
from stmn._programs.evidence import _best_subsets, _log_tail
from stmn._programs.pair_sums import pair_sums
from stmn._programs.sections import Cells, Section, scatter


@pytest.mark.parametrize(("n_genes", "n_cells", "ratio"), [(5, 200, 1.5), (20, 500, 1.4), (50, 5000, 1.2)])
def test_the_tail_is_that_of_the_variance_of_a_sum(n_genes, n_cells, ratio):
    total, variance = n_genes * (ratio - 1) / 2, n_genes**2 / 2 / n_cells
    exact = stats.chi2.logsf(ratio * n_cells, n_cells)
    assert _log_tail(np.array(total), np.array(variance), np.array(n_genes)) == pytest.approx(exact, rel=0.03)


def test_dropping_genes_finds_the_best_of_all_subsets():
    values = np.random.default_rng(0).normal(size=(400, 9))
    values[:, :5] += 0.5 * values[:, [8]]
    excesses, variances = np.corrcoef(values[:, :8].T) - np.eye(8), (1 - np.eye(8)) / 400

    def adjusted(genes):
        own, size = np.ix_(genes, genes), len(genes)
        tail = _log_tail(excesses[own].sum() / 2, np.array(variances[own].sum() / 2), np.array(size))
        return tail + np.log(comb(100, size) * (size - 1) * (size - 2))

    best = min((genes for size in range(3, 9) for genes in combinations(range(8), size)), key=adjusted)
    log_p_values, in_core = _best_subsets(excesses[None], variances[None], 100)
    assert tuple(np.flatnonzero(in_core)) == best == tuple(range(5))
    assert log_p_values[0] == pytest.approx(adjusted(best))


def section_of(values, positions, covariates):
    cells = Cells(positions, np.zeros(len(values), int), covariates, None)
    genes = np.arange(values.shape[1])
    return Section.of(Rows(sparse.csr_matrix(values), genes), cells, genes=genes, threads=Threads(1))


def test_the_scatter_is_that_of_dense_residuals():
    rng = np.random.default_rng(0)
    values, covariates = rng.poisson(1, (2500, 6)).astype(np.float32), rng.normal(size=(2500, 1))
    design = np.column_stack([np.ones(2500), covariates])
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    products, n_cells = scatter(section_of(values, rng.random((2500, 2)), covariates), threads=Threads(1))
    np.testing.assert_allclose(products, residuals.T @ residuals, atol=0.02)
    assert n_cells == 2500


def test_whitening_takes_out_a_smooth_pattern_and_leaves_a_rough_one():
    rng = np.random.default_rng(0)
    positions, rough = rng.random((4000, 2)), rng.normal(size=(4000, 1))
    smooth = 3 * np.sin(8 * positions[:, :1])
    values = (np.hstack([smooth, smooth, rough, rough]) + rng.normal(size=(4000, 4))).astype(np.float32)
    pairs, section = np.array([[0, 2], [1, 3]]), section_of(values, positions, np.empty((4000, 0)))
    (sums,) = pair_sums(section, pairs=pairs, threads=Threads(1))
    of_smooth, of_rough = sums.products[0] / np.sqrt(sums.squares[0][pairs].prod(axis=0))
    assert abs(of_smooth) < 0.06 and of_rough == pytest.approx(0.5, abs=0.03)
