"""What must hold for any input."""

import anndata as ad
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import ortho_group

import stmn
from stmn._notes import Refusal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=10)
seeds = st.integers(0, 2**16)
priors = st.sampled_from(["kernel", "paper"])


@st.composite
def tissues(draw):
    rng = np.random.default_rng(draw(seeds))
    n_cells, n_genes, n_axes = draw(st.integers(30, 150)), draw(st.integers(2, 12)), draw(st.integers(2, 3))
    positions = rng.random((n_cells, n_axes))
    fields = np.sin(positions @ rng.normal(0, 4, (n_axes, n_genes)))
    values = (fields + rng.normal(0, 0.5, fields.shape)) @ (np.eye(n_genes) + rng.normal(0, 0.3, (n_genes, n_genes)))
    obs = {"sample": rng.integers(draw(st.integers(1, 3)), size=n_cells)}
    return ad.AnnData(values, obs=obs, obsm={"spatial": positions})


def correlations(adata, **options):
    adata = stmn.tl.fit(adata, library_key="sample", copy=True, **options)
    return stmn.get.gene_correlation(adata, partial=True), stmn.get.cell_correlation(adata)


def assert_same_fit(found, expected, **options):
    for table, wanted in zip(correlations(found, **options), correlations(expected, **options), strict=True):
        np.testing.assert_allclose(table.loc[wanted.index, wanted.index], wanted, atol=1e-3)


@seeded
@given(tissues(), seeds, priors, st.booleans())
def test_the_order_of_cells_and_samples_does_not_matter(adata, seed, prior, on_grid):
    rng = np.random.default_rng(seed)
    if on_grid:
        adata.obsm["spatial"] = np.round(6 * adata.obsm["spatial"])
    shuffled = adata[rng.permutation(adata.n_obs)].copy()
    shuffled.obs["sample"] = -shuffled.obs["sample"]
    assert_same_fit(shuffled, adata, prior=prior)


@seeded
@given(tissues(), seeds, priors, st.floats(-6, 6))
def test_units_and_rigid_motions_do_not_matter(adata, seed, prior, log_unit):
    moved, n_axes = adata.copy(), adata.obsm["spatial"].shape[1]
    moved.obsm["spatial"] = (adata.obsm["spatial"] @ ortho_group.rvs(n_axes, random_state=seed) + seed) * 10**log_unit
    assert_same_fit(moved, adata, prior=prior)


@seeded
@given(tissues(), seeds)
def test_the_order_units_and_origins_of_genes_do_not_matter(adata, seed):
    rng, rescaled = np.random.default_rng(seed), adata.copy()
    rescaled.X = (adata.X + rng.normal(0, 10, adata.n_vars)) * 10 ** rng.uniform(-4, 4, adata.n_vars)
    assert_same_fit(
        rescaled[:, rng.permutation(adata.n_vars)], adata, spatial_mean=False
    )  # which weighs genes by their spread


@seeded
@given(tissues(), priors, st.sampled_from(["vi", "gibbs", "map"]), st.booleans())
def test_correlations_are_symmetric_and_positive_definite(adata, prior, method, center):
    stmn.tl.fit(adata, library_key="sample", prior=prior, method=method, center=center, n_iter=20)
    for matrix in (stmn.get.gene_correlation(adata).to_numpy(), stmn.get.cell_correlation(adata).to_numpy()):
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
        np.testing.assert_allclose(matrix.diagonal(), 1)
        assert np.linalg.eigvalsh(matrix).min() > 0


@settings(seeded, max_examples=40)
@given(st.data(), st.integers(3, 25), priors)
def test_any_small_input_gives_finite_results_or_a_clear_error(assert_works, data, n_cells, prior):
    def matrix(n_columns):
        numbers = st.integers(0, 3).map(float) | st.floats(-1e6, 1e6, width=32)
        return data.draw(arrays(np.float64, (n_cells, data.draw(n_columns)), elements=numbers))

    samples = data.draw(arrays(np.int8, n_cells, elements=st.integers(0, 2)))
    adata = ad.AnnData(matrix(st.integers(2, 6)), obs={"sample": samples}, obsm={"spatial": matrix(st.integers(1, 3))})
    try:
        stmn.tl.fit(adata, library_key="sample", prior=prior)
        stmn.tl.spectral_domains(adata, n_domains=2)
    except ValueError as error:
        assert type(error) in (ValueError, Refusal)  # not a LinAlgError
        assert "`" in str(error)  # our own messages name an argument or a slot
    else:
        assert_works(adata)
