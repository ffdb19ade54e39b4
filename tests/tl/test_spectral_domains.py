import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import stmn
from stmn._domains import by_patterns
from stmn._domains.patterns import spatial_signal
from stmn.get._domains import domain_selection, pattern_scores
from tests.stripes import accuracy, domains_of, joined, stripes

METHODS = ["programs", "laplacian"]


@pytest.mark.parametrize("method", METHODS)
def test_what_is_stored(fitted, method):
    assert stmn.tl.spectral_domains(fitted, 4, method=method, n_components=3) is None

    labels = fitted.obs["stmn_domain"]
    assert list(labels.cat.categories) == ["0", "1", "2", "3"]
    assert labels.value_counts(sort=False).is_monotonic_decreasing
    assert fitted.obs["stmn_domain_confidence"].between(0, 1).all()
    assert fitted.obsm["X_stmn"].shape == (fitted.n_obs, 3)
    params = dict(fitted.uns["stmn_domain"]["params"])
    assert ("smoothing" in params) == (params.pop("smoothing", 0) > 0) == (method == "programs")
    assert params == {"fit_key": "stmn", "method": method, "n_domains": 4, "n_components": 3}
    assert len(set(fitted.uns["stmn_domain_colors"])) == 4


@pytest.mark.parametrize("n_stripes", [2, 5])
def test_the_number_of_domains_is_found(n_stripes):
    adata = stripes(1500, n_stripes=n_stripes)
    assert domains_of(adata, None).nunique() == n_stripes
    assert accuracy(adata) > 0.85
    curve = domain_selection(adata).query("counted == 'domains'")
    assert curve.loc[curve["chosen"], "number"].item() == curve.loc[curve["value"].idxmax(), "number"] == n_stripes
    assert domain_selection(adata).groupby("counted")["reason"].first().to_dict() == {"programs": "", "domains": "peak"}


@pytest.mark.parametrize(("n_cells", "n_genes", "rate"), [(900, 20, 5), (250, 1500, 1), (2000, 60, 0.02)])
def test_noise_is_one_domain_and_gets_a_warning(n_cells, n_genes, rate):
    adata = stripes(n_cells, n_genes=n_genes)
    adata.X = np.log1p(np.random.default_rng(0).poisson(rate, adata.shape))
    stmn.tl.fit(adata, values="as_is")
    for n_domains, expected in ((None, 1), (3, 3)):
        with pytest.warns(UserWarning, match="no spatial signal"):
            stmn.tl.spectral_domains(adata, n_domains)
        assert adata.obs["stmn_domain"].nunique() == expected


def test_a_coarse_and_a_fine_answer_lie_on_either_side_of_the_automatic_one():
    adata = stripes(1000, n_stripes=4)
    for level, expected in (("coarse", 2), (None, 4), ("fine", 8)):
        stmn.tl.spectral_domains(adata, level)
        assert adata.obs["stmn_domain"].nunique() == adata.uns["stmn_domain"]["params"]["n_domains"] == expected


def test_confidence_falls_throughout_a_domain_that_barely_earns_its_place():
    """Of three stripes, the first two differ by more and more, until they are two domains and then clearly so."""
    adata = stripes(900, effect=0)
    stripe, noise, seen = adata.obs["domain"].to_numpy()[:, None], adata.X.copy(), []
    for effect in np.linspace(0.4, 1.6, 13):
        adata.X = noise + np.where(np.arange(adata.n_vars) < 10, 1.5 * (stripe == 2), effect * (stripe == 0))
        stmn.tl.spectral_domains(adata, smoothing=2)
        least = adata.obs.groupby("domain")["stmn_domain_confidence"].median().min()
        seen.append((adata.obs["stmn_domain"].nunique(), least))
    numbers, confidences = np.array(seen).T
    assert (numbers[0], numbers[-1]) == (2, 3)
    assert confidences[np.argmax(numbers == 3) + np.array([-1, 0])].min() < 0.85
    assert confidences[[0, -1]].min() > 0.9


def test_no_fit_is_needed_and_none_changes_the_labels(normalized, tmp_path):
    adata = normalized.copy()
    adata.layers["logs"], adata.obsm["xy"] = adata.X.copy(), adata.obsm.pop("spatial")
    adata.X = None
    stmn.tl.spectral_domains(adata, library_key="sample", layer="logs", spatial_key="xy")
    stmn.tl.fit(normalized, library_key="sample", n_neighbors=11)
    stmn.tl.spectral_domains(normalized)
    assert adata.obs["stmn_domain"].equals(normalized.obs["stmn_domain"])

    adata.write_h5ad(tmp_path / "domains.h5ad")
    saved, new = ad.read_h5ad(tmp_path / "domains.h5ad"), normalized.copy()
    assert len(stmn.pl.domains(saved, show=False)) == 2
    plt.close()
    stmn.tl.transfer_domains(new, saved, library_key="sample")
    assert (new.obs["stmn_domain"] == saved.obs["stmn_domain"]).mean() > 0.95
    stmn.tl.spectral_domains(saved, 2, restrict_to=("stmn_domain", ["0"]))
    assert saved.uns["stmn_domain_R"]["params"]["library_key"] == "sample"
    stmn.tl.fit(saved, library_key="sample", layer="logs", spatial_key="xy")
    assert "stmn_domain" in saved.obs


def test_named_input_sets_the_fit_aside_unless_it_has_covariates():
    adata = stripes(300)
    adata.obs["depth"] = np.linspace(0, 1, adata.n_obs)
    stmn.tl.fit(adata)
    stmn.tl.spectral_domains(adata, 3, mask_var=adata.var_names[:5])
    assert list(stmn.get.programs(adata).index) == list(adata.var_names[:5])
    stmn.tl.fit(adata, covariates="depth")
    with pytest.raises(ValueError, match="covariates needs the fit's own input"):
        stmn.tl.spectral_domains(adata, 3, mask_var=adata.var_names[:5])


@pytest.mark.parametrize("n_genes", [20, 400])
def test_a_gene_with_gaps_is_named_without_a_fit(n_genes):
    adata = stripes(200, n_genes=n_genes)
    adata.X[5, 7] = np.nan
    with pytest.raises(ValueError, match="NaN.*'7'"):
        stmn.tl.spectral_domains(adata, 3)


def test_a_weak_signal_is_smoothed_further():
    adata = stripes(4000, effect=0.1)
    domains_of(adata, 3)
    adaptive = accuracy(adata)
    stmn.tl.spectral_domains(adata, 3, smoothing=2)
    assert adata.uns["stmn_domain"]["params"]["smoothing"] == 2
    assert adaptive > max(accuracy(adata) + 0.1, 0.7)


def test_layers_two_spots_wide_are_hardly_smoothed():
    adata = stripes(576)
    adata.obsm["spatial"] = np.indices((24, 24)).reshape(2, -1).T.astype(float)
    adata.obs["domain"] = adata.obsm["spatial"][:, 0].astype(int) // 2 % 3
    rng = np.random.default_rng(1)
    adata.X = 1.2 * rng.normal(size=(3, 20))[adata.obs["domain"]] + rng.normal(size=adata.shape)
    domains_of(adata, 3)
    assert adata.uns["stmn_domain"]["params"]["smoothing"] < 0.5
    assert accuracy(adata) > 0.9
    stmn.tl.spectral_domains(adata, 3, smoothing=0)
    assert accuracy(adata) > 0.9
    stmn.tl.spectral_domains(adata, 3, smoothing=4)
    assert accuracy(adata) < 0.7


def test_more_genes_are_used_only_if_the_fit_picked_its_own():
    adata = stripes(300, n_genes=400, effect=0.2)
    adata.var["symbol"] = "gene " + adata.var_names
    domains_of(adata, 3)
    assert len(adata.uns["stmn"]["genes"]) == 300
    assert list(stmn.get.programs(adata, gene_symbols="symbol").index) == list(adata.var["symbol"])
    domains_of(adata, 3, mask_var=adata.var_names[:50])
    assert list(stmn.get.programs(adata).index) == list(adata.var_names[:50])


def test_cells_that_were_not_learned_from_are_labelled_as_well(monkeypatch):
    monkeypatch.setattr(by_patterns, "_LEARNING_CELLS", 300)
    monkeypatch.setattr(spatial_signal, "_MOST_CELLS", 600)
    adata = stripes(2000)
    domains_of(adata, 3)
    assert accuracy(adata) > 0.9


def test_confidence_is_low_where_labels_are_wrong():
    adata = stripes(1500, n_stripes=5, effect=0.4)
    labels = domains_of(adata, 5)
    right = adata.obs["domain"] == adata.obs.groupby(labels, observed=True)["domain"].transform("median")
    confidence = adata.obs["stmn_domain_confidence"]
    assert roc_auc_score(right, confidence) > 0.85
    assert confidence.mean() == pytest.approx(right.mean(), abs=0.2)


def test_labels_match_between_samples_with_a_batch_effect_and_a_missing_domain():
    whole, partial = stripes(n_stripes=4), stripes(n_stripes=4, seed=1)
    partial = partial[partial.obs["domain"] < 2].copy()
    partial.X += np.random.default_rng(2).normal(size=partial.n_vars)
    adata = joined(whole, partial)
    domains_of(adata, 4, library_key="sample")
    assert accuracy(adata) > 0.85


@pytest.mark.filterwarnings("ignore:The expression shows no spatial signal within samples")
@pytest.mark.filterwarnings("ignore:One domain fills")
def test_fields_of_view_that_each_hold_one_domain_stay_apart():
    adata = stripes(1500)
    adata.obs["field"] = 3 * adata.obs["domain"] + (3 * adata.obsm["spatial"][:, 1]).astype(int)
    domains_of(adata, 3, library_key="field")
    assert accuracy(adata) > 0.85


def test_a_covariate_is_taken_out():
    adata = stripes()
    adata.obs["tile"] = (adata.obsm["spatial"][:, 1] > 0.5).astype(float)
    adata.X += np.outer(adata.obs["tile"], 3 * np.random.default_rng(1).normal(size=adata.n_vars))
    domains_of(adata, 3)
    assert accuracy(adata) < 0.5
    domains_of(adata, 3, covariates=["tile"])
    assert accuracy(adata) > 0.85


@pytest.mark.parametrize("method", METHODS)
def test_row_order_storage_units_and_sample_names_do_not_matter(normalized, method):
    other = normalized[np.random.default_rng(0).permutation(normalized.n_obs)].copy()
    other.X = sparse.csr_matrix(other.X).toarray().astype(np.float32)
    other.obsm["spatial"] = other.obsm["spatial"] * 1000.0 + 1e6
    other.obs["sample"] = -other.obs["sample"].cat.codes
    expected = domains_of(normalized, 5, method=method, library_key="sample")
    found = domains_of(other, 5, method=method, library_key="sample")
    assert adjusted_rand_score(expected, found[expected.index]) >= 0.99


@pytest.mark.parametrize("method", METHODS)
def test_threads_do_not_matter(fitted, method):
    one, two = (stmn.tl.spectral_domains(fitted, method=method, n_jobs=n_jobs, copy=True) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.obs, two.obs)
    assert "stmn_domain" not in fitted.obs


def awkward(kind):
    adata = stripes(200, n_genes=2 if kind == "two genes" else 8, n_dimensions={"3D": 3, "line": 1}.get(kind, 2))
    adata.obs["sample"] = "a"
    if kind == "line":
        adata.obsm["spatial"] = np.repeat(adata.obsm["spatial"], 2, axis=1)
    elif kind == "empty cells":
        adata.X[:60] = 0
    elif kind == "copies":
        adata.X[:60], adata.obsm["spatial"][:60] = adata.X[60], adata.obsm["spatial"][60]
    elif kind == "tiny samples":
        adata.obs["sample"] = ["b", "c", "c"] + ["a"] * 197
    elif kind == "three cells":
        adata = adata[:3].copy()
    return adata


@pytest.mark.filterwarnings("ignore::UserWarning:tests")
@pytest.mark.parametrize("kind", ["two genes", "3D", "line", "empty cells", "copies", "tiny samples", "three cells"])
def test_every_cell_gets_a_label(kind):
    adata = awkward(kind)
    stmn.tl.fit(adata, library_key="sample")
    for method in METHODS:
        for n_domains in (1, 3, None):
            stmn.tl.spectral_domains(adata, n_domains, method=method)
            assert adata.obs["stmn_domain"].notna().all()
            assert n_domains in (None, adata.obs["stmn_domain"].nunique())
            assert adata.obs["stmn_domain_confidence"].between(0, 1).all()
            assert np.isfinite(adata.obsm["X_stmn"]).all()


def test_there_are_as_many_domains_as_asked_for_even_if_the_tissue_has_fewer():
    assert domains_of(stripes(150, effect=3), 40).nunique() == 40


@pytest.mark.parametrize("options", [{"method": "map", "prior": "paper"}, {"prior": "paper", "center": False}])
def test_programs_work_after_the_papers_fits(options):
    adata = stripes()
    stmn.tl.fit(adata, **options)
    stmn.tl.spectral_domains(adata, 3)
    assert accuracy(adata) > 0.85


def test_programs_name_the_genes_behind_a_pattern():
    adata = stripes(effect=0)
    wave = np.sin(6 * adata.obsm["spatial"][:, 1])
    adata.X[:, [3, 7]] += 2 * wave[:, None]
    domains_of(adata, 2)
    assert set(stmn.get.programs(adata)["program_1"].nlargest(2).index) == {"3", "7"}
    assert np.corrcoef(pattern_scores(adata)["program_1"], wave)[0, 1] > 0.95


def test_scanpy_finds_neighbours_of_the_same_domain_in_the_embedding():
    adata = stripes()
    domains_of(adata, 3)
    sc.pp.neighbors(adata, use_rep="X_stmn", method="gauss")
    first, second = adata.obsp["distances"].nonzero()
    assert np.mean(adata.obs["domain"].to_numpy()[first] == adata.obs["domain"].to_numpy()[second]) > 0.9


def test_getters_give_the_same_after_saving(fitted, tmp_path):
    stmn.tl.spectral_domains(fitted)
    fitted.write_h5ad(tmp_path / "domains.h5ad")
    saved = ad.read_h5ad(tmp_path / "domains.h5ad")
    for getter in (stmn.get.programs, pattern_scores, domain_selection):
        pd.testing.assert_frame_equal(getter(saved), getter(fitted), check_index_type=False)


def test_the_laplacian_has_two_elbows_in_each_sample_and_no_programs(fitted):
    stmn.tl.spectral_domains(fitted, method="laplacian")
    chosen = domain_selection(fitted).query("chosen").set_index(["counted", "sample"])["number"]
    assert len(chosen) == 4
    assert set(domain_selection(fitted)["reason"]) == {"elbow"}
    assert chosen["domains"].to_dict() == fitted.obs.groupby("sample", observed=True)["stmn_domain"].nunique().to_dict()
    with pytest.raises(ValueError, match="method='programs'"):
        stmn.get.programs(fitted)


def test_a_rerun_replaces_its_own_key_and_leaves_another(fitted):
    stmn.tl.spectral_domains(fitted, 5)
    stmn.tl.spectral_domains(fitted, 3, n_components=4, key_added="coarse")
    fitted.uns["stmn_domain_colors"] = ["red"] * 5
    stmn.tl.spectral_domains(fitted, 2)
    assert len(fitted.uns["stmn_domain_colors"]) == 2
    assert fitted.obs[["stmn_domain", "coarse"]].nunique().tolist() == [2, 3]
    assert pattern_scores(fitted, key="coarse").shape[1] == 4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_domains": 0}, ValueError, "between 1 and 200"),
        ({"n_domains": 2.5}, TypeError, "whole number"),
        ({"n_domains": "many"}, TypeError, "'coarse', 'fine'"),
        ({"n_domains": "fine", "method": "laplacian"}, ValueError, "Give a number"),
        ({"mask_var": ["0", "1"], "method": "laplacian"}, ValueError, "the fit's own input"),
        ({"n_domains": 51}, ValueError, "only 50 cells"),
        ({"n_components": 0}, ValueError, "n_components"),
        ({"smoothing": -1}, ValueError, "'auto' or a number"),
        ({"smoothing": "none"}, ValueError, "'auto' or a number"),
        ({"smoothing": 1, "method": "laplacian"}, ValueError, "need `method='programs'`"),
        ({"shared_across": "condition"}, KeyError, "shared_across"),
        ({"restrict_to": "domain"}, TypeError, "a list of its labels"),
        ({"restrict_to": ("domain", ["7"])}, ValueError, "'0', '1', '2' of 'domain', not '7'"),
        ({"restrict_to": ("domain", ["0"]), "n_domains": 40}, ValueError, "there are only"),
        ({"method": "leiden"}, ValueError, "'programs', 'laplacian'"),
        ({"fit_key": "other"}, KeyError, "stmn.tl.fit"),
        ({"key_added": "stmn"}, ValueError, "another `key_added`"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    adata = stmn.tl.fit(stripes(50, n_genes=4), copy=True)
    with pytest.raises(error, match=message):
        stmn.tl.spectral_domains(adata, **options)
    assert list(adata.obs) == ["domain"]


def test_changed_cells_and_missing_results_are_refused(fitted):
    with pytest.raises(ValueError, match="fit again"):
        stmn.tl.spectral_domains(fitted[:100].copy(), 3)
    with pytest.raises(KeyError, match=r"Run `stmn\.tl\.spectral_domains` first"):
        stmn.get.programs(fitted)
