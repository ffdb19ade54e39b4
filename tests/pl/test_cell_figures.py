"""The figures of a fit's cells and chains show the fitted numbers."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import stmn
from stmn.get import _cell_correlation
from stmn.get._fit import _autocorrelation


@pytest.fixture
def interleaved(normalized):
    adata = normalized[np.random.default_rng(0).permutation(normalized.n_obs)].copy()
    stmn.tl.fit(adata, library_key="sample")
    return adata


def second_sample(adata):
    """Its positions and its dense correlation, from the stored factor."""
    cells = np.flatnonzero(adata.obs["sample"] == "sample_2")
    factor = adata.obsp["stmn_factor"].toarray()
    covariance = np.linalg.inv(factor @ factor.T)[np.ix_(cells, cells)]
    return adata.obsm["spatial"][cells], covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def test_correlation_by_distance_draws_exact_pairs_and_the_fitted_kernel(interleaved):
    positions, correlation = second_sample(interleaved)
    ax = stmn.pl.correlation_by_distance(interleaved, samples="sample_2", show=False)

    distances = pdist(positions @ interleaved.uns["stmn"]["samples"]["metrics"][1])
    order = np.argsort(distances)
    drawn = ax.collections[0].get_offsets()
    pairs = order[np.searchsorted(distances[order], drawn[:, 0] - 1e-10)]
    np.testing.assert_allclose(drawn[:, 1], correlation[np.triu_indices(300, 1)][pairs], atol=1e-6)

    (curve,) = [line.get_xydata() for line in ax.lines if line.get_label() == "fitted kernel"]
    kernel = stmn.get.kernel(interleaved).query("sample == 'sample_2'")
    curve = curve[(curve[:, 0] > kernel["distance"].iloc[1]) & (curve[:, 0] < kernel["distance"].max())]
    np.testing.assert_allclose(
        curve[:, 1], np.interp(curve[:, 0], kernel["distance"], kernel["correlation"]), atol=0.01
    )


def test_the_papers_prior_has_no_kernel_to_draw(normalized):
    stmn.tl.fit(normalized, library_key="sample", prior="paper")
    axes = stmn.pl.correlation_by_distance(normalized, show=False)
    assert [text.get_text() for text in axes[0].get_legend().texts] == ["pairs of cells", "median"]


def test_distant_pairs_are_the_strongest_of_all_that_are_far_enough_apart(interleaved):
    positions, correlation = second_sample(interleaved)
    ax = stmn.pl.distant_pairs(interleaved, n_pairs=7, min_distance=150, samples="sample_2", show=False)

    pairs = np.column_stack(np.triu_indices(300, 1))[pdist(positions) >= 150]
    strongest = pairs[np.argsort(-correlation[*pairs.T])[:7]]
    drawn = {frozenset(map(tuple, line.get_xydata())) for line in ax.lines}
    assert drawn == {frozenset(map(tuple, positions[pair])) for pair in strongest}
    assert ax.get_xlabel() == "Top 7 pairs at least 150 apart"


def test_distant_pairs_say_when_the_search_was_partial_or_found_nothing(fitted, monkeypatch):
    monkeypatch.setattr(_cell_correlation, "_PAIRS_SEARCHED", 300 * 50)
    ax, _ = stmn.pl.distant_pairs(fitted, min_distance=5000, show=False)
    assert ax.get_xlabel() == "No pairs at least 5000 apart\namong the pairs of 50 random cells"


@pytest.mark.parametrize("draw", [stmn.pl.correlation_by_distance, stmn.pl.distant_pairs])
def test_a_sample_of_one_cell_gets_a_panel(normalized, draw):
    adata = normalized[:301].copy()
    stmn.tl.fit(adata, library_key="sample")
    axes = draw(adata, show=False)
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == ["sample_1", "sample_2"]


@pytest.mark.parametrize("draw", [stmn.pl.correlation_by_distance, stmn.pl.distant_pairs])
def test_figures_of_cell_pairs_refuse_a_subset(fitted, draw):
    with pytest.raises(ValueError, match="fit again"):
        draw(fitted[:100], show=False)


@pytest.mark.filterwarnings("ignore:.*converge")
def test_trace_draws_each_chain_and_its_autocorrelation(normalized):
    stmn.tl.fit(normalized, library_key="sample", prior="paper", method="gibbs", n_iter=40, n_burnin=10, n_chains=2)
    draws = normalized.uns["stmn"]["trace"]["log_likelihood"]

    chains, autocorrelation = stmn.pl.trace(normalized, show=False)
    np.testing.assert_array_equal([line.get_ydata() for line in chains.lines], draws[:, 10:])
    centered = draws[1, 10:] - draws[1, 10:].mean()
    expected = np.correlate(centered, centered, "full")[29:] / (centered @ centered)
    np.testing.assert_allclose(autocorrelation.lines[-1].get_ydata(), expected, atol=1e-12)

    axes = stmn.pl.trace(normalized, None, burnin=True, show=False)
    assert len(axes) == 2 * len(normalized.uns["stmn"]["trace"])
    assert len(axes[0].lines[0].get_ydata()) == 40


def test_a_stuck_chain_is_perfectly_autocorrelated():
    np.testing.assert_array_equal(_autocorrelation(np.full((1, 5), 0.1)), np.ones((1, 5)))


@pytest.mark.parametrize("settings", [{}, {"prior": "paper", "method": "map"}])
def test_trace_draws_the_rounds_of_an_optimiser(normalized, settings):
    stmn.tl.fit(normalized, library_key="sample", **settings)
    (line,) = stmn.pl.trace(normalized, show=False).lines
    np.testing.assert_array_equal(line.get_ydata(), normalized.uns["stmn"]["trace"]["log_likelihood"][0])
    with pytest.raises(KeyError, match="'log_likelihood'.* not 'likelihood'"):
        stmn.pl.trace(normalized, "likelihood")


def test_programs_show_the_top_genes_and_their_map(fitted):
    stmn.tl.spectral_domains(fitted, 3)
    bars, *maps = stmn.pl.programs(fitted, 2, n_genes=5, show=False)

    loadings = stmn.get.programs(fitted)["program_2"]
    drawn = {gene.get_text(): bar.get_width() for gene, bar in zip(bars.get_yticklabels(), bars.patches, strict=True)}
    assert drawn == pytest.approx(loadings[loadings.abs().nlargest(5).index].to_dict())
    scores = dict(zip(map(tuple, fitted.obsm["spatial"]), fitted.obsm["X_stmn"][:, 1], strict=True))
    for ax in maps:
        red, _, blue, _ = ax.collections[0].get_facecolors().T
        assert np.corrcoef(red - blue, [scores[tuple(at)] for at in ax.collections[0].get_offsets()])[0, 1] > 0.9
    assert len(stmn.pl.programs(fitted, samples="sample_1", show=False)) == 4 * 2
    with pytest.raises(KeyError, match="not 'program_0'"):
        stmn.pl.programs(fitted, 0)


@pytest.mark.parametrize("method", ["programs", "laplacian"])
def test_domain_selection_rings_the_number_that_was_chosen(fitted, method):
    stmn.tl.spectral_domains(fitted, method=method)
    ax = stmn.pl.domain_selection(fitted, show=False)[-1]

    rings = ax.collections[0].get_offsets()
    labels = fitted.obs["stmn_domain"]
    counts = labels.groupby(fitted.obs["sample"], observed=True).nunique() if len(rings) > 1 else [labels.nunique()]
    assert list(rings[:, 0]) == list(counts)
    for ring, line in zip(rings, [line for line in ax.lines if line.get_marker() == "o"], strict=True):
        assert ring.tolist() in line.get_xydata().tolist()
    assert ax.get_title().endswith("at the peak" if method == "programs" else "at the elbow")


def test_domain_selection_does_not_call_a_given_number_an_elbow(fitted):
    stmn.tl.spectral_domains(fitted, 9, method="laplacian")
    assert stmn.pl.domain_selection(fitted, show=False)[-1].get_title() == "Domains used: 9"
