"""Large fits multiply in single precision where that is safe, and stop within sampling error."""

import numpy as np
import pytest

import stmn
from stmn._geometry.ordering import Pairs
from stmn._model.inference.block_update import State, block_pair_moments, update_block
from stmn._model.prior.cells import PaperPrior
from tests import dense
from tests.model.parts import field, fit, one_block, tissue_of


def partial(posterior):
    return dense.correlation(np.linalg.inv(posterior.gene_covariance))


def collinear(expression, _):
    expression[:, 0] = expression[:, 1] + 1e-4 * expression[:, 0]


def far_from_zero(expression, _):
    expression[:, 0] += 1e7


def tiny(expression, _):
    expression[:, 0] *= 1e-25


def smooth(expression, coordinates):
    expression *= 1e-3
    expression += np.sin(coordinates @ np.random.default_rng(0).normal(0, 12, (2, expression.shape[1])))


@pytest.mark.parametrize(
    ("change", "precision"),
    [
        (None, np.float32),
        (collinear, np.float64),
        (far_from_zero, np.float64),
        (tiny, np.float64),
        (smooth, np.float64),
    ],
)
def test_single_precision_is_used_only_where_it_does_no_harm(change, precision, monkeypatch):
    expression, coordinates = field(700, 8)
    if change:
        change(expression, coordinates)
    tissue, dtypes, form = tissue_of(expression, coordinates), [], Pairs.quadratic_form
    double = fit(tissue)
    monkeypatch.setattr("stmn._model.fit._FEWEST_VALUES_FOR_SINGLE", 0)
    monkeypatch.setattr(Pairs, "quadratic_form", lambda *a, **k: dtypes.append(a[2].dtype) or form(*a, **k))
    single = fit(tissue)
    assert dtypes[-1] == precision  # of the values whose products give the gene covariance
    np.testing.assert_allclose(partial(single), partial(double), atol=1e-3 if change is smooth else 1e-4)
    np.testing.assert_allclose(single.pair_inflation, double.pair_inflation, rtol=1e-2)


def test_the_last_pass_takes_each_gene_given_its_neighbours_and_the_other_genes():
    expression, coordinates = field(200, 5)
    block, cells = one_block(expression, coordinates, 6)
    whitener = np.triu(np.random.default_rng(0).random((5, 5))) + np.eye(5)
    state = State(PaperPrior(), PaperPrior.center, np.zeros((0, 5)), np.zeros(1), whitener)
    factor = update_block(block, state).factor
    values, precision = expression[cells], whitener @ whitener.T
    predicted = np.einsum("cn,cng->cg", factor.weights * (block.neighbors >= 0), values[block.neighbors])
    residuals = (values - predicted) * factor.inverse_deviations[:, None] @ precision / np.sqrt(np.diag(precision))
    found = block_pair_moments(block, factor, state)
    np.testing.assert_allclose(found.second, residuals.T @ residuals, rtol=1e-4)
    np.testing.assert_allclose(found.fourth_by_cell, (residuals**2).T @ residuals**2, rtol=1e-4)


def test_a_large_fit_on_counts_stops_within_sampling_error(monkeypatch):
    adata = stmn.datasets.layered_tissue(n_cells=2500, n_genes=20)
    monkeypatch.setattr("stmn._model.fit.LARGEST_WHOLE_PILOT", 0)
    monkeypatch.setattr("stmn._model.fit._PILOT_CELLS", 800)
    early = stmn.tl.fit(adata, copy=True)
    monkeypatch.setattr("stmn._model.fit._TOLERANCE_IN_STANDARD_ERRORS", 0)
    late = stmn.tl.fit(adata, copy=True)
    assert early.uns["stmn"]["trace"]["log_likelihood"].size < late.uns["stmn"]["trace"]["log_likelihood"].size
    np.testing.assert_allclose(
        *(stmn.get.gene_correlation(f, partial=True) for f in (early, late)), atol=0.25 / 2500**0.5
    )
