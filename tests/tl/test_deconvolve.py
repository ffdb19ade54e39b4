"""The types' shares of spots, against the shares that the spots were mixed from."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import stmn

KEY, TYPES = "stmn_composition", ["L2/3", "astro", "micro", "$oligo$"]


def mixed(concentration=0.4, depth=1500, n_genes=120):
    """Spots, their true shares, and a reference from a platform that sees each gene differently."""
    rng = np.random.default_rng(0)
    profiles = rng.lognormal(size=n_genes) * rng.lognormal(sigma=0.3, size=(4, n_genes))
    profiles[:, :48] *= np.where(np.eye(4), n_genes / 30, 0.03).repeat(12, axis=1)
    profiles /= profiles.sum(axis=1, keepdims=True)
    shares, var = (
        rng.dirichlet(np.broadcast_to(concentration, 4), 400),
        pd.DataFrame(index=[f"g{n}" for n in range(n_genes)]),
    )
    spots = ad.AnnData(sparse.csr_matrix(rng.poisson(depth * shares @ profiles), dtype=np.float32), var=var)
    spots.obsm["spatial"] = 100.0 * np.argwhere(np.ones((20, 20)))
    types = np.arange(320) % 4
    counts = rng.poisson(depth / 3 * profiles[types] * rng.lognormal(sigma=0.6, size=n_genes)).astype(np.float32)
    reference = ad.AnnData(counts, pd.DataFrame({"type": np.array(TYPES)[types]}, map(str, range(320))), var)
    return spots, pd.DataFrame(shares, spots.obs_names, TYPES), reference


@pytest.fixture(scope="module")
def deconvolved():
    spots, _, reference = mixed()
    return stmn.tl.deconvolve(spots, reference, "type", copy=True)


@pytest.mark.parametrize(
    "setting",
    [{}, {"concentration": 3}, {"concentration": [20, 1, 1, 1]}, {"depth": 100}, {"n_genes": 2500, "depth": 3000}],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_shares_are_recovered_across_platforms(setting):
    spots, truth, reference = mixed(**setting)
    stmn.tl.deconvolve(spots, reference, "type")
    found = stmn.get.composition(spots)
    np.testing.assert_allclose(spots.obsm[KEY].sum(axis=1), 1, atol=1e-5)
    assert found[TYPES].corrwith(truth).min() > 0.9
    assert (found[TYPES] - truth).abs().sum(axis=1).mean() / 2 < 0.1
    assert found["(explained)"].mean() > 0.97


def test_samples_keep_their_own_make_up_whatever_their_batch():
    """One sample is nearly all of one type and lacks another. One sees each gene differently, and one is small."""
    (first, rich, reference), (second, even, _) = mixed([6, 0.3, 0.3, 1e-3]), mixed()
    second.X = sparse.csr_matrix(
        np.random.default_rng(1).binomial(second.X.toarray().astype(int), np.tile([0.4, 0.9], 60))
    )
    spots = ad.concat({"rich": first, "batch": second, "small": first[:20]}, label="part", index_unique="-")
    stmn.tl.deconvolve(spots, reference, "type", library_key="part")
    errors = stmn.get.composition(spots)[TYPES] - pd.concat([rich, even, rich[:20]]).to_numpy()
    assert errors.groupby(spots.obs["part"], observed=True).mean().abs().max(axis=None) < 0.1


def test_a_type_that_the_reference_lacks_is_named_and_shows_where_it_is():
    spots, truth, reference = mixed()
    with pytest.warns(UserWarning, match="seems to lack"):
        stmn.tl.deconvolve(spots, reference[reference.obs["type"] != "astro"], "type")
    [markers] = spots.uns[KEY]["lacking"]
    assert set(markers.split(", ")) <= set(spots.var_names[12:24])
    assert spots.obs[f"{KEY}_explained"].corr(truth["astro"]) < -0.8


def test_the_order_of_spots_and_the_threads_have_no_effect_and_an_empty_spot_has_the_mean(deconvolved):
    spots, _, reference = mixed()
    spots = ad.concat([spots[::-1], ad.AnnData(sparse.csr_matrix((1, 120)), pd.DataFrame(index=["empty"]), spots.var)])
    stmn.tl.deconvolve(spots, reference, "type", n_jobs=1)
    np.testing.assert_allclose(spots.obsm[KEY].loc[deconvolved.obs_names], deconvolved.obsm[KEY], atol=1e-5)
    np.testing.assert_allclose(spots.obsm[KEY].loc["empty"], deconvolved.obsm[KEY].mean(), atol=0.02)
    assert np.isnan(spots.obs.loc["empty", f"{KEY}_explained"])


def test_names_with_a_slash_can_be_saved(deconvolved, tmp_path):
    deconvolved.write_h5ad(tmp_path / "spots.h5ad")
    deconvolved.write_zarr(tmp_path / "spots.zarr")
    for saved in (ad.read_h5ad(tmp_path / "spots.h5ad"), ad.read_zarr(tmp_path / "spots.zarr")):
        pd.testing.assert_frame_equal(
            stmn.get.composition(saved), stmn.get.composition(deconvolved), check_index_type=False
        )


def test_as_a_covariate_it_takes_out_the_edges_of_the_mixture(deconvolved):
    plain, adjusted = (stmn.tl.fit(deconvolved, covariates=own, copy=True) for own in (None, KEY))
    assert len(stmn.get.edges(adjusted)) < 0.2 * len(stmn.get.edges(plain))


def test_the_figure_has_a_map_for_each_type_and_for_the_rest(deconvolved):
    titles = [panel.get_title() for panel in stmn.pl.composition(deconvolved, show=False)]
    assert sorted(titles) == sorted(["L2/3", "astro", "micro", r"\$oligo\$", "Not explained"])
    assert len(stmn.pl.composition(deconvolved, "L2/3", show=False)) == 1
